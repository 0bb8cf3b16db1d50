"""The checkpoint file: a ZIP archive of NumPy arrays, whose checksums reveal any damage.

`header.json` holds the format version, the configuration's fingerprint and the number of other members. Those are
named `SCOPE/NAME.npy`, or `SCOPE/NAME#I.npy` for the pieces of an array that is cut along its first axis.
"""

import hashlib
import json
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from spdempi.arrays import Array
from spdempi.errors import InputError
from spdempi.results.safe_files import beside, replacing

FORMAT_VERSION = 2
_HEADER = "header.json"


def fingerprint(configuration: Mapping[str, Any], checksums: Mapping[str, str]) -> str:
    """A digest of everything that decides the answer. Where and how the job runs is left out."""
    tables = {name: dict(table) for name, table in configuration.items() if name != "run"} | {"files": dict(checksums)}
    tables.get("output", {}).pop("file", None)
    tables.get("method", {}).pop("recursion", None)
    text = json.dumps({name: table for name, table in tables.items() if table}, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()


class CheckpointFile:
    """FILE.ckpt, beside a result. `weights` are the grid's quadrature weights, with which format 1 is migrated."""

    def __init__(self, result_path: Path, fingerprint: str, weights: Array | None) -> None:
        self.path, self._fingerprint, self._weights = beside(result_path, ".ckpt"), fingerprint, weights
        self._names: list[str] = []
        self.is_open = False

    def write(self, arrays: Iterable[tuple[str, Array]]) -> None:
        with replacing(self.path) as file, zipfile.ZipFile(file, "w") as archive:
            for name, array in arrays:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)
            header = {"format_version": FORMAT_VERSION, "fingerprint": self._fingerprint}
            archive.writestr(_HEADER, json.dumps(header | {"members": len(archive.namelist())}))

    def open(self, fresh: bool) -> None:
        """Open the file if there is one, whole and of this configuration. With `fresh`, keep it as FILE.ckpt.bak."""

        def refusal(cause: str) -> InputError:
            return InputError(f"{self.path}: the checkpoint {cause}. To set it aside and start again, add --fresh.")

        if self.path.exists() and fresh:
            self.path.replace(beside(self.path, ".bak"))
        if not self.path.exists():
            return
        try:
            self._archive = zipfile.ZipFile(self.path)
            header = json.loads(self._archive.read(_HEADER))
            self._version, belongs = int(header["format_version"]), header["fingerprint"] == self._fingerprint
            whole = header["members"] == len(self._archive.namelist()) - 1 and self._archive.testzip() is None
        except Exception:  # damage surfaces from zipfile in many forms
            whole = False
        if not whole:
            raise refusal("is damaged, or cannot be read")
        if self._version > FORMAT_VERSION:
            raise refusal("was written by a later version of spdempi, which can continue it")
        if not belongs:
            raise refusal(
                "belongs to another configuration, or to other data files; run that, or choose another --output"
            )
        self._names = [name.removesuffix(".npy") for name in self._archive.namelist() if name != _HEADER]
        self.is_open = True

    def _read(self, name: str) -> Array:
        with self._archive.open(f"{name}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    def scope(self, scope: str) -> dict[str, Array]:
        """The whole arrays of a scope by name, in the present format."""
        names = [name for name in self._names if name.startswith(f"{scope}/") and "#" not in name]
        state = {name.removeprefix(f"{scope}/"): self._read(name) for name in names}
        for name in [name for name in state if name.endswith(".variance.all") and self._version == 1]:
            assert self._weights is not None
            total = np.tensordot(state[name], self._weights, self._weights.ndim)
            state[name.replace(".variance.", ".total_variance.")] = total
        return state

    def pieces(self, name: str) -> Iterator[Array]:
        return (self._read(each) for each in self._names if each.startswith(f"{name}#"))

    def remove(self) -> None:
        if self.is_open:
            self._archive.close()
        self.path.unlink(missing_ok=True)
