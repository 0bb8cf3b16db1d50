"""A table with named columns, whether it comes from a text file or from Python."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from spdempi.arrays import Array
from spdempi.errors import InputError
from spdempi.problem.text_numbers import is_gap, is_number, not_a_number

_SAMPLED_CELLS = 20_000  # show what the columns hold, in a time that does not grow with the table
_FEWEST_SAMPLED = 10  # rows, however wide they are
_LIKE_A_NUMBER = re.compile(r"[-+]?[.,]?[0-9]")  # even with a unit or a slip, such as 1.5V
_DATE_OR_CLOCK = re.compile(r"[0-9]+(?::|[-/.]\w+[-/.])[0-9]")


class Columns(ABC):
    """`names` has one entry for each column, which is empty if it has no name. Any column may hold text or gaps.

    `places` has the number by which the user finds each row, and `row_word` says whether that is a line or a row.
    """

    names: Sequence[str]
    places: Array
    row_word: str

    @abstractmethod
    def cells(self, row: int) -> list[str]:
        """The text of each column in one row."""

    @abstractmethod
    def numbers(self, columns: Sequence[int], may_be_complex: bool = False) -> Array:
        """The (rows, columns) numbers, with NaN for a gap. Any other text in these columns is refused."""

    def finite_numbers(self, columns: Sequence[int], may_be_complex: bool = False) -> Array:
        """The (rows, columns) numbers of columns that may have no gap."""
        values = self.numbers(columns, may_be_complex)
        for row, column in np.argwhere(~np.isfinite(values))[:1]:
            place = f"{self.row_word} {self.places[row]}"
            if np.isinf(values[row, column]):
                raise InputError(f"{place}: a number is beyond floating point. Change its unit.")
            raise not_a_number(place, self.cells(row)[columns[column]], self.names[columns[column]])
        return values

    @cached_property
    def sample(self) -> list[list[str]]:
        """The cells of evenly spaced rows, with the last among them."""
        count, wanted = len(self.places), max(_FEWEST_SAMPLED, _SAMPLED_CELLS // len(self.names))
        return [self.cells(row) for row in range(count - 1, -1, -(count // wanted + 1))]

    def holds_text(self, column: int) -> bool:
        return is_text(cells[column] for cells in self.sample)

    def is_remark(self, column: int) -> bool:
        """Whether a column holds words or dates, or nothing at all."""
        return self.holds_text(column) or not any(cells[column] for cells in self.sample)

    def count_start(self, column: int) -> int | None:
        """The number from which a column counts the rows, if it does so from 0 or from 1."""
        start = {"0": 0, "1": 1}.get(self.cells(0)[column])
        if start is None or any(self.cells(row)[column] != str(start + row) for row in range(len(self.places))):
            return None
        return start


def is_text(cells: Iterable[str]) -> bool:
    """Whether most of the filled cells hold words or dates."""
    words = [
        not is_number(cell) and (bool(_DATE_OR_CLOCK.match(cell)) or not _LIKE_A_NUMBER.match(cell))
        for cell in cells
        if not is_gap(cell)
    ]
    return 2 * sum(words) > len(words)
