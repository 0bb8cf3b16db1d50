"""How a problem became a finite equation."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType

from spdempi.arrays import Array
from spdempi.runtime.saving import State
from spdempi.sde.equation import LinearSDE
from spdempi.sde.space import Space
from spdempi.stepping.history import History
from spdempi.stepping.long_time import Growth


class Discretization(ABC):
    """A grid, a user's matrices, or a subspace of them. If the program chose it, it is `adaptive`: one of a sequence
    whose answers are compared. Each of those is known by its `state`, which a checkpoint can hold.
    """

    equation: LinearSDE
    adaptive = False
    has_given_points = False
    checks = True
    """Whether it is finer everywhere than the one before. Its error is then at most `margin` times their difference."""
    margin = 1.0
    notices: Sequence[str] = ()
    units: Mapping[str, float] = MappingProxyType({})
    """By field, what its values in the `equation` must be multiplied by. It is empty if they are the user's own."""

    @property
    def unprojected(self) -> LinearSDE:
        """The equation before any projection onto the subspace that its solution reaches."""
        return self.equation

    @abstractmethod
    def space(self, equation: LinearSDE) -> Space:
        """In which the observables of its `equation`, or of the `unprojected` one, are evaluated."""

    @abstractmethod
    def description(self) -> dict[str, str | int]:
        """The attributes of the result that say what was solved."""

    @abstractmethod
    def as_understood(self) -> list[tuple[str, str]]:
        """The same at more length, as labels and texts for --check."""

    def edge(self, of_density: bool) -> Array | None:
        """A field that is 1 where the domain is cut off, so that a solution, or a density, must be negligible."""
        return None

    def judge(self, history: History) -> tuple[dict[str, float], list[str]]:
        """Attributes that say how well it holds this solution, and the warnings that follow."""
        return {}, []

    def rescaled(self, factor: float) -> "Discretization":
        """With that many times the points that the user gave. Every rank must ask for it."""
        raise NotImplementedError

    def state(self) -> State:
        return {}

    def finer_state(self, history: History, answer_error: float) -> State | None:
        """On rank 0: the state of the next in the sequence, which should hold this solution better, if any.

        `answer_error` is how far the answers differed from those of the member before.
        """
        raise NotImplementedError

    def state_for_modes(self, growth: Growth | None) -> State | None:
        """On rank 0: the state of a member that also holds the modes which may outgrow those rates, or without them,
        which may grow at all. None if this one holds them.
        """
        return None

    def missed_modes(self, growth: Growth | None) -> list[str]:
        """A warning if it plainly lacks such a mode."""
        return []

    @property
    def least_rates(self) -> tuple[float, float]:
        """Growth rates of the second moment and of the mean that the equation has, though no grid may show them."""
        return -math.inf, -math.inf

    def state_after_failure(self, unstable: bool, is_unsettled: bool = False) -> State | None:
        """The state of a member on which the numerics may succeed, if they fail on this one.

        An instability `is_unsettled` if the member before did not have it at the same rate.
        """
        return None

    def plain_state(self) -> State:
        """The state of this member for a method that needs the whole equation."""
        raise NotImplementedError

    def obstacle(self, history: History) -> str:
        """Why there is no finer one."""
        return ""

    def with_state(self, state: State) -> "Discretization":
        """The member of the sequence with that state. Every rank must ask for it."""
        raise NotImplementedError

    def transferred(self, fields: Array, state: State) -> Array:
        """(..., *shape) fields, at the points of the member with that state. A length of one stays."""
        return fields
