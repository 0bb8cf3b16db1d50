"""The state that a checkpoint holds.

Each loop that can be resumed names a *scope*. It asks `recall` for its saved state, and offers its present state
through `keeping`. Scopes nest as the loops do, so a checkpoint holds the position of every loop that is under way.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from spdempi.arrays import Array
from spdempi.errors import SpdempiError, Stopped
from spdempi.runtime.checkpoint_file import CheckpointFile
from spdempi.runtime.progress import Reporter
from spdempi.runtime.timetable import Timetable
from spdempi.runtime.world import World, overlap, within

State = Mapping[str, Any]


class Share(NamedTuple):
    """In a state: this rank's rows of an array that is spread over the ranks in their order."""

    rows: Array


class Saving:
    """The scopes of the ranks in `world`. Rank 0 alone reads and writes the `file`, when the `timetable` says so."""

    def __init__(self, world: World, file: CheckpointFile | None = None, timetable: Timetable | None = None) -> None:
        self.world, self._file, self._timetable = world, file, timetable
        self.resuming = file is not None and world.broadcast(file.is_open)
        self._scopes: dict[str, Callable[[], State]] = {}
        self._recalled: set[str] = set()
        self._stop_reason = ""
        self._suspended = False

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """Inside, nothing is recalled or written. A request to stop raises `Stopped`, and leaves no checkpoint."""
        before, self._suspended = self._suspended, True
        try:
            yield
        finally:
            self._suspended = before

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
        if self._suspended or not (self._file and self.resuming):
            return {}
        state = {} if scope in self._recalled else self._file.scope(scope)
        self._recalled.add(scope)
        return self.world.broadcast(state)

    def forget(self) -> None:
        """Recall nothing more: the scopes that are left no longer fit the work."""
        self.resuming = False

    def recall_rows(self, name: str, wanted: range, rows: Array) -> None:
        """Fill `rows` with the `wanted` rows of the saved share "SCOPE/NAME", however many ranks wrote it."""
        pieces, first = self._file.pieces(name) if self._file else iter(()), 0
        while (piece := self.world.broadcast(next(pieces, None))) is not None:
            held = range(first, first + len(piece))
            rows[within(overlap(held, wanted), wanted)] = piece[within(overlap(held, wanted), held)]
            first = held.stop

    def is_due(self, advanced: bool) -> bool:
        """Whether all ranks must now `write`."""
        if self._timetable is None:
            return False
        self._stop_reason, due = self.world.broadcast(self._timetable.look(advanced) if self.world.is_root else None)
        return bool(self._stop_reason) or (due and not self._suspended)

    def write(self, reporter: Reporter) -> None:
        """Write every scope, and raise `Stopped` if the run must stop."""
        if self._suspended:
            raise Stopped(f"stopped by {self._stop_reason}.")
        assert self._file and self._timetable
        arrays, failure, reason = self._arrays(), "", self._stop_reason
        try:
            if self.world.is_root:
                with self._timetable.writing():
                    self._file.write(arrays)
        except OSError as error:
            failure = (
                f"the checkpoint {self._file.path} could not be written ({error.strerror}); any earlier one is intact"
            )
        for _ in arrays:  # the other ranks send their shares in this loop
            pass
        failure = self.world.broadcast(failure)
        if reason and failure:
            raise SpdempiError(f"stopped by {reason}, but {failure}. Make room there, and run the same command again.")
        if reason:
            raise Stopped(f"stopped by {reason}. The same command continues from {self._file.path}.")
        if failure:
            reporter.notice(f"{failure}. The run goes on.")

    def _arrays(self) -> Iterator[tuple[str, Array]]:
        for scope, state in self._scopes.items():
            for name, value in state().items():
                if isinstance(value, Share):
                    for number, piece in enumerate(self.world.stream(value.rows)):
                        yield f"{scope}/{name}#{number}", piece
                else:
                    yield f"{scope}/{name}", np.asarray(value)
