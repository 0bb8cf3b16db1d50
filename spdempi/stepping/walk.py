"""The one loop over a schedule, and its place in a checkpoint."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic, NamedTuple, Protocol, TypeVar

from spdempi.arrays import Array
from spdempi.runtime.runtime import Runtime
from spdempi.runtime.saving import State
from spdempi.stepping.history import History, Recorder
from spdempi.stepping.schedule import Leg, Schedule

S = TypeVar("S")


class Stretch(NamedTuple):
    """The stages of a leg from the count `first` to the count `stop`."""

    leg: Leg
    first: int
    stop: int

    @property
    def counts(self) -> list[int]:
        """The counts at which the state is wanted: each output, and the end."""
        return [*(mark for mark in self.leg.marks if self.first < mark < self.stop), self.stop]


class Walk(Generic[S]):
    """Carries a `state` along a schedule. A method takes the `stretches` in turn, and says where it `arrive`s.

    `record` gets the state at each output after 0. `pause` is told the time, wherever the walk could be resumed.
    """

    def __init__(
        self, schedule: Schedule, state: S, record: Callable[[S], None], pause: Callable[[float], None] | None = None
    ) -> None:
        self.schedule, self.state, self._record, self._pause = schedule, state, record, pause
        self.leg_index = self.done = 0
        self._marks: set[int] = set()

    def stretches(self, longest: float = math.inf) -> Iterator[Stretch]:
        """What is left of the schedule, in stretches of at most that many stages."""
        for leg in self.schedule.legs[self.leg_index :]:
            self._marks = set(leg.marks)
            while self.done < leg.stages:
                stop = int(min(self.done + longest, leg.stages))
                yield Stretch(leg, self.done, stop)
                self.done = stop
            self.leg_index, self.done = self.leg_index + 1, 0

    def arrive(self, count: int, state: S) -> None:
        """The state after that many stages of the present leg."""
        leg = self.schedule.legs[self.leg_index]
        if count in self._marks:
            self._record(state)
        self.done = count
        if not leg.detour:
            self.state = state
        if self._pause:
            self._pause(leg.start + count * leg.step)


class Form(Protocol[S]):
    """A way to hold the mean and the covariance, as a state of type S. `scope` names it in a checkpoint."""

    scope: str

    def start(self) -> S: ...

    def record(self, state: S, recorder: Recorder) -> None: ...

    def saved(self, state: S) -> State: ...

    def restored(self, saved: dict[str, Array]) -> S: ...


@contextmanager
def resumable_walk(form: Form[S], schedule: Schedule, recorder: Recorder, runtime: Runtime) -> Iterator[Walk[S]]:
    """A walk that goes on from the checkpoint, if there is one, and that later checkpoints hold."""
    saved, end = runtime.saving.recall(form.scope), schedule.times[-1]
    walk = Walk(
        schedule,
        form.restored(saved) if saved else form.start(),
        lambda state: form.record(state, recorder),
        lambda time: runtime.tick("recursion", time / end),
    )
    if saved:
        walk.leg_index, walk.done = int(saved["leg"]), int(saved["done"])
        recorder.history = History.restored(saved, "history")
    else:
        form.record(walk.state, recorder)

    def state() -> State:
        return {"leg": walk.leg_index, "done": walk.done, **form.saved(walk.state), **recorder.history.saved("history")}

    with runtime.saving.keeping(form.scope, state):
        yield walk
