"""A text table with a header, and one row for each point of a tensor grid."""

import csv
import math
import re
from collections.abc import Sequence

import numpy as np

from spdempi.arrays import Array
from spdempi.errors import InputError, excerpt
from spdempi.problem.tabulated import Tabulated, chosen, coordinate_called, without_units
from spdempi.problem.text_numbers import Line, content_lines, read_table

_SEPARATORS = (";", "\t", "|", ",", " ")  # first those that cannot be part of a number or a name
_NUMBER = re.compile(r"[-+−]?[.,]?[0-9][-+−0-9.,eEdD]*")
_TOP_LINES = 1000  # enough to get past the titles and notes, and to see what a column holds
_SAME = 1e-12  # of the size of two numbers: a smaller difference is round-off, as between 0.3 and 3*0.1


def read_columns(text: str, variable: str | None, coordinates: Sequence[str]) -> Tabulated:
    """The column `variable`, as a function of those `coordinates` that the header names."""
    text = re.sub("\r\n?", "\n", re.sub("[\u00a0\u2009\u202f\u3000]", " ", re.sub("[\ufeff\u200b]", "", text)))
    text = re.sub(r"#(N/A|DIV/0|VALUE|REF|NUM|NAME)\b!?", r"\1", text)  # a spreadsheet's errors are not comments
    names, separator, lines = _header_and_rows(text, coordinates)
    columns, others = _roles(names, variable, coordinates)
    if variable is None:  # a column of remarks is no rival
        rows = [_cells(line, separator) for _, line in lines[:_TOP_LINES]]
        numeric = {place for cells in rows for place, cell in enumerate(cells) if _NUMBER.match(cell)}
        others = [place for place in others if place in numeric] or others
    value = others[chosen(variable, [names[place] for place in others])]
    table = _numbers(lines, separator, names, [*columns.values(), value])
    return _on_grid(list(columns), table[:, :-1], table[:, -1], np.array([number for number, _ in lines]))


def _cells(line: str, separator: str) -> list[str]:
    line = line.replace("\t", " ").strip() if separator == " " else line
    plain = '"' not in line and separator != " "
    cells = line.split(separator) if plain else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip().strip("'") for cell in cells]


def _header_and_rows(text: str, coordinates: Sequence[str]) -> tuple[list[str], str, list[Line]]:
    """The header is the nearest line above the numbers that names a coordinate. It may be written as a comment."""
    lines, raw = content_lines(text), text.split("\n")
    # Blanks at the start of a row may be empty cells.
    lines = [(number, re.split("[^\t]", raw[number - 1], maxsplit=1)[0] + line) for number, line in lines]
    content, misfit = dict(lines[:_TOP_LINES]), None
    headers: list[tuple[int, list[str], str]] = []
    for number, line in enumerate(raw[:_TOP_LINES], start=1):
        row = content.get(number, "")
        if any(map(_NUMBER.fullmatch, re.split(r"""[\s,;|"']+""", without_units(row)))) and headers:
            for top, names, own in reversed(headers):
                place = next(place for place, name in enumerate(names) if coordinate_called(name) in coordinates)
                for separator in (own, *_SEPARATORS):
                    cells = _cells(row, separator)
                    fits = len(cells) == len(names) or (separator == own != " " and place < len(cells) < len(names))
                    if fits and len(cells) > 1 and _NUMBER.fullmatch(cells[place]):
                        return names, separator, _below(top, lines, separator)
            misfit = misfit or headers[-1]
        for separator in _SEPARATORS:
            names = _cells(without_units(line.lstrip("#%! ")).rstrip(",; \t"), separator)
            if len(names) > 1 and any(coordinate_called(name) in coordinates for name in names):
                headers.append((number, names, separator))
                break
    if misfit:  # reading its rows shows what is wrong with them
        return misfit[1], misfit[2], _below(misfit[0], lines, misfit[2])
    raise InputError(
        f"found no header that names a coordinate ({', '.join(coordinates)}) with rows of numbers below it. "
        f'Write one such as "{coordinates[0]},value", and then one row for each point.'
    )


def _below(header: int, lines: list[Line], separator: str) -> list[Line]:
    """The rows, without one of units or dashes right below the header."""
    rows = [row for row in lines if row[0] > header]
    return rows if len(rows) < 2 or any(map(_NUMBER.fullmatch, _cells(rows[0][1], separator))) else rows[1:]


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


def _numbers(lines: list[Line], separator: str, names: list[str], wanted: list[int]) -> Array:
    """The finite numbers in the `wanted` columns. The others may hold anything."""
    # The reader of numbers takes a faulty first row for a title, so one of zeros comes first.
    joint = ";" if separator == ";" else " "
    text = [joint.join("0" * len(wanted)), *[""] * (lines[-1][0] - 1)]
    for number, line in lines:
        cells = _cells(line, separator)
        if len(cells) > len(names) or (separator == " " and len(cells) < len(names)):
            raise InputError(
                f"line {number}: {excerpt(line)} has {len(cells)} entries, but the header has {len(names)}. "
                "Give one for each column, with decimal points and without separators of thousands."
            )
        cells += [""] * (len(names) - len(cells))
        for place in wanted:
            if not _NUMBER.fullmatch(cells[place]):
                raise InputError(
                    f"line {number}: {excerpt(cells[place])} in the column {excerpt(names[place])} is not a finite "
                    "number. Write one like -1.5e3, or remove the line."
                )
        text[number - 1] = joint.join(cells[place] for place in wanted)
    table = read_table("\n".join(text), square=False)[1:]
    if not (finite := np.isfinite(table).all(axis=1)).all():
        raise InputError(f"line {lines[finite.argmin()][0]}: a number is beyond floating point. Change its unit.")
    return table


def _on_grid(names: list[str], points: Array, values: Array, lines: Array) -> Tabulated:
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
            f"lines {lines[row]} and {lines[row + 1]} give different values at {place(index[row])}. Keep one of them. "
            "For a jump, move one a little, or join two parameters with heaviside."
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
            f"no row gives a value at {place(expected[row])}, next to that of line {near}. "
            f"Give one for every combination of {' and '.join(names)}; put scattered points on a grid first."
        )
    return Tabulated(positions, values.reshape(shape))
