"""The [domain] table: one axis for each of x, y and z."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from spdempi import limits
from spdempi.errors import InputError, excerpt
from spdempi.problem.scope import Scope
from spdempi.problem.settings import Points, Positive
from spdempi.problem.tables import converted, listed, table, word
from spdempi.problem.tree import ZERO, Node

AXES = ("x", "y", "z")
_KEYS = ("interval", "points", "boundary", "values", "center", "scale")
_INFINITIES = {"inf": math.inf, "+inf": math.inf, "-inf": -math.inf}


@dataclass(frozen=True)
class Axis:
    """One direction of the domain.

    `kind` is "periodic", "walls" or "line". Between walls, `walls` says "dirichlet" or "neumann"
    for each end, and `values` gives u or its derivative there. On the line, the basis has a `center` and a `scale`.
    """

    name: str
    kind: str
    interval: tuple[float, float]
    points: int
    walls: tuple[str, ...] = ()
    values: tuple[Node, ...] = ()
    center: float = 0.0
    scale: float = 1.0


def axis_names(domain: Any) -> tuple[str, ...]:
    if not table("domain", domain, AXES):
        raise InputError('domain: there is no axis. Add one, such as x = { interval = [0, "2*pi"], points = 32 }.')
    return tuple(name for name in AXES if name in domain)


def read_domain(domain: Any, scope: Scope) -> tuple[Axis, ...]:
    axes = tuple(_read_axis(name, domain[name], scope) for name in scope.axes)
    if (points := math.prod(axis.points for axis in axes)) > limits.GRID_POINTS:
        keys = ", ".join(f"domain.{axis.name}.points" for axis in axes)
        raise InputError(
            f"{keys}: the grid has {points:,} points, over the limit of {limits.GRID_POINTS:,}. Use fewer."
        )
    return axes


def _read_axis(name: str, value: Any, scope: Scope) -> Axis:
    key = f"domain.{name}"
    entry = table(key, value, _KEYS, required=("interval", "points"))
    left, right = (_end(f"{key}.interval", end, scope) for end in _pair(f"{key}.interval", entry["interval"]))
    if not left < right:
        raise InputError(f"{key}.interval: the left end, {left:g}, must be below the right end, {right:g}.")
    if math.isinf(left) != math.isinf(right):
        raise InputError(f"{key}.interval: a half-line is not supported. Use [-inf, inf], or a distant wall.")
    points = converted(f"{key}.points", entry["points"], Points, scope)
    walls = _walls(f"{key}.boundary", entry.get("boundary", "periodic"), scope)
    kind = "line" if math.isinf(left) else "walls" if walls else "periodic"

    misplaced = {
        "line": ("boundary", "values"),
        "walls": ("center", "scale"),
        "periodic": ("values", "center", "scale"),
    }
    for extra in set(misplaced[kind]) & set(entry):
        needs = {"values": 'walls (boundary = "dirichlet" or "neumann")', "boundary": "a finite interval"}
        raise InputError(f"{key}.{extra}: this key needs {needs.get(extra, 'interval = [-inf, inf]')}. Remove it.")
    if kind != "periodic" and not 3 <= points <= limits.NONPERIODIC_AXIS_POINTS:
        raise InputError(
            f"{key}.points: an axis that is not periodic takes from 3 points to the limit of "
            f"{limits.NONPERIODIC_AXIS_POINTS:,}, found {points:,}."
        )
    center = scope.constant(f"{key}.center", entry.get("center", 0))
    scale = converted(f"{key}.scale", entry.get("scale", 1), Positive, scope)
    extent, offset = (scale, center) if kind == "line" else (right - left, left)
    if not max(1e-50, 1e-9 * abs(offset)) < extent < 1e50:
        culprit = "scale" if kind == "line" else "interval"
        raise InputError(
            f"{key}.{culprit}: a width of {extent:g} at {offset:g} is beyond floating point. Change units."
        )
    values: tuple[Node, ...] = (ZERO, ZERO) if walls else ()
    if "values" in entry:
        both = entry["values"] if isinstance(entry["values"], list) else [entry["values"]] * 2
        values = tuple(
            scope.expression(f"{key}.values", end, (*scope.axes, "t")) for end in _pair(f"{key}.values", both)
        )
    return Axis(name, kind, (left, right), points, walls, values, center, scale)


def _pair(key: str, value: Any) -> list[Any]:
    if not isinstance(value, list) or len(value) != 2:
        hint = " For a decimal comma, write a point." if len(listed(value)) > 2 else ""
        raise InputError(f"{key}: expected two entries, [left, right], found {excerpt(value)}.{hint}")
    return value


def _end(key: str, value: Any, scope: Scope) -> float:
    if isinstance(value, str | float):
        text = word(str(value)).replace("−", "-").replace("∞", "inf").replace("infinity", "inf")
        if text in _INFINITIES:
            return _INFINITIES[text]
    return scope.constant(key, value)


def _walls(key: str, value: Any, scope: Scope) -> tuple[str, ...]:
    ends = _pair(key, value) if isinstance(value, list) else [value, value]
    kinds = tuple(converted(key, end, Literal["periodic", "dirichlet", "neumann"], scope) for end in ends)
    if kinds.count("periodic") == 1:
        raise InputError(f'{key}: one end alone cannot be periodic. Use "periodic" for both, or walls for both.')
    return () if "periodic" in kinds else kinds
