"""Find the spots of an expression in several variables, which a survey along a few lines would pass by."""

from collections.abc import Callable, Mapping
from itertools import combinations

import numpy as np

from spdempi.arrays import TINY, Array, largest
from spdempi.problem.tree import Node
from spdempi.spectral.survey import Lines, arguments, values_along

_MOST_ARGUMENTS, _NEIGHBOURS = 48, 4  # the sides of one shape are written close together, so only those are paired
_STEPS, _SETTLED = 30, 1e-8  # of Newton's method, which only halves the distance to a double zero; of the spans
_FREE_STEPS, _CLOSING = 2, 0.8  # after the first few, steps that shrink more slowly lead to no root
_DIFFERENCE = 1e-5  # of the spans: the step of a derivative, large enough that round-off spares a second one
_LATTICE = 2**16  # points, which take a few milliseconds
_MOST_KNOTS = 512  # of a table along one axis, up to which the lattice holds them all
_STANDS_OUT, _NOISE = 4, 1e-6  # times the median roughness, and of the size: a slice with more holds a spot

Spans = Mapping[str, tuple[float, float]]


def solved_spots(node: Node, spans: Spans, starts: Lines, fixed: Mapping[str, float]) -> dict[str, Array]:
    """Where an argument in several variables has an extremum, or two vanish together, as at the corner of a shape.

    Those where the expression differs most from its usual value come first.
    """
    found = dict.fromkeys(each for name in spans for _, each in arguments(node, name, set()))
    inner = list(found)[:_MOST_ARGUMENTS]
    joint = [len(each.free & spans.keys()) > 1 for each in inner]
    if not any(joint):
        return {name: np.zeros(0) for name in spans}
    low, high = np.array(list(spans.values())).T

    def at(part: Node, unit: Array) -> Array:
        (name, first), *others = zip(spans, (low + (high - low) * unit.reshape(-1, len(low))).T, strict=True)
        lines = dict(others) | {other: np.array([value]) for other, value in fixed.items()}
        return values_along(part, name, first[:, None], lines).reshape(unit.shape[:-1])

    def slopes(part: Node) -> Callable[[Array], Array]:
        steps = _DIFFERENCE * np.eye(len(low))
        return lambda unit: at(part, unit[..., None, :] + steps) - at(part, unit[..., None, :] - steps)

    def both(one: Node, other: Node) -> Callable[[Array], Array]:
        return lambda unit: np.stack([at(one, unit), at(other, unit)], axis=-1)

    systems = [slopes(each) for each, is_joint in zip(inner, joint, strict=True) if is_joint]
    pairs = [(i, j) for i, j in combinations(range(len(inner)), 2) if j - i <= _NEIGHBOURS and (joint[i] or joint[j])]
    systems += [both(inner[i], inner[j]) for i, j in pairs]
    start = (np.array([starts[name] for name in spans]).T - low) / (high - low)
    with np.errstate(all="ignore"):
        roots = np.concatenate([_roots(system, start) for system in systems])
        roots = roots[np.unique(roots.round(6), axis=0, return_index=True)[1]]
        sizes = np.nan_to_num(np.abs(at(node, roots) - np.median(at(node, start)))) if len(roots) else np.zeros(0)
    return dict(zip(spans, (low + (high - low) * roots[np.argsort(-sizes, kind="stable")]).T, strict=True))


def _roots(system: Callable[[Array], Array], start: Array) -> Array:
    """Those (starts, variables) points in the unit cube to which Newton's method leads, without the starts."""
    steps, points = _DIFFERENCE * np.eye(start.shape[1]), start
    steps = np.concatenate([0 * steps[:1], steps, -steps])
    moves = np.ones(len(start))
    for step in range(_STEPS):
        values = np.nan_to_num(system(points[:, None] + steps), posinf=0, neginf=0)
        ahead, behind = np.split(values[:, 1:], 2, axis=1)
        inverse = np.linalg.pinv((ahead - behind) / (2 * _DIFFERENCE), rcond=_SETTLED)
        before, last, points = points, moves, (points - np.nan_to_num((values[:, :1] @ inverse)[:, 0])).clip(0, 1)
        moves = np.abs(points - before).max(axis=1)
        if not ((moves > _SETTLED) & ((moves < _CLOSING * last) | (step < _FREE_STEPS))).any():
            break
    paths = np.abs(points - start).max(axis=1)
    return np.asarray(points[(moves < _DIFFERENCE) & (paths > _DIFFERENCE)])


def sampled_spots(node: Node, spans: Spans, knots: Mapping[str, Array], fixed: Mapping[str, float]) -> dict[str, Array]:
    """For what shows only its values: the slices of a lattice that are far rougher than most, the roughest first."""
    count = round(_LATTICE ** (1 / len(spans)))
    sides = {name: low + (high - low) * (np.arange(count) + 0.5) / count for name, (low, high) in spans.items()}
    for name, (low, high) in spans.items():  # a table has its extrema at its knots
        own = knots[name][(low < knots[name]) & (knots[name] < high)]
        sides[name] = own if count < len(own) <= _MOST_KNOTS else sides[name]
    *others, last = sides
    mesh = np.meshgrid(*(sides[name] for name in others), indexing="ij")
    lines = {name: each.ravel() for name, each in zip(others, mesh, strict=True)}
    values = values_along(node, last, sides[last], lines | {name: np.array([each]) for name, each in fixed.items()})
    values = np.where(np.isfinite(values), values, 0.0).reshape([len(each) for each in sides.values()])
    bends, found = [np.abs(np.diff(values, 4, axis=dim)) for dim in range(values.ndim)], {}
    for dim, (name, side) in enumerate(sides.items()):
        across = tuple(each for each in range(values.ndim) if each != dim)
        roughness = np.max([bends[each].max(axis=across) for each in across], axis=0)
        marked = np.flatnonzero(roughness > max(_STANDS_OUT * np.median(roughness), _NOISE * largest(values), TINY))
        runs = [run for run in np.split(marked, 1 + np.flatnonzero(np.diff(marked) > 1)) if len(run)]
        runs.sort(key=lambda run: -roughness[run].max())
        # One slice for each, since every line through a curved jump adds elements: the middle one of the roughest.
        roughest = [run[roughness[run] > roughness[run].max() / 2] for run in runs]
        found[name] = side[[run[len(run) // 2] for run in roughest]]
    return found
