"""The data of a typed equation, each surveyed along every axis on which it depends."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spdempi.arrays import Array, largest, scrambled
from spdempi.errors import InputError
from spdempi.problem.domain import Axis
from spdempi.problem.equation import Noise
from spdempi.problem.forms import Form, plain_data
from spdempi.problem.given import Given
from spdempi.problem.observables import differentiated, integrands, kernels
from spdempi.problem.problem import Pde
from spdempi.problem.tree import Node
from spdempi.sde.traits import ODD_FRACTIONS
from spdempi.spectral.harmonics import is_held_exactly
from spdempi.spectral.spots import Spans, sampled_spots, solved_spots
from spdempi.spectral.survey import Lines, Survey, survey, values_along

_CELLS, _CELLS_FOR_PYTHON = 128, 4096  # of a first sample; a Python function shows nothing but its values
_ROUND_OFF = 1e-6  # of its size: with less variation, the round-off of a datum would pass for a feature
_FAR = np.geomspace(1e-12, 1e12, 400)  # distances at which an unbounded axis is first sampled
_MOST_MEMBERS, _MOST_PLACES, _MOST_LINES = 48, 8, 200  # beyond these, a sample stands for all
_MOST_PLACES_IN_A_PLANE, _MOST_CROSSED_SPOTS = 24, 3  # lines are cheap with one other variable; with two, 14² fit
_MOST_PASSES = 2  # through the places found so far: the first meets a shape, and the second comes near its tips
NEGLIGIBLE = 1e-4  # of a bump's height; the grid grows later if the solution is not negligible enough at its ends
_DIAGONAL = 1e-9  # of the axis: the two points of a kernel are the same if they are nearer
_FAINTEST = 1e-13  # of a datum's size: a lower bump may be round-off
_RISE, _VALLEY = 10, 8  # a bump is separate if it is so many times higher than so many samples in a row before it


class Datum(NamedTuple):
    """One expression. Its `role` is "start", "source", "diffusivity", "coefficient", "wall" or "kernel".

    `choices` are the values of its variables that are not coordinates of the domain or the time. It `is_envelope`
    if it is a factor of a random field in an additive noise or a start: a coefficient, which yet places the solution.
    """

    key: str
    node: Node
    role: str
    choices: Mapping[str, Sequence[float]]
    is_envelope: bool = False

    @property
    def is_load(self) -> bool:
        """Whether the solution depends on it only through its integrals with the basis."""
        return self.role in ("start", "source")

    @property
    def is_correlation(self) -> bool:
        """Any other "kernel" is that of an integral operator."""
        return self.key.endswith(".correlation")


def data_of(pde: Pde, start: float) -> Iterator[Datum]:
    equation = pde.equation
    yield from (Datum("equation.initial", node, "start", {"t": [start]}) for node in equation.starts)
    for entry in equation.random_starts:
        yield from _data_of_entry(entry, "start", {"t": [start], **entry.indices}, equation.is_plain)
    for entry in equation.entries:
        yield from _data_of_entry(entry, "source", entry.indices, equation.is_plain)
    for axis in pde.axes:
        for end, wall in zip(axis.interval, axis.walls, strict=False):
            yield from (Datum(wall.key, node, "wall", {axis.name: [end]}) for node in wall.data)
    for each in pde.observables:  # a weight need not be resolved; see `weights.py`
        yield from (Datum(each.key, node, "coefficient", {}) for node in integrands(each.node) if node.op != "weight")
        yield from (Datum(each.key, node, "coefficient", {}) for node in differentiated(each.node))
        yield from (Datum(each.key, node, "kernel", {}) for node in kernels(each.node))


def _data_of_entry(entry: Noise, load: str, choices: Mapping[str, Sequence[float]], plain: bool) -> Iterator[Datum]:
    """`load` is the role of its part without the solution, unless that multiplies a random field."""
    for form in entry.forms:
        for node in plain_data(Form(source=form.source)):
            yield Datum(entry.key, node, "coefficient" if entry.is_field else load, choices, entry.is_field)
        for term in form.terms:
            role = "diffusivity" if len(term.axes) == 2 and plain else "coefficient"
            yield from (Datum(entry.key, node, role, choices) for node in plain_data(Form((term,))))
        yield from (Datum(entry.key, node, "kernel", {}) for node in form.kernels)
    if entry.correlation is not None:
        yield Datum(f"{entry.key}.correlation", entry.correlation, "kernel", {})


def givens(node: Node) -> list[Given]:
    """The Python functions, tables and arrays in an expression."""
    return [node.value] if node.op == "given" else [each for arg in node.args for each in givens(arg)]


@dataclass
class Profile:
    """A datum along one axis, on some `lines` that pass through all of its features."""

    datum: Datum
    name: str
    lines: Lines
    survey: Survey
    poles: Sequence[float] = ()
    """The walls at which a coefficient is singular, like 1/x² at the centre of a ball. That asks for no refinement."""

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
        return np.append(places[order[: most // 2]], _sampled(places[order[most // 2 :]].tolist(), most // 2))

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
    return found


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
    choices = {name: _sampled(values) for name, values in datum.choices.items() if name in node.free}
    movable = {name: spans[name][1] - spans[name][0] for name in names}

    def along(name: str, candidates: Mapping[str, Array]) -> Profile:
        points = _first_sample(*spans[name], _CELLS_FOR_PYTHON if inside else _CELLS)
        if name in unbounded or (name in axes and "line" in axes[name].kind and not axes[name].points):
            far = np.add.outer([0.0, *filter(math.isfinite, axes[name].interval)], np.append(-_FAR, _FAR))
            points = np.union1d(points, far[(axes[name].interval[0] < far) & (far < axes[name].interval[1])])
        lines = _lines({other: candidates[other] for other in names if other != name} | choices)
        if datum.role == "kernel":
            lines = {
                **{each: typical[each] for each in axes if each != name},
                **{f"{each}2": typical[each] for each in axes},
            }
        found = survey(node, name, points, lines, movable)
        walls = axes[name].interval if name in axes and axes[name].kind == "walls" and found.rough else ()
        poles = [
            end
            for end in walls
            if datum.role in ("diffusivity", "coefficient") and _is_pole(node, name, end, spans[name], lines)
        ]
        return Profile(datum, name, lines, found, poles)

    latest = [along(name, typical) for name in names]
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
        latest = [along(name, places) for name in names]
        if not any(each.survey.jumps for each in latest):
            break
    return latest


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


def _sampled(values: Sequence[float], most: int = _MOST_MEMBERS) -> Array:
    distinct = np.unique(np.array(values, dtype=float))
    return distinct if len(distinct) <= most else distinct[np.linspace(0, len(distinct) - 1, most).round().astype(int)]


def _lines(candidates: Mapping[str, Array]) -> Lines:
    """Every combination of the candidates, or some."""
    if not (shape := [len(each) for each in candidates.values()]):
        return {}
    count = math.prod(shape)
    picked = np.arange(count) if count <= _MOST_LINES else (scrambled(_MOST_LINES) / 12**0.5 % 1 * count).astype(int)
    indices = np.unravel_index(np.append(picked[:-1], count - 1), shape)
    return {name: values[index] for (name, values), index in zip(candidates.items(), indices, strict=True)}
