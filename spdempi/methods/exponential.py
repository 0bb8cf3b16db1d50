"""exp(tA) y at many times, from Krylov spaces of A or, if A is stiff, of (I - γA)⁻¹."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spdempi.arrays import TINY, Array
from spdempi.errors import NumericalError

LARGEST_DIMENSION = 72
_CHECK_EVERY = 4  # vectors
_SHIFTS_PER_SPAN = 40  # one shift then serves the times from a tenth of the span to all of it
_ROUND_OFF = 3e-15  # of the starting vector
_FAINTEST = 1e-4  # of the starting vector: a solution that has fallen further gets a new space, to keep its digits
_SHORTEST = 1e-9  # of the time to the next output; a space that reaches less far shows a failure

Map = Callable[[Array], Array]


class Problem(NamedTuple):
    """`inverse(γ)` solves with I - γA; without it, only `apply` is used. The first `watched` entries are the answer."""

    apply: Map
    inverse: Callable[[float], Map | None] | None
    watched: int


def evolved(
    problem: Problem, start: Array, times: Sequence[float], accuracy: float, scales: Array | None
) -> Iterator[tuple[Array, float]]:
    """The watched entries at each of the times after the first, and their estimated relative error.

    Errors are in the Euclidean norm, relative to the `scales` at those times, or else to the answer's own norm.
    """
    now, done, span, error = times[0], 1, times[-1] - times[0], 0.0
    solve, shift = None, 0.0
    while done < len(times):
        reach = min(span, times[-1] - now, 20 * (times[done] - now))
        if problem.inverse and not reach / 2 <= shift * _SHIFTS_PER_SPAN <= 10 * reach:
            shift = reach / _SHIFTS_PER_SPAN
            solve = problem.inverse(shift)
            problem = problem if solve else problem._replace(inverse=None)
        ahead = np.array(
            [each for each in times[done : done + LARGEST_DIMENSION] if each - now <= reach * (1 + 1e-9)]
            or [now + reach]
        )
        limits = None if scales is None else scales[done : done + len(ahead)]
        space = _Space(solve or problem.apply, start, problem.watched, shift if solve else 0.0)
        count, coordinates, errors = space.grow(ahead - now, accuracy / (times[-1] - times[0]), limits)
        while not count and not solve and ahead[0] - now > _SHORTEST * (times[done] - now):
            ahead = now + 0.7 * (ahead[:1] - now)
            count, coordinates, errors = space.reached(ahead - now, accuracy / (times[-1] - times[0]), limits)
        if not count:
            span = (ahead[0] - now) / 2
            if not span > _SHORTEST * (times[done] - now):
                raise NumericalError("the moment equation of a block cannot be integrated to this tolerance.")
            continue
        vectors = coordinates[:count] @ space.basis[: coordinates.shape[1]]
        for time, vector, own in zip(ahead, vectors, errors, strict=False):
            if time == times[done]:
                yield vector[: problem.watched], error + own
                done += 1
        span = span * 2 if count == len(ahead) else span
        now, start, error = ahead[count - 1], vectors[-1], error + errors[count - 1]


class _Space:
    """Arnoldi's process for A, or with a `shift` for (I - shift A)⁻¹. For A itself, each vector is made orthogonal
    only to the last two: the relation A V = V H still holds, and the error estimate needs no more.
    """

    def __init__(self, operator: Map, start: Array, watched: int, shift: float) -> None:
        self.operator, self.watched, self.shift, self.length = operator, watched, shift, float(np.linalg.norm(start))
        self._next = operator(start / max(self.length, TINY))
        self.basis = np.empty((LARGEST_DIMENSION + 1, len(start)), np.result_type(start, self._next))
        self.basis[0], self.dimension = start / max(self.length, TINY), 0
        self.hessenberg = np.zeros((LARGEST_DIMENSION + 1,) * 2, self.basis.dtype)
        self.exhausted = False

    def grow(self, spans: Array, rate: float, scales: Array | None) -> tuple[int, Array, Array]:
        """Add vectors until all the spans are reached, or the space is full."""
        while True:
            last = self.dimension
            vector = (self.operator(self.basis[last]) if last else self._next).astype(self.basis.dtype, copy=False)
            first, size = 0 if self.shift else max(last - 1, 0), np.linalg.norm(vector)
            for _ in range(2 if self.shift else 1):
                overlaps = (self.basis[first : last + 1] @ vector.conj()).conj()
                vector -= overlaps @ self.basis[first : last + 1]
                self.hessenberg[first : last + 1, last] += overlaps
                if (norm := np.linalg.norm(vector)) > 0.1 * size:  # so little cancelled that once is enough
                    break
            self.dimension, self.exhausted = last + 1, not norm > _ROUND_OFF * size
            self.hessenberg[last + 1, last], self.basis[last + 1] = norm, vector / max(norm, TINY)
            if self.exhausted or self.dimension % (_CHECK_EVERY * (1 if self.shift else 3)) == 0:
                found = self.reached(spans, rate, scales)
                if self.exhausted or found[0] == len(spans) or self.dimension == LARGEST_DIMENSION:
                    return found

    def _coordinates(self, dimension: int, spans: Array) -> Array:
        """Of the solution after each span. For A itself, one more: the integral of the residual."""
        from scipy.linalg import expm

        small = self.hessenberg[: dimension + 1, : dimension + 1].copy()
        small[:, dimension] = 0
        if self.shift:
            small = (np.eye(dimension) - np.linalg.inv(small[:-1, :-1])) / self.shift
        found, step, vector = [], math.nan, self.length * np.eye(len(small))[0]
        for gap in np.diff(spans, prepend=0):
            if not math.isclose(gap, step, rel_tol=1e-14):
                step, propagator = gap, expm(gap * small)
            found.append(vector := propagator @ vector)
        return np.array(found)

    def reached(self, spans: Array, rate: float, scales: Array | None) -> tuple[int, Array, Array]:
        """How many spans are reached with an error of at most `rate` times their length; coordinates; and errors."""
        if not np.isfinite(self.hessenberg).all():
            raise NumericalError("the moments are not finite. If the solution really grows so, shorten time.end.")
        coordinates = self._coordinates(self.dimension, spans) if self.length else np.zeros((len(spans), 1))
        if self.exhausted:
            errors = np.zeros(len(spans))
        elif self.shift:  # the change since the last check
            earlier = self._coordinates(max(self.dimension - _CHECK_EVERY, 1), spans)
            errors = np.linalg.norm(
                coordinates - np.pad(earlier, ((0, 0), (0, self.dimension - earlier.shape[1]))), axis=1
            )
            errors += (self.dimension < 3 * _CHECK_EVERY) * self.length  # two tiny spaces may agree on zero
        else:
            errors = np.maximum.accumulate(np.abs(coordinates[:, -1]))
        if scales is None:  # the norm of the whole bounds that of the watched part, which need be formed only if near
            scales = np.linalg.norm(coordinates, axis=1)
            if errors[0] <= rate * spans[0] * scales[0] + _ROUND_OFF * self.length:
                scales = np.linalg.norm(coordinates @ self.basis[: coordinates.shape[1], : self.watched], axis=1)
        good = errors <= rate * spans * scales[: len(spans)] + _ROUND_OFF * self.length
        good[1:] &= scales[1 : len(spans)] > _FAINTEST * scales[0]
        return (
            int(np.argmin([*good, False])),
            coordinates,
            (errors + _ROUND_OFF * self.length) / np.maximum(scales[: len(spans)], TINY),
        )
