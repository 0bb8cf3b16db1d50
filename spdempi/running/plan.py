"""What a solver offers for a job, and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from spdempi.arrays import Array
from spdempi.running.history import History
from spdempi.running.job import Job, Resources
from spdempi.running.run import Run


@dataclass
class Outcome:
    """A solver's findings, complete on rank 0. `settings` become attributes, and `datasets` join the result."""

    times: Sequence[float]
    history: History
    settings: dict[str, Any] = field(default_factory=dict)
    datasets: dict[str, Array] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class Memory(NamedTuple):
    """Bytes on every rank, and more bytes on rank 0."""

    each_rank: float
    root: float

    def on_first_node(self, resources: Resources) -> float:
        return self.root + resources.ranks_per_node * self.each_rank


@dataclass(frozen=True)
class Plan:
    """One way to solve a job.

    `label` tells it from the job's other plans, and `seconds` is its estimated time on one core; neither depends on the
    ranks. `solves` counts the PDE solves over one stage each, and `order` gives the order in the step to expect.
    `execute` is told the estimated seconds of a plan to fall back on, so that it can give up in time.
    """

    label: str
    settings: dict[str, Any]
    seconds: float
    memory: Memory
    solves: float
    order: Callable[[], int]
    execute: Callable[[Run, float], Outcome]
    notices: Sequence[str] = ()

    @property
    def instant(self) -> bool:
        """Whether looking for a faster plan would take about as long as this one."""
        return self.seconds < 0.01


class Solver(NamedTuple):
    """A value of `method.name`.

    `keys` are the keys of [method] and [output] that only some methods use, and this one does. `plans` may raise
    `InputError` for a job past a limit. `suits` says whether "auto" should consider the method for a job.
    """

    keys: frozenset[str]
    plans: Callable[[Job], list[Plan]]
    suits: Callable[[Job], bool]
