"""The plan of a staged method: one pass with the user's step, or passes with ever shorter steps for a tolerance."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from spdempi.arrays import Array
from spdempi.planning.job import Job
from spdempi.planning.plan import Memory, Plan
from spdempi.planning.step_check import StepCheck
from spdempi.runtime.runtime import Runtime
from spdempi.sde.dynamics import Dynamics
from spdempi.speeds import CALL
from spdempi.stepping.accuracy import FINEST_TOLERANCE
from spdempi.stepping.alarms import near_poles
from spdempi.stepping.answers import gap_between
from spdempi.stepping.history import History, Outcome, Recorder
from spdempi.stepping.refinement import MOST_PASSES, Ladder, refine
from spdempi.stepping.schedule import Schedule
from spdempi.stepping.stage import Scheme
from spdempi.stepping.step_bounds import WORTH_A_WARNING
from spdempi.stepping.unresolved import unresolved_variance

_MOST_STAGES = 2**22  # beyond this, round-off outgrows the error of the step
_PATIENCE = 60.0  # a pass is tried if it takes under this many seconds, or this many times the expected total
_SPARE_PASSES = 2
_RINGING = 2  # rate times substep, beyond which Crank-Nicolson damps a mode less the faster it is


def _expected_passes(job: Job, order: int) -> int:
    """How many passes the job will take. Walls spoil the extrapolation, and white noise more so.

    The numbers are a fit to the problems of the benchmarks, and only steer the choice of a plan.
    """
    step, rates = job.schedule.longest_step, job.equation.rates
    digits = -math.log10(max(job.tolerance, FINEST_TOLERANCE))
    passes = 2.5 + digits / (1.1 if job.equation.stiff else 2.3) - 0.4 * order
    passes += math.log2(1 + 4 * (rates.noise + rates.growth) * step)
    if job.equation.white:
        passes = max(passes, math.log2(1 + rates.fastest * step) + digits / 2)
    return min(max(3, round(passes)), 22)


class Passes(ABC):
    """A staged method with one storage, which expects to make `count` passes. `order` gives its order in the step."""

    def __init__(self, job: Job, settings: dict[str, Any], order: Callable[[], int]) -> None:
        self.job, self.settings, self.order = job, settings, order
        count = self.count = 1 if job.problem.method.step else _expected_passes(job, order())
        self.schedules = [
            job.schedule.subdivided(2**halvings) if halvings else job.schedule for halvings in range(count)
        ]
        self.kept_passes = 1 if job.problem.method.step else min(count + _SPARE_PASSES, MOST_PASSES + 2)
        self.fallback_seconds = math.inf

    @property
    @abstractmethod
    def dynamics(self) -> Dynamics:
        """Dynamics that hold the last pass's solution, and what the noise makes of it."""

    @abstractmethod
    def seconds(self, schedule: Schedule) -> float:
        """The estimated time of one pass."""

    @abstractmethod
    def solves(self, schedule: Schedule) -> float:
        """The PDE solves of one pass."""

    @abstractmethod
    def memory(self) -> Memory: ...

    @abstractmethod
    def solve(
        self, runtime: Runtime, schedule: Schedule, tightenings: int, scheme: Scheme, recorder: Recorder
    ) -> History:
        """One pass, with any truncation tightened that many times."""

    @abstractmethod
    def finish(self, runtime: Runtime, schedule: Schedule, outcome: Outcome) -> None:
        """Add to the outcome what is particular to this storage. `schedule` is that of the last pass."""

    def plan(self) -> Plan:
        method, (substeps, damped) = self.job.problem.method, self.job.scheme
        name, degree = self.settings["method"], "order" if "order" in self.settings else "level"
        scheme = "L-stable" if damped else "Crank-Nicolson"
        notices = []
        if method.modes > method.substeps and (method.step or self.job.problem.sets("substeps")):
            notices.append(f"method.substeps is raised to {substeps}: fewer cannot tell the method.modes apart.")
        return Plan(
            label=f"{name}, {degree} {self.settings[degree]}, {self.settings['storage']}",
            settings={**self.settings, "modes": method.modes, "substeps": substeps, "substep_scheme": scheme},
            seconds=self._total_seconds(),
            memory=self.memory(),
            solves=sum(map(self.solves, self.schedules)),
            order=self.order,
            execute=self._execute,
            notices=notices,
            can_take_over=self.settings["storage"] == "dense",
        )

    def _total_seconds(self) -> float:
        return sum(self.seconds(schedule) + (700 + 60 * len(schedule.times)) * CALL for schedule in self.schedules)

    def _execute(self, runtime: Runtime, fallback_seconds: float) -> Outcome:
        self.fallback_seconds, job, schedule = fallback_seconds, self.job, self.job.schedule
        if job.problem.method.step:
            outcome = Outcome(schedule.times, self.solve(runtime, schedule, 0, job.scheme, job.new_recorder()))
        else:
            outcome, halvings = refine(self._ladder(runtime), runtime)
            schedule = schedule.subdivided(2**halvings)
        outcome.settings |= {"step": schedule.longest_step, "stages": schedule.stages}
        self.finish(runtime, schedule, outcome)
        if job.problem.method.step:
            self.fallback_seconds, gap = math.inf, partial(self._gap, runtime, outcome)
            check = StepCheck(job.equation, self.dynamics, schedule, job.scheme.substeps, self.order, gap, self.seconds)
            check.report(outcome, runtime, job)
        return outcome

    def _gap(self, runtime: Runtime, outcome: Outcome, schedule: Schedule) -> float:
        """The relative difference from a pass on this schedule, at its outputs. That pass leaves no mode ringing."""
        equation, (substeps, damped) = self.job.equation, self.job.scheme
        rings = equation.rates.fastest * schedule.longest_step / substeps > _RINGING
        rings &= not equation.rates.oscillatory
        recorder = Recorder(equation.readout, schedule.times, False, self.job.observer)
        other = self.solve(runtime, schedule, 0, Scheme(substeps, damped or rings), recorder)

        def gap() -> float:
            own, shared = History(), np.isin(outcome.times, schedule.times)
            timed = [name for name in other.compared if name in outcome.history.timed]
            own.entries = {name: list(outcome.history[name][shared]) for name in timed}
            return gap_between(other, own, WORTH_A_WARNING).lenient

        return runtime.world.on_root(gap)

    def _ladder(self, runtime: Runtime) -> Ladder:
        job, coarsest = self.job, self.job.schedule
        budget = min(self.fallback_seconds, _PATIENCE * max(self._total_seconds(), 1))

        def affordable(halvings: int) -> bool:
            schedule = coarsest.subdivided(2**halvings)
            return halvings <= self.count or (schedule.stages <= _MOST_STAGES and self.seconds(schedule) < budget)

        def solve(halvings: int, tightenings: int) -> History:
            schedule = coarsest.subdivided(2**halvings)
            with near_poles(job.equation, schedule.longest_step / job.scheme.substeps):
                return self.solve(runtime, schedule, tightenings, job.scheme, job.new_recorder())

        def unseen(history: History, halvings: int) -> Array | float:
            return unresolved_variance(
                job.equation, self.dynamics, job.times, history, coarsest.longest_step / 2**halvings
            )

        aim = max(job.tolerance, FINEST_TOLERANCE)
        growth = job.equation.rates.growth * coarsest.longest_step / job.scheme.substeps
        return Ladder(
            solve, coarsest.times, self.order(), job.equation.stiff, affordable, job.tolerance, aim, unseen, growth
        )
