"""The exact moments for constant coefficients and any noise, by squaring the map on symmetric matrices.

Over a time h the second moment moves by E + D, where E is the map Q ↦ exp(hL) Q exp(hL)ᵀ of the drift alone. So
C ← (E + D) C + D m mᵀ, which keeps the digits of a small variance, and D(2h) = D (E + D) + E D. Fast waves cost only
their logarithm, but a product costs size⁶/4, so this is for small equations.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from spdempi.arrays import Array
from spdempi.covariance.balance import wave_units
from spdempi.covariance.generator import Generator
from spdempi.covariance.stage_map import Moments
from spdempi.sde.equation import LinearSDE

_TAYLOR_TERMS, _TAYLOR_NORM = 8, 1 / 16  # the next term is then below round-off
_ROWS_PER_REPEAT = 32  # a map is applied about as often as it has rows over this, before squaring it is cheaper
MATRICES = 8  # of the map's size, held at once


def _halvings(rate: float, span: float, pairs: int, spans: int) -> tuple[int, int]:
    """How often a span is halved for the series, and how many of those halvings are not undone by squaring."""
    count = max(0, math.frexp(rate * span / _TAYLOR_NORM)[1])
    return count, min(count, max(pairs // (_ROWS_PER_REPEAT * spans), 1).bit_length() - 1)


def products(rate: float, span: float, pairs: int, spans: int) -> int:
    """Of two maps on that many `pairs`, for a generator with that `rate` and that many `spans` of one length."""
    count, repeated = _halvings(rate, span, pairs, spans)
    return 2 * (_TAYLOR_TERMS + count - repeated)


class Pairs:
    """Symmetric (size, size) matrices as rows of their upper triangles, and maps on those."""

    def __init__(self, size: int) -> None:
        self.first, self.second = np.triu_indices(size)
        self._places = np.empty((size, size), int)
        self._places[self.first, self.second] = self._places[self.second, self.first] = np.arange(len(self.first))

    def packed(self, matrix: Array) -> Array:
        return np.asarray(matrix[self.first, self.second])

    def unpacked(self, row: Array) -> Array:
        return np.asarray(row[self._places])

    def map(self, left: Array, right: Array) -> Array:
        """Q ↦ Σ_k left_kᵀ Q right_k, for (count, size, size) stacks with which the sum is symmetric."""
        images = left[:, self.first].transpose(1, 2, 0) @ right[:, self.second].transpose(1, 0, 2)
        found = images[:, self.first, self.second] + images[:, self.second, self.first]
        found[self.first == self.second] /= 2
        return np.asarray(found)


def by_squaring(equation: LinearSDE, moments: Moments, times: Sequence[float]) -> Iterator[tuple[float, Moments]]:
    """The moments at each of the rising `times`, from those at the first."""
    operators, pairs, span = equation.at(0.0), Pairs(equation.size), math.nan
    units = wave_units(operators.drift_matrix)
    drift, noises = (each * (units / units[:, None]) for each in (operators.drift_matrix, operators.noise_matrices))
    for start, stop in zip(times, times[1:], strict=False):  # noqa: RUF007
        if not math.isclose(stop - start, span, rel_tol=0, abs_tol=4 * math.ulp(stop)):
            span = stop - start
            repeats, propagator, whole, added = _over(span, drift, noises, pairs, round(equation.end / span))
        mean, covariance = moments.mean * units, pairs.packed(moments.covariance * np.outer(units, units))
        for _ in range(repeats):
            mean, covariance = mean @ propagator, covariance @ whole + pairs.packed(np.outer(mean, mean)) @ added
        moments = Moments(mean / units, pairs.unpacked(covariance) / np.outer(units, units))
        yield stop, moments


def _over(span: float, drift: Array, noises: Array, pairs: Pairs, spans: int) -> tuple[int, Array, Array, Array]:
    """The number of equal parts of the span; and for one of them exp(hL), E + D and D."""
    both = np.array([drift, np.eye(len(drift))])
    alone, noise = pairs.map(both, both[::-1]), pairs.map(noises, noises)
    count, repeated = _halvings((abs(alone) + abs(noise)).sum(axis=1).max(), span, len(alone), spans)
    length = span / 2.0**count
    alone *= length
    noise *= length
    # With A = alone + noise, the terms are (Aⁿ - aloneⁿ)/n!, and `fed` is aloneⁿ⁻¹ noise/n!.
    whole, term, fed, added = alone + noise, noise, noise, noise.copy()
    for order in range(2, _TAYLOR_TERMS + 1):
        fed = alone @ fed / order
        term = term @ whole / order + fed
        added += term
    del alone, noise, term, fed
    for level in range(count - repeated + 1):
        propagator = Generator.evolution(drift, length * 2.0**level)
        drifted = pairs.map(propagator[None], propagator[None])
        whole = drifted + added
        if level < count - repeated:
            added = added @ whole + drifted @ added
    return 2**repeated, propagator, whole, added
