"""A run in progress: its ranks, its clock, and the state that a checkpoint would hold.

Each loop that can be resumed names a *scope*. It asks `recall` for its saved state, offers its present state
through `keeping`, and calls `tick` wherever that state is whole. Scopes nest as the loops do, so a checkpoint holds
the position of every loop that is under way.
"""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np

from spdempi.arrays import Array
from spdempi.errors import SpdempiError, Stopped
from spdempi.parallel.world import World, overlap, within
from spdempi.running.checkpoints import Checkpoints

T = TypeVar("T")
State = Mapping[str, Any]


class Share(NamedTuple):
    """In a state: this rank's rows of an array that is spread over the ranks in their order."""

    rows: Array


class Reporter:
    """Hears from rank 0 how the run goes. This one says nothing."""

    def notice(self, text: str) -> None:
        """Something that the user may want to know, and that is no reason to distrust the result."""

    def progress(self, task: str, fraction: float) -> None:
        """The `task` is done to that `fraction`."""

    def warning(self, text: str) -> None:
        """A reason to distrust the result."""

    def close(self) -> None:
        """There is no more progress to show."""


class Run:
    """`stop_signal` returns the name of a signal that asks this process to stop, or ""."""

    def __init__(
        self,
        world: World,
        reporter: Reporter,
        checkpoints: Checkpoints | None = None,
        stop_signal: Callable[[], str] = str,
    ) -> None:
        self.world = self._everyone = world
        self.reporter = reporter if world.is_root else Reporter()
        self.seconds: dict[str, float] = defaultdict(float)
        self.heading = ""
        self.overdue = math.inf  # the `time.monotonic` after which the plan's estimate was plainly wrong
        self._checkpoints, self._stop_signal = checkpoints, stop_signal
        self._resuming = checkpoints is not None and world.broadcast(checkpoints.saved is not None)
        self._scopes: dict[str, Callable[[], State]] = {}
        self._recalled: set[str] = set()
        self._advanced = False
        self._timed_inside = 0.0
        if checkpoints is not None:
            world.watch_flag(lambda: bool(stop_signal()))

    def alone(self, work: Callable[[], T]) -> T | None:
        """Do the work on rank 0, as a world of its own with all the node's cores. The other ranks get None."""
        team = self.world

        def as_one_rank() -> T:
            self.world = World(team.cores)
            try:
                return work()
            finally:
                self.world = team

        return team.on_root(as_one_rank)

    def decide(self, judge: Callable[[], T]) -> T:
        """What rank 0 makes of data that it alone has, on every rank."""
        return self.world.broadcast(self.alone(judge))

    @contextmanager
    def timed(self, name: str) -> Iterator[None]:
        """Add the time spent inside to `seconds[name]`, less what is timed further inside."""
        start, outer, self._timed_inside = time.perf_counter(), self._timed_inside, 0.0
        try:
            yield
        finally:
            elapsed = time.perf_counter() - start
            self.seconds[name] += elapsed - self._timed_inside
            self._timed_inside = outer + elapsed

    @contextmanager
    def keeping(self, scope: str, state: Callable[[], State]) -> Iterator[None]:
        """Have checkpoints hold `state()`: numbers, arrays and shares. It is called on every rank of the world."""
        self._scopes[scope] = state
        try:
            yield
        finally:
            del self._scopes[scope]

    def recall(self, scope: str) -> dict[str, Array]:
        """The saved state of a scope, without its shares, the first time that it is asked for. Otherwise nothing."""
        if not self._resuming:
            return {}
        state = {}
        if self._checkpoints and self._checkpoints.saved and scope not in self._recalled:
            state = self._checkpoints.saved.scope(scope)
            self._recalled.add(scope)
        return self.world.broadcast(state)

    def recall_rows(self, name: str, wanted: range, rows: Array) -> None:
        """Fill `rows` with the `wanted` rows of the saved share "SCOPE/NAME", however many ranks wrote it."""
        pieces = self._checkpoints.saved.pieces(name) if self._checkpoints and self._checkpoints.saved else iter(())
        first = 0
        while (piece := self.world.broadcast(next(pieces, None))) is not None:
            held = range(first, first + len(piece))
            rows[within(overlap(held, wanted), wanted)] = piece[within(overlap(held, wanted), held)]
            first = held.stop

    def tick(self, task: str, fraction: float, advanced: bool = True) -> None:
        """Report progress, and write a checkpoint or stop if it is time.

        `advanced` is false in the middle of a unit of work, when the state on offer is that of its beginning.
        """
        self.reporter.progress(self.heading + task, fraction)
        if time.monotonic() > self.overdue:
            self.overdue = math.inf
            self.reporter.notice(
                "this takes far longer than estimated. Usual causes are rough noise, and a grid that does not suit the "
                "equation; a quick run with a method.step shows the grid's warnings."
            )
        if self._checkpoints is None:
            return
        self._advanced |= advanced
        reason, due = self.world.broadcast(self._next_action(self._checkpoints) if self.world.is_root else None)
        if not (reason or due):
            return
        with self.timed("checkpoints"):
            failure = self.world.broadcast(self._write(self._checkpoints))
        if reason and failure:
            raise SpdempiError(f"stopped by {reason}, but {failure}. Make room there, and run the same command again.")
        if reason:
            raise Stopped(f"stopped by {reason}. The same command continues from {self._checkpoints.path}.")
        if failure:
            self.reporter.notice(f"{failure}. The run goes on.")

    def _next_action(self, checkpoints: Checkpoints) -> tuple[str, bool]:
        """The reason to stop, if any, and whether a checkpoint is due."""
        deadline = checkpoints.deadline_ahead()
        signal = self._stop_signal() or ("a signal to another rank" if self._everyone.any_flag() else "")
        return signal or (deadline if self._advanced else ""), self._advanced and checkpoints.due()

    def _write(self, checkpoints: Checkpoints) -> str:
        """Write every scope, and return what went wrong, if anything."""
        arrays, failure = self._arrays(), ""
        try:
            if self.world.is_root:
                checkpoints.write(arrays)
        except OSError as error:
            failure = (
                f"the checkpoint {checkpoints.path} could not be written ({error.strerror}); any earlier one is intact"
            )
        for _ in arrays:  # the other ranks send their shares in this loop
            pass
        self._advanced = False
        return failure

    def _arrays(self) -> Iterator[tuple[str, Array]]:
        for scope, state in self._scopes.items():
            for name, value in state().items():
                if isinstance(value, Share):
                    for number, piece in enumerate(self.world.stream(value.rows)):
                        yield f"{scope}/{name}#{number}", piece
                else:
                    yield f"{scope}/{name}", np.asarray(value)
