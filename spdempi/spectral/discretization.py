"""Put a typed equation on a grid: the user's own, or a sequence of chosen ones."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from spdempi import limits
from spdempi.arrays import TINY
from spdempi.errors import InputError
from spdempi.problem.domain import Axis
from spdempi.problem.problem import Pde
from spdempi.problem.settings import Time
from spdempi.problem.units import Units, pde_in_units, units_for
from spdempi.runtime.saving import State
from spdempi.runtime.world import World
from spdempi.spectral.adapting import (
    GROWTH,
    Aim,
    adapted,
    doubled,
    errors_by_element,
    holding,
    is_at_its_finest,
    raised,
)
from spdempi.spectral.bases import basis_for
from spdempi.spectral.data import data_of, givens
from spdempi.spectral.examination import Asked, Surveyed
from spdempi.spectral.extent import expected_extent, nominal_span, span_of_data
from spdempi.spectral.fitting import fitted
from spdempi.spectral.misfit import interpolated
from spdempi.spectral.noise_checks import white_start_doubt
from spdempi.spectral.on_grid import OnGrid
from spdempi.spectral.poles import require_integrable
from spdempi.spectral.profiling import profiles
from spdempi.spectral.sizes import Magnitudes
from spdempi.spectral.tails import telling_fields
from spdempi.spectral.wall_checks import with_open_ends
from spdempi.stepping.discretization import Discretization
from spdempi.stepping.history import History
from spdempi.stepping.long_time import Growth
from spdempi.stepping.schedule import output_times

if TYPE_CHECKING:
    from spdempi.spectral.stability import Stability

_NEAR = 30  # times the goal: with a smaller error in its coefficients, a grid is worth checking
_WORST_SHARE = 0.01  # of the largest error: smaller ones may be mere echoes of it
_FINEST_GOAL = 1e-11  # smaller coefficients are round-off, and show no place to refine
_OFFSET_SHARE = 1e-3  # of the mean's largest value: a smaller variation gets fewer digits than the tolerance asks
_SLOW_ORDER, _EVIDENCE = 3, 3  # an error that falls more slowly while the unknowns grow so many times is algebraic
_ROUGH_ORDER = 2  # under white noise, an error that falls more slowly will never fall faster
_MOST_GROWTH, _MOST_GRIDS = 8, 40  # of the unknowns, that an algebraic error is worth; and a bound for safety
_MOST_SEARCHES = 12  # grids that follow a mode; each brings its rate about ten times nearer to the highest
_FOR_UNSETTLED = 2  # times the cheap unknowns: an instability whose rate still changes is followed so far
_MOST_CHECKS = 3  # grids that look fine enough and yet disagree; then the cause is not their resolution
_CHEAP = {1: 300, 2: 4000, 3: 20000}  # unknowns by the number of axes, up to which a grid is always tried
_LOST, _FOR_WAVES = 1e-2, 2  # a wave has a larger error until the grid holds it; then that many times more are tried
_SMALL, _DENSE_ADDITIVE = 100, 500  # unknowns up to which no subspace is sought; additive noise is solved faster


def discretized(
    typed: Pde,
    time: Time,
    tolerance: float | None,
    goal: float,
    world: World,
    memory: float,
    blocks_from: float,
    asked: Asked,
    units: Units | None,
) -> Discretization:
    """`goal` is the error allowed to a grid that is chosen. Every rank must ask.

    Without `units`, they are chosen too. If only the steady state is asked for, the equation's own typical time takes
    the place of the nominal `time.end`.
    """
    spans = {axis.name: nominal_span(axis) for axis in typed.axes} | {"t": (time.start, time.start + time.end)}
    found = profiles(typed, spans)
    unbounded = [axis for axis in typed.axes if "line" in axis.kind and not axis.points]
    occupied = {axis.name: span_of_data(axis, found) for axis in unbounded}
    if asked.steady and not time.outputs:
        time = Time(Magnitudes(typed, spans | occupied, found).typical_time(), (), time.start)
        spans["t"] = (time.start, time.start + time.end)
    extents = {axis.name: expected_extent(axis, typed, found, spans | occupied) for axis in unbounded}
    if extents:
        spans |= {name: extent.span for name, extent in extents.items()}
        found = profiles(typed, spans)
    if units is None:
        units = units_for(Magnitudes(typed, spans, found).norms(time.end))
    pde = pde_in_units(typed, units) if units else typed
    found = profiles(pde, spans) if units else found
    require_integrable(pde.axes, found, spans)
    surveyed = Surveyed(
        with_open_ends(pde, spans), typed.equation, time, tolerance, spans, found, world, memory, blocks_from, asked
    )
    stability = None
    if asked.steady or asked.growth:
        from spdempi.spectral.stability import Stability  # it stays off the path of other questions

        stability = Stability(surveyed)
    if all(axis.points for axis in pde.axes):
        return OnGrid(surveyed, surveyed.pde.axes, stability)
    for given in [each for datum in data_of(pde, 0.0) for each in givens(datum.node) if not callable(each.content)]:
        raise InputError(
            f"{given.key}: an array needs the points of every axis. Give them, or give a function instead."
        )

    def first(axis: Axis) -> Axis:
        spacing = extents[axis.name].spacing if axis.name in extents else math.inf
        fit = fitted(axis, surveyed.along(axis.name), spans[axis.name], goal, len(pde.axes), spacing)
        return raised(fit, _order(pde, axis))

    axes = [axis if axis.points else first(axis) for axis in surveyed.pde.axes]
    state = _state_of(axes) | {"trail": np.empty((0, 2)), "checks": False, "last": False}
    return ChosenGrid(surveyed, goal, state, stability)


def _order(pde: Pde, axis: Axis) -> int:
    return max(pde.equation.orders(axis.name).values(), default=0)


def _is_allowed(axis: Axis) -> bool:
    return axis.points <= (limits.NONPERIODIC_AXIS_POINTS if axis.counts else limits.GRID_POINTS)


def _state_of(axes: Sequence[Axis]) -> dict[str, object]:
    names = ("points", "breaks", "counts", "scale")
    return {f"{axis.name}_{name}": getattr(axis, name) for axis in axes for name in names}


def _axes_of(state: State, axes: Sequence[Axis]) -> list[Axis]:
    def chosen(axis: Axis) -> Axis:
        points, breaks, counts, scale = (
            state[f"{axis.name}_{name}"] for name in ("points", "breaks", "counts", "scale")
        )
        axis = replace(axis, points=int(points), scale=float(scale))
        return axis.with_elements(breaks, counts) if len(counts) else axis

    return [axis if axis.points else chosen(axis) for axis in axes]


class ChosenGrid(OnGrid):
    """Elements are refined where the solution's coefficients fall too slowly. Once they all fall well, the next grid is
    finer everywhere, and so `checks` this one. The `trail` has the unknowns and the error of each grid so far.

    A large equation is solved in the subspace that its solution reaches, unless the state says `whole`. Each grid has a
    subspace of its own, so comparing grids tests that too.
    """

    adaptive = True
    margin = 1 / (GROWTH - 1)  # right for an error that falls like 1/points, and cautious for any faster one

    def __init__(self, surveyed: Surveyed, goal: float, state: State, stability: "Stability | None") -> None:
        super().__init__(surveyed, _axes_of(state, surveyed.pde.axes), stability)
        self.goal, self._state, self.checks = goal, dict(state), bool(state["checks"])
        self._chosen = [dim for dim in self.grid.bases if not surveyed.pde.axes[dim].points]
        small = self.whole.size <= (_DENSE_ADDITIVE if self.whole.additive else _SMALL)
        whole = small or surveyed.asked.steady or surveyed.asked.paths or self.whole.only_waves
        if self.whole.can_be_factored and not (whole or state.get("whole", False)):
            self._project()

    def _project(self) -> None:
        from spdempi.spectral.assembled import projection  # imports SciPy

        times = output_times(self.surveyed.time)
        leak = self.goal / 10 / 3 ** np.count_nonzero(self._state["trail"][:, 1] <= _NEAR * self.goal)
        found = projection(self.whole, times[1], leak, self._state.get("basis"), self.surveyed.world)
        if found is not None:
            self.equation, self._state["basis"] = found

    def as_understood(self) -> list[tuple[str, str]]:
        first = "this is the first, for which the costs below hold; it is refined until two agree to the tolerance"
        return [*super().as_understood(), ("grid", first)]

    def state(self) -> State:
        return self._state

    def with_state(self, state: State) -> Discretization:
        return ChosenGrid(self.surveyed, self.goal, state, self.stability)

    def state_for_modes(self, growth: Growth | None) -> State | None:
        searches = int(self._state.get("searches", 0))
        if self.stability is None or searches >= _MOST_SEARCHES:
            return None
        needs, axes = self.stability.needs(growth, self.goal), {axis.name: axis for axis in self.grid.axes}
        for need in [*needs, *self.stability.layers, *(self.stability.wells if self.whole.gathers else [])]:
            if self.grid.dims[need.axis] in self._chosen:
                axis, profiles = axes[need.axis], self.surveyed.along(need.axis)
                finer = holding(axis, need, profiles, self.goal, _order(self.surveyed.pde, axis))
                axes[need.axis] = finer if _is_allowed(finer) else axis
        if all(axes[axis.name].points == axis.points for axis in self.grid.axes):
            return None
        return self._moved_to(list(axes.values())) | {"searches": searches + 1}

    def state_after_failure(self, unstable: bool, is_unsettled: bool = False) -> State | None:
        """A projection may fail where the whole does not, and a grid that misses a layer may be unstable."""
        if "basis" in self._state:
            return self.plain_state()
        most = _CHEAP[len(self.grid.shape)] * (_FOR_UNSETTLED if is_unsettled else 0.5)
        if not unstable or self.grid.unknowns > most:
            return None
        axes = [
            doubled(basis.axis, self.surveyed.along(basis.axis.name), self.goal) if dim in self._chosen else basis.axis
            for dim, basis in self.grid.bases.items()
        ]
        return self._moved_to(axes) if all(map(_is_allowed, axes)) else None

    def _moved_to(self, axes: Sequence[Axis]) -> dict[str, Any]:
        """The state of a grid that is not chosen for the solution's error, and so checks nothing."""
        kept = {name: entry for name, entry in self._state.items() if name != "basis"}
        return kept | _state_of(axes) | {"checks": False, "rechecks": False}

    def plain_state(self) -> State:
        return {name: each for name, each in self._state.items() if name != "basis"} | {"whole": True}

    def transferred(self, fields: np.ndarray, state: State) -> np.ndarray:
        for dim, axis in zip(self.grid.bases, _axes_of(state, self.surveyed.pde.axes), strict=True):
            if dim in self._chosen and fields.shape[dim] > 1:
                basis = self.grid.bases[dim]
                lines = np.moveaxis(basis.split(fields, dim), dim, -1)
                moved = interpolated(basis, lines.reshape(-1, lines.shape[-1]), basis_for(axis).nodes)
                fields = np.moveaxis(moved.reshape(*lines.shape[:-1], -1), -1, dim)
        return fields

    def finer_state(self, history: History, answer_error: float) -> State | None:
        if self._state["last"]:
            return None
        fields = telling_fields(history, self.whole.readout, _OFFSET_SHARE)
        errors = {dim: errors_by_element(self.grid.bases[dim], fields, dim) for dim in self._chosen}
        worst, hardest = max((float(each.max()), dim) for dim, each in errors.items())
        trail = np.append(self._state["trail"], [[self.whole.unknowns, max(worst, answer_error, TINY)]], axis=0)
        singular = worst > _NEAR * self.goal and is_at_its_finest(self.grid.bases[hardest], errors[hardest])
        last = singular or self._is_hopeless(trail, rough=self.whole.white and not answer_error)
        checks = last or worst <= _NEAR * self.goal
        pde = self.surveyed.pde
        aim = self._aim(worst, answer_error, checks, last)
        axes = [
            adapted(basis, fields, dim, self.surveyed.along(basis.axis.name), aim, _order(pde, basis.axis))
            if dim in self._chosen
            else basis.axis
            for dim, basis in self.grid.bases.items()
        ]
        if not all(map(_is_allowed, axes)):
            return None
        kept = {name: self._state[name] for name in ("whole", "searches") if name in self._state}
        progress = {"trail": trail, "checks": checks and not singular, "rechecks": checks and self.checks, "last": last}
        return _state_of(axes) | kept | progress

    def _aim(self, worst: float, answer_error: float, checks: bool, last: bool) -> Aim:
        """For the next grid, if the fields' coefficients show the `worst` error on this one."""
        goal = self.goal
        if self._state.get("rechecks", False) and answer_error > goal:
            # Two checks have failed, so an answer magnifies what the fields lack, and they must gain as much.
            goal = min(goal, max(worst * goal / answer_error, _FINEST_GOAL))
        worth = math.inf if last else max(goal, _WORST_SHARE * worst)
        negligible = min(max(self.goal, worth), 3 * self.goal)
        # A wave may have come back from far away unseen, and the least stable mode may be wider than the solution.
        if checks and (self.surveyed.asked.growth or not self.surveyed.pde.equation.is_plain):
            negligible = -math.inf
        return Aim(goal, worth, checks, negligible)

    def _is_hopeless(self, trail: np.ndarray, rough: bool) -> bool:
        """Whether the error falls only algebraically with the unknowns, and too slowly to reach the goal."""
        (unknowns, error), axes = trail[-1], len(self._chosen)
        earlier = trail[trail[:, 0] * _EVIDENCE <= unknowns]
        if len(trail) >= _MOST_GRIDS or np.count_nonzero(trail[:, 1] <= self.goal) > _MOST_CHECKS:
            return True
        if rough and not self.surveyed.pde.equation.is_plain and unknowns > _CHEAP[len(self.grid.shape)]:
            return True  # its coefficients may fall below the goal long before the variance settles
        if not len(earlier) or error <= self.goal:
            return False
        order = max(
            math.log(each[1] / error) / math.log(unknowns / each[0])
            for each in trail[len(earlier) - 1 : -1]
            if each[0] < unknowns
        )
        cheap, equation = _CHEAP[len(self.grid.shape)], self.surveyed.pde.equation
        if not equation.is_plain:
            cheap *= len(equation.fields) * (1 + equation.is_complex) * (_FOR_WAVES if error > _LOST else 1)
        if unknowns < cheap and not (rough and order * axes < _ROUGH_ORDER):
            return False  # before a feature is resolved, its error falls slowly too
        return order * axes < _SLOW_ORDER and math.log(error / self.goal) > order * math.log(_MOST_GROWTH)

    def obstacle(self, history: History) -> str:
        """Why no grid reaches the goal, as far as can be told."""
        if self.whole.white:
            return "White noise makes the solution rough everywhere, so the error falls slowly, if at all."
        for profile in self.surveyed.profiles:
            if profile.survey.oblique and profile.name != "t":
                return (
                    f"{profile.datum.key} jumps along a curve, or at a place that moves, which no element can "
                    f"follow. Smooth it."
                )
        fields, places = telling_fields(history, self.whole.readout, _OFFSET_SHARE), []
        for dim in self._chosen:
            basis = self.grid.bases[dim]
            index = int(errors_by_element(basis, fields, dim).argmax())
            places.append("{} from {:.4g} to {:.4g}".format(basis.axis.name, *basis.axis.edges[index : index + 2]))
        return (
            f"The solution is not smooth for {' and '.join(places)}. Usual causes are a corner, wall values that "
            f"disagree, a jump that nothing diffuses, and rough noise.{white_start_doubt(self.surveyed.pde.equation)}"
        )
