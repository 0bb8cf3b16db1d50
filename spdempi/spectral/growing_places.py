"""Where, and with which wavenumbers, a mode may grow faster than a given rate: what a grid needs to show stability.

The local rates are tabulated over places and waves. Each run of places in which they exceed that rate is a `Need`.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from spdempi.arrays import Array
from spdempi.problem.domain import Axis
from spdempi.problem.equation import Noise
from spdempi.spectral.examination import Surveyed
from spdempi.spectral.local_rates import frozen_at, local_rates, steepest_tails
from spdempi.spectral.need import NODES_ACROSS, Need
from spdempi.spectral.profile import Profile, thinned
from spdempi.spectral.systems.symbol import FrozenTerms, directions

WAVES = "k"  # the table's variable after the axes: multiples of the longest waves
_SAMPLES = {1: 48, 2: 12, 3: 5}  # along an axis, by the number of axes; half as many again go toward each infinity
_RUNGS, _BEYOND = 40, 30  # wavenumbers, up to so many times the one beyond which the highest derivatives rule
_LOWEST_RUNG = 0.25  # of the longest wave's number, since a mode on the line may be wider than the data
_FARTHEST = 1e6  # times the data's span; a narrow feature further out is still found by the survey
_ZOOMS, _ZOOM, _MOST_PEAKS = 12, np.array([0.25, 0.5, 0.75]), 8  # each round narrows the samples at a peak four times
_MOST_ENTRIES = 4e6  # of a table, which then takes about a second; only two or three axes reach that
_FLAT = 1e-6  # of the drop on its other side: a sample that differs less from the next two lies on a plateau
_NEAR_THE_TOP = 0.9  # of a peak's height above the rate
_STEEPNESSES = 2.0 ** np.arange(-2, 30)  # times the longest wavenumber
_HALF_WAVES = 4  # of an endless run, so many are enough to raise the rate most of the way to its top
_HIGHEST_STEP = 10  # typical rates; a run that rises for ever is followed no further at once


class RateTable:
    """The local rates of a `surveyed` equation, for the drift alone or `with_noise`, sampled finely about their peaks.

    Toward infinity, a place does not count if the drift carries the solution inward from it. With `at_rest`, no place
    counts from which the drift carries it away. `noises` are those whose terms are frozen.
    """

    def __init__(self, surveyed: Surveyed, noises: Sequence[Noise], with_noise: bool, at_rest: bool = False) -> None:
        self.pde, self.noises, self.with_noise, self.at_rest = surveyed.pde, noises, with_noise, at_rest
        self.axes, self.spans = surveyed.pde.axes, surveyed.spans
        self.longest = np.array([math.pi / np.ptp(self.spans[axis.name]) for axis in self.axes])
        self.samples = {axis.name: self._first_places(axis, surveyed) for axis in self.axes}
        inside = {name: places.clip(*self.spans[name]) for name, places in self.samples.items()}
        terms = self.frozen(inside)
        towards = directions(len(self.axes), 2 if len(self.axes) == 2 else 1)
        is_real = not any(term.values.imag.any() for term in terms.terms)  # opposite waves are then conjugates
        self.towards = towards[len(towards) // 2 :] if is_real else towards
        shortest = _BEYOND * float(np.median(terms.crossover())) / self.longest.min()
        self.samples[WAVES] = np.append(0.0, np.geomspace(_LOWEST_RUNG, shortest, _RUNGS))
        self._both = self._tabulated(self.samples)

    def _first_places(self, axis: Axis, surveyed: Surveyed) -> Array:
        low, high = self.spans[axis.name]
        entries = (self.pde.equation.drift_entry, *self.noises)
        nodes = [node for entry in entries for term in entry.form.terms for node in term.coefficients]
        nodes += [term.coefficients[0] for form in self.pde.equation.masses for term in form.terms]
        nodes += [entry.correlation for entry in entries if entry.correlation is not None]
        if axis.kind in ("periodic", "walls") and not any(axis.name in node.free for node in nodes):
            return np.array([(low + high) / 2])
        count = _SAMPLES[len(self.axes)]
        far = (high - low) * np.geomspace(1 / count, _FARTHEST, count // 2 + 1)
        profiles = [profile for profile in surveyed.along(axis.name) if profile.datum.node in nodes]
        features = [np.append(profile.telling_places(count), _extrema(profile, count)) for profile in profiles]
        places = np.concatenate([np.linspace(low, high, count), low - far, high + far])
        places = np.union1d(places, thinned(np.concatenate([[], *features]).tolist(), count))
        reach = _FARTHEST**1.5 * (high - low)  # the survey's own ends are no features
        inset = 1e-9 * (high - low)  # a coefficient may be singular on a wall
        places = places[np.abs(places - low) < reach].clip(axis.interval[0] + inset, axis.interval[1] - inset)
        return np.unique(places)

    def frozen(self, samples: dict[str, Array]) -> FrozenTerms:
        """At every combination of these coordinates."""
        return frozen_at(self.pde, self.noises, self._combined(samples), self.longest)

    def _combined(self, samples: dict[str, Array]) -> dict[str, Array]:
        grids = np.meshgrid(*(samples[axis.name] for axis in self.axes), indexing="ij")
        return {axis.name: coordinates.ravel() for axis, coordinates in zip(self.axes, grids, strict=True)}

    def _tabulated(self, samples: dict[str, Array]) -> Array:
        """Shape (2, *places by axis, wavenumbers, directions): for plain waves, and for those with a tail."""
        terms, waves = self.frozen(samples), samples[WAVES][:, None, None] * self.towards * self.longest
        waves = waves.reshape(1, -1, len(self.axes))
        plain = tailed = local_rates(terms, waves, self.with_noise)
        if (tails := self._tails(terms, self._combined(samples))).any():
            tailed = local_rates(terms, waves + 1j * tails[:, None], self.with_noise)
        shape = [len(samples[name]) for name in (*(axis.name for axis in self.axes), WAVES)]
        return np.nan_to_num([plain, tailed], nan=-np.inf).reshape(2, *shape, len(self.towards))

    def _tails(self, terms: FrozenTerms, places: dict[str, Array]) -> Array:
        if self.at_rest:
            towards = np.concatenate([np.diag(self.longest), -np.diag(self.longest)])[None]
            return steepest_tails(terms, towards, _STEEPNESSES)
        outward = np.zeros((terms.places, len(self.axes)))
        for position, axis in enumerate(self.axes):
            offsets = places[axis.name] - sum(self.spans[axis.name]) / 2
            is_open = np.where(offsets < 0, *map(math.isinf, axis.interval))
            outward[:, position] = np.where(is_open, np.sign(offsets) * self.longest[position], 0.0)
        return steepest_tails(terms, outward[:, None], _STEEPNESSES) if outward.any() else outward

    @cached_property
    def rates(self) -> Array:
        """Shape (*places by axis, wavenumbers, directions)."""
        plain, tailed = self._both
        highest = self._both.max(axis=(-2, -1), keepdims=True)
        return np.where(highest[1] < highest[0], tailed, plain)

    def profile(self, name: str) -> Array:
        """The highest rate for each sample of one variable."""
        dim = list(self.samples).index(name)
        return np.asarray(self.rates.max(axis=tuple(other for other in range(self.rates.ndim) if other != dim)))

    def zoom(self, rate: float) -> None:
        """Add samples about each peak that may pass the `rate` between them, or whose height above it is not known."""
        for _ in range(_ZOOMS):
            if not [name for name in self.samples if self._both.size < _MOST_ENTRIES and self._zoom_along(name, rate)]:
                return

    def _zoom_along(self, name: str, rate: float) -> bool:
        points, heights = self.samples[name], self.profile(name) - rate
        middle, neighbours = heights[1:-1], np.array([heights[:-2], heights[2:]])
        drops = middle - neighbours.min(axis=0)
        unsure = (middle >= neighbours.max(axis=0)) & (drops > np.maximum(-middle, (1 - _NEAR_THE_TOP) * middle))
        padded = np.pad(heights, 1, constant_values=-np.inf)
        for near, far in ((padded[1:-3], padded[:-4]), (padded[3:-1], padded[4:])):  # the edge of a plateau is no peak
            unsure &= np.maximum(abs(near - middle), abs(far - middle)) > _FLAT * drops
        peaks = 1 + np.flatnonzero(unsure)[np.argsort(-middle[unsure], kind="stable")[:_MOST_PEAKS]]
        cells = np.union1d(peaks - 1, peaks)
        if not len(new := np.setdiff1d(points[cells, None] + np.diff(points)[cells, None] * _ZOOM, points)):
            return False
        dim, order = 1 + list(self.samples).index(name), np.argsort(np.append(points, new))
        self._both = np.concatenate([self._both, self._tabulated(self.samples | {name: new})], dim).take(order, dim)
        self.samples[name] = np.append(points, new)[order]
        del self.rates
        return True

    def needs(self, rate: float, typical_rate: float) -> list[Need]:
        """For the modes that may grow faster than that `rate`. The highest come first, and of equals the nearest."""
        self.zoom(rate)
        found = [need for dim in range(len(self.axes)) for need in self._needs_along(dim, rate, typical_rate)]
        top = max((need.height for need in found), default=0.0)

        def rank(need: Need) -> tuple[int, float]:
            low, high = self.spans[need.axis]
            tier = math.floor((1 - need.height / top) / (1 - _NEAR_THE_TOP))
            return tier, abs(need.place - (low + high) / 2) / (high - low)

        return sorted(found, key=rank)[: _MOST_PEAKS * len(self.axes)]

    def _needs_along(self, dim: int, rate: float, typical_rate: float) -> Iterator[Need]:
        axis, rates = self.axes[dim], np.moveaxis(self.rates, dim, 0)
        points, heights, span = self.samples[axis.name], self.profile(axis.name) - rate, self.spans[axis.name]
        for first, last in _runs(heights > 0):
            low = _crossing(points, heights, first, first - 1) if first else axis.interval[0]
            high = _crossing(points, heights, last, last + 1) if last + 1 < len(points) else axis.interval[1]
            enough = _NEAR_THE_TOP * heights[first : last + 1].max()
            enough = enough if math.isfinite(high - low) else min(enough, _HIGHEST_STEP * typical_rate)
            tops = first + np.flatnonzero(heights[first : last + 1] >= enough)
            top = tops[np.abs(points[tops] - sum(span) / 2).argmin()]
            by_wave = rates[top].reshape(-1, *rates.shape[-2:]).max(axis=0) - rate
            wavenumber, spread = self._wavenumbers(by_wave, dim)
            reach = max(_HALF_WAVES * math.pi / spread, np.ptp(span) / 2)
            if "line" in axis.kind:
                low, high = max(low, points[top] - reach), min(high, points[top] + reach)
            spacing = max(high - low, math.pi / spread) / NODES_ACROSS
            spacing = min(spacing, math.pi / 2 / wavenumber) if wavenumber else spacing
            yield Need(axis.name, low, high, spacing, points[top], wavenumber, heights[top], math.isfinite(spread))

    def _wavenumbers(self, heights: Array, dim: int) -> tuple[float, float]:
        """From (wavenumbers, directions) heights: along that axis, the wavenumber near the top of the last band that
        passes the rate, and how far the band goes on from there.
        """
        rungs, wavenumber, spread = self.samples[WAVES], 0.0, _LOWEST_RUNG * self.longest[dim]
        for along, share in zip(heights.T, np.abs(self.towards[:, dim]) * self.longest[dim], strict=True):
            for first, last in _runs(along > 0)[-1:] if share else ():
                band = along[first : last + 1]
                top = rungs[first + np.argmax(band >= _NEAR_THE_TOP * band.max())]
                end = rungs[last + 1] if last + 1 < len(rungs) else math.inf
                wavenumber, spread = max(wavenumber, share * top), max(spread, share * (end - top))
        return float(wavenumber), float(spread)


def _extrema(profile: Profile, most: int) -> Array:
    """The places of a coefficient's largest peaks and dips among its surveyed values, on any of its lines."""
    values = np.nan_to_num(profile.values)
    slopes = np.sign(np.diff(values))
    sizes = (np.abs(values[:, 1:-1]) * (slopes[:, :-1] * slopes[:, 1:] < 0)).max(axis=0)
    turns = np.flatnonzero(sizes)
    return np.asarray(profile.survey.points[1 + turns[np.argsort(-sizes[turns], kind="stable")[:most]]])


def _runs(marked: Array) -> list[tuple[int, int]]:
    """The first and the last index of each run of true values."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return [(int(first), int(stop) - 1) for first, stop in edges.reshape(-1, 2)]


def _crossing(points: Array, heights: Array, inside: int, outside: int) -> float:
    """Where the heights pass zero between two samples, by a straight line."""
    share = heights[inside] / (heights[inside] - heights[outside])
    return float(points[inside] + share * (points[outside] - points[inside]))
