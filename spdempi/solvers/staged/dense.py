"""The paper's algorithm with a dense covariance: Step 1 on all ranks, and Step 3 on rank 0 or spread over them."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from spdempi.arrays import Array
from spdempi.methods.stage import StageMethod
from spdempi.parallel.world import partition
from spdempi.recursion.distributed import DistributedMap, shares, terms_needed
from spdempi.recursion.routes import advance
from spdempi.recursion.stage_map import Moments, StageMap, by_stepping
from spdempi.running.history import History
from spdempi.running.job import Job
from spdempi.running.run import Run, State
from spdempi.running.schedule import Leg, Schedule
from spdempi.solvers.alarms import require_finite, require_plausible
from spdempi.solvers.staged.assembly import Assembly, all_on_root, whole_tensor
from spdempi.solvers.staged.stepping import Stepping

_SMALL_TENSOR = 2**17  # entries; ranks share the stages of such tensors, since they could not usefully share one


class DenseSolver:
    """One pass over a schedule. Rank 0 has the history and the moments; if `distributed`, all have the moments."""

    def __init__(
        self, run: Run, job: Job, method: StageMethod, schedule: Schedule, stepping: Stepping, distributed: bool
    ) -> None:
        self.run, self.job, self.method, self.schedule, self.stepping = run, job, method, schedule, stepping
        self.distributed = distributed and run.world.size > 1
        self.holdings = all_on_root(method, run.world)
        if self.distributed:
            size = job.system.size
            self.holdings = [terms_needed(share, size) for share in shares(len(method.weights), size, run.world.size)]
        saved = run.recall("recursion")
        self.leg_index, self.done = int(saved.get("leg", 0)), int(saved.get("done", 0))
        self.history = History.restored(saved, "history")
        if not (run.world.is_root or self.distributed):
            self.moments = Moments(np.empty(0), np.empty((0, 0)))
        elif saved:
            self.moments = Moments(saved["mean"], saved["covariance"])
        else:
            self.moments = Moments.initial(job.system.initial_mean, job.system.initial_factor)
            self._record(self.moments)
        self._reusable: Assembly | None = None

    def _state(self) -> State:
        return {"leg": self.leg_index, "done": self.done, **self.moments._asdict(), **self.history.saved("history")}

    def solve(self) -> History:
        system = self.job.system
        with self.run.keeping("recursion", self._state):
            for leg in self.schedule.legs[self.leg_index :]:
                if not system.time_dependent:
                    self._with_one_tensor(leg, range(self.done, leg.stages))
                elif not self.distributed and len(self.method.weights) * system.size**2 <= _SMALL_TENSOR:
                    self._sharing_stages(leg)
                else:
                    for index in range(self.done, leg.stages):
                        self._with_one_tensor(leg, range(index, index + 1))
                self.leg_index, self.done = self.leg_index + 1, 0
        self._reusable = None
        self.run.alone(lambda: require_plausible(self.job, self.schedule.times, self.history))
        return self.history

    def _with_one_tensor(self, leg: Leg, stages: range) -> None:
        """The stages of the leg that share the tensor of the first."""
        run, job = self.run, self.job
        if not stages:
            return
        assembly = self._reusable
        if assembly is None or assembly.stage.length != leg.step:
            self._reusable = self._reusable if leg.detour else None
            assembly = Assembly(
                run.world, self.method, job.system.size, self.stepping.stage(leg, stages.start), self.holdings
            )
            assembly.resume(run)
        with run.keeping("step1", assembly.state):
            tensor = assembly.complete(run)
            counts = [*(mark for mark in leg.marks if stages.start < mark < stages.stop), stages.stop]
            with run.timed("step3"):
                if self.distributed:
                    stage_map = DistributedMap(tensor, self.method.weights, run.world)
                    self._follow(leg, by_stepping(stage_map, self.moments, counts, stages.start), stages.stop)
                else:
                    route = partial(advance, StageMap(tensor, self.method.weights), self.moments, counts, stages.start)
                    run.alone(lambda: self._follow(leg, route(4 * job.rates.fastest * leg.step), stages.stop))
        self.done = stages.stop
        if not (leg.detour or job.system.time_dependent):
            self._reusable = assembly

    def _sharing_stages(self, leg: Leg) -> None:
        """With coefficients that depend on time, each stage has its own Step 1: deal whole stages to the ranks."""
        run, world, size = self.run, self.run.world, self.job.system.size
        shape = (len(self.method.weights), size, size)
        per_round = world.size * max(1, 120 // self.stepping.solves // (1 + int(np.prod(shape)) // 8192))

        def tensors(indices: range) -> Array:
            solved = [whole_tensor(world, self.method, size, self.stepping.stage(leg, index)) for index in indices]
            return np.reshape(solved, (len(indices), *shape))

        def progress(gathered: Array, first: int) -> Iterable[tuple[float, Moments]]:
            for count, tensor in enumerate(gathered, start=first + 1):
                yield count, StageMap(tensor, self.method.weights)(self.moments)

        for first in range(self.done, leg.stages, per_round):
            stages = range(first, min(first + per_round, leg.stages))
            dealt = partition(range(len(stages)), world.size)
            gathered = np.empty((len(stages) if world.is_root else 0, *shape))
            with run.timed("step1"):
                mine = world.together(tensors, stages[dealt[world.rank].start : dealt[world.rank].stop])
                incoming = [[gathered[part.start : part.stop]] if world.is_root else [] for part in dealt]
                world.exchange([[mine], *[[]] * (world.size - 1)], incoming)
            with run.timed("step3"):
                run.alone(partial(self._follow, leg, progress(gathered, first)))

    def _follow(self, leg: Leg, progress: Iterable[tuple[float, Moments]], spent: int = -1) -> None:
        """Keep up with the recursion. No checkpoint is written at the count `spent`, where its tensor is used up."""
        marks, end = set(leg.marks), self.schedule.times[-1]
        for count, moments in progress:
            time = leg.start + count * leg.step
            if count in marks or count % 16 == 0:
                require_finite(self.job, time, moments.covariance.diagonal(), moments.mean)
            if count in marks:
                self._record(moments)
            self.done = int(count)
            if not leg.detour:
                self.moments = moments
            if count != spent:
                self.run.tick("recursion", time / end)

    def _record(self, moments: Moments) -> None:
        if self.run.world.is_root:
            self.history.add_dense(self.job, self.schedule.times, *moments)
