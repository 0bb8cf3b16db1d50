"""The moment equation of a homogeneous problem, one block of the covariance at a time."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from spdempi.arrays import TINY, Array, adjoint, largest, product, scrambled
from spdempi.covariance.blocks import ROUND_OFF, Block, StencilBlock, real_if_close, stencil
from spdempi.methods import doubling
from spdempi.methods.exponential import Map, Problem, evolved
from spdempi.methods.wave_drift import NARROW, pair_solver
from spdempi.sde.equation import LinearSDE
from spdempi.sde.waves import Waves

_IDLE = 1e3  # times the size of the pairs that feed the noise: a larger pair gets a unit of its own
MARGIN = 6  # from the Euclidean norm of a block to the sum of its diagonal, which is the variance


class BlockEquations:
    """The blocks that the start and the sources reach, and their solutions at the `times`.

    The *extended mean* has two more entries for each wavevector: the field 1, and the size of the drift's source.
    """

    def __init__(self, equation: LinearSDE, waves: Waves, times: Sequence[float]) -> None:
        self.equation, self.waves, self.times = equation, waves, times
        unknowns, inner = equation.unknowns, waves.inner
        self.factor = waves.to_waves(equation.initial_factor[:, :unknowns])
        self._single, self._shifted = np.split(self.factor, [len(self.factor) - equation.shifted_starts])
        self.forcing = _cleaned(waves.to_waves(waves.forcing))
        start, self.source = (
            _cleaned(waves.to_waves(each[:unknowns])) for each in (equation.initial_mean, waves.source)
        )
        sizes, one = np.linalg.norm(self.source, axis=1), np.eye(1, waves.count)[0] * waves.count**0.5 * equation.affine
        self.support = np.flatnonzero(start.any(axis=1) | (sizes > 0) | (one > 0))
        self.start = np.column_stack([start, one, sizes * equation.end])[self.support]
        self._width = inner + 2 * equation.affine

    @cached_property
    def differences(self) -> Array:
        """The positions of the d whose blocks are not zero: 0 first, and one of each pair d and -d."""
        return self._differences_for(self.support)

    def _differences_for(self, support: Array) -> Array:
        """If the mean has these wavevectors."""
        waves = self.waves
        reached = np.isin(np.arange(waves.count), support)[None, :, None] * (not self.equation.additive)
        present = np.arange(waves.count) == 0
        for rows in (_levelled(self._single), _levelled(self.forcing), reached):
            if rows.any():  # Σ_k w(k) X(k), for weights with no pattern
                weights = 2 + scrambled(2, waves.count, rows.shape[2]) / 2
                left, right = (waves.transform((rows * each).sum(axis=2).T) for each in weights)
                sums = np.abs(waves.transform((left * right.conj()).sum(axis=1), inverse=True))
                present |= sums > ROUND_OFF / 3 * sums.max()
        opposite = waves.moved(0, -1)
        return np.flatnonzero((present | present[opposite]) & (np.arange(waves.count) <= opposite))

    @cached_property
    def harmonics(self) -> Array | None:
        return stencil(self.waves)

    @cached_property
    def _mean_drift(self) -> Array:
        """For the extended mean on its support."""
        inner, drift = self.waves.inner, np.zeros((len(self.support), self._width, self._width), complex)
        drift[:, :inner, :inner] = self.waves.drift[self.support]
        if self.equation.affine:
            drift[:, :inner, -1] = self.source[self.support] / np.maximum(self.start[:, -1:].real, TINY)
        return drift

    @cached_property
    def _extended_means(self) -> list[Array]:
        means, span = [self.start[:, : self._width, None]], math.nan
        for gap in np.diff(self.times):
            if not math.isclose(gap, span, rel_tol=1e-14):
                span, step = gap, doubling.over(gap, self._mean_drift, self._mean_drift, None, self.waves.inner)[0]
            means.append(product(step, means[-1]))
        return [each[..., 0] for each in means]

    def mean(self, output: int) -> Array:
        """The state at that output."""
        waves = np.zeros((self.waves.count, self.waves.inner), complex)
        waves[self.support] = self._extended_means[output][:, : self.waves.inner]
        return self.waves.from_waves(waves).real

    def solutions(
        self, difference: int, accuracy: float, scales: Array | None, implicit: bool
    ) -> Iterator[tuple[Array, float]]:
        """The block at each of the times, and its error relative to the `scales` there, or to its own norm."""
        block = self.block(difference)
        first, fed = self.first(block), self._fed(block)
        yield first, 0.0
        if self.equation.additive:
            yield from self._by_doubling(block, first, fed)
            return
        problem, start, scale = self._linear_problem(block, block.packed(first), block.packed(fed), accuracy)
        problem = problem if implicit else problem._replace(inverse=None)
        for vector, error in evolved(
            problem, start, self.times, accuracy / MARGIN, None if scales is None else scales / scale / 2
        ):
            yield block.unpacked(scale * vector), MARGIN * error

    def block(self, difference: int) -> Block:
        if self.equation.additive or self.harmonics is None:
            return Block(self.waves, difference)
        return StencilBlock(self.waves, difference, self.harmonics)

    def first(self, block: Block) -> Array:
        """The block at the start. The shifts of a row add up in the block d = 0, and cancel in all others."""
        first = block.of_rows(self._single)
        return first if block.difference else first + self.waves.count * block.of_rows(self._shifted)

    def _fed(self, block: Block) -> Array:
        """G, from the additive noises."""
        fed = block.of_rows(self.forcing)
        return fed + self._fed_by_fields if block.difference == 0 and self.equation.affine else fed

    @cached_property
    def _fed_by_fields(self) -> Array:
        """The part of G that the couplings give. It lies in the block d = 0."""
        block, one = Block(self.waves, 0), np.zeros((self.waves.count, self.waves.inner + 1, self.waves.inner + 1))
        one[0, -1, -1] = self.waves.count
        return _cleaned(block.noise(one, forcing=True).reshape(len(one), -1)).reshape(block.shape)

    def _by_doubling(self, block: Block, values: Array, fed: Array) -> Iterator[tuple[Array, float]]:
        """Without multiplicative noise each wavevector is alone, and X(-k - d) is the transpose of X(k)."""
        waves, span = self.waves, math.nan
        mirrors = waves.mirrors(block.difference)
        kept = np.flatnonzero((np.arange(waves.count) <= mirrors) & (values.any(axis=(1, 2)) | fed.any(axis=(1, 2))))
        right, part = waves.drift[kept], values[kept]
        left = waves.drift[block.ahead[kept]] if block.difference else right
        for start, stop in pairwise(self.times):
            if not math.isclose(stop - start, span, rel_tol=1e-14):
                span = stop - start
                first, second, gain = doubling.over(span, left, right, fed[kept], waves.inner)
            part, whole = product(product(first, part), adjoint(second)) + gain, np.zeros(block.shape, complex)
            whole[mirrors[kept]], whole[kept] = part.swapaxes(1, 2), part
            yield whole, doubling.ROUND_OFF / len(self.differences)

    def _linear_problem(self, block: Block, first: Array, fed: Array, accuracy: float) -> tuple[Problem, Array, float]:
        """The equation for the vector (X/scale, P, 1), its start, and the scale: the size that X is expected to have.

        P is held only for the wavevectors k at which the mean has both k and k + d.
        """
        waves, width, end, size = self.waves, self._width, self.equation.end, len(first)
        places = np.full(waves.count, -1)
        places[self.support] = np.arange(len(self.support))
        rights = np.flatnonzero(places[block.ahead[self.support]] >= 0)
        lefts, pairs = places[block.ahead[self.support[rights]]], self.support[rights]
        left, right = self._mean_drift[lefts], adjoint(self._mean_drift[rights])
        seen, shape = min(width, waves.inner + 1), (len(pairs), width, width)

        def outer(mean: Array) -> Array:
            return np.asarray(mean[lefts, :, None] * mean[rights, None].conj())

        def pushed(moment: Array) -> Array:
            return block.pushed(pairs, moment[:, :seen, :seen])

        # Each entry at its largest, since one wave of a pair may decay before a source has raised the other.
        moment, peak = outer(self._extended_means[0]), outer(np.abs(self._extended_means).max(axis=0))
        unit = max(float(np.linalg.norm(moment)), TINY)
        gains = max(float(np.linalg.norm(pushed(each))) for each in (moment, peak))
        given = max(float(np.linalg.norm(first)), float(np.linalg.norm(fed)) * self.times[1])
        scale = max(given, min(gains * end, unit), TINY)
        # A large pair that feeds nothing, such as a constant under transport, would drown the others in its round-off.
        strength = np.linalg.norm(pushed(np.ones(shape))) / max(math.prod(shape), 1) ** 0.5
        unit = min(unit, _IDLE * gains / strength) if gains > 0 and strength > 0 else unit
        units = np.maximum(unit, np.linalg.norm(moment, axis=(1, 2), keepdims=True))
        start = real_if_close(np.concatenate([first / scale, (moment / units).ravel(), [1.0 * fed.any()]]))
        fed, left, right = (real_if_close(each) for each in (fed / scale, left, right))

        def feeding(moment: Array, one: Array) -> Array:
            return np.asarray(real_if_close(pushed(moment * (units / scale))) + one * fed)

        def apply(vector: Array) -> Array:
            moment = vector[size:-1].reshape(shape)
            change = block.apply(vector[:size]) + feeding(moment, vector[-1])
            return np.concatenate([change, (product(left, moment) + product(moment, right)).ravel(), [0]])

        def inverse(shift: float) -> Map | None:
            solve, identity = block.solver(shift, max(accuracy / 100, 1e-13)), np.eye(width)
            for_means = _sylvester_solver(identity / 2 - shift * left, identity / 2 - shift * right)

            def solved(vector: Array) -> Array:
                assert solve is not None
                moment = for_means(vector[size:-1].reshape(shape))
                return np.concatenate(
                    [solve(vector[:size] + shift * feeding(moment, vector[-1])), moment.ravel(), vector[-1:]]
                )

            return solved if solve else None

        return Problem(apply, inverse, size), start, scale


def _sylvester_solver(left: Array, right: Array) -> Map:
    """Of left X + X right = Y, for stacks of matrices."""
    from scipy.linalg import solve_sylvester

    if left.shape[-1] <= NARROW:
        return pair_solver(left, right)
    return lambda values: np.reshape(
        [solve_sylvester(*each) for each in zip(left + 0j, right + 0j, values, strict=True)], values.shape
    )


def _levelled(rows: Array) -> Array:
    """(rows, count, inner) waves with each wavevector scaled to size 1: a faint one may outlast the others."""
    sizes = np.linalg.norm(rows, axis=(0, 2))[:, None]
    return np.asarray(rows * (sizes > ROUND_OFF / 10 * largest(sizes)) / np.maximum(sizes, TINY))


def _cleaned(waves: Array) -> Array:
    """(..., count, inner) waves without the wavevectors that hold only the round-off of the transform."""
    sizes = np.abs(waves).max(axis=-1, keepdims=True)
    return np.asarray(waves * (sizes > ROUND_OFF / 10 * sizes.max(axis=-2, keepdims=True)))
