"""The [domain] table: one axis for each of x, y and z."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spdempi import limits
from spdempi.errors import InputError, blaming, excerpt
from spdempi.problem.delta import AXES, require_no_delta
from spdempi.problem.equation import Equation
from spdempi.problem.scope import Scope
from spdempi.problem.settings import Points, Positive
from spdempi.problem.tables import converted, listed, table, word
from spdempi.problem.walls import Wall, generalized, read_wall

_KEYS = ("interval", "points", "boundary", "values", "breaks", "center", "scale")
_NARROWEST = 1e-9  # of its distance from 0: a narrower interval leaves its nodes too few digits
_FEWEST_POINTS = 3  # of an element: its ends, and one node between them
_INFINITIES = {"inf": math.inf, "+inf": math.inf, "-inf": -math.inf}


@dataclass(frozen=True)
class Axis:
    """One direction of the domain.

    `kind` is "periodic", "walls", "half-line" or "line", and all but the first have two `walls`. `points` is 0 if the
    program is to choose the grid. Elements meet at the `breaks`, and have `counts` nodes each, their ends included.
    On an unbounded axis, the basis has a `center` and a `scale`.
    """

    name: str
    kind: str
    interval: tuple[float, float]
    points: int
    walls: tuple[Wall, ...] = ()
    breaks: tuple[float, ...] = ()
    counts: tuple[int, ...] = ()
    center: float = 0.0
    scale: float = 1.0

    @property
    def edges(self) -> tuple[float, ...]:
        return (self.interval[0], *self.breaks, self.interval[1])

    def with_elements(self, breaks: Sequence[float], counts: Sequence[int]) -> "Axis":
        points = sum(counts) - len(counts) + (self.kind != "periodic")
        return replace(self, breaks=tuple(map(float, breaks)), counts=tuple(map(int, counts)), points=int(points))

    def rescaled(self, factor: float) -> "Axis":
        """With about that many times the nodes. An even count stays even, since its highest wave is special."""

        def scaled(count: int) -> int:
            pairs = math.ceil(count * abs(factor - 1) / 2)
            return count + 2 * pairs if factor > 1 else max(count - 2 * pairs, min(count, _FEWEST_POINTS))

        counts = [scaled(count) for count in self.counts]
        axis = self.with_elements(self.breaks, counts) if counts else replace(self, points=scaled(self.points))
        _require_allowed(self.name, self.kind, bool(self.breaks), axis.points)
        return axis


BasisFor = Callable[[Axis], Any]  # gives an object with the `nodes` of an axis whose points are given


def axis_names(domain: Any) -> tuple[str, ...]:
    if not table("domain", domain, AXES):
        raise InputError('domain: there is no axis. Add one, such as x = { interval = [0, "2*pi"] }.')
    return tuple(name for name in AXES if name in domain)


def read_domain(domain: Any, scope: Scope, equation: Equation) -> tuple[Axis, ...]:
    axes = tuple(_read_axis(name, domain[name], scope, equation) for name in scope.axes)
    if (points := math.prod(max(axis.points, 1) for axis in axes)) > limits.GRID_POINTS:
        keys = ", ".join(f"domain.{axis.name}.points" for axis in axes)
        raise InputError(
            f"{keys}: the grid has {points:,} points, over the limit of {limits.GRID_POINTS:,}. Use fewer."
        )
    return axes


def _read_axis(name: str, value: Any, scope: Scope, equation: Equation) -> Axis:
    key = f"domain.{name}"
    entry = table(key, value, _KEYS, required=["interval"])
    left, right = (read_end(f"{key}.interval", end, scope) for end in _pair(f"{key}.interval", entry["interval"]))
    if not left < right:
        raise InputError(f"{key}.interval: the left end, {left:g}, must be below the right end, {right:g}.")
    unbounded = math.isinf(left) + math.isinf(right)
    walls = _walls(name, entry, (left, right), scope, equation.is_plain)
    if not equation.is_plain:
        walls = tuple(generalized(wall, name, equation.needing_walls(name)) for wall in walls)
    kind = ("walls" if walls else "periodic", "half-line", "line")[unbounded]
    misplaced = {
        "center": (kind != "line", "interval = [-inf, inf]"),
        "scale": (not unbounded, "an unbounded interval"),
    }
    for extra in [extra for extra in misplaced if extra in entry and misplaced[extra][0]]:
        raise InputError(f"{key}.{extra}: this key needs {misplaced[extra][1]}. Remove it.")
    points = converted(f"{key}.points", entry["points"], Points, scope) if "points" in entry else 0
    center = scope.constant(f"{key}.center", entry.get("center", 0))
    scale = converted(f"{key}.scale", entry.get("scale", 1), Positive, scope)
    extent, offset = (scale, center) if unbounded else (right - left, left)
    if not max(1e-50, _NARROWEST * abs(offset)) < extent < 1e50:
        culprit = "scale" if unbounded else "interval"
        raise InputError(
            f"{key}.{culprit}: a width of {extent:g} at {offset:g} is beyond floating point. Change units."
        )
    breaks = _breaks(f"{key}.breaks", entry.get("breaks", []), (left, right), scope)
    _require_allowed(name, kind, bool(breaks), points)
    axis = Axis(name, kind, (left, right), points, walls, breaks, (), center, scale)
    return axis.with_elements(breaks, _shared_out(f"{key}.points", axis)) if points and breaks else axis


def _require_allowed(name: str, kind: str, has_breaks: bool, points: int) -> None:
    has_tail = kind == "half-line" or (kind == "line" and has_breaks)
    most = limits.HALF_LINE_POINTS if has_tail else limits.NONPERIODIC_AXIS_POINTS
    if points and (kind != "periodic" or has_breaks) and not _FEWEST_POINTS <= points <= most:
        raise InputError(
            f"domain.{name}.points: this kind of axis takes from {_FEWEST_POINTS} points to the limit of {most:,}, "
            f"found {points:,}."
        )


def _breaks(key: str, value: Any, interval: tuple[float, float], scope: Scope) -> tuple[float, ...]:
    breaks = sorted(
        {scope.constant(key, each) for each in listed(value)[: limits.NONPERIODIC_AXIS_POINTS]} - set(interval)
    )
    if breaks and not interval[0] < breaks[0] <= breaks[-1] < interval[1]:
        raise InputError(
            f"{key}: every break must lie inside the interval, but they span {breaks[0]:g} to {breaks[-1]:g}."
        )
    finite = np.array([each for each in (interval[0], *breaks, interval[1]) if math.isfinite(each)])
    if breaks and (np.diff(finite) < _NARROWEST / 100 * np.abs(finite).max()).any():
        raise InputError(f"{key}: two breaks, or a break and a wall, are too close for floating point. Remove one.")
    return tuple(breaks)


def _shared_out(key: str, axis: Axis) -> list[int]:
    """The nodes of each element. Its degree is 2, and a share of the rest by the fourth root of its width, since a
    narrow element is usually there for something that changes within it.
    """
    widths = np.diff(axis.edges)
    spare = axis.points - (axis.kind != "periodic") - 2 * len(widths)
    if spare < 0:
        raise InputError(
            f"{key}: {len(widths)} elements need at least {axis.points - spare} points. Raise it, or leave it out."
        )
    shares = np.where(np.isinf(widths), widths[np.isfinite(widths)].max(initial=axis.scale), widths) ** 0.25
    return list(3 + np.diff(np.round(spare * np.cumsum(shares) / shares.sum()), prepend=0).astype(int))


def _pair(key: str, value: Any) -> list[Any]:
    if not isinstance(value, list) or len(value) != 2:
        hint = " For a decimal comma, write a point." if len(listed(value)) > 2 else ""
        raise InputError(f"{key}: expected two entries, [left, right], found {excerpt(value)}.{hint}")
    return value


def read_end(key: str, value: Any, scope: Scope) -> float:
    """A constant that may be infinite."""
    if isinstance(value, str | float):
        text = word(str(value)).replace("−", "-").replace("∞", "inf").replace("infinity", "inf")
        if text in _INFINITIES:
            return _INFINITIES[text]
    return scope.constant(key, value)


def _walls(
    name: str, entry: dict[str, Any], interval: tuple[float, float], scope: Scope, plain: bool
) -> tuple[Wall, ...]:
    """Both ends, or nothing for a periodic axis. One entry of `boundary` or `values` serves every finite end."""
    key, finite = f"domain.{name}", [math.isfinite(end) for end in interval]

    def by_end(setting: str, default: Any) -> list[Any]:
        given = entry.get(setting, default)
        given = given[0] if isinstance(given, list) and len(given) == 1 == sum(finite) else given
        return _pair(f"{key}.{setting}", given if isinstance(given, list) else [given] * 2)

    if "boundary" in entry and not any(finite):
        raise InputError(f"{key}.boundary: this key needs a finite interval, or a half-line. Remove it.")
    ends = zip(by_end("boundary", "periodic"), finite, strict=True)
    walls = [
        read_wall(f"{key}.boundary", each, name, scope, plain) if is_finite else Wall("far") for each, is_finite in ends
    ]
    kinds = [wall.kind for wall in walls]
    if "periodic" in kinds and "far" in kinds:
        raise InputError(
            f'{key}.boundary: a half-line needs a condition at its wall, such as "dirichlet" or "neumann".'
        )
    if kinds.count("periodic") == 1:
        raise InputError(
            f'{key}.boundary: one end alone cannot be periodic. Use "periodic" for both, or walls for both.'
        )
    takes_value = [wall.kind in ("dirichlet", "neumann") and not wall.key for wall in walls]
    if "values" in entry and not any(takes_value):
        raise InputError(f'{key}.values: this key needs walls (boundary = "dirichlet" or "neumann"). Remove it.')
    for end, written in enumerate(by_end("values", 0) if "values" in entry else ()):
        if takes_value[end]:
            value = scope.expression(f"{key}.values", written, (*scope.axes, "t"))
            with blaming(f"{key}.values"):
                require_no_delta(value)
            walls[end] = walls[end]._replace(value=value, key=f"{key}.values")
    return () if "periodic" in kinds else tuple(walls)
