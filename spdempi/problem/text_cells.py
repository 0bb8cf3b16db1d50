"""Cut text into lines and cells. Signs inside a cell are masked, so that they neither separate nor begin a comment."""

import re

from spdempi.problem.text_numbers import COMMENT, SHEET_ERROR, with_joined_complex

SEPARATORS = (";", "|", "\t", ",", None)  # first those that cannot be part of a number; None stands for spaces

_TYPOGRAPHY = {"\r\n": "\n", "\r": "\n", "−": "-", "–": "-", "\ufeff": "", "\u200b": "", "\x1a": ""}
_TYPOGRAPHY |= dict.fromkeys("\u00a0\u2009\u202f\u3000", " ") | dict.fromkeys("“”„", '"') | dict.fromkeys("‘’", "'")
_MASKS = {sign: chr(0xF000 + ord(sign)) for sign in " \t,;|#!%/\n"}  # from Unicode's area for private use
_MASKING = str.maketrans(_MASKS)
# A sign that belongs to a word, as in "run #2", has further numbers after it.
_SIGN_IN_TEXT = re.compile(r"[#!%](?:(?<=[^\W\d]{2}.)|(?<=[^\W\d]{2} .))(?=.{0,200}[,;\t] *[-+.]?[0-9])")
_COMMENT_OR_QUOTED = re.compile(rf'{COMMENT.pattern}|"(?<![^\s,;|]")((?:[^"]|"")*+)"(?![^\s,;|])')
_ROW_INSIDE = re.compile(r"\n\s*[-+.0-9]+[\s,;|]+[-+.0-9]")  # such quotes are ditto marks, or one is not closed
_OUTER_QUOTES = re.compile(r"""["'](?:(?<![^\s,;|].)["']*|["']*(?![^\s,;|])|(?<=[0-9]')(?=[0-9]{3}))""")


def is_binary(text: str) -> bool:
    return any(chr(control) in text for control in range(ord("\t")))


def masked_lines(text: str) -> dict[int, str]:
    """The lines that are not empty, by their numbers. A line break in quotes does not end a line."""
    for sign, plain in _TYPOGRAPHY.items():
        text = text.replace(sign, plain)
    text = _SIGN_IN_TEXT.sub(_masked, SHEET_ERROR.sub(_masked, with_joined_complex(text)))
    if '"' in text:
        text = _COMMENT_OR_QUOTED.sub(_with_quoted_masked, text)
    lines, number = {}, 1
    for line in text.split("\n"):
        if line:
            lines[number] = line
        number += 1 + line.count(_MASKS["\n"])
    return lines


def _masked(match: re.Match[str]) -> str:
    return match[0].translate(_MASKING)


def _with_quoted_masked(match: re.Match[str]) -> str:
    """A spreadsheet that has read each line as one cell puts quotes around it, which hide nothing."""
    text, (start, end) = match.string, match.span()
    is_whole_line = text[start - 1 : start] in ("", "\n") and text[end : end + 1] in ("", "\n") and "\n" not in match[0]
    if match[1] is None or is_whole_line or _ROW_INSIDE.search(match[0]):
        return match[0]
    is_between_spaces = re.fullmatch(r"[^,;|\t]? ", text[max(start - 2, 0) : start]) or text[end : end + 1] == " "
    content = match[1].strip(" ") or (" " if is_between_spaces else "")  # an empty cell must not vanish among spaces
    return f'"{content.translate(_MASKING)}"'


def without_quotes(line: str) -> str:
    """The line without the quotes around its cells, and without Swiss separators of thousands."""
    return _OUTER_QUOTES.sub("", line) if '"' in line or "'" in line else line


def unmasked(text: str, keep: str = "") -> str:
    """The text as it was written, but for the signs to `keep` masked."""
    if not text.isascii():
        for sign, mask in _MASKS.items():
            text = text if sign in keep else text.replace(mask, sign)
    return text


def split(line: str, separator: str | None) -> list[str]:
    return [unmasked(cell).strip() for cell in line.split(separator)]
