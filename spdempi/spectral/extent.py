"""The part of an unbounded axis where the solution is to be expected."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from spdempi.arrays import Array, largest
from spdempi.errors import InputError
from spdempi.problem.domain import Axis
from spdempi.problem.problem import Pde
from spdempi.problem.tree import Node, evaluate
from spdempi.spectral.dispersion import highest_wavenumber, wave_reach
from spdempi.spectral.profile import NEGLIGIBLE, Profile
from spdempi.spectral.profiling import typical_lines
from spdempi.spectral.survey import values_along

_WIDTHS = 6  # of √(κ t), over which diffusion spreads the solution
_CARRIED = 0.5  # of the data's width: waves that travel further need nodes all along their way
_FINER = 129  # samples between two of a survey
_MOST_HALF_WAVES = 120  # on a first grid; a rough start would ask for any number


class Extent(NamedTuple):
    """The `spacing` is that which waves need throughout the `span`."""

    span: tuple[float, float]
    spacing: float


def nominal_span(axis: Axis) -> tuple[float, float]:
    """The interval, or for an unbounded axis about what its nodes span."""
    (left, right), reach = axis.interval, axis.scale * math.sqrt(2 * max(axis.points, 1))
    if axis.kind == "line" and not axis.breaks:
        return axis.center - reach, axis.center + reach
    finite = [each for each in axis.edges if math.isfinite(each)]
    return finite[0] - 2 * reach * math.isinf(left), finite[-1] + 2 * reach * math.isinf(right)


def span_of_data(axis: Axis, profiles: Sequence[Profile]) -> tuple[float, float]:
    """Where the start and the sources lie. They must vanish far away."""
    places = [each for each in axis.edges if math.isfinite(each)]
    for profile in [p for p in profiles if (p.datum.is_load or p.datum.is_envelope) and p.name == axis.name]:
        points, sizes = profile.survey.points, np.abs(profile.values).max(axis=0)
        present = np.flatnonzero(sizes > NEGLIGIBLE * sizes.max())
        present = np.union1d(present, np.searchsorted(points, profile.faint_bumps)).astype(int)
        if any(
            math.isinf(end) and index in present for end, index in zip(axis.interval, (0, len(points) - 1), strict=True)
        ):
            if profile.datum.is_envelope:  # another factor, or the correlation, may vanish in its place
                continue
            raise InputError(
                f"{profile.datum.key}: along the unbounded axis {axis.name}, the start and the sources must vanish far "
                "away, and this one does not. Subtract its far value from u, or use a distant wall."
            )
        places += _feet(profile, present[0], present[-1]) if len(present) else profile.survey.breaks
    return min(places, default=axis.center), max(places, default=axis.center)


def _feet(profile: Profile, first: int, last: int) -> list[float]:
    """The two places beyond those samples where the datum becomes negligible, wherever the samples happen to lie."""
    points = profile.survey.points

    def sizes_between(start: float, stop: float) -> tuple[Array, Array]:
        places = np.linspace(start, stop, _FINER)
        return places, np.abs(profile.at(places)).max(axis=0)

    top = int(np.abs(profile.values).max(axis=0).argmax())
    around = sizes_between(points[max(top - 1, 0)], points[min(top + 1, len(points) - 1)])[1]
    peak = max(largest(profile.values), around.max())
    feet = []
    for inner, outer in ((first, max(first - 1, 0)), (last, min(last + 1, len(points) - 1))):
        start, stop = points[inner], points[outer]
        for _ in range(2):
            places, sizes = sizes_between(start, stop)
            above = np.flatnonzero(sizes[:-1] > NEGLIGIBLE * peak)
            start, stop = places[above[-1] : above[-1] + 2] if len(above) else (start, stop)
        feet.append(float(stop))
    return feet


def expected_extent(axis: Axis, pde: Pde, profiles: Sequence[Profile], spans: dict[str, tuple[float, float]]) -> Extent:
    """As far as the drift can carry the data from their own span, which stands in the `spans`."""
    low, high = spans[axis.name]
    duration, reach = spans["t"][1] - spans["t"][0] + pde.longest_lag, 0.0
    for term in [term for term in pde.equation.drift.terms if set(term.axes) == {axis.name}]:
        with suppress(InputError):
            factors = (
                values_along(each, axis.name, np.linspace(low, high, 3), typical_lines(spans, axis.name))
                for each in term.coefficients
            )
            rate = float(np.median(np.abs(np.nan_to_num(math.prod(factors), posinf=0, neginf=0))))
            reach = max(
                reach, rate * duration if len(term.axes) == 1 else _WIDTHS * _root(rate * duration, len(term.axes))
            )
    loads = [each for each in profiles if each.datum.is_load and each.name == axis.name and low < high]
    highest = travel = 0.0
    if loads and not pde.equation.is_plain:
        highest = max(highest_wavenumber(each, low, high, axis.kind != "line") for each in loads)
        centre = {name: each[1] for name, each in typical_lines(spans | {axis.name: (low, high)}).items()}
        travel = highest and wave_reach(pde.equation, axis.name, partial(_value, centre), highest, duration)
    reach = max(reach, travel) or (high - low) / 10 or axis.scale
    span = max(low - reach, axis.interval[0]), min(high + reach, axis.interval[1])
    carried = travel > _CARRIED * (high - low) and axis.name not in pde.equation.drift.free  # no potential holds them
    return Extent(span, max(math.pi / highest, (span[1] - span[0]) / _MOST_HALF_WAVES) if carried else math.inf)


def _root(value: float, order: int) -> float:
    return math.sqrt(value) if order == 2 else math.pow(value, 1 / order)


def _value(place: dict[str, float], node: Node) -> complex:
    """Zero stands for what only a grid can evaluate."""
    return complex(np.ravel(evaluate(node, {name: np.array([at]) for name, at in place.items()}, lambda _: 0.0))[0])
