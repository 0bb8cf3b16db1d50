"""The [matrices] table: an equation that is already discrete. Importing this module imports SciPy."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, issparse

from spdempi import limits
from spdempi.arrays import Array
from spdempi.errors import InputError
from spdempi.problem.data_files import DataFiles
from spdempi.problem.equation_table import is_stratonovich
from spdempi.problem.matrix_files import MatrixReader
from spdempi.problem.matrix_lowering import lowered_matrix, lowered_outputs, lowered_vectors
from spdempi.problem.matrix_size import shape_text
from spdempi.problem.tables import table

_KEYS = ("calculus", "mass", "drift", "noise", "forcing", "source", "initial", "initial_noise", "outputs")
_ASYMMETRY = 1e-10  # of an entry, relative to the diagonal: above the round-off of assembly, and of 12 printed digits


class MatrixNoise(NamedTuple):
    """(matrix u + vector) dw, with shapes (n, n) and (n,). At least one is present."""

    matrix: csr_array | None
    vector: Array | None


@dataclass(frozen=True)
class Matrices:
    """mass du = (drift u + source) dt + Σ noise_k dw_k + Σ forcing_j dv_j, with u(0) = initial + Σ initial_noise_j ξ_j.

    `mass` and `drift` are (n, n), `source` and `initial` (n,), `forcing`, `initial_noise` and `outputs` (count, n).
    The mass is exactly symmetric, with a positive diagonal. None stands for the identity, or for no source.
    If the user's system `is_complex`, this is its lowered form, in which only the `outputs` are still complex.
    """

    stratonovich: bool
    mass: csr_array | None
    drift: csr_array
    noises: tuple[MatrixNoise, ...]
    forcing: Array
    source: Array | None
    initial: Array
    initial_noise: Array
    outputs: Array | None = None
    is_complex: bool = False

    @property
    def unknowns(self) -> int:
        return int(self.drift.shape[0])

    @property
    def masses(self) -> Array:
        """The diagonal of the mass, shape (n,)."""
        return np.ones(self.unknowns) if self.mass is None else np.asarray(self.mass.diagonal())

    @property
    def additive_loads(self) -> Array:
        """The forcing, and then the vector of each noise that has one: shape (count, n)."""
        return np.vstack([self.forcing, *(noise.vector for noise in self.noises if noise.vector is not None)])


def read_matrices(value: Any, files: DataFiles) -> Matrices:
    try:
        return _read(value, MatrixReader(files))
    except MemoryError:  # a limit such as ulimit -v refuses the memory at once
        raise InputError("matrices: they do not fit in memory. Check their sizes, or reduce the model.") from None


def _read(value: Any, reader: MatrixReader) -> Matrices:
    entry = table("matrices", value, _KEYS, required=["drift"])
    stratonovich = is_stratonovich("matrices", entry)
    drift = reader.read("matrices.drift", entry["drift"], lambda rows, columns: rows == columns)
    size, columns = drift.shape
    if size != columns:
        hint = " A list of rows, columns and values needs a Matrix Market header." * (columns == 3 and size > 3)
        raise InputError(f"matrices.drift: its size is {size} x {columns}. Give a square matrix.{hint}")
    parts = _Parts("matrices", entry, reader, size)
    mass, initial, forcing = parts.square("mass"), parts.vector("initial"), parts.columns("forcing")
    noises = _noise_entries(entry.get("noise", []))
    _require_few("matrices.noise", len(noises) + len(forcing))
    given = Matrices(
        stratonovich,
        None if mass is None else _symmetric(mass),
        csr_array(drift),
        tuple(_noise(f"matrices.noise[{position}]", item, reader, size) for position, item in enumerate(noises)),
        forcing,
        parts.vector("source"),
        np.zeros(size) if initial is None else initial,
        parts.columns("initial_noise"),
        parts.rows("outputs"),
    )
    of_noises = (part for noise in given.noises for part in noise)
    dynamic = given.mass, given.drift, *of_noises, given.forcing, given.source, given.initial, given.initial_noise
    return _lowered(given) if any(np.iscomplexobj(each) for each in dynamic if each is not None) else given


def _lowered(given: Matrices) -> Matrices:
    return Matrices(
        given.stratonovich,
        lowered_matrix(given.mass),
        lowered_matrix(given.drift),
        tuple(MatrixNoise(lowered_matrix(matrix), lowered_vectors(vector)) for matrix, vector in given.noises),
        lowered_vectors(given.forcing),
        lowered_vectors(given.source),
        lowered_vectors(given.initial),
        lowered_vectors(given.initial_noise),
        outputs=lowered_outputs(given.outputs),
        is_complex=True,
    )


@dataclass(frozen=True)
class _Parts:
    """Reads the optional keys of the table `entry`, found at `key`, in the shapes that `size` unknowns ask for."""

    key: str
    entry: dict[str, Any]
    reader: MatrixReader
    size: int

    def square(self, name: str) -> csr_array | None:
        return _square(f"{self.key}.{name}", self.entry[name], self.reader, self.size) if name in self.entry else None

    def vector(self, name: str) -> Array | None:
        """Shape (n,). A number stands for that value in every entry."""
        if name not in self.entry:
            return None
        key, value = f"{self.key}.{name}", self.entry[name]
        matrix = self.reader.read(key, value, self._is_vector)
        if isinstance(value, int | float | complex):
            return np.full(self.size, matrix[0, 0])
        if sorted(matrix.shape) != [1, self.size]:
            raise _mismatch(key, matrix, self.size, f"Give one row or one column of {self.size} numbers.")
        return self.reader.dense(key, matrix).ravel()

    def rows(self, name: str) -> Array | None:
        """Shape (count, n), from a matrix with one row for each, or from one vector."""
        if name not in self.entry:
            return None
        key = f"{self.key}.{name}"
        matrix = self.reader.read(key, self.entry[name], self._has_rows)
        matrix = matrix.T if matrix.shape == (self.size, 1) else matrix
        if matrix.shape[1] != self.size:
            remedy = "Its transpose would fit: give" if matrix.shape[0] == self.size else "Give"
            raise _mismatch(key, matrix, self.size, f"{remedy} {self.size} columns, and one row for each output.")
        return self.reader.dense(key, matrix)

    def columns(self, name: str) -> Array:
        """Shape (count, n), from a matrix with one column for each, or from one vector."""
        if name not in self.entry:
            return np.zeros((0, self.size))
        key = f"{self.key}.{name}"
        matrix = self.reader.read(key, self.entry[name], self._has_columns)
        matrix = matrix.T if matrix.shape == (1, self.size) else matrix
        if matrix.shape[0] != self.size:
            remedy = "Its transpose would fit: give" if matrix.shape[1] == self.size else "Give"
            raise _mismatch(key, matrix, self.size, f"{remedy} {self.size} rows, and one column for each noise.")
        _require_few(key, matrix.shape[1])
        return self.reader.dense(key, matrix.T)

    def _is_vector(self, rows: int, columns: int) -> bool:
        return sorted((rows, columns)) == [1, self.size]

    def _has_rows(self, rows: int, columns: int) -> bool:
        return columns == self.size or self._is_vector(rows, columns)

    def _has_columns(self, rows: int, columns: int) -> bool:
        return rows == self.size or self._is_vector(rows, columns)


def _square(key: str, value: Any, reader: MatrixReader, size: int, for_vector: str = "") -> csr_array:
    matrix = reader.read(key, value, lambda rows, columns: rows == columns == size)
    if matrix.shape != (size, size):
        hint = for_vector if sorted(matrix.shape) == [1, size] else ""
        raise _mismatch(key, matrix, size, f"Give a square matrix of the same size{hint}.")
    return csr_array(matrix)


def _mismatch(key: str, matrix: Any, size: int, remedy: str) -> InputError:
    return InputError(f"{key}: its size is {shape_text(matrix.shape)}, but matrices.drift is {size} x {size}. {remedy}")


def _require_few(key: str, count: int) -> None:
    if count > limits.NOISES:
        raise InputError(f"{key}: {count:,} noises are over the limit of {limits.NOISES:,}. Use fewer.")


def _noise_entries(value: Any) -> list[Any]:
    """One noise may stand without brackets, so a list of rows of numbers is one matrix."""
    if isinstance(value, np.ndarray) and value.ndim == 3:
        return list(value)
    if not isinstance(value, list):
        return [value]
    first = value[0] if value else None
    is_row = isinstance(first, list | np.ndarray) and all(
        isinstance(item, int | float | complex | np.number) for item in first
    )
    return [value] if is_row else value


def _noise(key: str, value: Any, reader: MatrixReader, size: int) -> MatrixNoise:
    if issparse(value) or not isinstance(value, dict) or value.keys() & {"file", "variable"}:
        return MatrixNoise(_square(key, value, reader, size, ", or { vector = ... } for an additive noise"), None)
    if not table(key, value, ("matrix", "vector", "file")):
        raise InputError(f"{key}: the table is empty. Give it a matrix, a vector or both.")
    parts = _Parts(key, value, reader, size)
    return MatrixNoise(parts.square("matrix"), parts.vector("vector"))


def _symmetric(mass: csr_array) -> csr_array:
    diagonal = mass.diagonal().real
    kind, mirrored = ("Hermitian", " and should be its conjugate") if np.iscomplexobj(mass) else ("symmetric", "")
    if diagonal[lowest := diagonal.argmin()] <= 0:
        raise InputError(
            f"matrices.mass: the diagonal has {diagonal[lowest]:g} in row {lowest + 1} (counted from 1), so the matrix "
            "is not positive definite. Check its sign, and eliminate any unknowns that a constraint fixes."
        )
    gaps, scales = abs(mass - mass.T.conj()).tocoo(), np.sqrt(diagonal)
    if (unequal := gaps.data > _ASYMMETRY * scales[gaps.row] * scales[gaps.col]).any():
        row, column = gaps.row[unequal.argmax()], gaps.col[unequal.argmax()]
        raise InputError(
            f"matrices.mass: the matrix is not {kind}. Row {row + 1}, column {column + 1} (counted from 1) is "
            f"{mass[row, column]:.12g}, but its mirror image is {mass[column, row]:.12g}{mirrored}. "
            f"Give a {kind} positive definite matrix, with both of its triangles."
        )
    return csr_array((mass + mass.T.conj()) / 2)
