"""Radau IIA collocation of order 9 for the moment equation: L-stable, so stiffness does not limit the step.

The five stages are solved together by GMRES. Its preconditioner is the same scheme without the noise, in a basis
where L is nearly diagonal.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from spdempi.arrays import TINY, Array, largest, symmetrized, times_matrix
from spdempi.covariance.generator import Generator
from spdempi.methods.diagonal import Diagonal, Diagonalizer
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


_POLES, _FROM_POLES = np.linalg.eig(_BUTCHER)
_TO_POLES = np.linalg.inv(_FROM_POLES)


def _diagonal_solver(exponents: Array) -> Callable[[Array], Array]:
    """The solver of Z - exponents · A Z = right, entry by entry, for (STAGES, *exponents.shape) right-hand sides."""
    is_real = np.isrealobj(exponents)
    used = (_POLES.imag >= 0) | (not is_real)  # for real exponents, conjugate poles give conjugate parts
    into, back = _TO_POLES[used], _FROM_POLES[:, used] * np.where(is_real & (_POLES[used].imag > 0), 2, 1)
    factors = 1 / (1 - np.multiply.outer(_POLES[used], exponents.ravel()))

    def solve(right: Array) -> Array:
        flat = right.reshape(STAGES, -1)
        solved = back @ ((into.real @ flat + 1j * (into.imag @ flat)) * factors)
        return np.reshape(solved.real if is_real else solved, right.shape)

    return solve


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
        self._diagonalizer: Diagonalizer | None = None

    def _prepare(self, start: float, length: float) -> tuple[list[Generator], Diagonal | None]:
        """The generator at each node, and the basis of the preconditioner."""
        equation, known = self.equation, self._diagonalizer
        inset = min(10 * SHARPNESS * equation.end, 0.05 * length)  # keeps the last node before a jump at the end
        generators = self._steady or [Generator(equation.at(start + min(c * length, length - inset))) for c in _NODES]
        drift = generators[STAGES // 2].mean_change
        if known is None or not (
            self._steady or np.array_equal(known.drift, drift[: len(known.drift), : len(known.drift)])
        ):
            known = self._diagonalizer = Diagonalizer(drift, equation.unknowns, equation.end)
        return generators, known.for_step(length)

    def step(self, start: float, length: float, mean: Array, covariance: Array) -> Step | None:
        """The step, or None if it is too long for the iteration to converge."""
        generators, diagonal = self._prepare(start, length)
        if diagonal is None:
            return None
        (rates, vectors, inverse), unknowns = diagonal, self.equation.unknowns

        def mean_rates(means: Array) -> Array:
            return np.array([each @ generator.mean_change for each, generator in zip(means, generators, strict=True)])

        def covariance_rates(covariances: Array) -> Array:
            self.iterations += 1
            if self._steady:
                return generators[0].covariance_rate(covariances)
            return np.array(
                [generator.covariance_rate(each) for each, generator in zip(covariances, generators, strict=True)]
            )

        for_means = _diagonal_solver(length * rates)
        slopes, mean_norm = mean_rates(np.tile(mean, (STAGES, 1))), float(np.linalg.norm(mean[:unknowns]))
        mean_moves = self._solve(
            mean_rates, lambda means: (for_means(means @ vectors) @ inverse).real, length, slopes, mean_norm
        )
        if mean_moves is None:
            return None
        means = mean + mean_moves
        mean_size = max(largest(means[:, :unknowns]), largest(mean[:unknowns]), TINY)
        roughness = largest(_TOP_COEFFICIENT @ mean_moves) / mean_size
        if self.equation.deterministic:
            return Step(means[-1], covariance, roughness)
        for_covariances = _diagonal_solver(length * (rates[:, None] + rates))

        def precondition(covariances: Array) -> Array:
            solved = for_covariances(vectors.T @ times_matrix(covariances, vectors))
            return symmetrized((inverse.T @ times_matrix(solved, inverse)).real)

        slopes = covariance_rates(np.tile(covariance, (STAGES, 1, 1)))
        slopes += [generator.source(each) for each, generator in zip(means, generators, strict=True)]
        moves = self._solve(covariance_rates, precondition, length, slopes, float(np.linalg.norm(covariance)))
        if moves is None:
            return None
        size = max(largest(covariance), largest(moves), (_NO_VARIANCE * mean_size) ** 2, TINY)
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
