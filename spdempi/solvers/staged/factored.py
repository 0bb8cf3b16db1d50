"""Wiener chaos on a low-rank factor of the covariance, with the factor's rows shared over the ranks."""

from functools import partial

import numpy as np

from spdempi.arrays import Array, scrambled
from spdempi.methods.chaos import WienerChaos
from spdempi.methods.stage import Stage
from spdempi.parallel.world import overlap, partition, within
from spdempi.recursion.lowrank import PROBES, SPECIAL_ROWS, Limits, LowRankRecursion, Propagate, first_rows
from spdempi.running.history import History, section_directions
from spdempi.running.job import Job
from spdempi.running.run import Run, Share, State
from spdempi.running.schedule import Leg, Schedule
from spdempi.solvers.alarms import require_finite, require_plausible
from spdempi.solvers.staged.assembly import Assembly
from spdempi.solvers.staged.stepping import Stepping
from spdempi.space.dynamics import Dynamics
from spdempi.space.matrix_free import MatrixFreeDynamics
from spdempi.space.window import Window

_SMALLEST_WINDOWED = 2048
_BATCH_ENTRIES = 2**18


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
        self.limits = limits
        saved = run.recall("factor")
        self.leg_index, self.done = int(saved.get("leg", 0)), int(saved.get("done", 0))
        self.history = History.restored(saved, "history")
        self._time = 0.0
        system, self.window = job.system, None
        whole, accuracy = chaos.dynamics, limits.loss / 100
        if isinstance(whole, MatrixFreeDynamics) and system.size > _SMALLEST_WINDOWED and accuracy > 1e-14:
            self.window = Window(whole, accuracy, int(saved.get("shells", 1)))
        if saved:
            count = int(saved["count"])
            states = np.empty((len(self._own_rows(count)), system.size))
            run.recall_rows("factor/states", self._own_rows(count), states)
        else:
            states = first_rows(system.initial_mean, system.initial_factor)
            if self.window:
                self.window.widen_for(whole.rows(states))
            count, own = len(states), self._own_rows(len(states))
            states = states[own.start : own.stop]
        self._hold(self.dynamics.rows(states), count)
        if not saved:
            self._record(self.slab)

    @property
    def dynamics(self) -> Dynamics:
        return self.window.dynamics if self.window else self.chaos.dynamics

    def _chaos_on(self, dynamics: Dynamics) -> WienerChaos:
        return WienerChaos(dynamics, self.chaos.order, self.chaos.modes)

    def _hold(self, own_rows: Array, count: int) -> None:
        """Take these rows, of `count` in all, as the state."""
        pause = partial(self._tick, advanced=False)
        self.recursion = LowRankRecursion(self.run.world, own_rows.shape[1], self.chaos.weights, self.limits, pause)
        self.slab = self.recursion.slabs.from_shares(own_rows, count)

    def _own_rows(self, count: int) -> range:
        return partition(range(count), self.run.world.size)[self.run.world.rank]

    def _widen_window(self, window: Window, stage: Stage) -> None:
        """Rehearse the stage until it stays inside, with the mean and one row that has the spectrum of the factor."""
        factor, world = self.slab[SPECIAL_ROWS:], self.run.world
        stretch = np.array([self.slab[0], np.sqrt(np.einsum("rn,rn->n", factor, factor))])
        rows = np.concatenate(world.gather_everywhere(stretch), axis=1)
        rows[1] *= np.sign(scrambled(rows.shape[1]))
        narrow = window.dynamics
        while not window.is_whole:
            around = window.surroundings
            terms = self._chaos_on(around).propagate(stage, around.embedded(rows, narrow))
            if not window.widen_after([terms[0, 0], terms[1:, 0], terms[:, 1]]) or around is window.whole:
                break
        if window.dynamics is not narrow:
            own = self.recursion.slabs.to_shares(self.slab)
            self._hold(window.dynamics.embedded(own, narrow), len(self.slab))

    def _state(self) -> State:
        position = {"leg": self.leg_index, "done": self.done, "count": len(self.slab)}
        position["shells"] = self.window.shells if self.window else 1
        states = self.dynamics.states(self.recursion.slabs.to_shares(self.slab))
        return {**position, "states": Share(states), **self.history.saved("history")}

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
        if self.window and not self.window.is_whole:
            self._widen_window(self.window, self.stepping.stage(leg, index))
        propagate, seed = self._propagator(leg, index), (self.leg_index, index)
        if not self.job.system.additive:
            return self.recursion.stage(self.slab, propagate, seed)
        drift = partial(WienerChaos(self.dynamics, order=0, modes=1).propagate, self.stepping.stage(leg, index))
        return self.recursion.additive_stage(self.slab, propagate, drift, seed)

    def _propagator(self, leg: Leg, index: int) -> Propagate:
        stage, world = self.stepping.stage(leg, index), self.run.world
        if not self.use_map or leg.detour:
            return partial(self._chaos_on(self.dynamics).propagate, stage)
        if self._map is None or self._map[0] != leg.step:
            everything = [range(len(self.chaos.weights))] * world.size
            assembly = Assembly(world, self.chaos, self.job.system.size, stage, everything)
            self._map = leg.step, assembly.complete(self.run, ticking=False)
        tensor = self._map[1]
        return lambda rows: rows @ tensor

    def _sum_of_squares(self, rows: Array) -> Array:
        """Over the states of these rows."""
        total = np.zeros(self.job.system.size)
        batch = max(1, _BATCH_ENTRIES // len(total))
        for first in range(0, len(rows), batch):
            states = self.dynamics.states(rows[first : first + batch])
            total += np.einsum("rn,rn->n", states, states)
        return total

    def _record(self, slab: Array) -> None:
        system, world, times = self.job.system, self.run.world, self.schedule.times
        dynamics, rows, own = self.dynamics, self.recursion.slabs.to_shares(slab), self._own_rows(len(slab))
        parts = (range(1), range(1, SPECIAL_ROWS), range(SPECIAL_ROWS, len(slab)))
        mean, probes, factor = (rows[within(overlap(part, own), own)] for part in parts)
        sections = dynamics.rows(section_directions(system.size)) @ factor.T @ factor
        linear = dynamics.states(np.array([mean.sum(axis=0), *sections]))
        sums = np.array([linear[0], self._sum_of_squares(factor), self._sum_of_squares(probes) / PROBES, *linear[1:]])
        world.add_up(sums)
        require_finite(self.job, self._time, sums)
        if world.broadcast(self.history.wants_covariance(self.job, times)):
            whole = np.concatenate([np.empty((0, system.size)), *world.stream(dynamics.states(factor))])
            self.history.add(factor=whole, factor_weights=np.ones(len(whole)))
        if world.is_root:
            variance, lost = system.fields(sums[1:3], power=2)
            mean = system.solution(sums[0], times[len(self.history)])
            self.history.add(mean=mean, variance=variance, lost=lost, sections=system.fields(sums[3:]))
