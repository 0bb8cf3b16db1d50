"""The times and the values of a record, from the columns of a table."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from spdempi.arrays import Array
from spdempi.errors import InputError
from spdempi.problem.columns import Columns
from spdempi.problem.data_files import DataFiles, Warn
from spdempi.problem.labelled import Frame, Labelled, labelled
from spdempi.problem.matrix_size import require_size
from spdempi.problem.octave_files import is_octave, octave_variables
from spdempi.problem.tabulated import without_units
from spdempi.problem.text_cells import is_binary
from spdempi.problem.text_layout import read_table
from spdempi.problem.text_numbers import is_number
from spdempi.problem.text_table import TextTable
from spdempi.problem.variables import NUMBERS, TEXT

_TIME = re.compile(r"t|(?i:times?)")
_MOSTLY = 0.9  # of its steps go up, for a column of times with a few faults; for a Wiener process, half do


def _is_time(name: str) -> bool:
    return bool(_TIME.fullmatch(without_units(name)))


def read_record(text: str, files: DataFiles, warn: Warn) -> tuple[Array, Array, str]:
    """The time and then the values in each row, the place of each row, and the word for such a place."""
    if is_binary(text):
        raise InputError("this is not a text file. Save the record as CSV, or pass it from Python as an array.")
    if not is_octave(text):
        table = _named_table(text, warn)
        return _record_rows(table), table.places, table.row_word
    found = [variable for variable in octave_variables(text).values() if variable.kind != TEXT]
    if len(found) == 1 and found[0].kind == NUMBERS and found[0].is_dense and len(found[0].shape) == 2:
        require_size(found[0].shape, True, files)
        if not np.iscomplexobj(rows := found[0].read()):
            return rows, np.arange(1, len(rows) + 1), "row"
    raise InputError("this file of Octave's must hold one full matrix of real numbers. Save [t, w] as its only one.")


def _named_table(text: str, warn: Warn) -> TextTable:
    """The rows of a record, with the names that its header gives."""
    table = _without_titles(read_table(text), warn)
    for header in table.headers():
        timed = [column for column, name in enumerate(header.names) if _is_time(name)]
        if timed and (header.is_sure or timed[0] == 0):
            return table.named(header)
        if timed and _rises(table.named(header), timed[0]):  # a comment may also be a sentence with the word "time"
            if _rises(table, 0):
                warn(
                    f"line {header.line} is taken as the header, so the time is in column {timed[0] + 1}. "
                    "If it is in the first, remove that line."
                )
            return table.named(header)
    return table.named(next((header for header in table.headers() if header.is_sure), None))


def _without_titles(table: TextTable, warn: Warn) -> TextTable:
    """Losing a row at the top does no harm, since a record that starts late is refused."""
    if table.doubtful and not any(re.search("[0-9]", table.cells(row)[0]) for row in range(table.doubtful)):
        return table.without_top(table.doubtful)
    has_names = any(_is_time(header.names[0]) for header in table.headers())
    if not table.top_counts or len(table.names) == 1 or has_names:
        return table
    if table.holds_text(0):
        return table
    goes_back = re.fullmatch(r"-.*|[0.,]+", table.cells(1)[0])
    return table.without_top(1) if not is_number(table.top[0]) or goes_back or table.top_is_header(warn) else table


def _record_rows(table: Columns) -> Array:
    """The time and then the values in each row. An index and columns of text are left out."""
    time = _time_column(table)
    columns = [column for column in range(len(table.names)) if column != time and not table.is_remark(column)]
    if time > 0 and 0 in columns and _is_index(table, time):
        columns.remove(0)
    return table.numbers([time, *columns])


def labelled_rows(value: Any) -> Array:
    """The time and then the values in each row of a DataFrame, a Series or a DataArray."""
    array = labelled(value)
    if array.values.ndim not in (1, 2) or not array.values.size:
        return np.empty(0)
    if _runs_across(array):
        array = Labelled(array.values.T, array.dimensions[::-1])
    name, labels = array.dimensions[0]
    plain, indexed = Frame(array, with_index=False), Frame(array, with_index=True)
    if labels is None or any(map(_is_time, plain.names)) or np.array_equal(labels, array.values.T[0]):
        return _record_rows(plain)
    could_be_time = (bool(name) or labels.dtype.kind not in "iuO") and (len(plain.names) == 1 or not _rises(plain, 0))
    return _record_rows(indexed if _is_time(name) or could_be_time else plain)


def _runs_across(array: Labelled) -> bool:
    """Whether the time runs along the second of two dimensions, or is one of the rows."""
    first, last = array.dimensions[0], array.dimensions[-1]
    names_time = (
        first.labels is not None and isinstance(first.labels[0], str) and any(map(_is_time, map(str, first.labels)))
    )
    return array.values.ndim == 2 and (_is_time(last.name) or names_time)


def _time_column(table: Columns) -> int:
    """That of this name, or else the first that holds neither an index nor words. An index may be the time itself."""
    if timed := [column for column, name in enumerate(table.names) if _is_time(name)]:
        return timed[0]
    words = [table.is_remark(column) and not table.cells(0)[column][:1].isdigit() for column in range(len(table.names))]
    first, *others = [column for column, is_words in enumerate(words) if not is_words] or [0]
    is_unnamed = first == 0 and any(table.names) and not table.names[0]
    return others[0] if is_unnamed and len(others) > 1 and _is_whole(table) and _rises(table, others[0]) else first


def _is_index(table: Columns, time: int) -> bool:
    """Whether the first column only labels the rows: it has no name, or counts them just before the `time`."""
    return not table.names[0] or (time == 1 and len(table.names) > 2 and _is_whole(table))


def _is_whole(table: Columns) -> bool:
    return not (table.numbers([0]) % 1).any()


def _rises(table: Columns, column: int) -> bool:
    """Whether a column holds numbers that could be times."""
    with suppress(InputError):
        steps = np.diff(table.numbers([column])[:, 0])
        return len(steps) > 0 and bool(np.mean(steps > 0) > _MOSTLY)
    return False
