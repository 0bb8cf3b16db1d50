"""The poles of a start, a source or a weight, and quadratures that close in on them."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from spdempi.arrays import Array
from spdempi.errors import InputError
from spdempi.problem.domain import Axis
from spdempi.problem.tree import Node, add, call, number, symbol
from spdempi.problem.walls import Wall
from spdempi.spectral.profile import Profile
from spdempi.spectral.survey import arguments, values_along

NARROWEST = 1e-11  # of the axis: the element beside a pole
_LEFT_OUT = 1e-2  # of that element: the part with only its end node
_GRADING, _GRADED_NODES = 4.0, 12  # elements that shrink so fast toward a pole need so many nodes for ten digits
_DISTANCES = 2.1 ** np.arange(7)  # in steps; a ratio of 2 would repeat the same round-off
_STEADY = 0.2  # by which the power may change over those distances, as a constant beside the pole makes it
_LEAST_POWER = 0.01  # a logarithm passes it
_NO_INTEGRAL = 0.99  # the power 1, but for the error of the pole's place
_ZOOM, _ZOOMS = np.linspace(0, 1, 17), 18  # each narrows the place of a peak eight times, down to round-off


def power_beside(profile: Profile, place: float, step: float) -> float:
    """The p with which the datum grows like distance^-p within that signed `step` of the place; 0 if it does not.

    It must do so on most of the profile's lines, since a pole at one point of a plane is far milder. And it must do so
    steadily: the round-off of a quotient such as (exp(x) - 1 - x)/x² grows too, but by fits.
    """
    sizes = _sizes(profile, place + step * _DISTANCES)
    if not len(sizes := sizes[sizes[:, -1] > 0]):
        return 0.0
    with np.errstate(all="ignore"):
        by_line = np.nan_to_num(-np.diff(np.log(sizes)) / np.diff(np.log(_DISTANCES)), posinf=0, neginf=0)
    powers = np.median(by_line, axis=0)
    return float(powers[0]) if powers[0] > _LEAST_POWER and np.ptp(powers) < _STEADY else 0.0


def poles_of(profile: Profile, interval: tuple[float, float], length: float) -> dict[float, float]:
    """The places at which the datum is infinite, each with its power. `length` is that of the axis's finite part."""
    kinds = (kind for kind, _ in arguments(profile.datum.node, profile.name, set()))
    if not (profile.survey.rough and "singular" in kinds):
        return {}
    poles = {}
    for place in _peaks(profile).tolist():
        step = NARROWEST * max(abs(place), length)
        place = next((end for end in (0.0, *interval) if abs(place - end) < _LEFT_OUT * step), place)
        steps = [side for side in (-step, step) if interval[0] < place + _DISTANCES[-1] * side < interval[1]]
        if power := max(power_beside(profile, place, side) for side in steps):
            poles[place] = power
    return poles


def _sizes(profile: Profile, points: Array) -> Array:
    """The datum's magnitude, shape (lines, points). What is not a number counts as infinite."""
    with np.errstate(all="ignore"):
        values = values_along(profile.datum.node, profile.name, points, profile.lines)
    return np.where(np.isnan(values), np.inf, np.abs(values))


def _peaks(profile: Profile) -> Array:
    """The places of the datum's local maxima, to round-off."""
    points = profile.survey.points
    sizes = np.pad(np.median(_sizes(profile, points), axis=0), 1)
    tops = np.flatnonzero((sizes[1:-1] > sizes[:-2]) & (sizes[1:-1] >= sizes[2:]))
    low, high = points[(tops - 1).clip(0)], points[(tops + 1).clip(max=len(points) - 1)]
    rows = np.arange(len(tops))
    for _ in range(_ZOOMS):
        trials = low[:, None] + np.outer(high - low, _ZOOM)
        best = np.median(_sizes(profile, trials.ravel()), axis=0).reshape(trials.shape).argmax(axis=1)
        low, high = trials[rows, (best - 1).clip(0)], trials[rows, (best + 1).clip(max=len(_ZOOM) - 1)]
    return np.unique((low + high) / 2)


def require_integrable(
    axes: Sequence[Axis], profiles: Sequence[Profile], spans: Mapping[str, tuple[float, float]]
) -> None:
    """Refuse a start or a source with a pole that has no integral.

    At a wall that holds u, or that has no condition, the solution's own weight may vanish and make it integrable.
    """
    for axis in axes:
        low, high = spans[axis.name]
        spared = [end for end, wall in zip(axis.interval, axis.walls, strict=False) if not _sets_slopes(wall)]
        for profile in [profile for profile in profiles if profile.name == axis.name and profile.datum.is_load]:
            for place, power in poles_of(profile, axis.interval, high - low).items():
                if power > _NO_INTEGRAL and place not in spared:
                    raise InputError(
                        f"{profile.datum.key}: it has a pole at {axis.name} = {place:.6g}, and so no integral. "
                        "Smooth it, or move the pole out of the domain."
                    )


def _sets_slopes(wall: Wall) -> bool:
    return wall.kind == "neumann" or (wall.kind == "general" and all(form.order for form in wall.conditions))


def graded(axis: Axis, pole: float, length: float) -> tuple[Axis, Node]:
    """The quadrature's `axis` with edges that close in on the pole geometrically, and a factor for the integrand.

    That factor is 0 on the nodes at the pole itself, and 1 elsewhere. `length` is that of the axis's finite part.
    """
    edges, width = np.array(axis.edges), NARROWEST * max(abs(pole), length)
    finite = edges[np.isfinite(edges)]
    distances = width * _GRADING ** np.arange(math.log(np.ptp(finite) / width, _GRADING))
    cuts = np.concatenate([pole - distances, [pole], pole + distances])
    apart = np.abs(cuts[:, None] - edges).min(axis=1) > np.where(cuts == pole, _LEFT_OUT / 2, 0.5) * width
    union = np.union1d(edges, cuts[apart & (finite[0] < cuts) & (cuts < finite[-1])])
    counts = np.array(axis.counts)[np.searchsorted(edges, union[1:]) - 1]
    distance = call("abs", add(symbol(axis.name), number(-pole)))
    return (
        axis.with_elements(list(union[1:-1]), list(np.maximum(counts, _GRADED_NODES))),
        call("heaviside", add(distance, number(-_LEFT_OUT * width))),
    )


def share_left_out(power: float) -> float:
    """Of the integral of distance^-power, by a `graded` quadrature."""
    return float(min((_LEFT_OUT * NARROWEST) ** (1 - power), 1.0))
