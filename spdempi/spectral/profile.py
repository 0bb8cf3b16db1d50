"""One datum along one axis, and what its values there say about it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spdempi.arrays import Array, largest
from spdempi.spectral.data import Datum, givens
from spdempi.spectral.survey import Lines, Survey, values_along

_ROUND_OFF = 1e-6  # of its size: with less variation, the round-off of a datum would pass for a feature
NEGLIGIBLE = 1e-4  # of a bump's height; the grid grows later if the solution is not negligible enough at its ends
_DIAGONAL = 1e-9  # of the axis: the two points of a kernel are the same if they are nearer
_FAINTEST = 1e-13  # of a datum's size: a lower bump may be round-off
_RISE, _VALLEY = 10, 8  # a bump is separate if it is so many times higher than so many samples in a row before it


@dataclass
class Profile:
    """A datum along one axis, on some `lines` that pass through all of its features."""

    datum: Datum
    name: str
    lines: Lines
    survey: Survey
    poles: Sequence[float] = ()
    """The walls at which a coefficient is singular, like 1/x² at the centre of a ball. That asks for no refinement."""
    is_sample: bool = False
    """Whether the lines leave out members of a family that have features of their own."""

    def at(self, points: Array) -> Array:
        """Shape (lines, points), with zero for what is not finite, and without its `poles`."""
        values = values_along(self.datum.node, self.name, points, self.lines)
        for pole in self.poles:
            values = values * ((points - pole) / np.ptp(self.survey.points)) ** 4
        return np.where(np.isfinite(values), values, 0.0)

    @cached_property
    def values(self) -> Array:
        return self.at(self.survey.points)

    @cached_property
    def variation(self) -> float:
        """The size against which its errors count. An offset must not hide a load's features, as it does a factor's."""
        size = largest(self.values)
        return (
            max(float(np.ptp(self.values)), _ROUND_OFF * size)
            if self.datum.role in ("start", "source", "wall")
            else size
        )

    @cached_property
    def correlation_length(self) -> float:
        """For a kernel, the least distance from the second point at which it has changed by half.

        A correlation falls from there. The kernel of an operator may have any sign, be zero, or jump there.
        """
        distances = np.abs(self.survey.points - self.lines[f"{self.name}2"][:, None])
        peaks = np.take_along_axis(self.values, distances.argmin(axis=1)[:, None], axis=1)
        if self.datum.is_correlation:
            changed = self.values < peaks / 2
        else:
            apart = np.where(distances > _DIAGONAL * np.ptp(self.survey.points), distances, np.inf)
            ahead = self.survey.points > self.lines[f"{self.name}2"][:, None]
            nearest = [np.where(side, apart, np.inf).argmin(axis=1)[:, None] for side in (ahead, ~ahead)]
            peaks = np.where(ahead, *(np.take_along_axis(self.values, each, axis=1) for each in nearest))
            distances, changed = apart, np.abs(self.values - peaks) > np.abs(self.values).max(axis=1, keepdims=True) / 2
        return float(distances[changed].min(initial=math.inf))

    @cached_property
    def faint_bumps(self) -> list[float]:
        """The feet and peaks of a load's separate low bumps, beyond its high ones. They may hold much, or grow."""
        if not self.datum.is_load:
            return []
        points, sizes = self.survey.points, np.abs(self.values).max(axis=0)
        return [float(points[::way][index]) for way in (1, -1) for index in _later_bumps(sizes[::way])]

    def telling_places(self, most: int) -> Array:
        """Some of its places: those where it is furthest from its usual value, and a sample of all."""
        places = np.unique(self.survey.places)
        if len(places) <= most:
            return places
        sizes = np.abs(self.at(places) - np.median(self.values, axis=1, keepdims=True)).max(axis=0)
        order = np.argsort(-sizes, kind="stable")
        return np.append(places[order[: most // 2]], thinned(places[order[most // 2 :]].tolist(), most // 2))

    @cached_property
    def knots(self) -> Array:
        """Where its tables have kinks."""
        return np.concatenate([[], *(given.knots.get(self.name, []) for given in givens(self.datum.node))])


def _later_bumps(sizes: Array) -> Iterator[int]:
    """The indices of the foot, the peak and the other foot of each, after the last size that is not negligible."""
    floor, peak = _FAINTEST * sizes.max(), int(sizes.argmax())
    end = int(np.flatnonzero(sizes >= NEGLIGIBLE * sizes[peak])[-1])
    while len(tail := sizes[end:]) > _VALLEY and (np.diff(tail) > 0).any():
        valleys = np.minimum.accumulate(np.lib.stride_tricks.sliding_window_view(tail, _VALLEY).max(axis=1))
        rises = end + _VALLEY + np.flatnonzero(tail[_VALLEY:] > np.maximum(_RISE * valleys[:-1], floor))
        if not len(rises):
            return
        peak = int(rises[0] + sizes[rises[0] :].argmax())
        start, end = (rises[0] + np.flatnonzero(sizes[rises[0] :] >= NEGLIGIBLE * sizes[peak])[[0, -1]]).tolist()
        yield from (start - 1, peak, min(end + 1, len(sizes) - 1))


def thinned(values: Sequence[float], most: int) -> Array:
    """The distinct values in order, or that many of them at even steps."""
    distinct = np.unique(np.array(values, dtype=float))
    return distinct if len(distinct) <= most else distinct[np.linspace(0, len(distinct) - 1, most).round().astype(int)]
