"""Survey each datum along every axis on which it depends, on lines that pass through its features."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from spdempi import limits
from spdempi.arrays import Array, largest, scrambled
from spdempi.errors import InputError
from spdempi.problem.delta import delta_axes
from spdempi.problem.domain import Axis
from spdempi.problem.problem import Pde
from spdempi.problem.tree import Node
from spdempi.sde.traits import ODD_FRACTIONS
from spdempi.spectral.data import Datum, data_of, givens
from spdempi.spectral.fitting import can_follow
from spdempi.spectral.harmonics import is_held_exactly
from spdempi.spectral.profile import Profile, thinned
from spdempi.spectral.spots import Spans, sampled_spots, solved_spots
from spdempi.spectral.survey import Lines, survey, values_along

_CELLS, _CELLS_FOR_PYTHON = 128, 4096  # of a first sample; a Python function shows nothing but its values
_FAR = np.geomspace(1e-12, 1e12, 400)  # distances at which an unbounded axis is first sampled
_MOST_MEMBERS, _MOST_PLACES, _MOST_LINES = 48, 8, 200  # beyond these, a sample stands for all
_MOST_PLACES_IN_A_PLANE, _MOST_CROSSED_SPOTS = 24, 3  # lines are cheap with one other variable; with two, 14² fit
_EVEN = 1e-6  # of a variance: less variation may be round-off, as that of a root of (x - x2)² written out
_MOST_PASSES = 2  # through the places found so far: the first meets a shape, and the second comes near its tips


def profiles(pde: Pde, spans: Mapping[str, tuple[float, float]], data: Iterable[Datum] = ()) -> list[Profile]:
    """Each of the problem's data, or of those given, along each axis, and along "t".

    `spans` says where on each axis the solution is to be expected. A datum that cannot be evaluated is passed over:
    that is reported when it is needed on the grid.
    """
    found: list[Profile] = []
    for datum in data or data_of(pde, spans["t"][0]):
        if datum.node.op != "number" or (datum.is_load and datum.node.value):
            with suppress(InputError):
                found += _profiles_of(datum, {axis.name: axis for axis in pde.axes}, spans)
    return [each for each in found if not _is_plain_variance(each, pde)]


def _is_plain_variance(profile: Profile, pde: Pde) -> bool:
    """A field's variance has twice its degree, so it counts only if it has features or tells where the field lies."""
    if profile.datum.role == "kernel" or not profile.datum.is_correlation:
        return False
    unbounded = any(axis.name == profile.name and "line" in axis.kind for axis in pde.axes)
    return not (profile.survey.rough or unbounded) or bool(np.ptp(profile.values) <= _EVEN * largest(profile.values))


def typical_lines(spans: Mapping[str, tuple[float, float]], along: str = "") -> dict[str, Array]:
    """Three values of each other variable, at which nothing is likely to vanish by symmetry."""
    return {name: low + (high - low) * np.array(ODD_FRACTIONS) for name, (low, high) in spans.items() if name != along}


def _profiles_of(datum: Datum, axes: Mapping[str, Axis], spans: Mapping[str, tuple[float, float]]) -> list[Profile]:
    """A first survey along typical lines finds each variable's places. Later ones go through them, and its spots."""
    node, inside = datum.node, givens(datum.node)
    if not all(callable(given.content) for given in inside):
        return []
    unbounded = [name for name, axis in axes.items() if "line" in axis.kind and datum.is_load]
    names = [name for name in spans if (name in node.free or name in unbounded) and name not in datum.choices]
    if datum.role != "kernel" and all(name in axes and is_held_exactly(node, axes[name]) for name in names):
        return []
    typical = typical_lines(spans) if len(names) > 1 or datum.role == "kernel" else {}
    movable = {name: spans[name][1] - spans[name][0] for name in names}

    def along(name: str, candidates: Mapping[str, Array], choices: Mapping[str, Array]) -> Profile:
        points = _first_sample(*spans[name], _CELLS_FOR_PYTHON if inside else _CELLS)
        if name in unbounded or (name in axes and "line" in axes[name].kind and not axes[name].points):
            far = np.add.outer([0.0, *filter(math.isfinite, axes[name].interval)], np.append(-_FAR, _FAR))
            points = np.union1d(points, far[(axes[name].interval[0] < far) & (far < axes[name].interval[1])])
        others = {other: candidates[other] for other in names if other != name} | dict(choices)
        lines = _lines(others)
        if datum.role == "kernel":
            lines = {
                **{each: typical[each] for each in axes if each != name},
                **{f"{each}2": typical[each] for each in axes},
            }
        found = survey(node, name, points, lines, movable, math.prod(map(len, others.values())) <= _MOST_LINES)
        walls = axes[name].interval if name in axes and axes[name].kind == "walls" and found.rough else ()
        poles = [
            end
            for end in walls
            if datum.role in ("diffusivity", "coefficient") and _is_pole(node, name, end, spans[name], lines)
        ]
        return Profile(datum, name, lines, found, poles)

    choices, latest = _members_for(datum, spans, lambda some: [along(name, typical, some) for name in names])
    is_sample = any(each.is_sample for each in latest)
    if len(names) < 2 or not (inside or any(each.survey.places for each in latest)):
        return latest
    in_a_plane = len(names) == 2 and not choices
    most, most_spots = (_MOST_PLACES_IN_A_PLANE,) * 2 if in_a_plane else (_MOST_PLACES, _MOST_CROSSED_SPOTS)
    spots = {} if datum.role == "kernel" else _spots(latest, spans, {name: each[0] for name, each in choices.items()})
    kept = {name: np.append(typical[name], spots.get(name, [])[:most_spots]) for name in names}
    if not any(each.survey.places or len(spots.get(each.name, [])) for each in latest):
        return latest
    for _ in range(_MOST_PASSES):
        places = {each.name: np.append(kept[each.name], each.telling_places(most)) for each in latest}
        latest = [replace(along(name, places, choices), is_sample=is_sample) for name in names]
        if not any(each.survey.jumps for each in latest):
            break
    return latest


def _members_for(
    datum: Datum, spans: Spans, surveyed: Callable[[Mapping[str, Array]], list[Profile]]
) -> tuple[dict[str, Array], list[Profile]]:
    """The values of a family's indices that stand for all, and the profiles for them.

    If the features move with an index, a sample misses some. That does no harm to a point mass, which is exact.
    """

    def members(most: int) -> dict[str, Array]:
        return {name: thinned(values, most) for name, values in datum.choices.items() if name in datum.node.free}

    def count(found: Sequence[Profile]) -> int:
        return sum(len(set(each.survey.places)) for each in found)

    some, everyone = members(_MOST_MEMBERS), members(limits.NOISES)
    sampled, size = surveyed(some), math.prod(map(len, everyone.values()))
    is_whole = size <= min(math.prod(map(len, some.values())), _MOST_LINES)
    if is_whole or count(sampled) <= _MOST_PLACES or delta_axes(datum.node):
        return some, sampled
    if count(sampled) <= 2 * count(surveyed(members(3))):
        return some, sampled
    if size <= _MOST_LINES:  # a survey gives up at too many peaks, and then finds fewer
        whole = surveyed(everyone)
        if count(whole) >= count(sampled) and all(can_follow(each, spans[each.name]) for each in whole):
            return everyone, whole
    return some, [replace(each, is_sample=True) for each in sampled]


def _spots(first: Sequence[Profile], spans: Spans, fixed: Mapping[str, float]) -> dict[str, Array]:
    node, spans = first[0].datum.node, {each.name: spans[each.name] for each in first}
    if givens(node):
        return sampled_spots(node, spans, {each.name: each.knots for each in first}, fixed)
    return solved_spots(node, spans, typical_lines(spans), fixed)


def _first_sample(low: float, high: float, cells: int) -> Array:
    """What `np.linspace` gives, in a fifth of its time."""
    points = np.arange(cells + 1.0) * ((high - low) / cells) + low
    points[-1] = high
    return points


def _is_pole(node: Node, name: str, end: float, span: tuple[float, float], lines: Lines) -> bool:
    """Whether the values rise toward that end from far away, as a power does and a thin layer does not."""
    places = end + (sum(span) - 2 * end) * np.array([0, 1e-4, 1e-2, 0.37])
    at_end, nearer, near, inside = np.nan_to_num(np.abs(values_along(node, name, places, lines)), nan=np.inf).max(
        axis=0
    )
    return bool(at_end > 1e5 * inside and nearer > 5 * near > 25 * inside)


def _lines(candidates: Mapping[str, Array]) -> Lines:
    """Every combination of the candidates, or some."""
    if not (shape := [len(each) for each in candidates.values()]):
        return {}
    count = math.prod(shape)
    picked = np.arange(count) if count <= _MOST_LINES else (scrambled(_MOST_LINES) / 12**0.5 % 1 * count).astype(int)
    indices = np.unravel_index(np.append(picked[:-1], count - 1), shape)
    return {name: values[index] for (name, values), index in zip(candidates.items(), indices, strict=True)}
