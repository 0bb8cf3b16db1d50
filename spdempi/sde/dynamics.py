"""What a time step needs from an equation, and how dense matrices provide it."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from spdempi.arrays import EPSILON, Array, largest, times_matrix
from spdempi.errors import NumericalError
from spdempi.sde.operators import Operators

_SMALL_SIZE, _FEW_NOISES = 64, 8  # up to both, one product with the stacked M_k beats applying the operators
_MILD = 0.1  # up to this norm, six products of small matrices give an inverse, in less time than LAPACK takes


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


def products_pay(size: int, noise_count: int) -> bool:
    """Whether one product with the stacked matrices beats applying the operators."""
    return size <= _SMALL_SIZE and noise_count <= _FEW_NOISES


def inverse_of_identity_minus(matrices: Array) -> Array:
    """(I - A)⁻¹ for (..., n, n) matrices A. Where nothing is stiff, that is (I + A)(I + A²)(I + A⁴)... to round-off."""
    identity = np.eye(matrices.shape[-1])
    if len(identity) <= _SMALL_SIZE and (norm := largest(np.abs(matrices) @ np.ones(len(identity)))) < _MILD:
        inverse = matrices + identity
        while (norm := norm**2) > EPSILON:
            matrices = matrices @ matrices
            inverse += inverse @ matrices
        return inverse
    try:
        return np.linalg.inv(identity - matrices)
    except np.linalg.LinAlgError:
        raise singular_substep() from None


class Inverter:
    """Gives (I - A)⁻¹ for (..., size, size) matrices A, and inverts nothing while only their last row changes.

    That row holds the sources and the walls' values, if the equation is `affine`. Otherwise nothing is kept.
    """

    def __init__(self, affine: bool) -> None:
        self._affine = affine
        self._known: tuple[Array, Array] | None = None

    def __call__(self, matrices: Array) -> Array:
        if not self._affine:
            return inverse_of_identity_minus(matrices)
        linear = matrices[..., :-1, :-1]
        if linear.ndim > 2 and len(linear) > 1 and (linear == linear[0]).all():
            linear = linear[0]
        if self._known is None or not np.array_equal(self._known[0], linear):
            self._known = linear, inverse_of_identity_minus(linear)
        inner = self._known[1]
        inverse = np.zeros_like(matrices)
        inverse[..., :-1, :-1], inverse[..., -1:, :-1], inverse[..., -1, -1] = inner, matrices[..., -1:, :-1] @ inner, 1
        return inverse


class DenseDynamics(Dynamics):
    """Inverts I - weight L once, so that each substep is a matrix product. Rows are states."""

    def __init__(
        self, at: Callable[[float], Operators], size: int, noise_count: int, time_dependent: bool, affine: bool
    ) -> None:
        self._at, self._invert = at, Inverter(affine and time_dependent)
        self._inverse: tuple[Operators, float, Array] | None = None
        self._stacked = products_pay(size, noise_count) and not time_dependent

    def resolve(self, time: float, weight: float, rows: Array) -> Array:
        operators = self._at(time)
        if self._inverse is None or self._inverse[:2] != (operators, weight):
            self._inverse = operators, weight, self._invert(weight * operators.drift_matrix)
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
