"""A table with named columns, and one row for each point of a tensor grid."""

import math
from collections.abc import Sequence

import numpy as np

from spdempi.arrays import Array
from spdempi.errors import InputError, excerpt
from spdempi.problem.columns import Columns
from spdempi.problem.tabulated import Tabulated, chosen, coordinate_called, without_units
from spdempi.problem.text_layout import read_table
from spdempi.problem.text_table import TextTable

_SAME = 1e-12  # of the size of two numbers: a smaller difference is round-off, as between 0.3 and 3*0.1


def coordinate_table(text: str, coordinates: Sequence[str]) -> TextTable:
    """The table under the nearest line above the numbers that names a coordinate. That may be a comment."""

    def is_coordinate(name: str) -> bool:
        return coordinate_called(name) in coordinates

    table = read_table(text, is_coordinate)
    if is_coordinate(table.cells(0)[0]):  # pandas calls a column without a name 0
        table = table.without_top(1)
    for header in table.headers():
        if len(header.names) > 1 and any(map(is_coordinate, header.names)):
            return table.named(header)
    raise InputError(
        f"found no header that names a coordinate ({', '.join(coordinates)}) and has a name for each of the "
        f'{len(table.names)} column(s) of line {table.places[0]}. Write one such as "{coordinates[0]},value", '
        "and then one row for each point, with decimal points."
    )


def read_columns(table: Columns, variable: str | None, coordinates: Sequence[str]) -> Tabulated:
    """The column `variable`, as a function of those `coordinates` that the table names."""
    names = list(table.names)
    columns, others = _roles(names, variable, coordinates)
    if variable is None:
        others = [place for place in others if not table.is_remark(place)] or others
    value = others[chosen(variable, [names[place] for place in others])]
    found = table.finite_numbers([*columns.values(), value])
    return _on_grid(list(columns), found[:, :-1], found[:, -1], table.places, table.row_word)


def _roles(names: list[str], variable: str | None, coordinates: Sequence[str]) -> tuple[dict[str, int], list[int]]:
    """The column of each coordinate, and the other named ones. T is a temperature where it cannot be the time."""
    named = [place for place, name in enumerate(names) if name]  # pandas and R leave their row labels unnamed
    roles = {place: role for place in named if (role := coordinate_called(names[place])) in coordinates}
    if "T" in names and "t" in coordinates:
        other_time = list(roles.values()).count("t") > 1
        if other_time or without_units(variable or "") == "T" or (len(roles) == len(named) and names[named[-1]] == "T"):
            del roles[names.index("T")]
    columns = {name: place for name in coordinates for place, role in roles.items() if role == name}
    if not columns or len(columns) < len(roles):
        raise InputError(f"the header {excerpt(names)} must name a coordinate, and each only once. Rename a column.")
    return columns, [place for place in named if place not in roles]


def _on_grid(names: list[str], points: Array, values: Array, lines: Array, row_word: str) -> Tabulated:
    positions, index = {}, np.empty(points.shape, int)
    for axis, (name, column) in enumerate(zip(names, points.T, strict=True)):
        found = np.unique(column)
        positions[name] = found[np.r_[True, np.diff(found) > _SAME * np.abs(found[1:])]]
        index[:, axis] = np.searchsorted(positions[name], column, side="right") - 1

    def place(indices: Array) -> str:
        return ", ".join(f"{name} = {positions[name][each]:.12g}" for name, each in zip(names, indices, strict=True))

    order = np.lexsort(index.T[::-1])
    index, values, lines = index[order], values[order], lines[order]
    repeated = (index[1:] == index[:-1]).all(axis=1)
    if (clash := repeated & ~np.isclose(values[1:], values[:-1], rtol=_SAME, atol=0)).any():
        row = clash.argmax()
        raise InputError(
            f"{row_word}s {lines[row]} and {lines[row + 1]} give different values at {place(index[row])}. "
            "Keep one of them. For a jump, move one a little, or join two parameters with heaviside."
        )
    index, values, lines = (each[np.r_[True, ~repeated]] for each in (index, values, lines))
    shape = [len(each) for each in positions.values()]
    if len(values) < math.prod(shape):
        # The first hole is where the sorted rows part from a count through the grid, which may be too large to build.
        count, expected = np.arange(len(index) + 1), np.empty((len(index) + 1, len(shape)), int)
        for axis in reversed(range(len(shape))):
            count, expected[:, axis] = np.divmod(count, shape[axis])
        row = np.r_[(expected[:-1] != index).any(axis=1), True].argmax()
        near = lines[min(row, len(lines) - 1)]
        raise InputError(
            f"no row gives a value at {place(expected[row])}, next to that of {row_word} {near}. "
            f"Give one for every combination of {' and '.join(names)}; put scattered points on a grid first."
        )
    return Tabulated(positions, values.reshape(shape))
