"""Time steps without any matrix of the grid's size squared."""

from functools import cached_property
from typing import Any

import numpy as np

from spdempi.arrays import Array, largest, scrambled
from spdempi.errors import NumericalError
from spdempi.space.bases.basis import spread
from spdempi.space.operator import Operator
from spdempi.space.system import Operators, System
from spdempi.space.traits import constant_diffusion


def _row_by_row(matrix: Any, rows: Array) -> Array:
    return (matrix @ rows[0])[None] if len(rows) == 1 else np.array([matrix @ row for row in rows])


class MatrixFreeDynamics:
    """Rows are coefficients in the Laplacian's eigenfunctions, where averaged diffusion is diagonal.

    If that is all of L, a solve is a division. Otherwise it preconditions GMRES, which runs to the relative `accuracy`.
    """

    def __init__(self, system: System, accuracy: float) -> None:
        self.system, self.accuracy = system, accuracy
        self._kept: Array | slice = slice(None)
        self._count = system.grid.unknowns
        self._whole = self
        self._split: tuple[Operators, Array, bool] | None = None

    def restricted(self, kept: Array) -> "MatrixFreeDynamics":
        """The same dynamics on rows that hold only the modes `kept`, as a Galerkin projection."""
        part = MatrixFreeDynamics(self.system, self.accuracy)
        part._kept, part._count, part._whole = kept, len(kept), self
        return part

    def widened(self, rows: Array) -> Array:
        """These rows, with every mode of the grid."""
        return self.system.extended(self._all_modes(rows[..., : self._count]), rows[..., -1:])

    def narrowed(self, rows: Array) -> Array:
        """Rows with every mode of the grid, as rows of these dynamics."""
        return self.system.extended(rows[..., : self.system.grid.unknowns][..., self._kept], rows[..., -1:])

    def _all_modes(self, modes: Array) -> Array:
        if self._whole is self:
            return modes
        padded = np.zeros((*modes.shape[:-1], self.system.grid.unknowns))
        padded[..., self._kept] = modes
        return padded

    @cached_property
    def _sparse_drift(self) -> Any:
        if self._whole is not self:
            return self._sparse_part(self._whole._sparse_drift)
        return self._sparse([self.system.at(0.0).drift])

    @cached_property
    def _sparse_noises(self) -> Any:
        if self._whole is not self:
            return self._sparse_part(self._whole._sparse_noises)
        return None if self.system.affine else self._sparse(self.system.at(0.0).noises)

    def _sparse_part(self, stacked: Any) -> Any:
        if stacked is None:
            return None
        return stacked[np.arange(stacked.shape[0]).reshape(-1, stacked.shape[1])[:, self._kept].ravel()][:, self._kept]

    @cached_property
    def _sparse_noises_side_by_side(self) -> Any:
        from scipy.sparse import hstack

        size, stacked = self._count, self._sparse_noises
        return hstack([stacked[first : first + size] for first in range(0, stacked.shape[0], size)], format="csr")

    def _sparse(self, operators: list[Operator]) -> Any:
        if self.system.time_dependent:
            return None
        from spdempi.space.sparse_modes import sparse_matrix

        return sparse_matrix(self.system.grid, operators)

    def rows(self, states: Array) -> Array:
        grid = self.system.grid
        return self.system.extended(grid.to_modes(states[..., : grid.unknowns])[..., self._kept], states[..., -1:])

    def states(self, rows: Array) -> Array:
        grid = self.system.grid
        return self.system.extended(grid.from_modes(self._all_modes(rows[..., : self._count])), rows[..., -1:])

    def perturb(self, time: float, rows: Array) -> Array:
        if self._sparse_noises is not None:
            return _row_by_row(self._sparse_noises, rows).reshape(len(rows), -1, rows.shape[1]).swapaxes(0, 1)
        operators = self.system.at(time)
        return self.rows(operators.apply(operators.noises, self.states(rows)))

    def perturb_each(self, time: float, rows: Array) -> Array:
        if self._sparse_noises is not None:
            return _row_by_row(self._sparse_noises_side_by_side, rows.swapaxes(0, 1).reshape(rows.shape[1], -1))
        return self.rows(self.system.at(time).apply_each(self.states(rows)))

    def resolve(self, time: float, weight: float, rows: Array) -> Array:
        system, operators = self.system, self.system.at(time)
        diagonal, exact = self._whole._diagonal_part(operators)
        diagonal, right = diagonal[self._kept], rows[..., : self._count]
        if system.affine:
            source = system.grid.to_modes(operators.offset(operators.drift)[0, 0])[self._kept]
            right = right + weight * rows[..., -1:] * source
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
                misfit = self._linear_drift(operators, probe) - diagonal.ravel() * probe
                exact = largest(misfit) <= 1e-13 * largest(diagonal)
            self._split = operators, diagonal.ravel(), exact
        return self._split[1:]

    def _linear_drift(self, operators: Operators, modes: Array) -> Array:
        if self._sparse_drift is not None:
            return _row_by_row(self._sparse_drift, modes)
        grid = self.system.grid
        applied = grid.states(operators.drift.apply(grid.fields(grid.from_modes(self._all_modes(modes)))))[0]
        return grid.to_modes(np.broadcast_to(applied, (len(modes), grid.unknowns)))[:, self._kept]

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
