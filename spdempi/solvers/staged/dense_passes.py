"""The plan for a dense covariance: its costs, and whether the recursion is gathered or distributed."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from spdempi.methods.stage import StageMethod
from spdempi.running.history import History
from spdempi.running.job import Job
from spdempi.running.plan import Memory, Outcome
from spdempi.running.run import Run
from spdempi.running.schedule import Schedule
from spdempi.solvers.staged import costs
from spdempi.solvers.staged.assembly import Assembly, all_on_root
from spdempi.solvers.staged.dense import DenseSolver
from spdempi.solvers.staged.passes import Passes
from spdempi.solvers.staged.stepping import Stepping
from spdempi.solvers.staged.traffic import distributed_stage
from spdempi.space.dynamics import DenseDynamics, Dynamics


class Tensor(NamedTuple):
    """What Step 1 of one stage takes. `build` makes the method, and is called only if the plan is executed."""

    build: Callable[[], StageMethod]
    terms: int
    solves: int
    seconds: float


class DensePasses(Passes):
    def __init__(
        self, job: Job, settings: dict[str, Any], tensor: Tensor, stepping: Stepping, order: Callable[[], int]
    ) -> None:
        super().__init__(job, settings, stepping, order)
        self.tensor = tensor
        self.distributed = self._distributes()
        self.settings |= {"storage": "dense", "recursion": "distributed" if self.distributed else "root"}

    def _distributes(self) -> bool:
        """Gather to rank 0, unless the tensor does not fit there, or the job spans nodes and sharing pays."""
        job, terms = self.job, self.tensor.terms
        recursion, resources = job.problem.method.recursion, job.resources
        if recursion != "auto" or resources.ranks == 1:
            return recursion == "distributed"
        on_root, spread = (
            costs.dense_memory(job, terms, self.kept_runs, flag).on_first_node(resources) for flag in (False, True)
        )
        if on_root > resources.memory:
            return spread < on_root
        gathered = costs.recursion_seconds(job, terms, self.schedules[-1]) / resources.ranks_per_node
        shared = self.schedules[-1].stages * distributed_stage(job.system.size, terms, resources.ranks).seconds
        return resources.nodes > 1 and shared < gathered and spread <= resources.memory

    @cached_property
    def method(self) -> StageMethod:
        return self.tensor.build()

    @property
    def dynamics(self) -> Dynamics:
        return DenseDynamics(self.job.system)

    def seconds(self, schedule: Schedule) -> float:
        step1 = costs.tensors_needed(self.job, schedule) * self.tensor.seconds
        return step1 + costs.recursion_seconds(self.job, self.tensor.terms, schedule)

    def solves(self, schedule: Schedule) -> float:
        return costs.tensors_needed(self.job, schedule) * self.tensor.solves

    def memory(self) -> Memory:
        return costs.dense_memory(self.job, self.tensor.terms, self.kept_runs, self.distributed)

    def solve(self, run: Run, schedule: Schedule, tightened: int) -> History:
        return DenseSolver(run, self.job, self.method, schedule, self.stepping, self.distributed).solve()

    def finish(self, run: Run, schedule: Schedule, outcome: Outcome) -> None:
        """Add the tensor of the first stage, if it was asked for."""
        if not self.job.problem.output.propagator:
            return
        system, stage = self.job.system, self.stepping.stage(next(leg for leg in schedule.legs if not leg.detour))
        assembly = Assembly(run.world, self.method, system.size, stage, all_on_root(self.method, run.world))
        tensor = assembly.complete(run, ticking=False)
        if run.world.is_root:
            arrays = self.method.propagator(tensor) | {"basis": system.fields(np.eye(system.size))}
            outcome.datasets |= {f"propagator/{name}": array for name, array in arrays.items() if array.size}
            outcome.settings["propagator_step"] = stage.length
