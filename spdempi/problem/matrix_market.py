"""The Matrix Market format. SciPy's reader is not used, since it takes 1.5D+3 for 1.5 and 1,5 for 1 in silence."""

import re
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from spdempi.arrays import Array
from spdempi.errors import InputError, excerpt
from spdempi.problem.matrix_size import require_size
from spdempi.problem.text_numbers import COMPLEX_REMEDY, Line, content_lines, numbers

BANNER = re.compile(r"\s*%+\s*MatrixMarket([^\r\n]*)", re.IGNORECASE)
_KIND = re.compile(
    "matrix (coordinate|array) (real|double|integer|unsigned-integer|complex|pattern) "
    "(general|symmetric|hermitian|skew-symmetric)"
)
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def read_matrix_market(text: str, banner: str) -> Any:
    """The matrix, dense or sparse as the file has it. `banner` is what follows %%MatrixMarket."""
    if not (kind := _KIND.fullmatch(" ".join(banner.lower().split()))):
        raise InputError(f"the header says {excerpt(banner)}. Expected words like 'matrix coordinate real general'.")
    if kind[2] == "complex":
        raise InputError(f"the matrix is complex. {COMPLEX_REMEDY}")
    sparse, sign = kind[1] == "coordinate", _MIRROR_SIGNS[kind[3]]
    (number, size), *lines = content_lines(text) or [(2, "")]
    if not re.fullmatch(r"\s+".join(["[0-9]{1,30}"] * (2 + sparse)), size):
        expected = "rows, columns and entries" if sparse else "rows and columns"
        raise InputError(f"line {number}: expected the numbers of {expected}, found {excerpt(size)}. Correct it.")
    rows, columns, *promised = map(int, size.split())
    require_size((rows, columns), dense=not sparse)
    if sign and rows != columns:
        raise InputError(f"the header says {kind[3]}, but the size is {rows} x {columns}. Change it to general.")
    count = promised[0] if sparse else rows * (rows + sign) // 2 if sign else rows * columns
    width = 1 if not sparse else 2 if kind[2] == "pattern" else 3
    entries = numbers(lines) if lines else np.zeros((0, width))
    if entries.shape != (count, width):
        raise InputError(
            f"the header promises {count:,} lines of {width} number(s), but there are {len(entries):,} of "
            f"{entries.shape[1]}. The file is cut short or damaged: write it again."
        )
    if sparse:
        return _from_coordinates(entries, (rows, columns), sign, lines)
    if not sign:
        return entries.reshape(columns, rows).T
    upper = np.zeros((rows, rows))
    upper[np.triu_indices(rows, k=int(sign < 0))] = entries[:, 0]
    return upper.T + sign * np.triu(upper, 1)


def _from_coordinates(entries: Array, shape: tuple[int, int], sign: int, lines: list[Line]) -> Any:
    """`entries` has a row, a column and perhaps a value for each of the `lines`. Repeated entries add up."""
    places = entries[:, :2]
    if not (inside := ((places >= 1) & (places <= shape) & (places == places.round())).all(axis=1)).all():
        number, line = lines[int(inside.argmin())]
        raise InputError(
            f"line {number}: {excerpt(line)} is no entry of a {shape[0]} x {shape[1]} matrix. "
            "Count rows and columns from 1."
        )
    row, column = places.T.astype(np.int64) - 1
    values = entries[:, 2] if entries.shape[1] == 3 else np.ones(len(entries))
    if sign:
        if np.isin((row * shape[0] + column)[row > column], (column * shape[0] + row)[row < column]).any():
            raise InputError("the header promises one triangle, but both are listed. Change its last word to general.")
        off = row != column
        row, column, values = np.r_[row, column[off]], np.r_[column, row[off]], np.r_[values, sign * values[off]]
    return coo_array((values, (row, column)), shape=shape)
