"""The [path] table: a record of the Wiener processes, or how many paths to draw."""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from spdempi.arrays import Array
from spdempi.errors import InputError, blaming
from spdempi.problem.data_files import DataFiles
from spdempi.problem.files import decoded
from spdempi.problem.increments import looks_like_increments
from spdempi.problem.scope import Scope
from spdempi.problem.settings import Drawing, Time
from spdempi.problem.tables import settings, table, word

_SAME_TIME = 1e-9  # of the span: a record that ends so little early was only printed with few digits
_GAP = "has a gap. Give it a value, or remove the row. A straight line then bridges it, which biases a filter."


class Record(NamedTuple):
    """The (samples, noises) `values` at the rising `times`, which count from `time.start` and cover the run."""

    times: Array
    values: Array
    first_line: int
    row_word: str = "line"

    def require_columns(self, noises: int) -> None:
        if (found := self.values.shape[1]) != noises:
            raise InputError(
                f"path.record: {self.row_word} {self.first_line} has {found + 1} column(s), "
                f"but there are {noises} noise(s). Give {noises + 1}: the time, "
                "and then the value of each Wiener process."
            )

    @property
    def looks_like_increments(self) -> bool:
        return any(looks_like_increments(self.times, column) for column in self.values.T)


class Paths(NamedTuple):
    """Without a `record`, that many are drawn."""

    record: Record | None
    count: int  # type: ignore[assignment]
    seed: int
    normalize: bool


def read_paths(value: Any, scope: Scope, files: DataFiles, time: Time) -> Paths:
    entry = table("path", value, ("record", "count", "seed", "normalize"))
    if ("record" in entry) == ("count" in entry) or ("record" in entry and "seed" in entry):
        raise InputError('path: give either record = "FILE", or count = 5 to draw paths, with a seed if you like.')
    written = entry.pop("record", None)
    drawing = settings(
        "path", entry, Drawing, scope, normalize=lambda each: word(each) if isinstance(each, str) else each
    )
    with blaming("path.record"):
        record = None if written is None else _checked(*_rows(written, files), time)
    return Paths(record, drawing.count, drawing.seed, drawing.normalize)


def _rows(written: Any, files: DataFiles) -> tuple[Array, Array, str]:
    """The numbers, the place of each row, and the word for such a place."""
    if isinstance(written, str):
        from spdempi.problem.record_file import read_record  # the readers stay off the path of other runs

        with files.opened(written, "CSV") as data:
            return read_record(decoded(data), files, files.warner("path.record", written))
    try:
        rows: Array = np.ma.array(written, complex if np.iscomplexobj(written) else float).filled(np.nan)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.ndim != 2 or not rows.size:
        raise InputError(
            "expected the name of a file, or rows of equal length that each hold a time and the noises' values, "
            "as numpy.column_stack([t, w]) gives."
        )
    if np.iscomplexobj(rows):
        raise InputError("a Wiener process is real. Give its two parts as two noises, each with a column.")
    files.checksums["path.record"] = hashlib.sha256(rows.tobytes()).hexdigest()
    return rows, np.arange(len(rows)), "row"


def _checked(rows: Array, places: Array, row_word: str, time: Time) -> Record:
    def at(row: int) -> str:
        return f"{row_word} {places[row]}"

    for row in np.flatnonzero(~np.isfinite(rows).all(axis=1))[:1]:
        raise InputError(f"{at(row)} {_GAP if np.isnan(rows[row]).any() else 'has an infinite number. Remove it.'}")
    clock, end = rows[:, 0], time.start + time.end
    for row in np.flatnonzero(np.diff(clock) <= 0)[:1] + 1:
        raise InputError(
            f"{at(row)}: the time {clock[row]:.12g} does not come after {clock[row - 1]:.12g}. "
            "The first column must be the time, and rise. Sort the rows, and remove repeats."
        )
    times, slack = clock - time.start, _SAME_TIME * time.end + 2 * np.spacing(abs(end))
    if times[0] > slack:
        above = "What stands above it is taken as a header. " if places[0] > 1 else ""
        raise InputError(
            f"{at(0)}: the record starts at t = {clock[0]:.12g}, after {time.start:.12g}. {above}"
            f"Add a row for that time, or set time.start = {clock[0]:.12g}."
        )
    if times[-1] < time.end - slack:
        raise InputError(
            f"{at(-1)}: the record ends at t = {clock[-1]:.12g}, before time.end = {end:.12g}. "
            "Lower time.end, or give a longer record."
        )
    return Record(times, rows[:, 1:], int(places[0]), row_word)
