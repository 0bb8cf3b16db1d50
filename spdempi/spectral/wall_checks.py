"""Check that the walls suit the equation."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from spdempi.arrays import Array
from spdempi.errors import InputError
from spdempi.problem.domain import Axis
from spdempi.problem.forms import Form, Term, expanded
from spdempi.problem.printing import form_text, ito_drift
from spdempi.problem.problem import Pde
from spdempi.problem.tree import ZERO, Node, multiply
from spdempi.sde.traits import ODD_FRACTIONS
from spdempi.spectral.data import data_of
from spdempi.spectral.profiling import typical_lines
from spdempi.spectral.survey import values_along

Spans = dict[str, tuple[float, float]]
_VANISHED = 1e-10  # of a coefficient's size inside: zero at the wall, but for round-off
_ROUNDED_POLE = 1e-13  # inside over at the wall: 1/sin(pi) is finite only by round-off
_BESIDE = 1e-9  # of the axis
_SWEPT_AWAY = 10  # Péclet number from which what happens at an outflow hardly reaches back


def _at_wall(node: Node, axis: Axis, end: int, spans: Spans) -> Array:
    """The values on the wall and then inside, along some lines: shape (lines, 4)."""
    low, high = spans[axis.name]
    points = np.append(axis.interval[end], low + (high - low) * np.array(ODD_FRACTIONS))
    return values_along(node, axis.name, points, typical_lines(spans, axis.name))


def with_open_ends(pde: Pde, spans: Spans) -> Pde:
    """The same, where a wall without a condition is "open" if some datum is not finite on it.

    Refuses such a wall if the equation needs a condition there.
    """
    axes = []
    for axis in pde.axes:
        walls = list(axis.walls)
        for end, wall in enumerate(walls):
            if wall.kind == "none" and _singular_datum(pde, axis, end, spans):
                walls[end] = wall._replace(kind="open")
            elif wall.kind == "none" and pde.equation.is_plain:
                _require_no_need(pde, axis, end, spans)
            elif (
                wall.kind == "neumann"
                and (not axis.points or axis.breaks)
                and (key := _singular_datum(pde, axis, end, spans))
            ):
                raise InputError(
                    f"{key}: the value is not finite at {axis.name} = {axis.interval[end]:g}. If that is the centre of "
                    'a disc or a ball, give it the boundary "none".'
                )
        axes.append(replace(axis, walls=tuple(walls)))
    return replace(pde, axes=tuple(axes))


def _singular_datum(pde: Pde, axis: Axis, end: int, spans: Spans) -> str:
    for datum in data_of(pde, spans["t"][0]):
        if datum.role != "kernel" and axis.name in datum.node.free - set(datum.choices):
            chosen = {name: (values[0], values[0]) for name, values in datum.choices.items()}
            with suppress(InputError):
                sizes = np.abs(_at_wall(datum.node, axis, end, spans | chosen))
                if not np.isfinite(sizes[:, 0]).all() or (
                    not datum.is_load
                    and (0 < sizes[:, 1:].min() <= sizes[:, 1:].max() < _ROUNDED_POLE * sizes[:, 0].max())
                    and _falls_at_once(datum.node, axis, end, spans | chosen)
                ):
                    return datum.key
    return ""


def _falls_at_once(node: Node, axis: Axis, end: int, spans: Spans) -> bool:
    """A pole does, and a thin layer such as exp(-400*x) does not."""
    wall = axis.interval[end]
    points = wall + (sum(spans[axis.name]) - 2 * wall) * np.array([0, _BESIDE])
    on_wall, beside = np.abs(values_along(node, axis.name, points, typical_lines(spans, axis.name))).max(axis=0)
    return bool(beside < on_wall / 2)


def _require_no_need(pde: Pde, axis: Axis, end: int, spans: Spans) -> None:
    """Nothing may flow or diffuse in through a wall without a condition."""
    factors: dict[str, Node] = {}
    with suppress(InputError):  # a coefficient that jumps has no expanded form
        factors = expanded(ito_drift(pde.equation))
    diffusivity, speed = (_at_wall(factors.get(f"u_{axis.name * n}", ZERO), axis, end, spans) for n in (2, 1))
    outflow, slack = speed[:, 0] * (-1 if end else 1), _VANISHED * np.abs(speed).max()
    diffusing = diffusivity[:, 0] > _VANISHED * np.abs(diffusivity).max()
    width = spans[axis.name][1] - spans[axis.name][0]
    if (outflow < -slack).any() or (diffusing & (outflow * width < _SWEPT_AWAY * diffusivity[:, 0])).any():
        raise InputError(
            f'domain.{axis.name}.boundary: "none" leaves the solution undetermined, since u can flow or diffuse in at '
            f'{axis.name} = {axis.interval[end]:g}. Give a condition there, such as "dirichlet" or "neumann".'
        )


def leak_notices(pde: Pde, spans: Spans) -> Iterator[str]:
    """For a drift in divergence form, whose flux a plain Neumann wall does not stop."""
    for axis in [axis for axis in pde.axes if any(w.kind == "neumann" and w.ratio.equals(0) for w in axis.walls)]:
        terms = [term for term in pde.equation.drift.terms if term.axes[:1] == (axis.name,)]
        if not any(term.conservative for term in terms):
            continue
        flux = Form(
            tuple(Term((multiply(*term.coefficients[:2]), *term.coefficients[2:]), term.axes[1:]) for term in terms)
        )
        with suppress(InputError):
            carried = expanded(flux).get("u", ZERO)
            for end, wall in enumerate(axis.walls):
                values = np.abs(_at_wall(carried, axis, end, spans)) if math.isfinite(axis.interval[end]) else None
                if (
                    values is not None
                    and wall.kind == "neumann"
                    and wall.ratio.equals(0)
                    and values[:, 0].max() > _VANISHED * values.max()
                ):
                    yield (
                        f"the drift carries u through the Neumann wall at {axis.name} = {axis.interval[end]:g}, so its "
                        f'integral is not kept. For a wall with no flux, write boundary = "{form_text(flux)} = 0".'
                    )
