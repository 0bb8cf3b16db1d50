"""Tell the user how a run goes, and where its time went."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager


class Reporter:
    """Hears from rank 0 how the run goes. This one says nothing.

    `heading` stands before each task.
    """

    heading = ""

    def notice(self, text: str) -> None:
        """Something that the user may want to know, and that is no reason to distrust the result."""

    def forecast(self, text: str) -> None:
        """The run will take long. Even a user who asked for quiet must hear that."""

    def progress(self, task: str, fraction: float) -> None:
        """The `task` is done to that `fraction`."""

    def warning(self, text: str) -> None:
        """A reason to distrust the result."""

    def close(self) -> None:
        """There is no more progress to show."""


class Log(Reporter):
    """Passes on forecasts alone, to the logger "spdempi"."""

    def forecast(self, text: str) -> None:
        import logging  # rarely needed, and slow to import

        logging.getLogger("spdempi").warning("spdempi: %s", text)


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
