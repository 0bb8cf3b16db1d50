"""Wiener chaos on a low-rank factor of the covariance, with the factor's rows shared over the ranks."""

from functools import partial

import numpy as np

from spdempi.arrays import Array
from spdempi.methods.chaos import WienerChaos
from spdempi.parallel.world import overlap, partition, within
from spdempi.recursion.lowrank import PROBES, SPECIAL_ROWS, Limits, LowRankRecursion, Propagate
from spdempi.running.history import History, section_directions
from spdempi.running.job import Job
from spdempi.running.run import Run, Share, State
from spdempi.running.schedule import Leg, Schedule
from spdempi.solvers.alarms import require_finite, require_plausible
from spdempi.solvers.staged.assembly import Assembly
from spdempi.solvers.staged.stepping import Stepping


class FactoredSolver:
    """One pass over a schedule.

    With `use_map`, every rank holds the dense tensor and multiplies the rows by it, instead of solving from them.
    """

    def __init__(
        self,
        run: Run,
        job: Job,
        chaos: WienerChaos,
        schedule: Schedule,
        stepping: Stepping,
        limits: Limits,
        use_map: bool,
    ) -> None:
        self.run, self.job, self.chaos, self.schedule, self.stepping = run, job, chaos, schedule, stepping
        self.use_map = use_map
        self._map: tuple[float, Array] | None = None
        system = job.system
        self.recursion = LowRankRecursion(
            run.world, system.size, chaos.weights, limits, partial(self._tick, advanced=False)
        )
        saved = run.recall("factor")
        self.leg_index, self.done = int(saved.get("leg", 0)), int(saved.get("done", 0))
        self.history = History.restored(saved, "history")
        self._time = 0.0
        if saved:
            wanted = self._own_rows(int(saved["count"]))
            rows = np.empty((len(wanted), system.size))
            run.recall_rows("factor/states", wanted, rows)
            self.slab = np.empty((int(saved["count"]), self.recursion.slabs.width))
            self.recursion.slabs.from_shares(chaos.dynamics.rows(rows) if wanted else rows, self.slab)
        else:
            rows = chaos.dynamics.rows(np.concatenate([system.initial_mean[None], system.initial_factor]))
            self.slab = self.recursion.start(rows[0], rows[1:])
            self._record(self.slab)

    def _own_rows(self, count: int) -> range:
        return partition(range(count), self.run.world.size)[self.run.world.rank]

    def _own_states(self, slab: Array) -> Array:
        rows = self.recursion.slabs.to_shares(slab)
        return self.chaos.dynamics.states(rows) if len(rows) else rows

    def _state(self) -> State:
        position = {"leg": self.leg_index, "done": self.done, "count": len(self.slab)}
        return {**position, "states": Share(self._own_states(self.slab)), **self.history.saved("history")}

    def _tick(self, advanced: bool = True) -> None:
        self.run.tick("low-rank recursion", self._time / self.schedule.times[-1], advanced)

    def solve(self) -> History:
        run = self.run
        with run.keeping("factor", self._state), run.timed("lowrank"):
            for leg in self.schedule.legs[self.leg_index :]:
                marks = set(leg.marks)
                for index in range(self.done, leg.stages):
                    slab = self._next_slab(leg, index)
                    self.done, self._time = index + 1, leg.start + (index + 1) * leg.step
                    if not leg.detour:
                        self.slab = slab
                    if self.done in marks:
                        self._record(slab)
                    self._tick()
                self.leg_index, self.done = self.leg_index + 1, 0
        run.alone(lambda: require_plausible(self.job, self.schedule.times, self.history))
        return self.history

    def _next_slab(self, leg: Leg, index: int) -> Array:
        propagate, seed = self._propagator(leg, index), (self.leg_index, index)
        if not self.job.system.additive:
            return self.recursion.stage(self.slab, propagate, seed)
        drift = partial(WienerChaos(self.chaos.dynamics, order=0, modes=1).propagate, self.stepping.stage(leg, index))
        return self.recursion.additive_stage(self.slab, propagate, drift, seed)

    def _propagator(self, leg: Leg, index: int) -> Propagate:
        stage, world = self.stepping.stage(leg, index), self.run.world
        if not self.use_map or leg.detour:
            return partial(self.chaos.propagate, stage)
        if self._map is None or self._map[0] != leg.step:
            everything = [range(len(self.chaos.weights))] * world.size
            assembly = Assembly(world, self.chaos, self.job.system.size, stage, everything)
            self._map = leg.step, assembly.complete(self.run, ticking=False)
        tensor = self._map[1]
        return lambda rows: rows @ tensor

    def _record(self, slab: Array) -> None:
        system, world, times = self.job.system, self.run.world, self.schedule.times
        states, own = self._own_states(slab), self._own_rows(len(slab))
        parts = (range(1), range(1, SPECIAL_ROWS), range(SPECIAL_ROWS, len(slab)))
        mean, probes, factor = (states[within(overlap(part, own), own)] for part in parts)
        sums = np.array(
            [
                mean.sum(axis=0),
                np.einsum("rn,rn->n", factor, factor),
                np.einsum("rn,rn->n", probes, probes) / PROBES,
                *(section_directions(system.size) @ factor.T @ factor),
            ]
        )
        world.add_up(sums)
        require_finite(self.job, self._time, sums)
        if world.broadcast(self.history.wants_covariance(self.job, times)):
            whole = np.concatenate([np.empty((0, system.size)), *world.stream(factor)])
            self.history.add(factor=whole, factor_weights=np.ones(len(whole)))
        if world.is_root:
            variance, lost = system.fields(sums[1:3], power=2)
            mean = system.solution(sums[0], times[len(self.history)])
            self.history.add(mean=mean, variance=variance, lost=lost, sections=system.fields(sums[3:]))
