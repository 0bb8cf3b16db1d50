"""The files that a configuration names."""

import hashlib
import os
import stat
from pathlib import Path

from spdempi.errors import InputError

LARGEST_BYTES = 4_000_000_000  # a file is held in memory whole, beside the numbers read from it


class DataFiles:
    """Reads files relative to the configuration's `folder`. `checksums` has the SHA-256 of each, by its name."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.checksums: dict[str, str] = {}

    def read(self, name: str) -> bytes:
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
