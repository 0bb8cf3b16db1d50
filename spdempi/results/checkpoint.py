"""The checkpoint file: a ZIP archive of NumPy arrays, whose checksums reveal any damage.

`header.json` holds the format version, the configuration's fingerprint and the number of other members. Those are
named `SCOPE/NAME.npy`, or `SCOPE/NAME#I.npy` for the pieces of an array that is cut along its first axis.
"""

import json
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from spdempi.arrays import Array
from spdempi.errors import InputError
from spdempi.results.safe_files import replacing

FORMAT_VERSION = 1
_HEADER = "header.json"


def write_checkpoint(path: Path, fingerprint: str, arrays: Iterable[tuple[str, Array]]) -> None:
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
        header = {"format_version": FORMAT_VERSION, "fingerprint": fingerprint, "members": len(archive.namelist())}
        archive.writestr(_HEADER, json.dumps(header))


class SavedState:
    """An open checkpoint, which has been found whole and to belong to this configuration."""

    def __init__(self, path: Path, fingerprint: str) -> None:
        def refusal(cause: str) -> InputError:
            return InputError(f"{path}: the checkpoint {cause}. To set it aside and start again, add --fresh.")

        try:
            self._archive = zipfile.ZipFile(path)
            header = json.loads(self._archive.read(_HEADER))
            version, belongs = int(header["format_version"]), header["fingerprint"] == fingerprint
            whole = header["members"] == len(self._archive.namelist()) - 1 and self._archive.testzip() is None
        except Exception:  # damage surfaces from zipfile in many forms
            whole = False
        if not whole:
            raise refusal("is damaged, or cannot be read")
        if version > FORMAT_VERSION:
            raise refusal("was written by a later version of spdempi, which can continue it")
        if not belongs:
            raise refusal("belongs to another configuration; run that one, or choose another --output")
        self._names = [name.removesuffix(".npy") for name in self._archive.namelist() if name != _HEADER]

    def _read(self, name: str) -> Array:
        with self._archive.open(f"{name}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    def scope(self, scope: str) -> dict[str, Array]:
        """The whole arrays of a scope, by name."""
        names = [name for name in self._names if name.startswith(f"{scope}/") and "#" not in name]
        return {name.removeprefix(f"{scope}/"): self._read(name) for name in names}

    def pieces(self, name: str) -> Iterator[Array]:
        return (self._read(each) for each in self._names if each.startswith(f"{name}#"))

    def close(self) -> None:
        self._archive.close()
