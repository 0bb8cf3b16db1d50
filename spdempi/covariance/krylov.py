"""A long span at once, from a Krylov space of the map on the pair (C, m mᵀ).

The number of applications follows the square root of the stiffness, whatever the number of stages.
The same iteration serves a stage map and the differential equation of the moments.
"""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Protocol

import numpy as np

from spdempi.arrays import EPSILON, Array, symmetrized
from spdempi.covariance.stage_map import ROUTE_ACCURACY, Moments, Progress, keeps_digits

LARGEST_DIMENSION = 64  # beyond it, orthogonalizing costs more than a new space
_CHECKED_DIMENSIONS = (12, 20, 28, 36, 44, 54, LARGEST_DIMENSION)
_SMALL, _LARGE = 1e-140, 1e140  # outside them, squares underflow or overflow
_STAGE_ACCURACY = 1e-13  # a route through Step 3 must agree with the plain recursion to round-off
_SMALLEST_SHARE, _LARGEST_SHARE = 1e-3, 1e4  # of the starting vector; a covariance outside them would lose digits


class Flow(Protocol):
    """A linear evolution of the moments that does not depend on time; see `StageMap` for each member."""

    @property
    def mean_change(self) -> Array: ...

    @property
    def noise_strengths(self) -> Array: ...

    def change(self, pair: Array, scale: float) -> Array: ...

    def evolution(self, change: Array, span: float) -> Array: ...

    def shortened(self, span: float) -> float: ...


def expected_applications(stiffness: float) -> float:
    """About how often the map is applied, if its fastest mode decays by exp(-stiffness) over the whole span (a fit)."""
    return float(max(8 + 3 * stiffness**0.5, stiffness / 4))


def by_krylov(flow: Flow, moments: Moments, counts: Sequence[float], done: float = 0) -> Progress:
    """The route for a stage map: to round-off, and only while a space gains more stages than it costs."""
    return chain.from_iterable(krylov_spaces(flow, moments, counts, done, _STAGE_ACCURACY, LARGEST_DIMENSION / 2))


def krylov_spaces(
    flow: Flow, moments: Moments, marks: Sequence[float], done: float, accuracy: float, least_span: float
) -> Iterator[list[tuple[float, Moments]]]:
    """Advance to the rising `marks`, yielding what each space reaches with the relative `accuracy`.

    Stops early if a space reaches no further than `least_span`, or if the covariance would lose digits.
    """
    mean_evolutions: dict[float, Array] = {}
    while pending := marks[bisect_right(marks, done) :]:
        reached, later = (
            [],
            moments.mean @ _cached_evolution(flow, flow.mean_change, pending[0] - done, mean_evolutions),
        )
        for mark, covariance in _one_space(flow, moments, later, done, pending, accuracy, least_span):
            span = mark - done
            mean = moments.mean @ _cached_evolution(flow, flow.mean_change, span, mean_evolutions)
            if not keeps_digits(
                flow.noise_strengths, (moments.mean, mean), span, covariance, max(accuracy, ROUTE_ACCURACY)
            ):
                return
            done, moments = mark, Moments(mean, covariance)
            reached.append((done, moments))
        if not reached:
            return
        yield reached


def _cached_evolution(flow: Flow, change: Array, span: float, known: dict[float, Array]) -> Array:
    key = float(f"{span:.14e}")  # equal intervals differ in their last bits
    if key not in known:
        if len(known) > 3:
            known.clear()
        known[key] = flow.evolution(change, span)
    return known[key]


def _one_space(
    flow: Flow, moments: Moments, later: Array, done: float, marks: Sequence[float], accuracy: float, least_span: float
) -> list[tuple[float, Array]]:
    """The covariance at as many of the `marks` as one Arnoldi process reaches; failing that, at an earlier point.

    `later` is the mean at the first mark. It shows how much variance to expect, even if the mean starts from zero.
    """
    pair = np.array([moments.covariance, np.outer(moments.mean, moments.mean)])
    size, square = np.linalg.norm(pair[0]), np.linalg.norm(pair[1])
    if not _SMALL < size + square < _LARGE:
        return []
    both_means = np.array([0 * pair[0], (pair[1] + np.outer(later, later)) / 2])
    gain = np.linalg.norm(flow.change(both_means, 1.0)[0]) * (marks[0] - done)
    scale = float(max(size, min(gain, square)) / square) if square > _SMALL * size else 1.0
    scale = scale if scale > _SMALL else 1.0
    pair[0] /= scale
    length = np.linalg.norm(pair)
    basis = np.empty((LARGEST_DIMENSION + 1, pair.size))
    basis[0] = pair.ravel() / length
    hessenberg = np.zeros((LARGEST_DIMENSION + 1, LARGEST_DIMENSION + 1))

    def within_reach(dimension: int, targets: Sequence[float]) -> list[tuple[float, Array]]:
        """The last coordinate, of the vector not yet used, is the integral of the residual: the error estimate."""
        small = hessenberg[: dimension + 1, : dimension + 1]
        known: dict[float, Array] = {}
        coordinates, position, found = np.eye(1, dimension + 1)[0], done, []
        for target in targets[:LARGEST_DIMENSION]:
            coordinates = _cached_evolution(flow, small, target - position, known) @ coordinates
            covariance = coordinates[:-1] @ basis[:dimension, : pair[0].size]
            share = np.linalg.norm(covariance)
            if not (abs(coordinates[-1]) <= accuracy * share and _SMALLEST_SHARE <= share < _LARGEST_SHARE):
                break
            found.append((target, covariance))
            position = target
        return found

    for dimension in range(1, LARGEST_DIMENSION + 1):
        vector = flow.change(basis[dimension - 1].reshape(pair.shape), scale).ravel()
        for _ in range(2):
            overlaps = basis[:dimension] @ vector
            vector -= overlaps @ basis[:dimension]
            hessenberg[:dimension, dimension - 1] += overlaps
        norm = hessenberg[dimension, dimension - 1] = np.sqrt(vector @ vector)
        if not np.isfinite(norm):
            return []
        exhausted = norm <= 10 * EPSILON * np.abs(hessenberg[:dimension, dimension - 1]).max()
        if exhausted or dimension in _CHECKED_DIMENSIONS:
            found = within_reach(dimension, marks)
            if exhausted or len(found) == min(len(marks), LARGEST_DIMENSION):
                break
        basis[dimension] = vector / norm
    span = marks[0] - done
    while not found and (span := flow.shortened(span)) > least_span:
        found = within_reach(dimension, [done + span])
    return [(mark, symmetrized(length * scale * each.reshape(pair[0].shape))) for mark, each in found]
