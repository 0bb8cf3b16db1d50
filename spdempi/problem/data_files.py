"""The files that a configuration names."""

import hashlib
import importlib
import io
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

Warn = Callable[[str], None]


class DataFiles:
    """Reads files relative to the configuration's `folder`. `checksums` has the SHA-256 of each, by its name.

    `warnings` tells of data that could also have been read in another way.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.checksums: dict[str, str] = {}
        self.warnings: list[str] = []

    def warner(self, *origin: str) -> Warn:
        """A function that adds a warning about the `origin`: a key, and perhaps the name of its file."""
        return lambda text: self.warnings.append(": ".join([*origin, text]))

    @contextmanager
    def opened(self, name: str, formats: str) -> Iterator[bytes]:
        """The file's unpacked content. Any failure to read it is bad input, which may be saved again in `formats`."""
        data = self._read(name)
        with blaming(name), warnings.catch_warnings(action="ignore"):
            try:
                yield _unpacked(data)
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
            data = path.read_bytes()
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot read {str(path)[:300]!r} ({getattr(error, 'strerror', error)}). "
                "Check the name; it is relative to the configuration's folder."
            ) from None
        self.checksums[name.encode(errors="backslashreplace").decode()] = hashlib.sha256(data).hexdigest()
        return data


def _unpacked(data: bytes) -> bytes:
    module = next((name for name, start in _COMPRESSIONS.items() if re.match(start, data)), None)
    if module is None:
        return data
    unpacked = io.BytesIO()
    with importlib.import_module(module).open(io.BytesIO(data)) as file:
        while piece := file.read(_PIECE_BYTES):
            unpacked.write(piece)
            if unpacked.tell() > LARGEST_BYTES:
                raise InputError(f"unpacked, it is over the limit of {LARGEST_BYTES:,} bytes. Save it as .npz.")
    return unpacked.getvalue()
