"""The plan for a low-rank covariance: its truncation, its costs, and how its rows are propagated."""

import math
from bisect import bisect_right
from collections.abc import Callable
from functools import cached_property

from spdempi.methods.chaos import WienerChaos
from spdempi.recursion.lowrank import PROBES, SPECIAL_ROWS, Limits
from spdempi.running.history import History
from spdempi.running.job import Job
from spdempi.running.plan import Memory, Outcome
from spdempi.running.run import Run
from spdempi.running.schedule import Schedule
from spdempi.solvers.accuracy import relative_error
from spdempi.solvers.staged import costs
from spdempi.solvers.staged.factored import FactoredSolver
from spdempi.solvers.staged.passes import Passes
from spdempi.solvers.staged.stepping import Stepping
from spdempi.space.dynamics import DenseDynamics, Dynamics
from spdempi.space.matrix_free import MatrixFreeDynamics
from spdempi.space.window import Window
from spdempi.speeds import CALL, FLOP

_LARGEST_WITH_MATRICES = 2048
_LARGEST_MAP = 2**25  # entries, on every rank
_LARGEST_UNSHARED = 300  # unknowns; below it a stage is too short to share, unless the user asked for this storage
_TIGHTENING = 30.0


def truncation_for(job: Job) -> float:
    """The share of the variance that all truncations together may drop."""
    method = job.problem.method
    if not method.step:
        return job.tolerance / 20
    # A large grid cannot afford the rank for eleven digits, and the step would not give them.
    default = 1e-11 if job.system.size <= 4096 else min(max(1e-3 / job.schedule.stages**2, 1e-11), 1e-5)
    return method.truncation or default


class LowRankPasses(Passes):
    """Rows are propagated without matrices, with the inverse of one, or by the dense tensor: whichever is cheapest."""

    def __init__(self, job: Job, shape: costs.Shape, stepping: Stepping, order: Callable[[], int]) -> None:
        self.shape, self.truncation = shape, truncation_for(job)
        settings = {"method": "wce", "order": shape.levels, "storage": "lowrank", "truncation": self.truncation}
        super().__init__(job, settings, stepping, order)
        self.rank = costs.expected_rank(job, self.truncation)
        free, dense = (
            costs.chaos_seconds(job, shape, stepping, self._full_rows(self.rank), flag) for flag in (True, False)
        )
        inverting = costs.inverting_seconds(job) / job.schedule.stages
        self.matrix_free = job.system.size > _LARGEST_WITH_MATRICES or free < dense + inverting
        self._last_rank = 0
        self._last_window: Window | None = None

    @cached_property
    def _whole_dynamics(self) -> Dynamics:
        solves = self.schedules[-1].stages * self.stepping.solves  # their residuals add up
        accuracy = min(max(self.truncation / max(solves, 100), 1e-13), 1e-7)
        return MatrixFreeDynamics(self.job.system, accuracy) if self.matrix_free else DenseDynamics(self.job.system)

    @property
    def dynamics(self) -> Dynamics:
        return self._last_window.surroundings if self._last_window else self._whole_dynamics

    def _full_rows(self, rank: int) -> float:
        """The work of a stage, in rows with all their terms. Additive noise acts on the mean alone."""
        return 1 + (rank + PROBES) / (self.shape.terms if self.job.system.additive else 1)

    def _solving_seconds(self, schedule: Schedule, rank: int) -> float:
        stage = costs.chaos_seconds(self.job, self.shape, self.stepping, self._full_rows(rank), self.matrix_free)
        return schedule.stages * stage + (not self.matrix_free) * len(schedule.legs) * costs.inverting_seconds(self.job)

    def _map_seconds(self, schedule: Schedule, rank: int) -> float:
        system = self.job.system
        if (
            self.matrix_free
            or system.time_dependent
            or system.additive
            or self.shape.terms * system.size**2 > _LARGEST_MAP
        ):
            return math.inf
        stage = 2 * self.shape.terms * (rank + SPECIAL_ROWS + 16) * system.size**2 * FLOP + 5 * CALL
        tensors = costs.tensors_needed(self.job, schedule) * costs.chaos_tensor_seconds(
            self.job, self.shape, self.stepping
        )
        return tensors + schedule.stages * stage

    def seconds(self, schedule: Schedule, rank: int | None = None) -> float:
        rank = self.rank if rank is None else rank
        system = self.job.system
        rows = (1, rank + self.shape.terms) if system.additive else (self.shape.terms, rank)
        truncating = schedule.stages * costs.truncation_seconds(system.size, *rows)
        return truncating + min(self._map_seconds(schedule, rank), self._solving_seconds(schedule, rank))

    def solves(self, schedule: Schedule) -> float:
        return schedule.stages * self.shape.terms * self._full_rows(self.rank)

    def memory(self) -> Memory:
        return costs.lowrank_memory(self.job, self.shape.terms, self.rank, self.kept_runs)

    @cached_property
    def _rank_limit(self) -> float:
        """The rank is only a guess. Beyond this one, the plan to fall back on is the faster."""
        if self.fallback_seconds == math.inf:
            return math.inf
        ranks = range(self.job.system.size + 1)
        return bisect_right(
            ranks, 1.3 * self.fallback_seconds, key=lambda r: sum(self.seconds(s, r) for s in self.schedules)
        )

    def solve(self, run: Run, schedule: Schedule, tightened: int) -> History:
        job, resources = self.job, self.job.resources
        chaos = WienerChaos(self._whole_dynamics, self.shape.levels, job.problem.method.modes)
        use_map = self._map_seconds(schedule, self.rank) < self._solving_seconds(schedule, self.rank)
        entries = 0.8 * resources.memory * resources.ranks / resources.ranks_per_node / 8
        limits = Limits(self.truncation / _TIGHTENING**tightened / schedule.stages, entries, self._rank_limit)

        def one_pass() -> History:
            solver = FactoredSolver(run, job, chaos, schedule, self.stepping, limits, use_map)
            history = solver.solve()
            self._last_rank, self._last_window = len(history.entries["factor"][-1]), solver.window
            return history

        if job.system.size <= _LARGEST_UNSHARED and job.problem.method.storage == "auto":
            return run.alone(one_pass) or History()
        return one_pass()

    def finish(self, run: Run, schedule: Schedule, outcome: Outcome) -> None:
        outcome.settings["covariance_rank"] = self._last_rank
        if run.world.is_root and self.job.problem.method.step:
            lost = outcome.history["lost"]
            error = outcome.settings["truncation_error"] = relative_error(
                outcome.history, self.truncation, (0.0, lost, lost)
            ).lenient
            if error > max(100 * self.truncation, 1e-8):
                outcome.warnings.append(
                    f"the low-rank truncation loses about {error:.1e} of the variance. Lower method.truncation."
                )
