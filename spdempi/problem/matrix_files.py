"""One matrix or vector, from a file or from Python. A file's format is known by its content."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from spdempi import limits
from spdempi.arrays import Array
from spdempi.errors import InputError, blaming, excerpt
from spdempi.problem.data_files import DataFiles, Warn
from spdempi.problem.files import decoded, is_labelled
from spdempi.problem.labelled import LabelOrder, labelled
from spdempi.problem.matlab_files import matlab_variables
from spdempi.problem.matrix_market import BANNER, read_matrix_market
from spdempi.problem.matrix_size import require_size, shape_text
from spdempi.problem.matrix_tables import Fits, reading_of
from spdempi.problem.netcdf_files import is_netcdf_or_hdf5, netcdf_variables
from spdempi.problem.numpy_files import npy_variable, npz_variables
from spdempi.problem.octave_files import is_octave, octave_variables
from spdempi.problem.tables import table
from spdempi.problem.text_cells import is_binary
from spdempi.problem.text_layout import read_table
from spdempi.problem.variables import Variable, chosen_matrix

_FORMATS = "Matrix Market, .npz, .npy, .mat with -v7, netCDF or plain text"
_NO_NAMES = "the file holds one matrix, without a name. Remove `variable`."


class MatrixReader:
    """Reads the matrices and vectors of one system."""

    def __init__(self, files: DataFiles) -> None:
        self._files, self._order = files, LabelOrder()

    def read(self, key: str, value: Any, fits: Fits) -> Any:
        """The finite real or complex matrix at `key`, as a new `csr_array` or 2-D array. A vector is a column.

        Where a text file can be read in several ways, the size that `fits` decides.
        """
        variable = None
        if isinstance(value, dict) and not sparse.issparse(value):
            entry = table(key, value, ("file", "variable"), required=["file"])
            for name, item in entry.items():
                if not isinstance(item, str):
                    raise InputError(f"{key}.{name}: expected a name in quotes, found {excerpt(item)}.")
            value, variable = entry["file"], entry.get("variable")
        with blaming(key):
            if isinstance(value, str):
                with self._files.opened(value, _FORMATS) as data:
                    return _checked(
                        self._parsed(key, data, variable, fits, self._files.warner(key, value)), self._files
                    )
            if is_labelled(value) and 0 < np.ndim(value) <= 2:
                labels = [[] if found is None else list(map(str, found)) for _, found in labelled(value).dimensions]
                self._require_order(key, [*labels, []], (*np.shape(value), 1), fits, self._files.warner(key))
            return _checked(value, self._files)

    def dense(self, key: str, matrix: Any) -> Array:
        """The matrix with all its zeros, row by row."""
        with blaming(key):
            require_size(matrix.shape, True, self._files)
        return matrix.toarray(order="C") if sparse.issparse(matrix) else np.ascontiguousarray(matrix)

    def _parsed(self, key: str, data: bytes, variable: str | None, fits: Fits, warn: Warn) -> Any:
        if data.startswith(b"PK\3\4"):
            return _chosen(npz_variables(data), variable, fits, self._files)
        if data.startswith(b"\x93NUMPY"):
            return _chosen({"": npy_variable(io.BytesIO(data))}, variable, fits, self._files)
        if is_netcdf_or_hdf5(data):
            with netcdf_variables(data) as variables:
                return _chosen(variables, variable, fits, self._files)
        if data.startswith(b"MATLAB") and data[126:128] in (b"IM", b"MI"):
            return _chosen(matlab_variables(data), variable, fits, self._files)
        if is_octave(text := decoded(data)):
            return _chosen(octave_variables(text), variable, fits, self._files)
        if is_binary(text):
            raise InputError(f"this binary format is not known. Save the matrix as {_FORMATS}.")
        if variable is not None:
            raise InputError(_NO_NAMES)
        if banner := BANNER.match(text):
            return read_matrix_market(text, banner[1], self._files)
        reading = reading_of(read_table(text), fits, warn)
        if reading.has_index:
            self._require_order(key, reading.labels(), reading.shape, fits, warn)
        return reading.matrix()

    def _require_order(
        self, key: str, labels: Sequence[list[str]], shape: Sequence[int], fits: Fits, warn: Warn
    ) -> None:
        """Only the unknowns have an order. Noises and outputs, of which there could be one more, may come in any."""
        rows = [] if fits(shape[0] + 1, shape[1]) else labels[0]
        columns = [] if fits(shape[0], shape[1] + 1) else labels[1]
        self._order.require(key, rows, columns, warn)


def _chosen(variables: dict[str, Variable], name: str | None, fits: Fits, files: DataFiles) -> Any:
    if name is not None and "" in variables:
        raise InputError(_NO_NAMES)
    variable = chosen_matrix(variables, name)
    _require_matrix(variable.shape, variable.is_dense, files)
    if not fits(*(shape := (*variable.shape, 1, 1)[:2])):
        return sparse.coo_array(shape)  # it will be refused for its size, so its entries need not be read
    return variable.read()


def _require_matrix(shape: Sequence[int], dense: bool, files: DataFiles) -> None:
    if len(shape) > 2:
        raise InputError(f"the array has the size {shape_text(shape)}. Give a matrix or a vector.")
    require_size(shape, dense, files)


def _checked(value: Any, files: DataFiles) -> Any:
    is_sparse = sparse.issparse(value)
    try:
        matrix = value if is_sparse else np.asarray(value)
    except ValueError:
        raise InputError(f"the rows of {excerpt(value)} differ in length. Give every row the same length.") from None
    if matrix.dtype.kind not in "biufc" or isinstance(value, bool):
        raise InputError(f"expected a file name or rows of plain numbers, found {excerpt(value)}.")
    _require_matrix(matrix.shape, not is_sparse, files)
    if hasattr(matrix, "check_format"):  # compiled code trusts the indices of a sparse matrix
        matrix = matrix.copy()
        matrix.check_format(full_check=True)
    matrix = matrix if matrix.ndim == 2 else matrix.reshape((-1, 1))
    with np.errstate(over="ignore"):
        matrix = matrix.astype(np.complex128 if matrix.dtype.kind == "c" else np.float64)
    if np.ma.is_masked(value):
        matrix[np.ma.getmaskarray(value).reshape(matrix.shape)] = np.nan
    if is_sparse:
        matrix = sparse.csr_array(matrix)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    if not (np.abs(matrix.data if is_sparse else matrix) <= limits.LARGEST_COEFFICIENT).all():
        entries = sparse.coo_array(matrix)
        first = np.argmin(abs(entries.data) <= limits.LARGEST_COEFFICIENT)
        raise InputError(
            f"row {entries.row[first] + 1}, column {entries.col[first] + 1} (counted from 1) is "
            f"{entries.data[first]:g}. Give finite values, up to {limits.LARGEST_COEFFICIENT:g} in size."
        )
    return matrix
