"""The two things that a time step needs from the system, with and without matrices of the grid's size squared."""

from typing import Protocol

import numpy as np

from spdempi.arrays import Array, largest, scrambled, times_matrix
from spdempi.errors import NumericalError
from spdempi.space.bases.basis import spread
from spdempi.space.system import Operators, System
from spdempi.space.traits import constant_diffusion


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


class MatrixFreeDynamics:
    """Rows are coefficients in the Laplacian's eigenfunctions, where averaged diffusion is diagonal.

    If that is all of L, a solve is a division. Otherwise it preconditions GMRES, which runs to the relative `accuracy`.
    """

    def __init__(self, system: System, accuracy: float) -> None:
        self.system, self.accuracy = system, accuracy
        self._split: tuple[Operators, Array, bool] | None = None

    def rows(self, states: Array) -> Array:
        grid = self.system.grid
        return self.system.extended(grid.to_modes(states[..., : grid.unknowns]), states[..., -1:])

    def states(self, rows: Array) -> Array:
        grid = self.system.grid
        return self.system.extended(grid.from_modes(rows[..., : grid.unknowns]), rows[..., -1:])

    def perturb(self, time: float, rows: Array) -> Array:
        operators = self.system.at(time)
        return self.rows(operators.apply(operators.noises, self.states(rows)))

    def perturb_each(self, time: float, rows: Array) -> Array:
        return self.rows(self.system.at(time).apply_each(self.states(rows)))

    def resolve(self, time: float, weight: float, rows: Array) -> Array:
        system, operators = self.system, self.system.at(time)
        diagonal, exact = self._diagonal_part(operators)
        right = rows[..., : system.grid.unknowns]
        if system.affine:
            right = right + weight * rows[..., -1:] * system.grid.to_modes(operators.offset(operators.drift)[0, 0])
        if exact:
            solution = right * (1 / (1 - weight * diagonal))
        else:
            solution = self._iterate(operators, weight, 1 - weight * np.minimum(diagonal, 0), right)
        return system.extended(solution, rows[..., -1:])

    def _diagonal_part(self, operators: Operators) -> tuple[Array, bool]:
        """The eigenvalues of L's diffusion and reaction with averaged coefficients, and whether that is all of L."""
        if self._split is None or self._split[0] is not operators:
            grid = self.system.grid
            diagonal = np.zeros(grid.free_shape)
            for chain in operators.drift.chains:
                if not chain.dims:
                    diagonal += chain.outer.mean()
                elif chain.dims == (chain.dims[0],) * 2:
                    curvatures = grid.bases[chain.dims[0]].curvatures(chain.with_top_mode)
                    diagonal += chain.leading.mean() * spread(curvatures, chain.dims[0])
            exact = constant_diffusion(operators.drift)
            if exact:
                probe = scrambled(1, grid.unknowns)
                exact = largest(self._linear_drift(operators, probe) - diagonal.ravel() * probe) <= 1e-13 * largest(
                    diagonal
                )
            self._split = operators, diagonal.ravel(), exact
        return self._split[1:]

    def _linear_drift(self, operators: Operators, modes: Array) -> Array:
        grid = self.system.grid
        applied = grid.states(operators.drift.apply(grid.fields(grid.from_modes(modes))))[0]
        return grid.to_modes(np.broadcast_to(applied, modes.shape))

    def _iterate(self, operators: Operators, weight: float, preconditioner: Array, right: Array) -> Array:
        from scipy.sparse.linalg import LinearOperator, gmres

        def preconditioned(flat: Array) -> Array:
            modes = flat.reshape(-1, right.shape[-1])
            return np.ravel((modes - weight * self._linear_drift(operators, modes)) / preconditioner)

        # Rows are solved together, each scaled to norm one so that a small one keeps its digits.
        scaled = right / preconditioner
        norms = np.maximum(np.linalg.norm(scaled, axis=-1, keepdims=True), 1e-300)
        if not np.isfinite(norms).all():
            return np.asarray(scaled)
        matrix = LinearOperator((right.size, right.size), matvec=preconditioned, dtype=float)
        solution, failed = gmres(matrix, (scaled / norms).ravel(), rtol=self.accuracy, restart=30, maxiter=50)
        if failed:
            raise NumericalError(
                "the implicit substep did not converge, since the drift is far from plain diffusion over one substep. "
                'Lower method.step or method.tolerance, or set method.storage = "dense".'
            )
        return np.asarray(solution.reshape(right.shape) * norms)
