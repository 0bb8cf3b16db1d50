"""A matrix from a text table. The size that is expected tells a header or an index from the numbers."""

import re
from collections.abc import Callable
from typing import NamedTuple

from spdempi.arrays import Array
from spdempi.errors import excerpt
from spdempi.problem.data_files import Warn
from spdempi.problem.text_numbers import is_number
from spdempi.problem.text_table import TextTable, doubtful_comma

Fits = Callable[[int, int], bool]  # whether a matrix may have that many rows and columns

_ONE_DECIMAL = re.compile(r"[-+]?[0-9]+(?:,[0-9]+)?(?:[ed][-+]?[0-9]+)?", re.IGNORECASE)
_FEWEST_COUNTED = 3  # rows; a shorter column 0, 1 is too common in matrices to raise a doubt


class Reading(NamedTuple):
    """The `table` without its first column, if that is an index."""

    table: TextTable
    has_index: bool

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.table.rows), len(self.table.names) - int(self.has_index)

    def labels(self) -> tuple[list[str], list[str]]:
        """Those of the rows and of the columns, for a table with an index."""
        return [self.table.cells(row)[0] for row in range(len(self.table.rows))], list(self.table.names[1:])

    def matrix(self) -> Array:
        return self.table.finite_numbers(range(int(self.has_index), len(self.table.names)), may_be_complex=True)


def reading_of(table: TextTable, fits: Fits, warn: Warn) -> Reading:
    """The part of the table that holds the matrix. If no part `fits`, it is the most likely one."""
    kept, dropped = _readings(table), _readings_below_top(table)
    _require_no_decimal_comma(kept[0].table.without_top(table.doubtful), fits)
    with_top = next((reading for reading in kept if fits(*reading.shape)), None)
    without_top = next((reading for reading in dropped if fits(*reading.shape)), None)
    if without_top and _top_is_header(table, with_top is not None, warn):
        return without_top
    reading = with_top or (dropped[0] if dropped and not table.top[0] else kept[0])
    rows, columns = reading.shape
    could_be_index = not reading.has_index and columns > 1 and fits(rows, columns - 1)
    if could_be_index and rows >= _FEWEST_COUNTED and table.count_start(0) is not None:
        warn(
            f"line {table.places[0]}: the first column counts the rows from {excerpt(table.cells(0)[0])}, but is taken "
            "as part of the matrix. Remove it if it is an index, and give its numbers a decimal point if it is not."
        )
    return reading


def _top_is_header(table: TextTable, fits_as_row: bool, warn: Warn) -> bool:
    """Whether to leave out the top of a table, given that the rows below it would fit."""
    if not table.top[0]:
        return True
    if table.doubtful:
        return table.top_counts or not fits_as_row
    # A vector that begins with 0 and is one entry too long may just as well be a mistake.
    return (not fits_as_row and len(table.names) > 1) or table.top_is_header(warn)


def _readings(table: TextTable) -> list[Reading]:
    """With the first column as an index and as numbers, as far as it can be either, and the more likely first."""
    header = next((header for header in table.headers() if header.is_sure), None)
    header = header if header and len(header.names) == len(table.names) else None
    plain, indexed = Reading(table.named(header), False), Reading(table.named(header), True)
    if len(table.names) == 1:
        return [plain]
    if table.has_quoted_labels or table.is_remark(0) or (header and not header.names[0]):
        return [indexed, plain]
    start = table.count_start(0)
    may_be_index = start is not None and (header is not None or (start == 0 and len(table.rows) > 1))
    return [plain, indexed] if may_be_index else [plain]


def _readings_below_top(table: TextTable) -> list[Reading]:
    """Those without the first rows, if these can be titles or a header though they hold numbers."""
    top, width = table.top, len(table.names)
    if not top[0] and len(table.rows) > 1:
        labels = [table.cells(row)[0] for row in range(1, len(table.rows))]
        is_header = table.top_counts or table.holds_text(0) or sorted(top[1:]) == sorted(labels)
    else:
        is_header = bool(table.doubtful) or table.top_counts or (width > 1 and table.top_differs)
    if not is_header:
        return []
    readings = _readings(table.without_top(table.doubtful or 1))
    indexed = [reading for reading in readings if reading.has_index]
    if not top[0] or (len(top) < width and not table.doubtful):  # the header has no name for the index
        return indexed
    if is_number(top[0]):
        return readings[:1]
    return indexed + readings if table.top_counts else readings


def _require_no_decimal_comma(table: TextTable, fits: Fits) -> None:
    """Lines such as 1,5 are a vector with decimal commas just as well as two columns of whole numbers."""
    has_names = any(table.names) and not any(map(is_number, table.names))
    could_be_vector = table.separator == "," and fits(len(table.rows), 1) and not has_names
    if could_be_vector and all(_ONE_DECIMAL.fullmatch(line.strip()) for _, line in table.rows):
        for line in (line for line in table.rows if "," in line[1]):
            raise doubtful_comma(line)
