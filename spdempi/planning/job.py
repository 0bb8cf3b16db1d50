"""What a plan is made for: an equation, the user's settings, and the resources at hand."""

from dataclasses import dataclass
from functools import cached_property
from math import inf, prod
from typing import NamedTuple

from spdempi.arrays import Array
from spdempi.problem.problem import Problem
from spdempi.sde.equation import LinearSDE
from spdempi.sde.observer import Observer
from spdempi.sde.traits import noises_commute
from spdempi.stepping.history import Recorder
from spdempi.stepping.schedule import Schedule, coarsest_schedule, fixed_schedule, keeping_waves, output_times
from spdempi.stepping.stage import Scheme
from spdempi.stepping.step_bounds import starting_frequency

_LARGEST_DEFAULT_COVARIANCE = 1024  # points, for a file of 8 MB
_FIRST_RADIANS, _MOST_FIRST_STAGES = 2, 2**14  # a stage of the first pass; and a bound, for a rough start
_RINGING = 40  # of λT/K²: beyond it, Crank-Nicolson leaves the fastest mode undamped in all the first passes alike


class Resources(NamedTuple):
    """`memory` is in bytes per node. `process_room` is the bytes that ulimit lets one rank add."""

    ranks: int
    nodes: int
    ranks_per_node: int
    memory: float
    process_room: float = inf


@dataclass
class Job:
    """`tolerance` is the error allowed on this equation, if no step is given. Methods never see a job."""

    problem: Problem
    equation: LinearSDE
    resources: Resources
    tolerance: float
    observer: Observer | None = None
    edge: Array | None = None
    """For paths: a field that marks where a solution should be negligible."""
    units: Array | None = None
    """What each unknown must be multiplied by, to give the state of the user's own fields."""

    @cached_property
    def cuts(self) -> list[float]:
        """The ends of the pieces of time on which the coefficients are smooth, well within the tolerance."""
        return self.equation.smooth_pieces(min(max(self.tolerance / 100, 1e-12), 1e-8))

    @cached_property
    def schedule(self) -> Schedule:
        """The stages for `method.step`, or without one the coarsest stages."""
        return self.damped_schedule if self.scheme.damped else self._plain_schedule

    @cached_property
    def damped_schedule(self) -> Schedule:
        """The same for a method whose steps are L-stable, unless the equation is oscillatory."""
        plain = self._plain_schedule
        if self.equation.rates.oscillatory:
            return plain
        return plain if self.problem.method.step else keeping_waves(plain, self.equation.rates.wave_frequency)

    @cached_property
    def _plain_schedule(self) -> Schedule:
        time, step = self.problem.time, self.problem.method.step
        if step:
            return fixed_schedule(time, step)
        coarsest = coarsest_schedule(time, self.cuts)
        if not self.equation.rates.oscillatory:
            return coarsest
        # Passes that skip whole periods of the solution's own waves say nothing of its error.
        parts = coarsest.longest_step * starting_frequency(self.equation) / _FIRST_RADIANS
        return coarsest.subdivided(max(int(min(parts, _MOST_FIRST_STAGES / coarsest.stages)), 1))

    @cached_property
    def scheme(self) -> Scheme:
        """The paper's Crank-Nicolson substeps, unless they would ring.

        With a tolerance, extrapolation removes the error of the substeps along with the rest, so one is enough.
        """
        method, equation = self.problem.method, self.equation
        substeps = method.substeps if method.step or self.problem.sets("substeps") else 1
        rings = not method.step and equation.rates.fastest * equation.end > _RINGING * self._plain_schedule.stages**2
        return Scheme(max(substeps, method.modes), equation.stiff or (rings and not equation.rates.oscillatory))

    @cached_property
    def commuting(self) -> bool:
        return noises_commute(self.equation)

    @property
    def points(self) -> int:
        return prod(self.equation.readout.shape)

    @property
    def covariance_output(self) -> str:
        return self.problem.output.covariance or ("final" if self.points <= _LARGEST_DEFAULT_COVARIANCE else "none")

    @cached_property
    def times(self) -> list[float]:
        return list(self._plain_schedule.times) if self.problem.method.step else output_times(self.problem.time)

    @property
    def stored_covariances(self) -> int:
        """How many covariances a method keeps: the last one always, for the modes."""
        return len(self.times) if self.covariance_output == "all" else 1

    def new_recorder(self) -> Recorder:
        return Recorder(self.equation.readout, self.times, self.covariance_output == "all", self.observer)
