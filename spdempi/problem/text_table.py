"""The rows of a text table with their lines, and the lines above them that may be its header."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spdempi.arrays import Array
from spdempi.errors import InputError, excerpt
from spdempi.problem.columns import Columns
from spdempi.problem.data_files import Warn
from spdempi.problem.tabulated import without_units
from spdempi.problem.text_cells import SEPARATORS, split, unmasked, without_quotes
from spdempi.problem.text_numbers import Line, content_line, is_number, not_a_number, numbers, plain_numbers

_THOUSANDS = re.compile(r"(?<![0-9])[1-9][0-9]{0,2},[0-9]{3}(?![0-9eEdD])")
_WHOLE_WITH_POINT = re.compile(r"[-+]?[0-9]+[.,]0*|[-+]?[0-9][.,]0+e\+?0+")
_WHOLE = re.compile(r"[-+]?[0-9]+")
_QUOTED_LABEL = re.compile(r'\s*"[^",]*"[ \t,;]+[-+.0-9]')
_QUOTED_NAMES = re.compile(r'(?:[ \t,;]*"[^"]*")+[ \t,;]*')
_LONE_UNIT = re.compile(r"(?:^|[,;|\t]) *(?=[(\[{])")  # whose cell must not pass for the empty one above an index
_FEW_CELLS = 2  # that so few numbers all have a decimal point says nothing


class Header(NamedTuple):
    """A name for each column. It `is_sure` unless it is a comment, or has another separator than the rows."""

    line: int
    names: list[str]
    is_sure: bool


@dataclass
class TextTable(Columns):
    """`written` has the lines of the file, with their quotes and comments, and `rows` the content of the table's own.

    The first `doubtful` rows hold both words and numbers, so they are either faulty or titles.
    """

    written: dict[int, str]
    rows: Sequence[Line]
    separator: str | None
    names: Sequence[str]
    doubtful: int = 0
    row_word = "line"

    @cached_property
    def places(self) -> Array:  # type: ignore[override]
        return np.array([number for number, _ in self.rows])

    def cells(self, row: int) -> list[str]:
        cells = split(self.rows[row][1], self.separator)
        return cells + [""] * (len(self.names) - len(cells))

    def numbers(self, columns: Sequence[int], may_be_complex: bool = False) -> Array:
        width, picked = len(self.names), []
        if (found := plain_numbers(self.rows, self.separator, width)) is not None:
            return found.take(columns, axis=1)
        for number, line in self.rows:
            cells = line.split(self.separator)
            if len(cells) > width or (len(cells) < width and self.separator is None):
                raise InputError(
                    f"line {number} has {len(cells)} column(s), but the table has {width}. Give every row the same "
                    "length and no gap, with decimal points and without separators of thousands."
                )
            cells += [""] * (width - len(cells))
            picked.append(";".join([cells[column] for column in columns]))
        body = unmasked("\n".join(picked), keep="\n")
        if body.count(";") != len(picked) * (len(columns) - 1):
            raise self._first_fault(columns, ";")
        if "," in body:
            # Between semicolons or bars a comma is decimal, as are quoted ones in a file that has points too.
            groups_digits = self.separator not in (";", "|") and len(_THOUSANDS.findall(body)) == body.count(",")
            if groups_digits or ("." in body and self.separator != ","):
                raise self._first_fault(columns, ",")
            body = body.replace(",", ".")
        lines = list(zip(self.places.tolist(), body.split("\n"), strict=True))
        return numbers(lines, ";", [self.names[column] for column in columns], may_be_complex)

    def _first_fault(self, columns: Sequence[int], sign: str) -> InputError:
        row, column = next(
            (row, column)
            for row, cells in enumerate(map(self.cells, range(len(self.rows))))
            for column in columns
            if sign in cells[column]
        )
        if sign == "," and is_number(self.cells(row)[column].replace(".", "").replace(",", "")):
            return doubtful_comma(self.rows[row])
        return not_a_number(f"line {self.places[row]}", self.cells(row)[column], self.names[column])

    def headers(self) -> Iterator[Header]:
        """The lines above the rows that could name their columns, the nearest first."""
        for number in sorted((number for number in self.written if number < self.rows[0][0]), reverse=True):
            line = without_quotes(self.written[number])
            bare = re.sub(r"^\s*[#%!/]+", "", line)
            plain = without_units(_LONE_UNIT.sub(r"\g<0>_", bare))
            for text in dict.fromkeys([re.sub(r"\s[#%!].*", "", plain), plain]):
                for separator in dict.fromkeys([self.separator, *SEPARATORS]):
                    is_own = separator == self.separator
                    if names := self._aligned(split(text.rstrip(",;| \t"), separator), is_own):
                        yield Header(number, names, is_own and bare == line)

    def _aligned(self, names: list[str], is_own: bool) -> list[str] | None:
        """The `names` of the columns, if their number fits. `is_own` says that they have the rows' separator."""
        width, named = len(self.names), [name for name in names if name]
        names = ["" if name.startswith("Unnamed: ") else name for name in names]  # an index that pandas has read back
        if len(names) == width:
            return names
        if len(named) == width and not (is_own and names[0]):  # tabs that only indent or line up
            return named
        if is_own and len(names) == width - 1 and self._may_have_row_labels:  # R leaves no cell for them
            return ["", *names]
        return names if is_own and len(names) > width and self.separator else None

    @cached_property
    def _may_have_row_labels(self) -> bool:
        if self.has_quoted_labels or self.is_remark(0):
            return True
        # Decimal commas also make rows longer than their header.
        splits_numbers = self.separator == "," and all(map(_WHOLE.fullmatch, self.cells(-1)))
        return self.count_start(0) is not None and not splits_numbers

    @property
    def has_quoted_labels(self) -> bool:
        """Whether the first cell is in quotes and the number after it is not, as R writes the names of rows."""
        return all(_QUOTED_LABEL.match(self.written[self.rows[row][0]]) for row in (0, -1))

    def named(self, header: Header | None) -> "TextTable":
        return self if header is None else replace(self, names=header.names)

    def without_top(self, count: int) -> "TextTable":
        """The table whose first `count` rows are taken for titles or a header."""
        return replace(self, rows=self.rows[count:], doubtful=0)

    @property
    def top(self) -> list[str]:
        """The cells of the first row, however many they are."""
        return split(self.rows[0][1], self.separator)

    @property
    def top_counts(self) -> bool:
        """Whether the first row could be the header 0, 1, 2 that pandas writes for columns without names.

        A header may count from 1 if it is in quotes, or begins with a cell for the index.
        """
        has_corner = not is_number(self.top[0])
        labels = self.top[1:] if has_corner else self.top
        starts = (0, 1) if has_corner or self._has_quoted_top else (0,)
        counts = any(labels == [str(start + place) for place in range(len(labels))] for start in starts)
        return counts and bool(labels) and len(self.rows) > 1

    @property
    def top_differs(self) -> bool:
        """Whether the first row has rising whole numbers, like labels, and the rows below have decimal points."""
        rises = all(map(_WHOLE.fullmatch, self.top)) and all(int(a) < int(b) for a, b in pairwise(self.top))
        return rises and len(self._below) > _FEW_CELLS and not any(map(_WHOLE.fullmatch, self._below))

    @cached_property
    def _below(self) -> list[str]:
        return [cell for cells in self.without_top(1).sample for cell in cells]

    @property
    def _has_quoted_top(self) -> bool:
        first, last = (content_line(self.written[self.rows[row][0]]) for row in (0, -1))
        return bool(_QUOTED_NAMES.fullmatch(first)) and not _QUOTED_NAMES.fullmatch(last)

    def top_is_header(self, warn: Warn) -> bool:
        """Whether a first row of whole numbers is a header, by the way in which the numbers are written."""
        if any(header.is_sure for header in self.headers()):
            return False
        is_marked = len(self.top) < len(self.names) or self._has_quoted_top
        # A program that writes 1.0 below would not write 0 and 1 in a row of its data. A person may.
        writes_points = any(map(_WHOLE_WITH_POINT.fullmatch, self._below))
        if self.top_counts and (is_marked or (writes_points and len(self.names) == 1)):
            return True
        is_header = self.top_counts and (self.top_differs or (writes_points and self.separator is not None))
        number, line = self.rows[0]
        warn(
            f"line {number}: {excerpt(unmasked(line))} may be a header or a row of numbers, and is taken as a "
            f"{'header' if is_header else 'row'}. Remove it if it is a header, and give it decimal points if not."
        )
        return is_header


def doubtful_comma(line: Line) -> InputError:
    return InputError(
        f"line {line[0]}: {excerpt(unmasked(line[1]))} may have a decimal comma, or a comma that separates. "
        "Write decimal points and no separators of thousands, and put only spaces between the numbers."
    )
