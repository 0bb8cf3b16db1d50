"""A grid that is too large to factor, as a `Pencil`."""

from functools import partial
from typing import Any

import numpy as np

from spdempi.arrays import EPSILON, TINY, Array, largest, scrambled
from spdempi.errors import NumericalError
from spdempi.sde.pencil import Kernel, Pencil, Solver, by_parts, singular_shift
from spdempi.spectral.gmres import gmres
from spdempi.spectral.grid_operators import GridOperators
from spdempi.spectral.matrix_free import MatrixFreeDynamics

_ACCURACY, _ROUGHEST = 1e-7, 1e-2  # of each of the two passes of a solve; the second works on the first's residual
_NULL = 300 * EPSILON  # of the largest entry of the drift: a smaller rate is round-off
_ZERO_MODE = 10 * EPSILON  # of the fastest rate; the Laplacian's zero eigenvalue comes out as up to about one EPSILON


class MatrixFreePencil(Pencil):
    """Rows are states. GMRES solves in the Laplacian's eigenfunctions, preconditioned by the averaged diffusion."""

    def __init__(self, dynamics: MatrixFreeDynamics, operators: GridOperators) -> None:
        self._dynamics, self._operators, self._grid = dynamics, operators, operators.grid
        noises = [noise for noise in operators.noises if noise.chains]
        self._multiplying = GridOperators(self._grid, operators.size, operators.drift_terms, noises, None)
        self.unknowns, self.fastest = self._grid.unknowns, dynamics.equation.rates.fastest
        self.noise_count = sum(noise.members for noise in noises)

    def rows(self, states: Array) -> Array:
        return states[..., : self.unknowns]

    def states(self, rows: Array) -> Array:
        return rows

    def drift(self, rows: Array) -> Array:
        return self.rows(self._operators.drift(self._dynamics.equation.extended(rows, 0.0)))

    def noises(self, rows: Array) -> Array:
        return self.rows(self._multiplying.perturb(self._dynamics.equation.extended(rows, 0.0)))

    def solver(self, shift: complex) -> Solver:
        diagonal, exact = self._dynamics.diagonal_part(self._operators)
        if exact and self._is_zero(diagonal - shift).any():
            raise singular_shift(shift)
        return self._solver(shift)

    def kernel(self) -> Kernel:
        """Without a transposed drift, only the plain integral of u is looked for, or modes if the drift is diagonal."""
        diagonal, exact = self._dynamics.diagonal_part(self._operators)
        if exact:
            modes = 1.0 * (np.flatnonzero(self._is_zero(diagonal))[:, None] == np.arange(self.unknowns))
            rows = self._grid.from_modes(modes) if len(modes) else modes
            return Kernel(rows, rows, self._solver(0.0))
        plain = _unit(self._grid.states(np.ones((1, *self._grid.shape))))
        changes = self.drift(scrambled(3, self.unknowns))
        if largest(changes @ plain.T) > _NULL * largest(changes):
            return Kernel(plain[:0], plain[:0], self._solver(0.0))
        solve = self._solver(0.0, damped=self._grid.to_modes(plain))
        return Kernel(_unit(plain + solve(self.drift(plain))), plain, solve)

    def dissipation(self, rate: float) -> Solver | None:
        """Known only for a diagonal drift, and noises without derivatives."""
        diagonal, exact = self._dynamics.diagonal_part(self._operators)
        if not exact or self._multiplying.general_count:
            return None
        weights = rate - 2 * diagonal - largest((self._multiplying.pointwise_noises()[0] ** 2).sum(axis=0))
        if weights.min() <= _NULL * self.fastest:
            return None
        return lambda loads: self._grid.from_modes(self._grid.to_modes(loads) / weights)

    def _is_zero(self, rates: Array) -> Array:
        return np.asarray(np.abs(rates) <= _ZERO_MODE * self.fastest)

    def _solver(self, shift: complex, damped: Array | None = None) -> Solver:
        """The drift is made invertible by damping the conserved integral `damped`, a row of modes."""
        diagonal, exact = self._dynamics.diagonal_part(self._operators)
        divisor = shift - (diagonal if exact else np.minimum(diagonal, 0))
        # A mode that the averaged diffusion leaves alone may still be damped, or carried along.
        slowest = np.abs(divisor[~self._is_zero(divisor)]).min(initial=self.fastest + TINY)
        divisor = np.where(self._is_zero(divisor), slowest, divisor)
        accuracy = min(max(_ACCURACY, 10 * EPSILON * self.fastest / slowest), _ROUGHEST)

        def preconditioned(modes: Array) -> Array:
            shifted = shift * modes - by_parts(partial(self._dynamics.linear_drift, self._operators), modes)
            return np.asarray((shifted if damped is None else shifted + slowest * modes @ damped.T @ damped) / divisor)

        def solve(loads: Array) -> Array:
            modes = right = by_parts(self._grid.to_modes, loads) / divisor
            if not exact:
                modes = _iterated(preconditioned, right, accuracy)
                modes = modes + _iterated(preconditioned, right - preconditioned(modes), accuracy)
            return by_parts(self._grid.from_modes, modes)

        return solve


def _iterated(apply: Solver, right: Array, accuracy: float) -> Array:
    """GMRES is real, so it sees a complex row as pairs of numbers."""

    def viewed(rows: Array, kind: Any) -> Array:
        return np.ascontiguousarray(rows).view(kind)

    solution = gmres(lambda pairs: viewed(apply(viewed(pairs, right.dtype)), float), viewed(right, float), accuracy)
    if solution is None:
        raise NumericalError(
            "a solve with the drift did not converge, since the drift is far from plain diffusion and the grid is "
            "too large to factor. Use fewer points."
        )
    return viewed(solution, right.dtype)


def _unit(row: Array) -> Array:
    return np.asarray(row / np.linalg.norm(row))
