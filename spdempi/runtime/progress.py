"""Tell the user how a run goes, and where its time went."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager


class Reporter:
    """Hears from rank 0 how the run goes. This one says nothing.

    `heading` stands before each task. After the `time.monotonic` value `overdue`, the plan's estimate was wrong.
    """

    heading = ""
    overdue = math.inf

    def notice(self, text: str) -> None:
        """Something that the user may want to know, and that is no reason to distrust the result."""

    def progress(self, task: str, fraction: float) -> None:
        """The `task` is done to that `fraction`."""

    def warning(self, text: str) -> None:
        """A reason to distrust the result."""

    def close(self) -> None:
        """There is no more progress to show."""


class Clock:
    """`seconds` holds the time spent on each kind of work."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._inside = 0.0

    @contextmanager
    def timed(self, name: str) -> Iterator[None]:
        """Add the time spent inside to `seconds[name]`, less what is timed further inside."""
        start, outer, self._inside = time.perf_counter(), self._inside, 0.0
        try:
            yield
        finally:
            elapsed = time.perf_counter() - start
            self.seconds[name] += elapsed - self._inside
            self._inside = outer + elapsed
