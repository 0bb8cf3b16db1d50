"""Explicit steps for the moment equation with constant coefficients: a Chebyshev series of its exponential.

With X = 1 + 2𝒜/ρ and z = ρh/2,  exp(h𝒜) = Σ_k c_k(z) T_k(X).  If the rates of 𝒜 lie in [-ρ, 0], the number of terms
follows √z. The series converges for any other rates too, so it is summed until the measured terms are small.

The equation is linear in C and S = m mᵀ. S is never formed: with Y = 1 + 4L/ρ and the vectors v_i = T_i(Y) m, its
k-th term is Σ a_ij v_i v_jᵀ, where T_k((x + y)/2) = Σ a_ij T_i(x) T_j(y).
"""

import math
from collections.abc import Sequence

import numpy as np

from spdempi.arrays import EPSILON, TINY, Array, largest, scrambled
from spdempi.covariance.panel_generator import PanelGenerator
from spdempi.covariance.panels import Panels
from spdempi.covariance.stage_map import Moments
from spdempi.methods.explicit_step import Gauge, Passed, Step
from spdempi.sde.equation import LinearSDE
from spdempi.stepping.history import section_directions

_LONGEST = 500  # z; the 130 or so vectors v_i then cost as much as the rest of a term
_RADIANS = 40  # of the fastest wave or growth in the first step; terms off the real axis swell before they fall
_MILD = 100  # a step whose terms swell less than this is followed by a longer one
_FEWEST_TERMS = 4  # a variance that starts from zero may first show in the third
_POWERS, _RADIUS_MARGIN = 30, 1.1  # so many products with L find its largest rate within that factor


def first_length(equation: LinearSDE, extent: float) -> float:
    """For ρ = `extent`."""
    rates = equation.rates
    swelling = 2 * (rates.wave_frequency(equation.end) + rates.growth) + rates.noise
    return min(equation.end, 2 * _LONGEST / extent, _RADIANS / max(swelling, TINY))


def extent_of(equation: LinearSDE, radius: float) -> float:
    """ρ, if L has that largest rate. Transport noise can double the decay of a pair of modes."""
    return max((4 if equation.at(0.0).general_count else 2) * radius, 1 / equation.end)


def _radius(equation: LinearSDE) -> float:
    state, radius = equation.extended(scrambled(1, equation.unknowns), 0.0), 0.0
    for _ in range(_POWERS):
        state = equation.at(0.0).drift(state / max(float(np.linalg.norm(state)), TINY))
        radius = float(np.linalg.norm(state))
    return _RADIUS_MARGIN * radius


def _coefficients(z: Array, count: int) -> Array:
    """c_k = (2 - δ_k0) exp(-z) I_k(z), shape (count, len(z)). The backward recurrence keeps the digits of tiny ones."""
    ratios = np.ones((count + 1, len(z)))
    for k in range(count - 1, 0, -1):
        ratios[k] = z / (2 * k + z * ratios[k + 1])
    values = np.cumprod(ratios[:count], axis=0)
    values[1:] *= 2
    return np.asarray(values / values.sum(axis=0))


def _times_sum(mixture: Array) -> Array:
    """The symmetric a_ij of a polynomial, after multiplying it by x + y."""
    half = np.zeros((len(mixture) + 1,) * 2)
    half[1:, :-1] = mixture / 2
    half[1, :-1] += mixture[0] / 2
    half[:-2, :-1] += mixture[1:] / 2
    return half + half.T


class Chebyshev:
    """A `Stepper`. It holds the start, the sum and two terms, and keeps a summary of each term for the outputs."""

    passes_outputs = True
    steps_per_piece = 1

    def __init__(self, equation: LinearSDE, panels: Panels, gauge: Gauge) -> None:
        self.equation, self.panels, self.gauge = equation, panels, gauge
        self._generator = PanelGenerator(equation, panels)
        self._extent = panels.world.broadcast(extent_of(equation, _radius(equation)))
        self.first_length, self.applications = first_length(equation, self._extent), 0
        self._terms = np.empty((2, *panels.shape))
        self._directions = panels.cut(section_directions(equation.size)).swapaxes(1, 2).copy()

    def step(self, time: float, length: float, moments: Moments, allowed: float, outputs: Sequence[float]) -> Step:
        z = self._extent / 2 * np.array([*outputs, length])
        count = int(100 + 10 * math.sqrt(z[-1]))  # the last c_k is then far below round-off
        weights = np.stack([_coefficients(z / 2, count), _coefficients(z, count)], axis=-1)  # for m, and for C
        summaries, norms = np.zeros((count, 4, self.equation.size)), np.zeros((count, 2))
        total, mixtures = weights[0, -1, 1] * moments.covariance, [np.ones((0, 0)), np.ones((1, 1))]
        summaries[0, 0], current, older = moments.mean, moments.covariance, moments.covariance
        summaries[0, 1:], entry = self._summary(current, current.max(), (current @ self._directions).sum(axis=0))
        norms[0] = self.gauge.of_summary(summaries[0, 0], summaries[0, 1], entry)
        for k in range(1, count):
            vectors, newer = summaries[:k, 0], self._terms[k % 2]
            moved = vectors[-1] + 4 / self._extent * self._generator.operators.drift(vectors[-1:])[0]
            summaries[k, 0] = 2 * moved - vectors[-2] if k > 1 else moved
            entry, sections = 0.0, np.zeros((self.panels.shape[1], 2))
            for index, panel in enumerate(self._generator.rates(current, vectors, mixtures[-1] @ vectors)):
                panel *= 2 / self._extent
                panel += current[index]
                if k > 1:
                    panel += panel
                np.subtract(panel, older[index] if k > 1 else 0.0, out=newer[index])
                entry = max(entry, newer[index].max(), -newer[index].min())
                sections += newer[index] @ self._directions[index]
                total[index] += np.multiply(newer[index], weights[k, -1, 1], out=panel)
            older, current, self.applications = current, newer, self.applications + 1
            mixtures = [mixtures[1], _times_sum(mixtures[1]) / (1 if k > 1 else 2) - np.pad(mixtures[0], (0, 2))]
            summaries[k, 1:], entry = self._summary(current, entry, sections)
            norms[k] = self.gauge.of_summary(summaries[k, 0], summaries[k, 1], entry)
            if k >= _FEWEST_TERMS:
                end, rest, swollen = self._at(weights[: k + 1, -1], summaries, norms)
                if not (rest > allowed * end.sizes).any():
                    break
        passed = [self._at(weights[: k + 1, index], summaries, norms)[0] for index in range(len(outputs))]
        accepted = all((each.errors <= 2 * allowed * each.sizes).all() for each in (end, *passed))
        factor = 0.5 if not accepted else 2 if (swollen < _MILD * end.sizes).all() else 1
        proposal = min(factor * length, 2 * _LONGEST / self._extent)
        return Step(Moments(end.summary[0], total), end.sizes, end.errors, accepted, proposal, passed)

    def _summary(self, part: Array, entry: float, sections: Array) -> tuple[Array, float]:
        """The diagonal, the sections and the largest entry of a whole matrix, from each rank's contribution."""
        world, size = self.panels.world, self.equation.size
        sums = np.concatenate([self.panels.diagonal(part), sections[:size].T.ravel(), np.zeros(world.size)])
        sums[3 * size + world.rank] = entry
        world.add_up(sums)
        return sums[: 3 * size].reshape(3, size), largest(sums[3 * size :])

    def _at(self, weights: Array, summaries: Array, norms: Array) -> tuple[Passed, Array, Array]:
        """The sum with these (terms, 2) weights; a geometric bound on the terms left out; the sum of the norms."""
        count = len(weights)
        summary = np.tensordot(weights[:, 1], summaries[:count], 1)
        summary[0] = weights[:, 0] @ summaries[:count, 0]
        previous, last = weights[-2:] * np.maximum(norms[count - 2 : count], norms[count - 3 : count - 1])
        ratio = last / np.maximum(previous, TINY)
        rest = np.where(ratio < 1, last / np.maximum(1 - ratio, TINY), np.inf)
        swollen = (weights * norms[:count]).sum(axis=0)
        sizes = self.gauge.sizes(self.gauge.of_summary(*summary[:2]))
        return Passed(summary, sizes, rest + EPSILON * swollen), rest, swollen
