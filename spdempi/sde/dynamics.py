"""What a time step needs from an equation, and how dense matrices provide it."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from spdempi.arrays import Array, times_matrix
from spdempi.errors import NumericalError
from spdempi.sde.operators import Operators

_SMALL_SIZE, _FEW_NOISES = 64, 8  # up to both, one product with the stacked M_k beats applying the operators


class Dynamics(ABC):
    """L and the M_k, acting on *rows*: states in coordinates that suit the solver, with about the same norm."""

    def rows(self, states: Array) -> Array:
        """The rows of (..., size) states."""
        return states

    def states(self, rows: Array) -> Array:
        return rows

    @abstractmethod
    def resolve(self, time: float, weight: float, rows: Array) -> Array:
        """(I - weight L)⁻¹, applied to (..., size) rows. The result is a new array."""

    @abstractmethod
    def perturb(self, time: float, rows: Array) -> Array:
        """Each M_k applied to (batch, size) rows: shape (noise_count, batch, size)."""

    @abstractmethod
    def perturb_each(self, time: float, rows: Array) -> Array:
        """Σ_k M_k applied to rows[k], for rows of shape (noise_count, batch, size)."""


def singular_substep() -> NumericalError:
    return NumericalError("a substep is singular, since the solution grows too fast for it. Lower method.step.")


def inverse_of_identity_minus(matrices: Array) -> Array:
    """(I - A)⁻¹ for (..., n, n) matrices A."""
    try:
        return np.linalg.inv(np.eye(matrices.shape[-1]) - matrices)
    except np.linalg.LinAlgError:
        raise singular_substep() from None


class DenseDynamics(Dynamics):
    """Inverts I - weight L once, so that each substep is a matrix product. Rows are states."""

    def __init__(self, at: Callable[[float], Operators], size: int, noise_count: int, time_dependent: bool) -> None:
        self._at = at
        self._inverse: tuple[Operators, float, Array] | None = None
        self._stacked = size <= _SMALL_SIZE and noise_count <= _FEW_NOISES and not time_dependent

    def resolve(self, time: float, weight: float, rows: Array) -> Array:
        operators = self._at(time)
        if self._inverse is None or self._inverse[:2] != (operators, weight):
            self._inverse = operators, weight, inverse_of_identity_minus(weight * operators.drift_matrix)
        return times_matrix(rows, self._inverse[2])

    def perturb(self, time: float, rows: Array) -> Array:
        operators = self._at(time)
        return rows @ operators.noise_matrices if self._stacked else operators.perturb(rows)

    def perturb_each(self, time: float, rows: Array) -> Array:
        operators = self._at(time)
        return (rows @ operators.noise_matrices).sum(axis=0) if self._stacked else operators.perturb_each(rows)


Trial = Callable[[Dynamics, Array], list[Array]]
"""A trial step: from dynamics and some of their rows, to groups of rows that the solution will reach."""


class Window:
    """The part of the state space that a solution has reached, of some `extent`. This one is the whole space.

    `dynamics` act on that part alone. `surroundings` also hold all that the operators couple to it.
    """

    extent = 1
    is_whole = True

    def __init__(self, whole: Dynamics) -> None:
        self.dynamics = self.surroundings = whole

    def admit(self, states: Array) -> None:
        """Widen until each of these states fits."""

    def widen(self, rows: Array, trial: Trial) -> None:
        """Widen until the `trial` from these rows stays inside."""

    def embedded(self, rows: Array, narrower: Dynamics) -> Array:
        """Rows of earlier `dynamics`, as rows of the present ones."""
        return rows
