"""The M_k on a grid, for plain equations and systems alike: one operator for each family of noises."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Generic, Protocol, TypeVar

import numpy as np

from spdempi.arrays import Array
from spdempi.sde.operators import Operators, SplitNoises, matrices_of


class _HasMembers(Protocol):
    @property
    def members(self) -> int: ...


Family = TypeVar("Family", bound=_HasMembers)


class FamilyOperators(Operators, Generic[Family]):
    """A state has `size` entries, which are the `unknowns` and perhaps a last 1."""

    def __init__(self, size: int, unknowns: int, noises: Sequence[Family]) -> None:
        self.size, self.unknowns, self.noises = size, unknowns, noises
        self._general = [noise for noise in noises if not self.is_pointwise(noise)]
        self.general_count = sum(noise.members for noise in self._general)

    @abstractmethod
    def is_pointwise(self, noise: Family) -> bool:
        """Whether its members are diagonal but for their constant parts."""

    @abstractmethod
    def _apply(self, families: Sequence[Family], states: Array) -> Array:
        """Each member of each family, applied to (batch, size) states: shape (members, batch, size).

        For a single family, `states` may also be (members, batch, size), one batch for each member.
        """

    def perturb(self, states: Array) -> Array:
        return self._apply(self.noises, states)

    def perturb_general(self, states: Array) -> Array:
        return self._apply(self._general, states)

    def perturb_each(self, states: Array) -> Array:
        shares = np.split(states, np.cumsum([noise.members for noise in self.noises]))
        applied = (self._apply([noise], share).sum(axis=0) for noise, share in zip(self.noises, shares, strict=False))
        return sum(applied, start=np.zeros(states.shape[1:]))

    def split_noises(self) -> SplitNoises:
        general = matrices_of(self.perturb_general, self.size) if self._general else np.empty((0, self.size, self.size))
        return SplitNoises(general, *self.pointwise_noises())

    def pointwise_noises(self) -> tuple[Array, Array]:
        is_unknown = np.arange(self.size) < self.unknowns
        both = self._apply(list(filter(self.is_pointwise, self.noises)), 1.0 * np.array([is_unknown, ~is_unknown]))
        return both[:, 0], both[:, 1]
