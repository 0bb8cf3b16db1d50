"""A typed equation on one grid: the equation itself, what is to be said of it, and the judgement of that grid."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from spdempi.arrays import Array, largest
from spdempi.errors import InputError
from spdempi.problem.domain import Axis
from spdempi.problem.equation import Noise
from spdempi.problem.printing import domain_text, equation_text, start_text, system_lines
from spdempi.problem.problem import Pde
from spdempi.results.summary import in_units
from spdempi.runtime.threads import blas_threads
from spdempi.sde.equation import LinearSDE
from spdempi.sde.space import Space
from spdempi.spectral.bases import bases_text
from spdempi.spectral.bases.basis import spread
from spdempi.spectral.examination import Surveyed, examine_arrays, examine_data
from spdempi.spectral.grid import Grid
from spdempi.spectral.grid_equation import GridSDE
from spdempi.spectral.homogeneous import ShiftableSDE, shifted_starts, stand_ins
from spdempi.spectral.noise_checks import (
    fields_without_limit,
    limit_warnings,
    white_start_doubt,
    white_start_notices,
    zero_noise_notices,
)
from spdempi.spectral.random_fields import FINEST_CUT, correlated_profiles, has_whole_matrix, white_profiles
from spdempi.spectral.resolution import COARSE, solution_findings
from spdempi.spectral.systems.equation import SystemSDE
from spdempi.spectral.wall_checks import leak_notices
from spdempi.spectral.weights import space_of
from spdempi.stepping.discretization import Discretization
from spdempi.stepping.history import History
from spdempi.stepping.long_time import Growth

if TYPE_CHECKING:
    from spdempi.spectral.stability import Stability

_FIELD_CUT = 1e-10  # the share of a noise field's variance that its expansion may leave out, without a tolerance
_CONSTANT = 1e-12  # a field that varies by less of its size differs from a constant by round-off
_EDGE = 0.02  # of the nodes' span


class OnGrid(Discretization):
    """Every rank must build it. `whole` is the equation on the grid. Only long-time questions have a `stability`."""

    equation: LinearSDE
    notices: list[str]

    def __init__(self, surveyed: Surveyed, axes: Sequence[Axis], stability: "Stability | None") -> None:
        self.stability = stability
        self.surveyed, pde, time = surveyed, replace(surveyed.pde, axes=tuple(axes)), surveyed.time
        self.units = pde.equation.units
        self.has_given_points = any(axis.points for axis in surveyed.pde.axes)
        self._require_room(pde, expanded=[])
        self.grid = Grid(axes)
        self.data_findings, quadratures = examine_data(surveyed, pde, self.grid)
        odd_times = sorted({each - time.start for p in surveyed.along("t") for each in p.survey.places})
        kind: type[GridSDE] = ShiftableSDE if pde.equation.is_plain else SystemSDE
        build = partial(kind, pde, time, self.grid, quadratures=quadratures, odd_times=odd_times)
        whole, shifted = self._unexpanded(pde, build)
        noises = [] if whole else [noise for noise in pde.equation.noises if noise.is_field]
        starts = [start for start in pde.equation.random_starts if start.is_field and start.key not in shifted]
        self._require_room(pde, expanded=noises + starts)
        cut = min(max(surveyed.tolerance / 1000, FINEST_CUT), 1e-7) if surveyed.tolerance else _FIELD_CUT
        of_noises = self._expanded(noises, cut, continuous=pde.equation.is_plain)
        # As in `shifted`, so that the storage changes nothing: the equation may magnify what a cut would drop.
        of_starts = self._expanded(starts, FINEST_CUT if has_whole_matrix(self.grid) else cut, continuous=False)
        whole = whole or build(of_noises)
        whole.expand_starts(of_starts, shifted)
        self.notices = [
            f"{key}: the field is expanded in {len(terms):,} terms." for key, terms in (of_noises | of_starts).items()
        ]
        self.equation = self.whole = whole
        self.notices += leak_notices(pde, surveyed.spans) if pde.equation.is_plain else ()
        self.notices += [*zero_noise_notices(pde.equation), *white_start_notices(pde.equation)]
        self._data_warnings = list(examine_arrays(pde, self.grid, self.notices))

    @property
    def unprojected(self) -> LinearSDE:
        return self.whole

    def space(self, equation: LinearSDE) -> Space:
        readout, time = equation.readout, self.surveyed.time
        return space_of(self.whole.pde, readout, (time.start, time.start + time.end), self._data_warnings)

    def rescaled(self, factor: float) -> Discretization:
        pairs = zip(self.grid.axes, self.surveyed.pde.axes, strict=True)
        return OnGrid(
            self.surveyed, [axis.rescaled(factor) if typed.points else axis for axis, typed in pairs], self.stability
        )

    @property
    def least_rates(self) -> tuple[float, float]:
        return self.stability.least_rates if self.stability else super().least_rates

    def missed_modes(self, growth: Growth | None) -> list[str]:
        needs = self.stability.needs(growth, COARSE) if self.stability else []
        for dim, basis in self.grid.bases.items():
            name, nodes = basis.axis.name, basis.nodes
            for need in [need for need in needs if need.axis == name][:1]:
                gap = np.diff(nodes)[np.searchsorted(nodes[1:-1], need.place)] if len(nodes) > 1 else math.inf
                is_outside = basis.decaying and (need.high < nodes[0] or need.low > nodes[-1])
                if is_outside or need.wavenumber > math.pi / gap:
                    where = f"near {name} = {need.place:.4g}"
                    if not is_outside:
                        where = f"with a wavelength of about {2 * math.pi / need.wavenumber:.3g} along {name}"
                    remedy = f"Leave out domain.{name}.points." if self.surveyed.pde.axes[dim].points else ""
                    doubted = "the growth rates may be larger" if growth else "there may be no steady state"
                    return [f"the grid lacks the modes that may grow fastest, {where}, so {doubted}. {remedy}".strip()]
        return []

    def _require_room(self, pde: Pde, expanded: Sequence[Noise]) -> None:
        """Each rank holds about four fields for each noise and twenty more; rank 0 holds eighty for the statistics.

        A single random start takes one field. The members of a larger one are formed at once, as a noise's are.
        """
        ranks_per_node, memory = self.surveyed.world.ranks_per_node, self.surveyed.memory
        points = float(math.prod(axis.points for axis in pde.axes))
        noises, starts = (
            [points if entry.white and entry in expanded else entry.family_size for entry in entries]
            for entries in (pde.equation.noises, pde.equation.random_starts)
        )
        held = 4 * sum(noises + starts) - 3 * starts.count(1) + 20
        if (needed := 8 * points * len(pde.equation.fields) * (held * ranks_per_node + 80)) > memory:
            keys = ", ".join(f"domain.{axis.name}.points" for axis in pde.axes)
            count, key = max((sum(noises), "noise"), (sum(starts), "initial_noise"))
            raise InputError(
                f"the job cannot fit in memory: {count:,.0f} noise(s) on {points:,.0f} points need at least "
                f"{in_units(needed)} on a node, and the limit is {in_units(memory)}. Lower {keys}, shorten "
                f"equation.{key}, or raise run.memory."
            )

    def _unexpanded(
        self, pde: Pde, build: Callable[[dict[str, Array]], GridSDE]
    ) -> tuple[GridSDE | None, dict[str, Array]]:
        """If blocks are to hold its covariance: the equation with its noise fields as they are, and its
        `shifted_starts`.
        """
        fields = [noise for noise in pde.equation.noises if noise.is_field]
        any_field = fields or any(start.is_field for start in pde.equation.random_starts)
        components = len(pde.equation.fields) * (1 + pde.equation.is_complex)
        if not any_field or components * self.grid.unknowns < self.surveyed.blocks_from:
            return None, {}
        deviations = stand_ins(fields, self.grid)
        carried = [deviations[noise.key] for noise in fields if noise.form.order and pde.equation.stratonovich]
        if pde.equation.is_plain and any(np.ptp(each) > _CONSTANT * largest(each) for each in carried):
            return None, {}  # Itô's correction would differentiate a square root, which may have kinks
        equation = build(deviations)
        equation.only_waves = True
        if equation.waves is None or 8 * equation.waves.inner * equation.unknowns > self.surveyed.memory / 100:
            return None, {}
        _ = equation.waves.couplings  # which refuses a correlation that is none
        shifted = shifted_starts(equation)
        return equation if fields or shifted else None, shifted

    def _expanded(self, entries: Sequence[Noise], cut: float, continuous: bool) -> dict[str, Array]:
        """The terms of these random fields, by their keys. `cut` and `continuous` are as in `random_fields`."""
        world = self.surveyed.world
        fields = {noise.key: white_profiles(self.grid, continuous) for noise in entries if noise.white}
        for noise in [noise for noise in entries if noise.correlation is not None]:
            # One rank and one thread: eigenfunctions with equal eigenvalues must always come out the same.
            with blas_threads(1), world.together():
                found = correlated_profiles(noise, self.grid, cut) if world.is_root else None
            fields[noise.key] = world.broadcast(found)
        return fields

    def description(self) -> dict[str, str | int]:
        pde = replace(self.whole.pde, equation=self.surveyed.typed)
        plain = pde.equation.is_plain
        written = (
            equation_text(pde.equation, pde.equation.stratonovich) if plain else "; ".join(system_lines(pde.equation))
        )
        calculus = "Stratonovich" if pde.equation.stratonovich else "Ito"
        return {
            "equation": f"{written}  ({calculus})",
            "domain": domain_text(pde.axes),
            "bases": bases_text(self.grid.bases.values()),
        }

    def as_understood(self) -> list[tuple[str, str]]:
        pde, equation = self.whole.pde, self.surveyed.typed
        if equation.is_plain:
            lines = [("Itô", equation_text(equation, False)), ("Stratonovich", equation_text(equation, True))]
        else:
            calculus = "Stratonovich" if equation.stratonovich else "Itô"
            lines = [("" if position else calculus, line) for position, line in enumerate(system_lines(equation))]
            lines.append(("fields", f"{', '.join(equation.fields)}; {'complex' if equation.is_complex else 'real'}"))
        coarse = [
            each for each in self.data_findings if each.error > COARSE and self.surveyed.pde.axes[each.dim].points
        ]
        return [
            *lines,
            ("start", start_text(equation)),
            ("domain", domain_text(pde.axes)),
            *(
                ("warning", f"the grid is too coarse along {pde.axes[each.dim].name} to resolve {each.what}")
                for each in coarse
            ),
        ]

    def edge(self, of_density: bool) -> Array | None:
        """The last nodes toward infinity; and for a density those beside a wall that absorbs it."""
        marks = np.zeros(self.whole.readout.shape)
        for dim, basis in self.grid.bases.items():
            for end, wall in enumerate(basis.axis.walls):
                if wall.kind == "far" or (wall.kind == "dirichlet" and of_density):
                    reach = _EDGE * np.ptp(basis.nodes)
                    marks = np.maximum(marks, spread(np.abs(basis.nodes - basis.nodes[-end]) <= reach, dim))
        return marks if marks.any() else None

    def judge(self, history: History) -> tuple[dict[str, float], list[str]]:
        """A datum that is missed is named before the solution, since it is the cause. The solution along an axis whose
        grid was chosen has been judged by comparing grids.
        """
        highest, findings, second_moment = solution_findings(self.whole, history)
        rough = fields_without_limit(self.whole)  # more points cannot cure these, so none are advised
        incurable = {f"the covariance{which}" for name in rough for which in ("", f" of {name}")}
        findings = [each for each in findings if each.what.partition(" between ")[0] not in incurable]
        warnings = list(self._data_warnings)
        for dim, basis in self.grid.bases.items():
            given = self.surveyed.pde.axes[dim].points
            of_data = [
                each for each in self.data_findings if each.dim == dim and each.error > (COARSE if given else 0.1)
            ]
            of_solution = [each for each in findings if each.dim == dim and each.error > COARSE and given]
            if of_data or of_solution:
                error, _, what, remedy = max(of_data or of_solution)
                remedy = remedy or next(
                    (each.remedy for each in self.data_findings if each.dim == dim and each.remedy), ""
                )
                along = (
                    np.moveaxis(second_moment, dim, 1).reshape(len(second_moment), basis.axis.points, -1).sum(axis=2)
                )
                doubt = white_start_doubt(self.whole.pde.equation) * what.startswith("the covariance")
                warnings.append(
                    f"the grid is too coarse along {basis.axis.name} to resolve {what}: it may be off by "
                    f"{error:.0e} of "
                    f"its variation. {remedy}{basis.advice(along)}{doubt}"
                )
        warnings += limit_warnings(rough)
        return {"resolution": max([highest, *(each.error for each in self.data_findings)])}, warnings
