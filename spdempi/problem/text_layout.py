"""Find a table in text, as people and their programs save it: its separator, its width and its first row."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from enum import Enum, auto
from itertools import dropwhile, islice, zip_longest
from typing import NamedTuple

from spdempi.errors import InputError, excerpt
from spdempi.problem.columns import is_text
from spdempi.problem.tabulated import without_units
from spdempi.problem.text_cells import SEPARATORS, masked_lines, split, unmasked, without_quotes
from spdempi.problem.text_numbers import Line, content_line, is_gap, is_number
from spdempi.problem.text_table import TextTable

_SAMPLED_CHARACTERS = 20_000  # of the rows, from which the separator and the columns are found
_FEWEST_SAMPLED = 5  # rows, however long they are, so that a faulty one is outvoted
_TOP_LINES = 1000  # enough to get past the titles and notes
_WORD = re.compile(r"[^\s,;|]+")
_STARTS_WITH_NUMBER = re.compile(r"[\s,;|]*\(?[-+]?\.?[0-9]")


class _Kind(Enum):
    ROW = auto()
    DOUBTFUL = auto()
    TITLE = auto()


class _Layout(NamedTuple):
    """`numeric` lists those of the `width` columns that do not hold text."""

    separator: str | None
    width: int
    numeric: list[int]

    def kind(self, line: str) -> _Kind:
        """A faulty first row must not pass for a title, or the table would lose it in silence."""
        cells = split(line, self.separator)
        found = [cells[column] for column in self.numeric if column < len(cells)]
        if self.separator is None:  # with a separator, further cells may be remarks
            found += cells[self.width :]
        filled = [cell for cell in found if cell]
        values = [is_number(cell) or is_gap(cell) for cell in filled]
        if values and all(values):
            return _Kind.ROW
        if not any(map(is_number, filled)):
            return _Kind.TITLE
        if len(found) == len(self.numeric):
            is_like_row = values[0] or 2 * sum(values) >= len(values)
        else:
            is_like_row = 2 * sum(values) > len(values) and (values[0] or sum(values) == len(self.numeric))
        return _Kind.DOUBTFUL if is_like_row else _Kind.TITLE


def read_table(text: str, is_heading: Callable[[str], bool] | None = None) -> TextTable:
    """The rows below any titles and headers. A line with a word that `is_heading` has only titles above it."""
    written = masked_lines(text)
    lines = [(number, row) for number, line in written.items() if (row := content_line(without_quotes(line)))]
    heading = _heading(written, is_heading) if is_heading else 0
    lines = [line for line in lines if line[0] >= heading]
    if not (sample := _sample(lines)):
        raise _no_rows(lines)
    separator = _separator(
        [line for _, line in sample], [line.lstrip("#% ") for line in islice(written.values(), _TOP_LINES)]
    )
    while separator and _has_empty_margin(written, sample, separator):
        sample, lines = ([(number, line.removeprefix(separator)) for number, line in part] for part in (sample, lines))
        written = {number: line.lstrip(" ").removeprefix(separator) for number, line in written.items()}
    rows = [split(line, separator) for _, line in sample]
    widths = Counter(map(len, rows))
    width = max(widths, key=lambda width: (widths[width], width))  # of equally common widths, the lesser has gaps
    columns = list(zip_longest(*rows, fillvalue=""))[:width]
    numeric = [column for column, cells in enumerate(columns) if any(cells) and not is_text(cells)]
    first, doubtful = _first_row(lines, _Layout(separator, width, numeric))
    return TextTable(written, lines[first:], separator, [""] * width, doubtful)


def _has_empty_margin(written: dict[int, str], sample: Sequence[Line], separator: str) -> bool:
    """Whether the first column is empty and has no name, as in a Markdown table."""
    parted = (line.lstrip(" ") for line in written.values() if separator in line)
    return all(line.startswith(separator) for _, line in sample) and all(line.startswith(separator) for line in parted)


def _no_rows(lines: Sequence[Line]) -> InputError:
    found = f"line {lines[-1][0]} is {excerpt(unmasked(lines[-1][1]))}" if lines else "the file is empty"
    return InputError(f"there is no row of numbers ({found}). Save the numbers with one row on each line.")


def _has_number(line: str) -> bool:
    return any(is_number(unmasked(word[0])) for word in _WORD.finditer(line))


def _heading(written: dict[int, str], is_heading: Callable[[str], bool]) -> int:
    for number, line in islice(written.items(), _TOP_LINES):
        words = without_units(without_quotes(line)).lstrip("#%! ")
        if any(map(is_heading, _WORD.findall(unmasked(words)))) and not _has_number(words):
            return number
    return 0


def _sample(lines: Sequence[Line]) -> list[Line]:
    """Evenly spaced lines that are likely to be rows. Those begin with a number, unless the first column is text."""
    leading = [line for line in lines if _STARTS_WITH_NUMBER.match(line[1])]
    ends_in_numbers = leading and leading[-1] in lines[-2:]  # but for one faulty line
    likely = leading if ends_in_numbers else [line for line in lines if _has_number(line[1])]
    count = max(_FEWEST_SAMPLED, _SAMPLED_CHARACTERS // len(likely[-1][1])) if likely else 1
    sample = likely[:: -(len(likely) // count + 1)][::-1]
    return list(dropwhile(_is_sentence, sample)) or sample


def _is_sentence(line: Line) -> bool:
    """Whether a line has no number, or is mostly words between spaces, as is a title that begins with its year."""
    words = line[1].split()
    is_prose = not re.search("[,;|\t]", line[1]) and 2 * sum(map(is_number, words)) < len(words)
    return is_prose or not _has_number(line[1])


def _separator(rows: Sequence[str], top: Sequence[str]) -> str | None:
    """The sign that sets apart the most numbers in the `rows`, if it does so in at least half of them."""
    counts = {}
    for sign in filter(None, SEPARATORS):
        found = [sum(map(is_number, split(row, sign))) for row in rows if sign in row]
        if 2 * sum(map(bool, found)) >= len(rows):
            counts[sign] = sum(found)
    best = max(counts, key=counts.__getitem__, default=None)
    words = [split(row, None) for row in rows]
    if best not in (",", "\t") or not all(is_number(word) for row in words for word in row):
        return best
    # All words are numbers, so commas between spaces are decimal, and tabs may only line up the columns.
    if best == ",":
        return None if all(len(row) > 1 for row in words) else best
    if any(" " in cell for row in rows for cell in split(row, "\t")):
        return None
    widths = {len(row) for row in words}
    names = [sum(map(bool, split(line, "\t"))) for line in top if not _has_number(line)]
    has_gaps = len(widths) > 1 or max(names, default=0) > max(widths)
    lines_up = any("\t\t" in row or row.startswith("\t") for row in rows) and not has_gaps
    return None if lines_up else best


def _first_row(lines: Sequence[Line], layout: _Layout) -> tuple[int, int]:
    """Its place among the `lines`, and how many rows from there on are doubtful.

    Every line that could be a row, and has no title between it and the first full row, counts as one.
    """
    kinds: list[_Kind] = []
    for _, line in lines:
        kinds.append(layout.kind(line))
        if kinds[-1] is _Kind.ROW and len(line.split(layout.separator)) > max(layout.numeric, default=0):
            break
    else:
        kinds = kinds[: next((place + 1 for place, kind in enumerate(kinds) if kind is not _Kind.TITLE), 0)]
    if not kinds:
        raise _no_rows(lines)
    first = max((place + 1 for place, kind in enumerate(kinds) if kind is _Kind.TITLE), default=0)
    return first, next((count for count, kind in enumerate(kinds[first:]) if kind is _Kind.ROW), 0)
