"""From a problem to an equation and its plans. This is the one place that knows the kinds of problem."""

import math
from copy import copy
from dataclasses import replace

import numpy as np
from msgspec import structs

from spdempi.arrays import Array
from spdempi.errors import InputError
from spdempi.planning.blocks import smallest_for_blocks
from spdempi.planning.choice import Planning, gives_exact_moments, plan_for, require_known
from spdempi.planning.job import Job
from spdempi.planning.memory import resources_of
from spdempi.problem.observables import with_exact_moments
from spdempi.problem.problem import Pde, Problem
from spdempi.problem.settings import Method, Time
from spdempi.problem.units import Units, observables_in_units
from spdempi.results.layout import clashes
from spdempi.runtime.saving import State
from spdempi.runtime.world import World
from spdempi.sde.equation import LinearSDE
from spdempi.sde.observer import Observer
from spdempi.spectral.discretization import discretized as on_grid
from spdempi.spectral.examination import Asked
from spdempi.stepping.discretization import Discretization
from spdempi.stepping.long_time import Growth
from spdempi.stepping.schedule import output_times

DEFAULT_TOLERANCE = 1e-6
_TIME_SHARE = 1 / 6  # of the tolerance, if a discretization is chosen: the errors in time also enter every comparison
_ANSWER_SHARE, _AMPLE = 0.1, 1e-9  # of the tolerance, since observables magnify errors; but below that, effort soars
_PILOT_TOLERANCE = 1e-5  # for the grid of a run with a step, or of sampling without a tolerance


class Setup:
    """Every rank must build it. Everything that can be refused before solving is refused here.

    The fields are solved for in the `units`, which by default are chosen.
    A step or a sample cannot judge a grid. If one must be chosen for them, a `pilot` solves for exact moments first.
    """

    def __init__(self, problem: Problem, world: World, units: Units | None = None) -> None:
        method = problem.method
        require_known(Method(method.name) if problem.paths else method)
        self.problem, self.world, self.tolerance = problem, world, method.tolerance or DEFAULT_TOLERANCE
        self.resources = resources_of(world, problem.run.memory)
        exact = gives_exact_moments(method) and not (method.step or problem.output.propagator or problem.output.moments)
        self._exact = bool(problem.paths.record) if problem.paths else exact
        _require_observable(problem)
        self.known_growth: dict[LinearSDE, Growth] = {}  # all subspaces of one equation share its rates
        self.goal = self.tolerance
        if not self._exact:
            self.goal = min((method.tolerance or 1) / 10, max(_PILOT_TOLERANCE, self.tolerance / 10))
        # A propagator shows the basis itself, and a density has the integral 1.
        as_typed = problem.output.propagator or (problem.paths and problem.paths.normalize)
        self.begin({} if as_typed else units)

    @np.errstate(all="ignore")
    def begin(self, units: Units | None) -> None:
        """Go to the first discretization, with the fields in these `units`. None lets it choose them."""
        problem, model = self.problem, self.problem.model
        if isinstance(model, Pde):
            blocks_from = math.inf if problem.paths else smallest_for_blocks(problem.method, problem.output)
            discretization = on_grid(
                model,
                problem.time,
                problem.method.tolerance,
                self.goal,
                self.world,
                self.resources.memory,
                blocks_from,
                Asked(problem.steady, problem.output.growth_rate, bool(problem.paths)),
                units,
            )
        else:
            from spdempi.matrices.discretization import discretized  # SciPy stays off the path of a typed equation

            may_project = self._exact and not (problem.steady or problem.paths)
            times = output_times(problem.time)
            discretization = discretized(model, times, problem.steady, self.goal, may_project, units, self.world)
        self.problem = replace(problem, time=structs.replace(problem.time, end=discretization.equation.end))
        self.pilot = discretization.adaptive and not self._exact
        self._plan(discretization)

    @property
    def growth(self) -> Growth | None:
        """The rates on the present discretization, if they were asked for and have been found."""
        return self.known_growth.get(self.discretization.unprojected)

    def move_to(self, state: State) -> None:
        """Go on with another member of an adaptive discretization. If that is refused, nothing changes."""
        moved = copy(self)
        moved._plan(self.discretization.with_state(state))
        vars(self).update(vars(moved))

    def end_pilot(self, state: State) -> None:
        self.pilot = False
        self._plan(
            self.discretization.with_state(state),
            share=1 - self.goal / self.tolerance if self.problem.method.tolerance else 1,
        )

    def _plan(self, discretization: Discretization, share: float | None = None) -> None:
        problem, tolerance = self.problem, self.tolerance * (share or 1)
        if discretization.adaptive and not share:
            tolerance = self.goal * _TIME_SHARE
        if self.pilot:
            output = structs.replace(problem.output, covariance="none", moments=(), propagator=False)
            known = with_exact_moments(problem.observables)
            problem = replace(problem, method=Method(), output=output, configuration={}, observables=known, paths=None)
        self.job = job = Job(
            problem,
            discretization.equation,
            self.resources,
            tolerance,
            _observer(problem, discretization, discretization.equation),
            discretization.edge(problem.paths.normalize) if problem.paths else None,
            _units_of_unknowns(discretization),
        )
        whole, lagged = discretization.unprojected, problem.output.lags
        self.lag_observer = (
            _observer(problem, discretization, whole) if lagged and whole is not job.equation else job.observer
        )
        self.growth_job = replace(job, equation=discretization.unprojected) if problem.output.growth_rate else None
        if self.growth_job:
            from spdempi.planning.growth import growth_plans  # its solvers stay off the path of other jobs

            growth_plans(self.growth_job)
        magnified = job.observer or job.equation.readout.names[1:]
        spare = magnified and gives_exact_moments(problem.method) and not problem.output.moments
        self.first_tolerance = max(tolerance * _ANSWER_SHARE, min(tolerance, _AMPLE)) if spare else tolerance
        self.planning, self.earlier = self.plannings(self.first_tolerance)
        self.discretization = discretization

    def plannings(self, tolerance: float) -> tuple[Planning, Planning | None]:
        """That for the last time; and if that is inf and other times are asked for too, one for them."""
        job, problem, time = replace(self.job, tolerance=tolerance), self.job.problem, self.job.problem.time
        if not problem.steady:
            return plan_for(job), None
        steady = plan_for(replace(job, problem=replace(problem, time=Time(time.end, 1, time.start))))
        if not time.outputs:
            return steady, None
        output = structs.replace(problem.output, covariance="none", modes=0, propagator=False, lags=(), frequencies=())
        observer = job.observer and job.observer.without_lags()
        return steady, plan_for(replace(job, problem=replace(problem, output=output, steady=False), observer=observer))


def _units_of_unknowns(discretization: Discretization) -> Array | None:
    """The unit of each entry of a state, without the last of an affine equation. None if they are the user's own."""
    units, equation = list(discretization.units.values()), discretization.equation
    return np.repeat(units, equation.readout.unknowns_by_field or equation.unknowns) if units else None


def _require_observable(problem: Problem) -> None:
    names = [each.name for each in problem.observables]
    sampled = problem.method.name == "montecarlo" or (problem.method.name == "auto" and problem.output.moments)
    for each in problem.observables:
        if each.key.startswith("observables") and clashes(each.name, names):
            raise InputError(
                f"{each.key}: this name, or {each.name}_mean or the like, is already that of a dataset in the result. "
                f"Choose another, such as {each.name}1 or my_{each.name}."
            )
        if each.degree > 2 and not (sampled or problem.paths):
            raise InputError(
                f"{each.key}: the exact methods know only the mean and the covariance, so an observable must be linear "
                'or quadratic in u. Set method.name = "montecarlo", which takes any expression.'
            )


def _observer(problem: Problem, discretization: Discretization, equation: LinearSDE) -> Observer | None:
    """A fault in an observable's data is found now."""
    if not (problem.observables or problem.output.power_spectrum):
        return None
    model = problem.model
    on_given_grid = isinstance(model, Pde) and any(axis.points for axis in model.axes)
    observables = observables_in_units(problem.observables, discretization.units)
    observer = Observer(
        equation, discretization.space(equation), observables, problem.output, problem.time.start, on_given_grid
    )
    for time in (0.0, equation.end):
        observer.gains(time, 1.0, 1.0)
    return observer
