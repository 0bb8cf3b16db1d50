"""The subspace that the solution reaches, and the Galerkin projection of the matrices onto it.

It is a rational Krylov space, grown greedily. Rough sample paths of the projected equation show which states are
typical. From those, implicit steps of several lengths are taken in the whole space, and the parts of them that leave
the subspace most are added to it.
"""

import math
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from spdempi.arrays import TINY, Array
from spdempi.matrices.mass import Mass, each_row, factored
from spdempi.matrices.operators import PIVOTING, MatrixOperators
from spdempi.problem.matrices import Matrices, MatrixNoise
from spdempi.sde.readout import Readout

ROUND_OFF = 1e-13  # what leaves the subspace by less than this share does not leave it
_LONGEST_SHIFT = 0.237  # of the final time; no round number, which could be the inverse of a growth rate
_SHIFT_RATIO, _MOST_SHIFTS = 10, 6  # one shift serves about a decade of rates, and each keeps a factorization
_KEPT_SHARE = 0.03  # of the largest leak of a round; smaller ones may vanish once that one is taken in
SMALLEST_PROJECTED = 100  # unknowns; fewer are solved whole in a fraction of a second
_LARGEST_SHARE, _LARGEST_DIMENSION = 0.4, 1200  # beyond either, solving in subspaces is no gain
_PATHS, _EVEN_STEPS = 6, 32


def largest_rate(matrix: Any, mass: Mass) -> float:
    """Gershgorin's bound on the eigenvalues of mass⁻¹ matrix, with the mass taken as its diagonal."""
    return float((abs(matrix).sum(axis=1) / mass.diagonal).max())


def fastest_rate(operators: MatrixOperators) -> float:
    """The same for the drift and the noises together."""
    noises = sum(largest_rate(each, operators.mass) ** 2 for each in operators.multiplying.values())
    return largest_rate(operators.matrices.drift, operators.mass) + noises / 2


def largest_dimension(unknowns: int) -> float:
    return min(_LARGEST_SHARE * unknowns, _LARGEST_DIMENSION)


def worth_projecting(unknowns: int, directions: int) -> bool:
    """For an equation with that many noises and random parts of the start."""
    return unknowns >= SMALLEST_PROJECTED and directions <= largest_dimension(unknowns) / 2


def _raised(rows: Array) -> Array:
    """Rows so large, whatever their units, that `_take_leaks` scales each to the norm 1."""
    return np.asarray(rows / np.abs(rows).max(axis=1, keepdims=True, initial=TINY) * 1e100)


class Subspace:
    """`basis` has the shape (dimension, unknowns), and is orthonormal in the mass. It always holds the start.

    It serves the times from 0 to `end`; the solution before the `earliest` output matters less.
    """

    def __init__(self, operators: MatrixOperators, end: float, earliest: float) -> None:
        self.operators, self.mass, self.end, self.earliest = operators, operators.mass.matrix, end, earliest
        self.basis = np.empty((0, operators.unknowns))
        self._matrices = [operators.matrices.drift, *operators.multiplying.values()]
        self._projections = np.empty((len(self._matrices), 0, 0))

    @cached_property
    def _solvers(self) -> dict[float, Any]:
        """For each shift w, from the longest, the solver of (mass - w A) u = load."""
        longest = _LONGEST_SHIFT * self.end
        span = max(longest * fastest_rate(self.operators), _SHIFT_RATIO)
        span = min(span, longest / self.earliest * _SHIFT_RATIO ** (_MOST_SHIFTS - 1))
        shifts = np.geomspace(longest, longest / span, min(1 + math.ceil(math.log(span, _SHIFT_RATIO)), _MOST_SHIFTS))
        solvers = {}
        for shift in shifts:
            with suppress(RuntimeError):  # the inverse of a growth rate
                solvers[shift] = factored(self.mass - shift * self._matrices[0], PIVOTING).solve
        return solvers

    def extend(self, rows: Array) -> None:
        """Take in rows that are orthonormal, to each other and to the basis."""
        old, self.basis = len(self.basis), np.concatenate([self.basis, rows])
        grown = np.zeros((len(self._matrices), len(self.basis), len(self.basis)))
        grown[:, :old, :old] = self._projections
        for projection, matrix in zip(grown, self._matrices, strict=True):
            projection[:, old:] = self.basis @ (matrix @ rows.T)
            projection[old:, :old] = (matrix.T @ rows.T).T @ self.basis[:old].T
        self._projections = grown

    def projected(self) -> Matrices:
        """The equation for the coefficients in the basis."""
        whole, basis = self.operators.matrices, self.basis
        drift, *matrices = map(sparse.csr_array, self._projections)
        by_noise = dict(zip(self.operators.multiplying, matrices, strict=True))
        vectors = self.operators.vectors @ basis.T
        return Matrices(
            stratonovich=whole.stratonovich,
            mass=None,
            drift=drift,
            noises=tuple(MatrixNoise(by_noise.get(k), vector) for k, vector in enumerate(vectors)),
            forcing=vectors[:0],
            source=basis @ self.operators.source,
            initial=basis @ (self.mass @ whole.initial),
            initial_noise=each_row(self.mass, whole.initial_noise) @ basis.T,
        )

    def seed(self) -> None:
        """Begin with the start, and with what the constant terms give over the shortest time."""
        operators, shortest = self.operators, self._solvers[min(self._solvers)]
        loads = np.array([operators.source, *operators.vectors])
        seeds = [operators.matrices.initial, *operators.matrices.initial_noise, *each_row(shortest, loads)]
        for row in [row for row in seeds if row.any()] or [np.ones(operators.unknowns)]:
            self._take_leaks(_raised(row[None]))

    def grown(self, leak: float, dimension: float = 0) -> float | None:
        """Grow to at most that leak and at least that dimension, and return the leak. None if it gets too large."""
        while len(self.basis) <= largest_dimension(self.operators.unknowns):
            found = self.grow()
            if not found or (found <= leak and len(self.basis) >= dimension):
                return found
        return None

    def grow(self) -> float:
        """One round. Returns the *leak* before it: the relative size of the most that left the subspace."""
        random, operators = np.random.default_rng(len(self.basis)), self.operators
        means, deviations, paths = self._typical_states(random)
        count = 3 + len(self.basis) // 40 if len(deviations) else 0  # more for a large space, to keep the rounds few

        def drawn(states: Array, count: int) -> tuple[Array, Array]:
            mixed = random.standard_normal((count, len(states))) @ states / max(len(states), 1) ** 0.5
            return mixed[:, :-1] @ self.basis, mixed[:, -1:]

        steps = []
        for shift, solve in self._solvers.items():
            (mean, constant), (deviation, _), path = drawn(means, 1), drawn(deviations, count), drawn(paths, count)
            loads = each_row(self.mass, np.concatenate([mean, deviation]))
            loads[:1] += shift * constant * operators.source
            for k in range(len(operators.vectors)):
                loads[1:] += shift**0.5 * random.standard_normal((count, 1)) * operators.noise_load(k, *path)
            steps.append(each_row(solve, loads))
        return self._take_leaks(np.concatenate(steps)) or self._take_residuals(random)

    def _take_residuals(self, random: np.random.Generator) -> float:
        """If no typical state leaks, any other may. Returns 0 only if the matrices map the subspace into itself."""
        operators, row = self.operators, random.standard_normal((1, len(self.basis))) @ self.basis
        loads = [each_row(matrix, row) / max(largest_rate(matrix, operators.mass), TINY) for matrix in self._matrices]
        constants = operators.mass.solve(np.array([operators.source, *operators.vectors]))
        rows = np.concatenate([operators.mass.solve(np.concatenate(loads)), _raised(constants)])
        return min(self._take_leaks(rows), ROUND_OFF)

    def _take_leaks(self, rows: Array) -> float:
        """Extend the basis by the leading directions in which the rows leave it, and return the largest leak."""
        rows = np.nan_to_num(
            rows / np.abs(rows * self.operators.mass.diagonal**0.5).max(axis=1, keepdims=True, initial=1)
        )
        # Without this, one row's round-off would hide the others.
        rows /= np.sqrt(np.vecdot(rows, each_row(self.mass, rows))).clip(1)[:, None]
        largest_leak = 0.0
        for again in (False, True):  # the second time removes the round-off of the first
            rows = rows - each_row(self.mass, rows) @ self.basis.T @ self.basis
            squares, mixtures = np.linalg.eigh(each_row(self.mass, rows) @ rows.T)
            leaks = np.sqrt(squares.clip(0))
            largest_leak = largest_leak if again else float(leaks[-1])
            kept = leaks > (0.5 if again else max(_KEPT_SHARE * largest_leak, ROUND_OFF))
            if not kept.any():
                return 0.0
            rows = (mixtures[:, kept] / leaks[kept]).T @ rows
        self.extend(rows)
        return largest_leak

    def _typical_states(self, random: np.random.Generator) -> tuple[Array, Array, Array]:
        """Over the steps of a few paths: the mean, relative to its size; and each path's deviation from it and the
        path itself, relative to the deviations' size. Each is (count, dimension + 1), with the constant last.
        """
        projected, dimension = self.projected(), len(self.basis)
        small = MatrixOperators(projected, Mass(None, dimension))
        doublings = max(0, math.ceil(math.log2(self.end / _EVEN_STEPS / min(self._solvers))))
        step, time = self.end / _EVEN_STEPS / 2**doublings, 0.0
        propagator, mean = expm(step * small.drift_matrix), small.padded(projected.initial[None], 1.0)
        deviation = small.padded(
            random.standard_normal((_PATHS, len(projected.initial_noise))) @ projected.initial_noise, 0.0
        )
        averaged = (np.eye(small.size) + propagator) / 2  # over the step, all through which the noise acts
        found: list[list[Array]] = [[np.empty((0, small.size))] for _ in range(3)]
        for index in range(doublings + _EVEN_STEPS):
            increments = step**0.5 * random.standard_normal((len(small.vectors), _PATHS, 1))
            kick = small.perturb_each(increments * (mean + deviation))
            mean, deviation, time = mean @ propagator, deviation @ propagator + kick @ averaged, time + step
            importance = min(1.0, time / self.earliest) ** 0.5
            for states, part, scale in zip(
                found, (mean, deviation, mean + deviation), (mean, deviation, deviation), strict=True
            ):
                if TINY < (size := np.linalg.norm(scale[:, :dimension]) / len(scale) ** 0.5) < np.inf:
                    states.append(part * (importance / size))
            if index < doublings:
                averaged, propagator, step = (averaged + averaged @ propagator) / 2, propagator @ propagator, 2 * step
        means, deviations, paths = (np.pad(np.concatenate(each), ((0, 0), (0, 1 - small.affine))) for each in found)
        return means, deviations, paths


class SubspaceReadout(Readout):
    """From coefficients in the `basis` to the user's unknowns."""

    def __init__(self, basis: Array, mass: Mass) -> None:
        self.basis, self.mass, self.shape, self.coordinates = basis, mass, mass.shape, mass.coordinates

    def fields(self, states: Array) -> Array:
        return np.asarray(states[..., : len(self.basis)] @ self.basis)

    def states(self, fields: Array) -> Array:
        return np.asarray(each_row(self.mass.matrix, fields) @ self.basis.T)

    def energy(self, fields: Array) -> Array:
        return self.mass.energy(fields)

    def variance(self, covariance: Array) -> Array:
        return np.asarray(np.einsum("kn,kn->n", self.fields(covariance[: len(self.basis)]), self.basis))
