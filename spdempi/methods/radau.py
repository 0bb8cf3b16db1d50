"""Radau IIA collocation of order 9 for the moment equation: L-stable, so stiffness does not limit the step.

The five stages are solved together by GMRES. Its preconditioner is the same scheme without the noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from spdempi.arrays import TINY, Array, largest
from spdempi.covariance.generator import Generator
from spdempi.methods.preconditioner import Preconditioner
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


_NO_SIZES = np.zeros(2)


class Step(NamedTuple):
    """The moments after a step. `roughness` is the top Legendre coefficient of their path, relative to their size."""

    mean: Array
    covariance: Array
    roughness: float


class Radau:
    """Steps whose linear systems are solved to the relative `accuracy`. It counts its `iterations` on covariances."""

    def __init__(self, equation: LinearSDE, accuracy: float) -> None:
        self.equation, self.accuracy, self.iterations = equation, accuracy, 0
        self._steady = [] if equation.time_dependent else [Generator(equation.at(0.0))] * STAGES
        self._known: Preconditioner | None = None

    def _generators(self, start: float, length: float) -> list[Generator]:
        inset = min(
            10 * SHARPNESS * (abs(self.equation.start) + start + length), 0.05 * length
        )  # keeps the last node before a jump at the end
        return self._steady or [Generator(self.equation.at(start + min(c * length, length - inset))) for c in _NODES]

    def _preconditioner(self, drift: Array) -> Preconditioner:
        known, inner = self._known, (slice(self.equation.unknowns),) * 2
        if known is None or not (self._steady or np.array_equal(known.drift[inner], drift[inner])):
            known = self._known = Preconditioner(_BUTCHER, drift, self.equation.unknowns, self.equation.end)
        return known

    def step(
        self, start: float, length: float, mean: Array, covariance: Array, least: Array = _NO_SIZES
    ) -> Step | None:
        """The step, or None if it is too long for the iteration to converge.

        For its roughness, the mean and the covariance count as no smaller than the two sizes in `least`.
        """
        generators, unknowns = self._generators(start, length), self.equation.unknowns
        preconditioner = self._preconditioner(generators[STAGES // 2].mean_change)
        for_means, for_covariances = (
            (preconditioner.for_means(length), None) if self.equation.deterministic else preconditioner.for_both(length)
        )

        def mean_rates(means: Array) -> Array:
            return np.array([each @ generator.mean_change for each, generator in zip(means, generators, strict=True)])

        def covariance_rates(covariances: Array) -> Array:
            self.iterations += 1
            if self._steady:
                return generators[0].covariance_rate(covariances)
            return np.array(
                [generator.covariance_rate(each) for each, generator in zip(covariances, generators, strict=True)]
            )

        slopes, mean_norm = mean_rates(np.tile(mean, (STAGES, 1))), float(np.linalg.norm(mean[:unknowns]))
        mean_moves = self._solve(mean_rates, for_means, length, slopes, mean_norm)
        if mean_moves is None:
            return None
        means = mean + mean_moves
        mean_size = max(largest(means[:, :unknowns]), largest(mean[:unknowns]), least[0], TINY)
        roughness = largest(_TOP_COEFFICIENT @ mean_moves) / mean_size
        if for_covariances is None:
            return Step(means[-1], covariance, roughness)
        slopes = covariance_rates(np.tile(covariance, (STAGES, 1, 1)))
        slopes += [generator.source(each) for each, generator in zip(means, generators, strict=True)]
        moves = self._solve(covariance_rates, for_covariances, length, slopes, float(np.linalg.norm(covariance)))
        if moves is None:
            return None
        size = max(largest(covariance), largest(moves), (_NO_VARIANCE * mean_size) ** 2, least[1], TINY)
        roughness = max(roughness, largest(np.tensordot(_TOP_COEFFICIENT, moves, 1)) / size)
        return Step(means[-1], covariance + moves[-1], roughness)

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
