"""The files that a configuration names."""

import hashlib
import importlib
import io
import math
import os
import re
import stat
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from spdempi.errors import InputError, blaming

LARGEST_BYTES = 4_000_000_000  # a file is held in memory whole, beside the numbers read from it
_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh[1-9]1AY&SY", "lzma": rb"\xfd7zXZ\x00"}  # how their files begin
_PIECE_BYTES = 2**24
_SURELY_FREE = 2**24  # bytes, for which the system is not asked
_FILE_COPIES = 2  # a file's bytes, and at least as many for its text or its numbers

Warn = Callable[[str], None]
FreeMemory = Callable[[], float]


class DataFiles:
    """Reads files relative to the configuration's `folder`. `checksums` has the SHA-256 of each, by its name.

    `warnings` tells of data that could also have been read in another way.
    `free_memory` gives the bytes that this process may still take.
    """

    def __init__(self, folder: Path, free_memory: FreeMemory | None = None) -> None:
        self._folder, self._free_memory = folder, free_memory or (lambda: math.inf)
        self.checksums: dict[str, str] = {}
        self.warnings: list[str] = []

    def warner(self, *origin: str) -> Warn:
        """A function that adds a warning about the `origin`: a key, and perhaps the name of its file."""
        return lambda text: self.warnings.append(": ".join([*origin, text]))

    def require_memory(self, subject: str, needed: float) -> None:
        """Refuse to go on if the `subject` needs more bytes than are free."""
        if needed > _SURELY_FREE and needed > (free := self._free_memory()):
            raise InputError(
                f"{subject} needs {needed / 1e9:.2g} GB of memory to be read, but {free / 1e9:.2g} GB are free for "
                "each process. Check its size, reduce the model, or run fewer ranks on a node."
            )

    @contextmanager
    def opened(self, name: str, formats: str) -> Iterator[bytes]:
        """The file's unpacked content. Any failure to read it is bad input, which may be saved again in `formats`."""
        data = self._read(name)
        with blaming(name), warnings.catch_warnings(action="ignore"):
            try:
                yield self._unpacked(data)
            except (InputError, ImportError):
                raise
            except MemoryError:
                raise InputError("the size that the file states does not fit in memory. Check the file.") from None
            except Exception as error:  # the libraries' readers fail in a dozen ways on a damaged file
                cause = f"the file is damaged, or holds no plain numbers ({str(error)[:100]})"
                raise InputError(f"{cause}. Write it again, as {formats}.") from None

    def _read(self, name: str) -> bytes:
        path = self._folder
        try:
            path /= os.path.expanduser(name)
            status = path.stat()
            if not stat.S_ISREG(status.st_mode):  # a pipe or a device may never end
                raise ValueError("it is a folder" if path.is_dir() else "it is not an ordinary file")
            if status.st_size > LARGEST_BYTES:
                raise ValueError(f"its size is over the limit of {LARGEST_BYTES:,} bytes")
            self.require_memory("the file", _FILE_COPIES * status.st_size)
            data = path.read_bytes()
        except InputError:
            raise
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot read {str(path)[:300]!r} ({getattr(error, 'strerror', error)}). "
                "Check the name; it is relative to the configuration's folder."
            ) from None
        self.checksums[name.encode(errors="backslashreplace").decode()] = hashlib.sha256(data).hexdigest()
        return data

    def _unpacked(self, data: bytes) -> bytes:
        module = next((name for name, start in _COMPRESSIONS.items() if re.match(start, data)), None)
        if module is None:
            return data
        unpacked = io.BytesIO()
        with importlib.import_module(module).open(io.BytesIO(data)) as file:
            while piece := file.read(_PIECE_BYTES):
                unpacked.write(piece)
                if unpacked.tell() > LARGEST_BYTES:
                    raise InputError(f"unpacked, it is over the limit of {LARGEST_BYTES:,} bytes. Save it as .npz.")
                self.require_memory("the unpacked file", (_FILE_COPIES - 1) * unpacked.tell())
        return unpacked.getvalue()
