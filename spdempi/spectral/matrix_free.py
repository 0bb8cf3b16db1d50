"""Time steps without any matrix of the grid's size squared."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from spdempi.arrays import Array, largest, scrambled
from spdempi.errors import NumericalError
from spdempi.sde.dynamics import Dynamics
from spdempi.sde.equation import LinearSDE
from spdempi.spectral.bases.basis import spread
from spdempi.spectral.gmres import gmres
from spdempi.spectral.grid import Grid
from spdempi.spectral.grid_operators import GridOperators
from spdempi.spectral.mode_subset import ModeSubset
from spdempi.spectral.operator import Operator
from spdempi.spectral.traits import constant_diffusion

_ROUND_OFF = 1e-13  # of a transform there and back


def _row_by_row(matrix: Any, rows: Array) -> Array:
    return (matrix @ rows[0])[None] if len(rows) == 1 else np.array([matrix @ row for row in rows])


class MatrixFreeDynamics(Dynamics):
    """Rows are coefficients in the Laplacian's eigenfunctions, where averaged diffusion is diagonal.

    If that is all of L, a solve is a division. Otherwise it preconditions GMRES, which runs to the relative `accuracy`.
    """

    def __init__(self, equation: LinearSDE, grid: Grid, at: Callable[[float], GridOperators], accuracy: float) -> None:
        self.equation, self.grid, self._at, self.accuracy = equation, grid, at, accuracy
        self._kept = np.arange(grid.unknowns)
        self._count = grid.unknowns
        self._transforms: Grid | ModeSubset = grid
        self._whole = self
        self._split: tuple[GridOperators, Array, bool] | None = None

    def restricted(self, kept: Array) -> "MatrixFreeDynamics":
        """The same dynamics on rows that hold only the modes `kept`, as a Galerkin projection."""
        part = MatrixFreeDynamics(self.equation, self.grid, self._at, self.accuracy)
        part._kept, part._count, part._whole = kept, len(kept), self
        part._transforms = ModeSubset(self.grid, kept)
        return part

    def embedded(self, rows: Array, narrower: "MatrixFreeDynamics") -> Array:
        """Rows of dynamics that have only some of these modes, as rows of these dynamics."""
        padded = np.zeros((len(rows), self._count))
        padded[:, np.searchsorted(self._kept, narrower._kept)] = rows[:, : narrower._count]
        return self.equation.extended(padded, rows[:, -1:])

    def neighbourhood(self, modes: Array) -> Array:
        """These modes and all that an operator couples them to. Without sparse matrices, that is every mode."""
        reached = np.zeros(self._count)
        if self._sparse_noises is None or self._sparse_drift is None:
            return np.arange(self._count)
        reached[modes] = 1
        couplings = [abs(matrix) @ reached for matrix in (self._sparse_drift, self._sparse_noises)]
        return np.flatnonzero(np.concatenate([reached, *couplings]).reshape(-1, self._count).any(axis=0))

    @cached_property
    def _sparse_drift(self) -> Any:
        if self._whole is not self:
            return self._sparse_part(self._whole._sparse_drift)
        return self._sparse([self._at(0.0).drift_terms])

    @cached_property
    def _sparse_noises(self) -> Any:
        if self._whole is not self:
            return self._sparse_part(self._whole._sparse_noises)
        return None if self.equation.affine else self._sparse(self._at(0.0).noises)

    def _sparse_part(self, stacked: Any) -> Any:
        if stacked is None:
            return None
        return stacked[np.arange(stacked.shape[0]).reshape(-1, stacked.shape[1])[:, self._kept].ravel()][:, self._kept]

    @cached_property
    def _sparse_noises_side_by_side(self) -> Any:
        from scipy.sparse import hstack

        size, stacked = self._count, self._sparse_noises
        return hstack([stacked[first : first + size] for first in range(0, stacked.shape[0], size)], format="csr")

    def _sparse(self, operators: Sequence[Operator]) -> Any:
        if self.equation.time_dependent:
            return None
        from spdempi.spectral.sparse_modes import sparse_matrix

        return sparse_matrix(self.grid, operators)

    def rows(self, states: Array) -> Array:
        return self.equation.extended(self._transforms.to_modes(states[..., : self.grid.unknowns]), states[..., -1:])

    def states(self, rows: Array) -> Array:
        return self.equation.extended(self._transforms.from_modes(rows[..., : self._count]), rows[..., -1:])

    def perturb(self, time: float, rows: Array) -> Array:
        if self._sparse_noises is not None:
            return _row_by_row(self._sparse_noises, rows).reshape(len(rows), -1, rows.shape[1]).swapaxes(0, 1)
        operators = self._at(time)
        return self.rows(operators.perturb(self.states(rows)))

    def perturb_each(self, time: float, rows: Array) -> Array:
        if self._sparse_noises is not None:
            return _row_by_row(self._sparse_noises_side_by_side, rows.swapaxes(0, 1).reshape(rows.shape[1], -1))
        return self.rows(self._at(time).perturb_each(self.states(rows)))

    def resolve(self, time: float, weight: float, rows: Array) -> Array:
        equation, operators = self.equation, self._at(time)
        diagonal, exact = self._whole.diagonal_part(operators)
        diagonal, right = diagonal if self._whole is self else diagonal[self._kept], rows[..., : self._count]
        if equation.affine:
            source = self._transforms.to_modes(operators.offset(operators.drift_terms)[0, 0])
            right = right + weight * rows[..., -1:] * source
        if exact:
            solution = right * (1 / (1 - weight * diagonal))
        else:
            solution = self._iterate(operators, weight, 1 - weight * np.minimum(diagonal, 0), right)
        return equation.extended(solution, rows[..., -1:])

    def diagonal_part(self, operators: GridOperators) -> tuple[Array, bool]:
        """The eigenvalues of L's diffusion and reaction with averaged coefficients, and whether that is all of L."""
        if self._split is None or self._split[0] is not operators:
            grid = self.grid
            diagonal = np.zeros(grid.free_shape)
            for chain in operators.drift_terms.chains:
                if not chain.dims:
                    diagonal += chain.outer.mean()
                elif chain.dims == (chain.dims[0],) * 2:
                    curvatures = grid.bases[chain.dims[0]].curvatures(chain.with_top_mode)
                    diagonal += chain.leading.mean() * spread(curvatures, chain.dims[0])
            exact = constant_diffusion(operators.drift_terms)
            if exact:
                probe = scrambled(1, grid.unknowns)
                misfit = self.linear_drift(operators, probe) - diagonal.ravel() * probe
                exact = largest(misfit) <= _ROUND_OFF * largest(diagonal)
            self._split = operators, diagonal.ravel(), exact
        return self._split[1:]

    def linear_drift(self, operators: GridOperators, modes: Array) -> Array:
        if self._sparse_drift is not None:
            return _row_by_row(self._sparse_drift, modes)
        grid = self.grid
        applied = operators.states(
            operators.drift_terms.apply(grid.split(grid.fields(self._transforms.from_modes(modes))))
        )[0]
        return self._transforms.to_modes(np.broadcast_to(applied, (len(modes), grid.unknowns)))

    def _iterate(self, operators: GridOperators, weight: float, preconditioner: Array, right: Array) -> Array:
        def preconditioned(modes: Array) -> Array:
            return np.asarray((modes - weight * self.linear_drift(operators, modes)) / preconditioner)

        scaled = right / preconditioner
        if not np.isfinite(scaled).all():
            return np.asarray(scaled)
        solution = gmres(preconditioned, scaled.reshape(-1, right.shape[-1]), self.accuracy)
        if solution is None:
            raise NumericalError(
                "the implicit substep did not converge, since the drift is far from plain diffusion over one substep. "
                'Lower method.step or method.tolerance, or set method.storage = "dense".'
            )
        return solution.reshape(right.shape)
