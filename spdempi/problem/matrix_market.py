"""The Matrix Market format. SciPy's reader is not used, since it takes 1.5D+3 for 1.5 and 1,5 for 1 in silence."""

import re
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from spdempi.arrays import Array
from spdempi.errors import InputError, excerpt
from spdempi.problem.data_files import DataFiles
from spdempi.problem.matrix_size import require_size
from spdempi.problem.text_numbers import Line, content_lines, numbers

BANNER = re.compile(r"\s*%+\s*MatrixMarket([^\r\n]*)", re.IGNORECASE)
_KIND = re.compile(
    "matrix (coordinate|array) (real|double|integer|unsigned-integer|complex|pattern) "
    "(general|symmetric|hermitian|skew-symmetric)"
)
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def read_matrix_market(text: str, banner: str, files: DataFiles) -> Any:
    """The matrix, dense or sparse as the file has it. `banner` is what follows %%MatrixMarket."""
    if not (kind := _KIND.fullmatch(" ".join(banner.lower().split()))):
        raise InputError(f"the header says {excerpt(banner)}. Expected words like 'matrix coordinate real general'.")
    sparse, sign = kind[1] == "coordinate", _MIRROR_SIGNS[kind[3]]
    (number, size), *lines = content_lines(text) or [(2, "")]
    if not re.fullmatch(r"\s+".join(["[0-9]{1,30}"] * (2 + sparse)), size):
        expected = "rows, columns and entries" if sparse else "rows and columns"
        raise InputError(f"line {number}: expected the numbers of {expected}, found {excerpt(size)}. Correct it.")
    rows, columns, *promised = map(int, size.split())
    require_size((rows, columns), not sparse, files)
    if sign and rows != columns:
        raise InputError(f"the header says {kind[3]}, but the size is {rows} x {columns}. Change it to general.")
    count = promised[0] if sparse else rows * (rows + sign) // 2 if sign else rows * columns
    width = (1 if not sparse else 2 if kind[2] == "pattern" else 3) + (kind[2] == "complex")
    entries = numbers(lines) if lines else np.zeros((0, width))
    if entries.shape != (count, width):
        raise InputError(
            f"the header promises {count:,} lines of {width} number(s), but there are {len(entries):,} of "
            f"{entries.shape[1]}. The file is cut short or damaged: write it again."
        )
    values = np.ones(count) if sparse and kind[2] == "pattern" else entries[:, -1]
    values = entries[:, -2] + 1j * values if kind[2] == "complex" else values
    mirrored = values.conj() if kind[3] == "hermitian" else sign * values
    if sparse:
        return _from_coordinates(entries[:, :2], values, mirrored if sign else None, (rows, columns), lines)
    if not sign:
        return values.reshape(columns, rows).T
    matrix, upper = np.zeros((rows, rows), values.dtype), np.triu_indices(rows, k=int(sign < 0))
    matrix[upper], matrix.T[upper] = mirrored, values
    return matrix


def _from_coordinates(
    places: Array, values: Array, mirrored: Array | None, shape: tuple[int, int], lines: list[Line]
) -> Any:
    """A row, a column, a value and perhaps its mirror image for each of the `lines`. Repeated entries add up."""
    if not (inside := ((places >= 1) & (places <= shape) & (places == places.round())).all(axis=1)).all():
        number, line = lines[int(inside.argmin())]
        raise InputError(
            f"line {number}: {excerpt(line)} is no entry of a {shape[0]} x {shape[1]} matrix. "
            "Count rows and columns from 1."
        )
    row, column = places.T.astype(np.int64) - 1
    if mirrored is not None:
        if np.isin((row * shape[0] + column)[row > column], (column * shape[0] + row)[row < column]).any():
            raise InputError("the header promises one triangle, but both are listed. Change its last word to general.")
        off = row != column
        row, column, values = np.r_[row, column[off]], np.r_[column, row[off]], np.r_[values, mirrored[off]]
    return coo_array((values, (row, column)), shape=shape)
