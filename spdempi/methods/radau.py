"""Radau IIA collocation of order 9 for the moment equation: L-stable, so stiffness does not limit the step.

The five stages are solved together by GMRES. Its preconditioner is the same scheme for the symmetric part of L
alone, which is diagonal in that part's eigenvectors.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from spdempi.arrays import TINY, Array, largest, symmetrized, times_matrix
from spdempi.covariance.generator import Generator
from spdempi.sde.equation import LinearSDE
from spdempi.stepping.schedule import SHARPNESS

STAGES = 5
RESTART, _CYCLES = 25, 4  # of GMRES; a step that needs more is cheaper when halved
_LOOSEST_SOLVE = 1e-3  # even a change far below the accuracy gets this many digits
_NO_VARIANCE = 1e-10  # of the mean: a smaller deviation does not steer the step

_NODES = (legendre.legroots([0] * (STAGES - 1) + [-1, 1]) + 1) / 2
_INTEGRALS = legendre.legval(2 * _NODES - 1, legendre.legint(np.eye(STAGES), lbnd=-1, scl=0.5)).T
_BUTCHER = _INTEGRALS @ np.linalg.inv(legendre.legvander(2 * _NODES - 1, STAGES - 1))
_TOP_COEFFICIENT = np.linalg.inv(legendre.legvander(2 * np.append(0, _NODES) - 1, STAGES))[-1, 1:]


class Step(NamedTuple):
    """The moments after a step. `roughness` is the top Legendre coefficient of their path, relative to their size."""

    mean: Array
    covariance: Array
    roughness: float


class Radau:
    """Steps whose linear systems are solved to the relative `accuracy`."""

    def __init__(self, equation: LinearSDE, accuracy: float) -> None:
        self.equation, self.accuracy = equation, accuracy
        self._steady: tuple[list[Generator], Array, Array] | None = None
        poles, vectors = np.linalg.eig(_BUTCHER)
        upper = poles.imag >= 0  # the conjugate poles give conjugate parts
        self._poles, self._into = poles[upper], np.linalg.inv(vectors)[upper]
        self._back = vectors[:, upper] * np.where(self._poles.imag > 0, 2, 1)

    def _prepare(self, start: float, length: float) -> tuple[list[Generator], Array, Array]:
        """The generator at each node, and the eigenpairs of the damping part of L."""
        equation = self.equation
        if self._steady is not None:
            return self._steady
        if equation.time_dependent:
            # The last node stays on this side of a jump at the step's end.
            inset = min(10 * SHARPNESS * equation.end, 0.05 * length)
            generators = [Generator(equation.at(start + min(node * length, length - inset))) for node in _NODES]
        else:
            generators = [Generator(equation.at(0.0))] * STAGES
        unknowns = equation.unknowns
        rates, vectors = np.zeros(equation.size), np.eye(equation.size)
        drift = generators[STAGES // 2].mean_change[:unknowns, :unknowns]
        rates[:unknowns], vectors[:unknowns, :unknowns] = np.linalg.eigh(symmetrized(drift))
        prepared = generators, np.minimum(rates, 0), vectors
        self._steady = None if equation.time_dependent else prepared
        return prepared

    def step(self, start: float, length: float, mean: Array, covariance: Array) -> Step | None:
        """The step, or None if it is too long for the iteration to converge."""
        generators, rates, vectors = self._prepare(start, length)
        unknowns = self.equation.unknowns

        def mean_rates(means: Array) -> Array:
            return np.array([each @ generator.mean_change for each, generator in zip(means, generators, strict=True)])

        def covariance_rates(covariances: Array) -> Array:
            if not self.equation.time_dependent:
                return generators[0].covariance_rate(covariances)
            return np.array(
                [generator.covariance_rate(each) for each, generator in zip(covariances, generators, strict=True)]
            )

        mean_factors, pair_factors = (
            1 / (1 - length * np.multiply.outer(self._poles, each)) for each in (rates, rates[:, None] + rates)
        )

        def precondition_means(means: Array) -> Array:
            return np.asarray(self._decoupled(means @ vectors, mean_factors) @ vectors.T)

        def precondition_covariances(covariances: Array) -> Array:
            solved = self._decoupled(vectors.T @ times_matrix(covariances, vectors), pair_factors)
            return symmetrized(vectors @ times_matrix(solved, vectors.T))

        slopes = mean_rates(np.tile(mean, (STAGES, 1)))
        mean_moves = self._solve(mean_rates, precondition_means, length, slopes, float(np.linalg.norm(mean[:unknowns])))
        if mean_moves is None:
            return None
        means = mean + mean_moves
        slopes = covariance_rates(np.tile(covariance, (STAGES, 1, 1)))
        slopes += [generator.source(each) for each, generator in zip(means, generators, strict=True)]
        moves = self._solve(
            covariance_rates, precondition_covariances, length, slopes, float(np.linalg.norm(covariance))
        )
        if moves is None:
            return None
        mean_size = max(largest(means[:, :unknowns]), largest(mean[:unknowns]), TINY)
        size = max(largest(covariance), largest(moves), (_NO_VARIANCE * mean_size) ** 2, TINY)
        roughness = max(
            largest(_TOP_COEFFICIENT @ mean_moves) / mean_size, largest(np.tensordot(_TOP_COEFFICIENT, moves, 1)) / size
        )
        return Step(means[-1], covariance + moves[-1], roughness)

    def _decoupled(self, stages: Array, factors: Array) -> Array:
        flat = stages.reshape(STAGES, -1)
        parts = (self._into.real @ flat + 1j * (self._into.imag @ flat)) * factors.reshape(len(factors), -1)
        return np.reshape((self._back @ parts).real, stages.shape)

    def _solve(
        self,
        rates: Callable[[Array], Array],
        precondition: Callable[[Array], Array],
        length: float,
        slopes: Array,
        size: float,
    ) -> Array | None:
        """The increments Z of the stages: Z = length A (slopes + rates(Z)), for a solution of norm about `size`."""
        from scipy.sparse.linalg import LinearOperator, gmres

        def integrated(stages: Array) -> Array:
            return np.reshape((length * _BUTCHER) @ stages.reshape(STAGES, -1), stages.shape)

        def preconditioned(flat: Array) -> Array:
            stages = flat.reshape(slopes.shape)
            return precondition(stages - integrated(rates(stages))).ravel()

        right = precondition(integrated(slopes)).ravel()
        scale = largest(right)
        if not 0 < scale < np.inf:
            return right.reshape(slopes.shape)
        matrix = LinearOperator((right.size, right.size), matvec=preconditioned, dtype=float)
        tolerance = min(self.accuracy * size / scale, _LOOSEST_SOLVE)
        solution, failed = gmres(
            matrix, right / scale, rtol=self.accuracy, atol=tolerance, restart=RESTART, maxiter=_CYCLES
        )
        return None if failed else np.asarray(scale * solution.reshape(slopes.shape))
