"""Prepare a grid for observables. A weight that the grid misses, such as the indicator of a region, is projected onto
the basis from a finer quadrature. Its integral with the solution is then exact, and it asks for no finer grid.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

from spdempi.problem.delta import delta_axes
from spdempi.problem.domain import Axis
from spdempi.problem.observables import integrands, is_datum
from spdempi.problem.problem import Pde
from spdempi.problem.tree import Node, call, multiply, number
from spdempi.sde.readout import Readout
from spdempi.sde.space import Space
from spdempi.spectral.data import Datum
from spdempi.spectral.grid import Grid
from spdempi.spectral.misfit import can_afford_quadrature, misfit, quadrature_axis
from spdempi.spectral.poles import NARROWEST, graded, power_beside
from spdempi.spectral.profile import Profile
from spdempi.spectral.profiling import profiles
from spdempi.spectral.readout import GridReadout
from spdempi.spectral.space import GridSpace, Quadrature
from spdempi.spectral.system_space import SystemSpace
from spdempi.spectral.systems.readout import SystemReadout

_EXACT = 1e-13  # a smaller misfit is round-off
_KEPT_QUADRATURES = 4096  # one for each weight, and for each time if it has t
_MILD_POWER = 0.55  # of a pole: up to here, its quadrature keeps six digits


def space_of(pde: Pde, readout: Readout, times: tuple[float, float], warnings: list[str]) -> Space:
    """`times` is the span of the user's t. Adds `warnings` of weights that no quadrature follows."""
    assert isinstance(readout, GridReadout | SystemReadout)
    grid = readout.grid
    spans = {basis.axis.name: _span(basis.axis, *basis.nodes[[0, -1]]) for basis in grid.bases.values()} | {"t": times}
    keys = {node: each.key for each in pde.observables[::-1] for node in _data(each.node)}
    on_grid = replace(pde, axes=grid.axes)

    @lru_cache(_KEPT_QUADRATURES)
    def prepared(weight: Node, time: float | None) -> Quadrature:
        datum = Datum(keys.get(weight, "observables"), weight if time is None else _at(weight, time), "coefficient", {})
        return _quadrature(datum, profiles(on_grid, spans, [datum]), grid, spans, warnings)

    def quadrature(weight: Node, time: float) -> Quadrature:
        return prepared(weight, time if "t" in weight.free else None)

    for each in pde.observables:  # so that the warnings come before the solve
        for node in integrands(each.node):
            if node.op == "weight" and is_datum(node.args[0]):
                quadrature(node.args[0], times[1])
    if isinstance(readout, SystemReadout):
        return SystemSpace(readout, pde.equation, keys, quadrature)
    return GridSpace(readout, pde.equation, keys, quadrature)


def _quadrature(
    datum: Datum, found: list[Profile], grid: Grid, spans: Mapping[str, tuple[float, float]], warnings: list[str]
) -> Quadrature:
    node, axes, doubts = datum.node, {}, []
    for profile in [each for each in found if each.name != "t"]:
        basis, name = grid.bases[grid.dims[profile.name]], profile.name
        if not (basis.decaying or profile.poles or misfit(basis, profile).size > _EXACT):
            continue
        if affordable := can_afford_quadrature(grid.shape):
            axis = quadrature_axis(basis, [profile], spans[name], len(grid.shape))
            for pole, power in [] if delta_axes(node) else _poles(profile, axis).items():
                axis, factor = graded(axis, pole, spans[name][1] - spans[name][0])
                node = multiply(node, factor)
                if power > _MILD_POWER:
                    doubts.append(
                        f"its weight is infinite at {name} = {pole:.6g}. Unless u vanishes there, the integral "
                        "has few digits, or does not exist."
                    )
            axes[name] = axis
        if profile.survey.oblique or (profile.survey.rough and not affordable):
            doubts.append("its weight jumps where no quadrature follows, so expect three or four digits. Smooth it.")
    warnings += [text for doubt in dict.fromkeys(doubts) if (text := f"{datum.key}: {doubt}") not in warnings]
    return Quadrature(node, axes)


def _poles(profile: Profile, axis: Axis) -> dict[float, float]:
    """The edges at which the weight grows like distance^-power, with that power."""
    poles, edges = dict[float, float](), [each for each in axis.edges if math.isfinite(each)]
    for edge, other in [*pairwise(edges), *pairwise(edges[::-1])]:
        nearest = NARROWEST * max(abs(edge), edges[-1] - edges[0])
        if power := power_beside(profile, edge, math.copysign(nearest, other - edge)):
            poles[edge] = power
    return poles


def _at(node: Node, time: float) -> Node:
    """With a number for t, so that a jump that moves stands still."""
    if "t" not in node.free or node.op == "given":
        return node
    return number(time) if node.op == "symbol" else call(node.op, *(_at(arg, time) for arg in node.args))


def _span(axis: Axis, first: float, last: float) -> tuple[float, float]:
    left, right = axis.interval
    return left if math.isfinite(left) else first, right if math.isfinite(right) else last


def _data(node: Node) -> Iterator[Node]:
    yield from [node] if is_datum(node) else (each for arg in node.args for each in _data(arg))
