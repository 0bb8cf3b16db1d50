"""What a grid makes of a problem's data: which it misses, and which must be projected onto it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from spdempi.arrays import Array, largest
from spdempi.problem.delta import delta_axes
from spdempi.problem.domain import Axis
from spdempi.problem.equation import Equation
from spdempi.problem.problem import Pde
from spdempi.problem.settings import Time
from spdempi.problem.tree import Node, multiply
from spdempi.runtime.world import World
from spdempi.spectral.data import data_of, givens
from spdempi.spectral.equation import sampled_operator
from spdempi.spectral.grid import Grid
from spdempi.spectral.grid_equation import Projected
from spdempi.spectral.misfit import can_afford_quadrature, is_rough, lost_share, misfit, quadrature_axis
from spdempi.spectral.poles import graded, poles_of, share_left_out
from spdempi.spectral.profile import Profile
from spdempi.spectral.resolution import COARSE, Finding
from spdempi.spectral.wall_checks import Spans
from spdempi.spectral.wellposed import require_parabolic

_WORTH_PROJECTING = 1e-5  # a rough start or source that the nodes miss by less is simply sampled
_FEW_PLACES, _PLACES_PER_JUMP = 4, 4  # a quadrature always holds the peaks at so many, beside those that its jumps make


class Asked(NamedTuple):
    """Whether the problem asks for the steady state, for the growth rates, and for single paths."""

    steady: bool
    growth: bool
    paths: bool


@dataclass(frozen=True)
class Surveyed:
    """A typed problem with the `profiles` of its data, which all its grids share. `memory` is a node's bytes."""

    pde: Pde
    typed: Equation
    """The equation in the user's own units."""
    time: Time
    tolerance: float | None
    spans: Spans
    profiles: Sequence[Profile]
    world: World
    memory: float
    blocks_from: float
    """The unknowns from which a homogeneous noise field is left unexpanded."""
    asked: Asked

    def along(self, name: str) -> list[Profile]:
        return [profile for profile in self.profiles if profile.name == name]


def examine_data(surveyed: Surveyed, pde: Pde, grid: Grid) -> tuple[list[Finding], dict[Node, Projected]]:
    """What the grid misses of each datum, and the finer grids from which rough loads are projected."""
    findings, rough = list[Finding](), dict[Node, dict[int, Axis]]()
    factors = defaultdict[Node, list[Node]](list)
    affordable = can_afford_quadrature(grid.shape)
    for profile in [each for each in surveyed.profiles if each.name != "t"]:
        dim, datum = grid.dims[profile.name], profile.datum
        basis, span = grid.bases[dim], surveyed.spans[profile.name]
        (size, where), missed = misfit(basis, profile), 0.0
        if size > _WORTH_PROJECTING and datum.is_load and affordable and is_rough(basis.axis, profile):
            rough.setdefault(datum.node, {})[dim] = fine = quadrature_axis(basis, [profile], span, len(grid.shape))
            missed = size if profile.is_sample else _missed_by_quadrature(fine, profile)
            size = min(size, max(missed, lost_share(basis, Grid([fine]).bases[-1], profile)))
            for pole, power in poles_of(profile, basis.axis.interval, span[1] - span[0]).items():
                rough[datum.node][dim], factor = graded(rough[datum.node][dim], pole, span[1] - span[0])
                factors[datum.node].append(factor)
                size, where = max((size, where), (share_left_out(power), pole))
        elif profile.survey.rough and datum.role in ("diffusivity", "coefficient") and size > 1e-12 and affordable:
            _require_parabolic_between(
                surveyed, pde, grid, dim, quadrature_axis(basis, [profile], span, len(grid.shape))
            )
        if profile.is_sample and profile.survey.breaks and not surveyed.pde.axes[dim].points:
            size = missed = 1.0  # the elements follow the sample, and comparing grids may not show the other jumps
        if basis.decaying and profile.name in delta_axes(datum.node):
            size, where = max(
                [
                    (size, where),
                    *((1.0, each) for each in profile.survey.breaks if not basis.nodes[0] <= each <= basis.nodes[-1]),
                ]
            )
        breaks = [each for each in sorted(set(profile.survey.breaks)) if span[0] < each < span[1]]
        remedy = (
            f"It jumps or kinks, so add domain.{profile.name}.breaks = [{', '.join(f'{b:.12g}' for b in breaks)}]. "
        )
        remedy *= 0 < len(breaks) <= 8 and not basis.broken and datum.role != "start"
        remedy += "If it is a family of narrow features, split it into several entries. " * (missed > COARSE)
        findings.append(Finding(size, dim, f"{datum.key} near {profile.name} = {where:.4g}", remedy))
    finer = {}
    for node, axes in rough.items():
        fine_grid = Grid([axes.get(dim, basis.axis) for dim, basis in grid.bases.items()])
        finer[node] = Projected(fine_grid, multiply(*factors[node]))
    return findings, finer


def _missed_by_quadrature(fine: Axis, profile: Profile) -> float:
    """It follows any number of jumps, but may run out of elements before it holds many narrow peaks."""
    survey = profile.survey
    if survey.oblique or len(set(survey.places)) <= _PLACES_PER_JUMP * len(set(survey.breaks)) + _FEW_PLACES:
        return 0.0
    return misfit(Grid([fine]).bases[-1], profile).size


def _require_parabolic_between(surveyed: Surveyed, pde: Pde, grid: Grid, dim: int, fine: Axis) -> None:
    """A thin dip of the diffusivity may lie between the nodes."""
    grid, time = (
        Grid([fine if each == dim else basis.axis for each, basis in grid.bases.items()]),
        surveyed.time,
    )
    equation, places = pde.equation, [each for p in surveyed.along("t") for each in p.survey.places]
    noises = [n for n in equation.noises if n.form.order and n.correlation is None and not equation.stratonovich]
    if equation.is_plain and all(
        callable(given.content) for datum in data_of(pde, 0.0) for given in givens(datum.node)
    ):
        for clock in [time.start + time.end / 2, *places[:8]]:
            drift, *others = (sampled_operator(each, grid, clock) for each in (equation.drift_entry, *noises))
            require_parabolic(drift, others, clock if "t" in equation.drift.free else None)


def examine_arrays(pde: Pde, grid: Grid, notices: list[str]) -> Iterator[str]:
    """An array on uneven nodes gets a notice, or a warning if it would be far smoother on even ones."""
    arrays = {each.key: each.content for datum in data_of(pde, 0.0) for each in givens(datum.node)}
    for key, array in arrays.items():
        for dim, basis in grid.bases.items() if isinstance(array, np.ndarray) and array.ndim == len(grid.shape) else ():
            if basis.banded or np.asarray(array).shape[dim] != len(basis.nodes):
                continue
            values, name = np.moveaxis(np.asarray(array), dim, 0).reshape(len(basis.nodes), -1), basis.axis.name
            own, even = (_roughness(nodes, values) for nodes in (basis.nodes, np.arange(len(values))))
            text = f"{key}: the array is taken at the grid's own nodes along {name}, result.{name}, which are uneven."
            if even < own / 3:
                yield f"{text} It looks as if it was made for even ones. Give a function, or a table in a file."
            else:
                notices.append(text)


def _roughness(nodes: Array, values: Array) -> float:
    """What a polynomial of modest degree leaves of the (nodes, lines) values."""
    functions = chebyshev.chebvander(2 * (nodes - nodes[0]) / np.ptp(nodes) - 1, min(len(nodes) // 2, 12))
    return largest(functions @ np.linalg.lstsq(functions, values)[0] - values) + 1e-12 * largest(values)
