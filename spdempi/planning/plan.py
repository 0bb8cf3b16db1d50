"""What a method offers for a job."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from spdempi.planning.job import Job, Resources
from spdempi.runtime.runtime import Runtime
from spdempi.stepping.history import Outcome
from spdempi.stepping.long_time import Growth

_PLANNING_SECONDS = 0.01


class Memory(NamedTuple):
    """Bytes on every rank, and more bytes on rank 0."""

    each_rank: float
    root: float

    def on_first_node(self, resources: Resources) -> float:
        return self.root + resources.ranks_per_node * self.each_rank

    def fits(self, resources: Resources) -> bool:
        return self.on_first_node(resources) <= resources.memory


@dataclass(frozen=True)
class Plan:
    """One way to solve a job.

    `label` tells it from the job's other plans, and `seconds` is its estimated time on one core; neither depends on the
    ranks. `solves` counts the PDE solves over one stage each, and `order` gives the order in the step to expect.
    `execute` is told the estimated seconds of a plan to fall back on, so that it can give up in time. A plan
    `can_take_over` from a failed one if its cost is sure. `if_unstable` is its own remedy for an instability.
    """

    label: str
    settings: dict[str, Any]
    seconds: float
    memory: Memory
    solves: float
    order: Callable[[], int]
    execute: Callable[[Runtime, float], Outcome]
    notices: Sequence[str] = ()
    can_take_over: bool = False
    if_unstable: str = ""
    stores_covariance: bool = True

    @property
    def instant(self) -> bool:
        """Whether looking for a faster plan would take about as long as this one."""
        return self.seconds < _PLANNING_SECONDS


class GrowthPlan(NamedTuple):
    """One way to find the growth rates, to the job's tolerance. All ranks `execute` it, and all get the answer."""

    label: str
    seconds: float
    memory: Memory
    execute: Callable[[Runtime], Growth]


class Offer(NamedTuple):
    """A value of `method.name`.

    `keys` are the keys of [method] and [output] that only some methods use, and this one does. `plans` may raise
    `InputError` for a job past a limit. `suits` says whether "auto" should consider the method for a job.
    """

    keys: frozenset[str]
    plans: Callable[[Job], list[Plan]]
    suits: Callable[[Job], bool]
