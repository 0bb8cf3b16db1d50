"""Cut [0, T] into pieces on which every coefficient is a smooth function of time.

Error estimates compare runs with different steps, and cannot see a jump or a pulse that all of them step over.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from spdempi import limits
from spdempi.arrays import Array, largest
from spdempi.errors import NumericalError
from spdempi.problem.tree import Node
from spdempi.spectral.grid import Grid
from spdempi.spectral.survey import survey, values_along
from spdempi.stepping.schedule import SHARPNESS

_DEGREE = 24  # about two periods of a wave, at full accuracy
_SURVEY_TIMES, _PROBES = 4097, 1024  # times and places, which take a few milliseconds
_SURVEYED_MEMBERS = 32  # of a family

Signal = Callable[[Array], Array]


def smooth_pieces(
    coefficients: Sequence[tuple[Node, Mapping[str, Any]]], grid: Grid, start: float, end: float, accuracy: float
) -> list[float]:
    """Rising times up to `end`, counted from `start`. Between them, a polynomial matches each coefficient to the
    relative `accuracy`.
    """
    if not coefficients:
        return [end]
    times = np.linspace(0, end, _SURVEY_TIMES)

    def gap(time: float) -> float:
        return SHARPNESS * (abs(start) + time + 1e-9 * end)

    centre = {basis.axis.name: basis.sites[[len(basis.sites) // 3]] for basis in grid.bases.values()}
    for node, indices in coefficients:
        members = np.meshgrid(*(np.array(values[:_SURVEYED_MEMBERS], float) for values in indices.values()))
        lines = centre | {name: each.ravel()[:_SURVEYED_MEMBERS] for name, each in zip(indices, members, strict=True)}
        lines = dict(zip(lines, np.broadcast_arrays(*lines.values()), strict=True))
        times = np.union1d(times, survey(node, "t", start + times, lines, {}).points - start).clip(0, end)
    fits = _Fits([_signal(grid, node, indices, start) for node, indices in coefficients], times, accuracy, gap)
    cuts = [0.0]
    while cuts[-1] < end - 4 * gap(end):
        if len(cuts) > limits.SMOOTH_PIECES:
            raise NumericalError(
                f"method.tolerance is out of reach: the coefficients change more than {limits.SMOOTH_PIECES:,} times "
                f"before t = {start + cuts[-1]:.6g}. Shorten time.end, or give a method.step instead."
            )
        cuts.append(fits.end_of_piece(cuts[-1], end))
    return [*cuts[1:-1], end]


class _Fits:
    """The coefficients at many `times`, against which a polynomial on a piece is checked."""

    def __init__(self, signals: list[Signal], times: Array, accuracy: float, gap: Callable[[float], float]) -> None:
        self.signals, self.times, self.accuracy, self.gap = signals, times, accuracy, gap
        surveyed = [signal(times) for signal in signals]
        self.scales = [largest(values) or 1.0 for values in surveyed]
        self.values = self._joined(surveyed)
        self.unit = chebyshev.chebpts2(_DEGREE + 1)
        self.analysis = np.linalg.inv(chebyshev.chebvander(self.unit, _DEGREE))

    def _joined(self, values: list[Array]) -> Array:
        return np.hstack([each / scale for each, scale in zip(values, self.scales, strict=True)])

    def smooth(self, start: float, stop: float) -> bool:
        start, stop = start + self.gap(stop), stop - self.gap(stop)
        if stop <= start:
            return True
        middle, half = (start + stop) / 2, (stop - start) / 2
        values = self._joined([signal(middle + half * self.unit) for signal in self.signals])
        series = self.analysis @ values
        # A steep coefficient is only as precise as t itself.
        allowed = self.accuracy + min(1e-6, largest(series[1]) * self.gap(stop) / half)
        if largest(series[-3:]) > allowed / 10:
            return False
        inside = slice(*np.searchsorted(self.times, [start, stop]))
        predicted = chebyshev.chebvander((self.times[inside] - middle) / half, _DEGREE) @ series
        return largest(predicted - self.values[inside]) <= allowed

    def end_of_piece(self, start: float, end: float) -> float:
        if self.smooth(start, end):
            return end
        good, bad = start, end
        while bad - good > self.gap(bad) / 2:
            if bad - good < (good - start) / 4 and self.smooth(2 * good - bad, bad) and bad - good > 64 * self.gap(bad):
                return good  # no jump lies ahead, so any nearby cut serves
            middle = (good + bad) / 2
            good, bad = (middle, bad) if self.smooth(start, middle) else (good, middle)
        return bad - self.gap(bad)


def _signal(grid: Grid, node: Node, indices: Mapping[str, Sequence[float]], start: float) -> Signal:
    """A few random mixtures of the coefficient's values over the grid and the family: times ↦ (times, mixtures)."""
    random = np.random.default_rng(0)
    choices = {basis.axis.name: basis.sites for basis in grid.bases.values()} | dict(indices)
    sizes = [len(values) if name in node.free else 1 for name, values in choices.items()]
    picked = np.unravel_index(random.choice(math.prod(sizes), min(math.prod(sizes), _PROBES), replace=False), sizes)
    lines = {
        name: np.array(values, float)[index] for (name, values), index in zip(choices.items(), picked, strict=True)
    }
    mixing = random.uniform(0.5, 1.5, (len(picked[0]), 2)) * random.choice([-1, 1], (len(picked[0]), 2))
    return lambda times: np.nan_to_num(
        values_along(node, "t", start + times, lines, delta=1.0).T @ mixing, posinf=0, neginf=0
    )
