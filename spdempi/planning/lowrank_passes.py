"""The plan for a low-rank covariance: its truncation, its costs, and how its rows are propagated."""

import math
from bisect import bisect_right
from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property

from spdempi.covariance.factor import FactorForm
from spdempi.covariance.lowrank import PROBES, SPECIAL_ROWS, Limits
from spdempi.methods.chaos import WienerChaos
from spdempi.methods.factored import recursion_on_factor
from spdempi.planning import costs
from spdempi.planning.job import Job
from spdempi.planning.passes import Passes
from spdempi.planning.plan import Memory
from spdempi.runtime.runtime import Runtime
from spdempi.sde.dynamics import Dynamics, Window
from spdempi.speeds import CALL, FLOP
from spdempi.stepping.accuracy import relative_error
from spdempi.stepping.alarms import require_plausible
from spdempi.stepping.history import History, Outcome, Recorder
from spdempi.stepping.schedule import Schedule
from spdempi.stepping.stage import Scheme
from spdempi.stepping.walk import resumable_walk

_LARGEST_WITH_MATRICES = 2048  # unknowns; each rank would hold several dense matrices
_LARGEST_MAP = 2**25  # entries, on every rank
_LARGEST_UNSHARED = 300  # unknowns; below it a stage is too short to share, unless the user asked for this storage
_TIGHTENING = 30.0  # of a truncation that dropped too much
_TRUNCATION_SHARE = 0.05  # of the tolerance, since extrapolation magnifies what each pass drops
_LARGEST_EXACT = 4096  # unknowns, up to which low rank with a step gives the digits of dense storage


def truncation_for(job: Job) -> float:
    """The share of the variance that all truncations together may drop."""
    method = job.problem.method
    if not method.step:
        return _TRUNCATION_SHARE * job.tolerance
    # A large grid cannot afford the rank for eleven digits, and the step would not give them.
    default = 1e-11 if job.equation.size <= _LARGEST_EXACT else min(max(1e-3 / job.schedule.stages**2, 1e-11), 1e-5)
    return method.truncation or default


class LowRankPasses(Passes):
    """Rows are propagated without matrices, with the inverse of one, or by the dense tensor: whichever is cheapest."""

    def __init__(self, job: Job, shape: costs.Shape, order: Callable[[], int]) -> None:
        self.shape, self.truncation = shape, truncation_for(job)
        settings = {"method": "wce", "order": shape.order, "storage": "lowrank", "truncation": self.truncation}
        super().__init__(job, settings, order)
        self.rank = costs.expected_rank(job, self.truncation)
        free, dense = (costs.chaos_seconds(job, shape, self._full_rows(self.rank), dense) for dense in (False, True))
        inverting = costs.inverting_seconds(job.equation) / job.schedule.stages
        self.matrix_free = job.equation.size > _LARGEST_WITH_MATRICES or free < dense + inverting
        self._last_rank = 0
        self._last_window: Window | None = None

    @cached_property
    def _whole_dynamics(self) -> Dynamics:
        solves = self.schedules[-1].stages * self.job.scheme.solves  # their residuals add up
        gain = self.job.equation.rates.growth * self.job.equation.end  # and may grow
        accuracy = max(min(self.truncation / max(solves, 100), 1e-7) * math.exp(-gain), 1e-13)
        return self.job.equation.large_dynamics(accuracy) if self.matrix_free else self.job.equation.dense_dynamics()

    @property
    def dynamics(self) -> Dynamics:
        return self._last_window.surroundings if self._last_window else self._whole_dynamics

    def _full_rows(self, rank: int) -> float:
        """The work of a stage, in rows with all their terms. Additive noise acts on the mean alone."""
        if self.job.equation.deterministic:
            return 1
        return 1 + (rank + PROBES) / (self.shape.terms if self.job.equation.additive else 1)

    def _solving_seconds(self, schedule: Schedule, rank: int) -> float:
        stage = costs.chaos_seconds(self.job, self.shape, self._full_rows(rank), not self.matrix_free)
        setup = self.job.equation.work.per_shift if self.matrix_free else costs.inverting_seconds(self.job.equation)
        return schedule.stages * stage + len(schedule.legs) * setup

    def _map_seconds(self, schedule: Schedule, rank: int) -> float:
        equation = self.job.equation
        if (
            self.matrix_free
            or equation.time_dependent
            or equation.additive
            or self.shape.terms * equation.size**2 > _LARGEST_MAP
        ):
            return math.inf
        stage = 2 * self.shape.terms * (rank + SPECIAL_ROWS + 16) * equation.size**2 * FLOP + 5 * CALL
        tensors = costs.tensors_needed(self.job, schedule) * costs.chaos_tensor_seconds(self.job, self.shape)
        return tensors + schedule.stages * stage

    def seconds(self, schedule: Schedule, rank: int | None = None) -> float:
        rank = self.rank if rank is None else rank
        equation = self.job.equation
        rows = (1, rank + self.shape.terms) if equation.additive else (self.shape.terms, rank)
        truncating = schedule.stages * costs.truncation_seconds(equation.size, *rows)
        return truncating + min(self._map_seconds(schedule, rank), self._solving_seconds(schedule, rank))

    def solves(self, schedule: Schedule) -> float:
        return schedule.stages * self.shape.terms * self._full_rows(self.rank)

    def memory(self) -> Memory:
        return costs.lowrank_memory(self.job, self.shape.terms, self.rank, self.kept_passes)

    @cached_property
    def _rank_limit(self) -> float:
        """The rank is only a guess. Beyond this one, the plan to fall back on is the faster."""
        if self.fallback_seconds == math.inf:
            return math.inf
        ranks = range(self.job.equation.size + 1)
        return bisect_right(
            ranks, 1.3 * self.fallback_seconds, key=lambda r: sum(self.seconds(s, r) for s in self.schedules)
        )

    def solve(
        self, runtime: Runtime, schedule: Schedule, tightenings: int, scheme: Scheme, recorder: Recorder
    ) -> History:
        job, resources = self.job, self.job.resources
        chaos = WienerChaos(job.equation, self.shape.order, job.problem.method.modes)
        if not self.matrix_free:
            chaos.dense = self._whole_dynamics  # so that both share each inverse
        use_map = self._map_seconds(schedule, self.rank) < self._solving_seconds(schedule, self.rank)
        entries = 0.8 * resources.memory * resources.ranks / resources.ranks_per_node / 8
        limits = Limits(self.truncation / _TIGHTENING**tightenings / schedule.stages, entries, self._rank_limit)

        unshared = job.equation.size <= _LARGEST_UNSHARED and job.problem.method.storage == "auto"
        with runtime.alone() if unshared else nullcontext(True) as on_this_rank:
            if on_this_rank:
                form = FactorForm(job.equation, self._whole_dynamics, chaos.weights, limits, runtime)
                with resumable_walk(form, schedule, recorder, runtime) as walk, runtime.clock.timed("lowrank"):
                    recursion_on_factor(chaos, scheme, form, walk, runtime, use_map)
                self._last_rank, self._last_window = len(walk.state) - SPECIAL_ROWS, form.window
        runtime.world.on_root(lambda: require_plausible(job.equation, schedule.times, recorder.history))
        return recorder.history

    def finish(self, runtime: Runtime, schedule: Schedule, outcome: Outcome) -> None:
        outcome.settings["covariance_rank"] = self._last_rank
        if runtime.world.is_root and self.job.problem.method.step:
            lost = outcome.history["lost"]
            error = outcome.settings["truncation_error"] = relative_error(
                outcome.history, self.truncation, (0.0, lost, lost)
            ).lenient
            if error > max(100 * self.truncation, 1e-8):
                outcome.warnings.append(
                    f"the low-rank truncation loses about {error:.1e} of the variance. Lower method.truncation."
                )
