"""Numbers in text, as people and their programs write them."""

import math
import re
from collections.abc import Sequence

import numpy as np

from spdempi.arrays import Array
from spdempi.errors import InputError, excerpt

Line = tuple[int, str]  # its number in the file, and its text

COMMENT = re.compile(r"[#!].*|%(?<![0-9]%).*|//.*|```.*")
SHEET_ERROR = re.compile(r"#(?:N/A|NV|DIV/0|VALUE|REF|NUM|NAME)\b[!?]?")  # which is a gap, and no comment

_UNSIGNED = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[ed][-+]?[0-9]+)?"
_REAL = re.compile(rf"[-+]?(?:{_UNSIGNED}|inf|infinity)", re.IGNORECASE)
_COMPLEX = re.compile(rf"\(?(?:[-+]?{_UNSIGNED}[-+]|[-+]?){_UNSIGNED}[ij]\)?", re.IGNORECASE)
_GAP = re.compile(r"(?!Na$)(?i:[-+]?nan|<?na>?|n/a|null|none|missing|)")  # Na is sodium
_SPACED_COMPLEX = re.compile(rf"(?<=[0-9.]) +([-+]) +(?={_UNSIGNED}[ij]\b)", re.IGNORECASE)  # as MATLAB prints them
_PAIR = re.compile(rf"\( *([-+]?{_UNSIGNED}) *, *(?:(-)|\+?)({_UNSIGNED}) *\)", re.IGNORECASE)  # as Fortran and C++ do


def is_number(cell: str) -> bool:
    """Whether the cell holds a real number, with a decimal point or comma, or a complex one."""
    return not cell.endswith(",") and bool(_REAL.fullmatch(cell.replace(",", ".")) or _COMPLEX.fullmatch(cell))


def is_gap(cell: str) -> bool:
    """Whether the cell is empty, or holds a word for a missing value."""
    return bool(_GAP.fullmatch(cell) or SHEET_ERROR.fullmatch(cell))


def with_joined_complex(text: str) -> str:
    """The text with each complex number written as one word, such as 1+2j."""
    if "(" in text:
        text = _PAIR.sub(lambda pair: f"{pair[1]}{pair[2] or '+'}{pair[3]}j", text)
    return _SPACED_COMPLEX.sub(r"\1", text) if " + " in text or " - " in text else text


def content_line(line: str) -> str:
    """The line without its comment, and without separators at its end. Tabs at its start may be empty cells."""
    if "#" in line or "!" in line or "%" in line or "/" in line or "`" in line:  # far faster than the search
        line = COMMENT.sub("", line)
    return line.rstrip(",;| \t\x1a\f\v").lstrip(" ")


def content_lines(text: str) -> list[Line]:
    """The lines that hold more than a comment."""
    lines = map(content_line, text.replace("\r\n", "\n").replace("\r", "\n").split("\n"))
    return [(number, line.lstrip()) for number, line in enumerate(lines, start=1) if line]


def not_a_number(place: str, cell: str, column: str = "") -> InputError:
    within = f" in the column {excerpt(column)}" if column else ""
    return InputError(f"{place}: {excerpt(cell)}{within} is not a number. Write one like -1.5e3, or remove the row.")


def cell_value(cell: str, may_be_complex: bool) -> float | complex | None:
    """The number in a cell. It is NaN for a gap, and None for anything else."""
    if _REAL.fullmatch(cell):
        return float(cell.lower().replace("d", "e"))
    if may_be_complex and _COMPLEX.fullmatch(cell):
        return complex(cell.lower().replace("d", "e").replace("i", "j").strip("()"))
    return math.nan if is_gap(cell) else None


def plain_numbers(lines: Sequence[Line], separator: str | None, width: int) -> Array | None:
    """The numbers, if each line holds that many real ones and nothing else. This is fast, but names no fault."""
    try:
        plain = (line.replace("D", "e").replace("d", "e") for _, line in lines)  # Fortran's exponent
        found = np.loadtxt(plain, delimiter=separator, comments=None, ndmin=2)
    except ValueError:
        return None
    return found if found.shape == (len(lines), width) else None


def numbers(
    lines: Sequence[Line], separator: str | None = None, names: Sequence[str] = (), may_be_complex: bool = False
) -> Array:
    """The (lines, cells) numbers of at least one line, with NaN for a gap. Without a `separator`, spaces separate."""
    names = names or [""] * len(lines[0][1].split(separator))
    if (found := plain_numbers(lines, separator, len(names))) is not None:
        return found
    rows = []
    for number, line in lines:
        cells = [cell.strip() for cell in line.split(separator)]
        if len(cells) != len(names):
            raise InputError(
                f"line {number} has {len(cells)} number(s), but line {lines[0][0]} has {len(names)}. "
                "Give every row the same length."
            )
        values = [cell_value(cell, may_be_complex) for cell in cells]
        if None in values:
            raise not_a_number(f"line {number}", cells[values.index(None)], names[values.index(None)])
        rows.append(np.array(values))
    return np.array(rows)
