"""Arrays with labels, from pandas and xarray. They are known by their attributes, so neither library is imported."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from spdempi.arrays import Array
from spdempi.errors import InputError, excerpt
from spdempi.problem.columns import Columns
from spdempi.problem.data_files import Warn
from spdempi.problem.tabulated import coordinate_called
from spdempi.problem.text_numbers import cell_value, not_a_number


class Dimension(NamedTuple):
    """Its `name` may be empty. It has no `labels` if its entries are only counted."""

    name: str
    labels: Array | None


class Labelled(NamedTuple):
    values: Array
    dimensions: tuple[Dimension, ...]


def labelled(value: Any) -> Labelled:
    """A DataArray, a DataFrame or a Series. An index of several levels becomes columns."""
    if "dims" in dir(type(value)):
        return Labelled(value.to_numpy(), tuple(_of_xarray(value, name) for name in value.dims))
    levels = getattr(getattr(value, "index", None), "names", ())
    if len(levels) > 1 and all(levels):
        value = value.reset_index()
    values = value.to_numpy()
    indices = [getattr(value, name, None) for name in ("index", "columns")[: values.ndim]]
    return Labelled(values, tuple(map(_of_pandas, indices)))


def _of_xarray(array: Any, dimension: Any) -> Dimension:
    """A dimension such as "node" stands for a coordinate x that lies along it."""
    along = {str(name): item.values for name, item in getattr(array, "coords", {}).items() if item.dims == (dimension,)}
    name = next((name for name in (str(dimension), *along) if coordinate_called(name)), str(dimension))
    return Dimension(name, along.get(name))


def _of_pandas(index: Any) -> Dimension:
    name = "" if getattr(index, "name", None) is None else str(index.name)
    labels = None if index is None else np.asarray(index)
    return Dimension(name, None if labels is None or (not name and counts(labels)) else labels)


def counts(labels: Array) -> bool:
    """Whether the labels are the integers 0, 1, 2, which pandas gives where the user has given none."""
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


class Frame(Columns):
    """The columns of a labelled array of one or two dimensions. With `with_index`, the rows' labels come first."""

    row_word = "row"

    def __init__(self, array: Labelled, with_index: bool) -> None:
        index, *others = array.dimensions
        self._columns = list(array.values.T) if others else [array.values]
        names = others[0].labels if others else ["value"]
        self.names = [str(name) for name in (range(len(self._columns)) if names is None else names)]
        self.places = np.arange(len(array.values))
        if with_index and index.labels is not None:
            self._columns, self.names = [index.labels, *self._columns], [index.name, *self.names]

    def cells(self, row: int) -> list[str]:
        return [str(column[row]) for column in self._columns]

    def numbers(self, columns: Sequence[int], may_be_complex: bool = False) -> Array:
        return np.column_stack([self._numbers(column) for column in columns])

    def _numbers(self, column: int) -> Array:
        cells = self._columns[column]
        with suppress(TypeError, ValueError):
            if cells.dtype.kind not in "cmM":  # NumPy would drop an imaginary part, and a unit of time
                return cells.astype(float)
        values = [cell_value(str(cell), may_be_complex=False) for cell in cells]
        if None in values:
            raise not_a_number(f"row {values.index(None)}", str(cells[values.index(None)]), self.names[column])
        return np.array(values)


class LabelOrder:
    """Matrices and vectors are read by position, so all that have the same labels must have them in the same order."""

    def __init__(self) -> None:
        self._seen: dict[frozenset[str], tuple[list[str], str]] = {}

    def require(self, key: str, rows: Sequence[str], columns: Sequence[str], warn: Warn) -> None:
        for labels in (list(rows), list(columns)):
            counted = [str(place) for place in range(len(labels))]
            if labels == counted:
                continue
            is_new = frozenset(labels) not in self._seen
            known, origin = self._seen.setdefault(frozenset(labels), (labels, key))
            if labels != known and len(labels) == len(known):
                raise InputError(
                    f"the labels {excerpt(labels)} are in another order than {excerpt(known)} of {origin}. "
                    "Put them in the same order, in the rows and the columns."
                )
            if is_new and set(labels) == set(counted) and list(rows) != list(columns):
                warn(f"the labels {excerpt(labels)} are not in order, but the entries are taken in turn. Sort them.")
