"""The failures that are reported to users, each with its exit code."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class SpdempiError(Exception):
    """A failure whose message is meant for the user."""

    exit_code = 1


class InputError(SpdempiError, ValueError):
    """Bad input, an ill-posed equation, or a job that cannot fit."""

    exit_code = 2


class NumericalError(SpdempiError, ArithmeticError):
    """The numerics failed: unstable, not finite, or the tolerance is out of reach."""

    exit_code = 3


class Stopped(SpdempiError):
    """The run stopped early and left a checkpoint."""

    exit_code = 75


@contextmanager
def blaming(key: str) -> Iterator[None]:
    """Put the configuration key in front of any input error raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


@contextmanager
def factoring() -> Iterator[None]:
    """SuperLU raises RuntimeError both for a singular matrix and when it cannot allocate. Make that a MemoryError."""
    try:
        yield
    except RuntimeError as error:
        if "singular" in str(error):
            raise
        raise MemoryError(str(error)) from None


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known word nearest to `word`, or lists them."""
    from difflib import get_close_matches

    choices = {choice.lower(): choice for choice in known}
    if nearest := get_close_matches(word.lower()[:80], list(choices)[:2000], n=1):
        return f"Did you mean '{choices[nearest[0]]}'?"
    return f"Known here: {', '.join(list(choices.values())[:40])}."


def excerpt(value: object, length: int = 60) -> str:
    """`value` as a short, single-line quotation."""
    try:
        text = " ".join(repr(value).split())
    except ValueError:  # Python refuses to print an integer of thousands of digits
        text = "a huge number"
    return text if len(text) <= length else text[: length - 3] + "..."
