"""The two things that a time step needs from the system, and how matrices provide them."""

from typing import Protocol

import numpy as np

from spdempi.arrays import Array, times_matrix
from spdempi.errors import NumericalError
from spdempi.space.system import Operators, System


class Dynamics(Protocol):
    """L and the M_k, acting on *rows*: states in an orthonormal basis of the implementation's choice."""

    system: System

    def rows(self, states: Array) -> Array:
        """The rows of (..., size) states."""

    def states(self, rows: Array) -> Array:
        """The states of (..., size) rows."""

    def resolve(self, time: float, weight: float, rows: Array) -> Array:
        """(I - weight L)⁻¹, applied to (..., size) rows. The result is a new array."""

    def perturb(self, time: float, rows: Array) -> Array:
        """Each M_k applied to (batch, size) rows: shape (noise_count, batch, size)."""

    def perturb_each(self, time: float, rows: Array) -> Array:
        """Σ_k M_k applied to rows[k], for rows of shape (noise_count, batch, size)."""


def inverse_of_identity_minus(matrices: Array) -> Array:
    """(I - A)⁻¹ for (..., n, n) matrices A."""
    try:
        return np.linalg.inv(np.eye(matrices.shape[-1]) - matrices)
    except np.linalg.LinAlgError:
        raise NumericalError(
            "a substep is singular, since the solution grows too fast for it. Lower method.step."
        ) from None


class DenseDynamics:
    """Inverts I - weight L once, so that each substep is a matrix product. Rows are states."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._inverse: tuple[Operators, float, Array] | None = None
        # On larger grids the products along each axis are cheaper than whole matrices of the M_k.
        self._use_noise_matrices = system.size <= 64 and system.noise_count <= 8 and not system.time_dependent

    def rows(self, states: Array) -> Array:
        return states

    def states(self, rows: Array) -> Array:
        return rows

    def resolve(self, time: float, weight: float, rows: Array) -> Array:
        operators = self.system.at(time)
        if self._inverse is None or self._inverse[:2] != (operators, weight):
            self._inverse = operators, weight, inverse_of_identity_minus(weight * operators.drift_matrix)
        return times_matrix(rows, self._inverse[2])

    def perturb(self, time: float, rows: Array) -> Array:
        operators = self.system.at(time)
        return rows @ operators.noise_matrices if self._use_noise_matrices else operators.apply(operators.noises, rows)

    def perturb_each(self, time: float, rows: Array) -> Array:
        operators = self.system.at(time)
        return (rows @ operators.noise_matrices).sum(axis=0) if self._use_noise_matrices else operators.apply_each(rows)
