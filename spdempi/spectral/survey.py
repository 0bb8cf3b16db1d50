"""Find where an expression jumps, kinks or changes quickly along one variable, however narrow the place.

Such places lie at the zeros and extrema of the arguments of its functions. Those are smooth where the result is not, as
(x - a)/w is in exp(-((x - a)/w)²), so a coarse sample shows them, and zooming in then finds the feature.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spdempi.arrays import Array, largest
from spdempi.problem.tree import ONE, PI, Node, add, call, evaluate, multiply, negate

_ZOOM, _MOST_ZOOMS, _MOST_PLACES = 8, 14, 600  # finds a feature 1e-14 as wide as the interval; more places are a wave
_GENTLE = 0.7  # a function whose argument changes by less between samples has nothing hidden between them
_FLAT = 1e-10  # of its value: an extremum that changes by less has been located
_BISECTIONS = 64
_JUMP = 1e-9  # of the value: a smaller change across a zero is a slope or round-off
_HIGH_POWER = 20  # from which a power of a smooth function is a narrow peak
_IMAGINARY_SHARE = 0.7311  # a complex datum is surveyed as one real mixture of its parts, which hides no feature
_POLES = {"tan": "cos", "sec": "cos", "cot": "sin", "csc": "sin"}  # each is infinite at the zeros of the other
_NUDGE = 1e-4  # of the other variables' range: a zero that moves when they change so much is no break

Lines = Mapping[str, Array]
"""The other variables, each of shape (lines,). The expression is followed along every line at once."""


@dataclass
class Survey:
    """`points` are samples that show all of an expression. `places` are where it changes quickly, and `breaks` those of
    them where it jumps or kinks on every line alike. A jump that is `oblique` lies elsewhere on each line. `jumps` are
    those of the oblique places where the value itself is seen to jump.
    """

    points: Array
    places: list[float] = field(default_factory=list)
    breaks: list[float] = field(default_factory=list)
    oblique: list[float] = field(default_factory=list)
    jumps: list[float] = field(default_factory=list)
    rough: bool = False


def values_along(node: Node, name: str, points: Array, lines: Lines, delta: float = 0.0) -> Array:
    """Shape (lines, points), for (points,) or (lines, 1) `points`. A point mass counts as `delta`."""
    variables = {other: values[:, None] for other, values in lines.items()} | {name: points}

    def on_grid(leaf: Node) -> Any:  # a derivative is as smooth as its argument; an array is not looked into
        return delta if leaf.op == "delta" else evaluate(leaf.args[0], variables, on_grid) if leaf.args else 1.0

    values = evaluate(node, variables, on_grid)
    if np.iscomplexobj(values):
        values = values.real + _IMAGINARY_SHARE * values.imag
    if not lines and np.shape(values) == points.shape:
        return np.array(values, ndmin=2, copy=None)
    return np.broadcast_to(values, np.broadcast_shapes((1, 1), *(np.shape(each) for each in variables.values())))


def survey(
    node: Node, name: str, points: Array, lines: Lines, movable: Mapping[str, float], all_lines: bool = True
) -> Survey:
    """Along the variable `name`, from these rising `points`. `movable` has the ranges of the continuous variables.

    Without `all_lines`, a switch that changes nothing on these lines may do so on others, and stays a break.
    """
    found = Survey(points)
    for kind, argument in arguments(node, name, set()):
        _zoom(found, kind, argument, name, lines)
        if kind == "switch":
            _find_zeros(found, node, argument, name, lines, movable)
    if found.breaks and all_lines:  # the kink of abs(x - a) does not show in heaviside(w - abs(x - a))
        breaks = np.array(found.breaks)
        nearby = found.points[
            (np.searchsorted(found.points, breaks)[:, None] + np.arange(-2, 3)).clip(0, len(found.points) - 1)
        ]
        values = values_along(node, name, nearby.ravel(), lines, delta=np.nan).reshape(-1, *nearby.shape)
        found.breaks = breaks[(values != values[..., :1]).any(axis=(0, 2))].tolist()
    return found


def arguments(node: Node, name: str, seen: set[int]) -> Iterator[tuple[str, Node]]:
    """From the inside out: each "switch" whose sign picks a branch, each argument of a "smooth" function, and each that
    is "singular" at zero.
    """
    if name not in node.free or id(node) in seen or not node.args:
        return
    seen.add(id(node))
    for arg in node.args:
        yield from arguments(arg, name, seen)
    first, last = node.args[0], node.args[-1]
    whole_power = node.op == "^" and isinstance(last.value, float) and last.value.is_integer() and last.value >= 0
    if node.op in ("heaviside", "sign", "abs", "delta", "atan2"):
        found = [("switch", first)]
    elif node.op in ("min", "max"):
        found = [("switch", add(first, negate(last)))]
    elif node.op in ("floor", "ceil", "mod"):
        found = [("switch", call("sin", multiply(PI, call("/", first, last if node.op == "mod" else ONE))))]
    elif node.op in ("/", "sqrt", "log", "log2", "log10"):
        found = [("singular", last)]
    elif node.op in _POLES:
        found = [("smooth", first), ("singular", call(_POLES[node.op], first))]
    elif whole_power:
        found = [("smooth", multiply(last, first))] * (last.value >= _HIGH_POWER)
    elif node.op == "^":
        found = [("singular", first), ("smooth", multiply(last, call("log", call("abs", first))))]
    else:
        found = [("smooth", first)] * (node.op not in ("+", "*", "dx", "dy", "dz"))
    yield from (each for each in found if name in each[1].free)


def _zoom(found: Survey, kind: str, argument: Node, name: str, lines: Lines) -> None:
    """Add points about each zero and extremum of the argument, until it changes gently there."""
    centres = reaches = np.zeros(0)
    for _ in range(_MOST_ZOOMS):
        points, values = found.points, values_along(argument, name, found.points, lines)
        if kind == "smooth" and largest(values[:, 1:] - values[:, :-1]) <= _GENTLE:
            break
        values = np.nan_to_num(values)
        changes, nearer = np.diff(values), np.minimum(np.abs(values[:, 1:]), np.abs(values[:, :-1]))
        steep = np.abs(changes) > _GENTLE * (1 if kind == "smooth" else nearer)
        found.rough |= kind != "switch" and bool(steep.any())
        if kind == "switch" or (kind == "singular" and len(argument.free) > 1):  # it may come near zero on another line
            steep = np.abs(changes) > _FLAT * nearer
        elif not steep.any():
            break
        signs = np.sign(changes)
        at_turn = np.pad(signs[:, 1:] * signs[:, :-1] <= 0, ((0, 0), (1, 1)), constant_values=kind != "switch")
        marked = at_turn[:, 1:] | at_turn[:, :-1]
        marked |= (values[:, 1:] * np.sign(values[:, :-1]) <= 0) & (kind != "switch")
        cells = np.flatnonzero(
            (marked & steep).any(axis=0) & (np.diff(points) > _ZOOM * 16 * np.spacing(np.abs(points[1:])))
        )
        if not 0 < len(cells) <= _MOST_PLACES:
            break
        starts, widths = points[cells], np.diff(points)[cells]
        found.points = np.union1d(points, starts[:, None] + widths[:, None] * np.arange(1, _ZOOM) / _ZOOM)
        settled = np.abs(centres[:, None] - starts).min(axis=1) > reaches  # the others are now known better
        leading = np.diff(cells, prepend=-2) > 1
        centres = np.append(centres[settled], (starts + widths)[leading])
        reaches = np.append(reaches[settled], 2 * widths[leading])
    found.places += centres.tolist()


def _find_zeros(found: Survey, node: Node, switch: Node, name: str, lines: Lines, movable: Mapping[str, float]) -> None:
    points = found.points
    signs = np.sign(values_along(switch, name, points, lines))
    line, cell = np.nonzero((signs[:, 1:] != signs[:, :-1]) & np.isfinite(signs[:, 1:] + signs[:, :-1]))
    if not len(cell):
        return
    own = {other: values[line] for other, values in lines.items()}

    def sign_at(where: Array, others: Lines = own) -> Array:
        return np.sign(values_along(switch, name, where[:, None], others)[:, 0])

    low, high, before = points[cell], points[cell + 1], signs[line, cell]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        same = sign_at(middle) == before
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    zeros = np.where(before == 0, points[cell], high)
    zeros[np.abs(zeros) < 1e-17 * np.diff(points)[cell]] = 0
    gap = 8 * np.spacing(np.abs(zeros)) + 1e-13 * np.diff(points)[cell]
    nudged = {other: values + _NUDGE * movable.get(other, 0.0) for other, values in own.items()}
    stays = sign_at(zeros - 1000 * gap, nudged) != sign_at(zeros + 1000 * gap, nudged)
    found.breaks += np.unique(zeros[stays]).tolist()
    found.oblique += np.unique(zeros[~stays]).tolist()
    if not stays.all():
        sides = np.stack([low - gap, high + gap], axis=1).clip(points[0], points[-1])
        left, right = np.nan_to_num(values_along(node, name, sides, own), posinf=0, neginf=0).T
        found.jumps += np.unique(zeros[~stays & (np.abs(right - left) > _JUMP * largest(left))]).tolist()
    zeros = np.unique(zeros)
    found.places += [*zeros.tolist(), *((zeros[1:] + zeros[:-1]) / 2).tolist()]
    beside = np.concatenate([high + gap, low - gap]).clip(points[0], points[-1])
    found.points, found.rough = np.union1d(points, beside), True
