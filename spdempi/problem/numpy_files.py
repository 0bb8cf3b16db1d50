"""The arrays of NumPy's files, and SciPy's sparse matrices."""

import io
import zipfile
from functools import partial
from typing import IO, Any

import numpy as np
from scipy import sparse

from spdempi.errors import InputError
from spdempi.problem.variables import NUMBERS, TEXT, Variable


def npy_variable(file: IO[bytes]) -> Variable:
    formats = np.lib.format
    header = formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
    shape, _, kind = header(file)
    return Variable(TEXT if kind.kind in "SU" else NUMBERS, shape, partial(_read, file))


def _read(file: IO[bytes]) -> Any:
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def npz_variables(data: bytes) -> dict[str, Variable]:
    """A sparse matrix is the only one, and has no name."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    if not members:
        raise InputError("this is a workbook, or an archive without arrays. Unpack it, or save the numbers as CSV.")
    variables = {name.removesuffix(".npy"): npy_variable(archive.open(name)) for name in members}
    if not {"format", "shape", "data"} <= set(variables):
        return variables
    shape = tuple(variables["shape"].read().tolist())
    return {"": Variable(NUMBERS, shape, lambda: sparse.load_npz(io.BytesIO(data)), is_dense=False)}
