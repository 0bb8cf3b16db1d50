"""The plan for a dense covariance: its costs, and whether the recursion is gathered or distributed."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from spdempi.covariance.dense import DenseForm
from spdempi.covariance.spread import SpreadForm
from spdempi.methods.assembly import Assembly
from spdempi.methods.expansion import Expansion
from spdempi.methods.staged import recursive_multistage, steps_1_and_2
from spdempi.planning import costs
from spdempi.planning.job import Job
from spdempi.planning.passes import Passes
from spdempi.planning.plan import Memory
from spdempi.planning.traffic import distributed_stage
from spdempi.runtime.runtime import Runtime
from spdempi.sde.dynamics import Dynamics
from spdempi.stepping.alarms import require_plausible
from spdempi.stepping.history import History, Outcome, Recorder
from spdempi.stepping.schedule import Schedule
from spdempi.stepping.stage import Scheme
from spdempi.stepping.walk import resumable_walk


class Tensor(NamedTuple):
    """What Step 1 of one stage takes. `build` makes the expansion, and is called only if the plan is executed."""

    build: Callable[[], Expansion]
    terms: int
    solves: int
    seconds: float
    extra_matrices: int = 0


class DensePasses(Passes):
    def __init__(self, job: Job, settings: dict[str, Any], tensor: Tensor, order: Callable[[], int]) -> None:
        super().__init__(job, settings, order)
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
            costs.dense_memory(job, terms, self.tensor.extra_matrices, self.kept_passes, flag).on_first_node(resources)
            for flag in (False, True)
        )
        if on_root > resources.memory:
            return spread < on_root
        gathered = costs.recursion_seconds(job, terms, self.schedules[-1]) / resources.ranks_per_node
        shared = self.schedules[-1].stages * distributed_stage(job.equation.size, terms, resources.ranks).seconds
        return resources.nodes > 1 and shared < gathered and spread <= resources.memory

    @cached_property
    def expansion(self) -> Expansion:
        return self.tensor.build()

    @property
    def dynamics(self) -> Dynamics:
        return self.job.equation.dense_dynamics()

    def seconds(self, schedule: Schedule) -> float:
        step1 = costs.tensors_needed(self.job, schedule) * self.tensor.seconds
        return step1 + costs.recursion_seconds(self.job, self.tensor.terms, schedule)

    def solves(self, schedule: Schedule) -> float:
        return costs.tensors_needed(self.job, schedule) * self.tensor.solves

    def memory(self) -> Memory:
        return costs.dense_memory(
            self.job, self.tensor.terms, self.tensor.extra_matrices, self.kept_passes, self.distributed
        )

    def solve(
        self, runtime: Runtime, schedule: Schedule, tightenings: int, scheme: Scheme, recorder: Recorder
    ) -> History:
        equation, expansion = self.job.equation, self.expansion
        form = (SpreadForm if self.distributed and runtime.world.size > 1 else DenseForm)(equation, runtime)
        with resumable_walk(form, schedule, recorder, runtime) as walk:
            recursive_multistage(expansion, scheme, form, walk, runtime)
        signed = expansion.mean_weights is not None
        runtime.world.on_root(lambda: require_plausible(equation, schedule.times, recorder.history, signed))
        return recorder.history

    def finish(self, runtime: Runtime, schedule: Schedule, outcome: Outcome) -> None:
        """Add the tensor of the first stage, if it was asked for."""
        if not self.job.problem.output.propagator:
            return
        equation, stage = self.job.equation, self.job.scheme.stage(next(leg for leg in schedule.legs if not leg.detour))
        assembly = Assembly(
            runtime.world, self.expansion, [stage], DenseForm(equation, runtime).holdings(self.tensor.terms)
        )
        steps_1_and_2(self.expansion, assembly, runtime)
        if runtime.world.is_root:
            arrays = self.expansion.propagator(assembly.tensors[0]) | {
                "basis": equation.readout.fields(np.eye(equation.size))
            }
            outcome.datasets |= {f"propagator/{name}": array for name, array in arrays.items() if array.size}
            outcome.settings["propagator_step"] = stage.length
