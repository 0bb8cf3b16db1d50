"""A problem made ready for planning: its system, its accuracy, and the resources at hand."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spdempi import limits
from spdempi.errors import InputError
from spdempi.parallel import machine
from spdempi.parallel.threads import blas_threads
from spdempi.parallel.world import World
from spdempi.problem.problem import Problem
from spdempi.results.summary import in_units
from spdempi.running.schedule import Schedule, coarsest_schedule, fixed_schedule, output_times
from spdempi.space.grid import Grid
from spdempi.space.random_fields import correlated_profiles, white_profiles
from spdempi.space.system import System
from spdempi.space.timeline import smooth_pieces
from spdempi.space.traits import Rates, constant_diffusion, noises_commute, rates

DEFAULT_TOLERANCE = 1e-6
FINEST_TOLERANCE = 1e-13  # effort beyond this is lost in round-off
_LARGEST_DEFAULT_COVARIANCE = 1024


class Resources(NamedTuple):
    """`memory` is in bytes per node."""

    ranks: int
    nodes: int
    ranks_per_node: int
    memory: float


@dataclass
class Job:
    problem: Problem
    system: System
    resources: Resources

    @property
    def tolerance(self) -> float:
        return self.problem.method.tolerance or DEFAULT_TOLERANCE

    @cached_property
    def cuts(self) -> list[float]:
        """The ends of the pieces of time on which the coefficients are smooth."""
        return smooth_pieces(self.system, float(np.clip(self.tolerance / 100, 1e-12, 1e-8)))

    @cached_property
    def schedule(self) -> Schedule:
        """The stages for `method.step`, or without one the coarsest stages.

        L-stable steps erase a wave that they do not resolve, and two runs that have both erased it agree.
        So where they are used, the third pass already keeps most of the fastest wave.
        """
        if step := self.problem.method.step:
            return fixed_schedule(self.problem.time, step)
        schedule = coarsest_schedule(self.problem.time, self.cuts)
        if not (
            self.needs_damping(schedule) or self.problem.method.name == "montecarlo" or self.problem.output.moments
        ):
            return schedule
        factor = 1.0
        for time in schedule.times[1 :: max(1, len(schedule.times) // 10)]:
            frequency = self.rates.wave_frequency(self.system.grid, time)
            # The scheme damps a wave by the exponent t ω (ω Δ)³/270.
            factor = max(factor, schedule.longest_step / 4 * frequency * (time * frequency / 80) ** (1 / 3))
        if not factor * schedule.stages < limits.STAGES:
            raise InputError(
                f"time.end: following the advection for so long needs more than the limit of {limits.STAGES:,} stages. "
                "Shorten it, or check the units of the drift."
            )
        return schedule.subdivided(math.ceil(factor))

    def needs_damping(self, schedule: Schedule) -> bool:
        """Whether Crank-Nicolson would ring: between walls, or alike in all the first passes for a tolerance."""
        unseen = self.rates.fastest * self.problem.time.end > 40 * schedule.stages**2
        return self.system.grid.stiff or (unseen and not self.problem.method.step)

    @cached_property
    def rates(self) -> Rates:
        """The largest rates over time. Sampling them also finds coefficients that go wrong later."""
        if not self.system.time_dependent:
            return rates(self.system, 0.0)
        count = 65 if self.system.size < 10**5 else 9
        sampled = [rates(self.system, time) for time in np.linspace(0, self.problem.time.end, count)]
        return Rates.worst(sampled)

    @cached_property
    def commuting(self) -> bool:
        return noises_commute(self.system)

    @cached_property
    def diagonal_drift(self) -> bool:
        """Whether L is plain diffusion and reaction, so that implicit steps need neither matrices nor iteration."""
        return constant_diffusion(self.system.at(0.0).drift)

    @property
    def covariance_output(self) -> str:
        default = "final" if self.system.grid.points <= _LARGEST_DEFAULT_COVARIANCE else "none"
        return self.problem.output.covariance or default

    @cached_property
    def output_count(self) -> int:
        return len(self.schedule.times if self.problem.method.step else output_times(self.problem.time))

    @property
    def stored_covariances(self) -> int:
        """How many covariances a solver keeps: the last one always, for the modes."""
        return self.output_count if self.covariance_output == "all" else 1


def prepare(problem: Problem, world: World) -> Job:
    """Discretize the problem on every rank."""
    memory = problem.run.memory or min(world.gather_everywhere(machine.free_memory()))
    resources = Resources(world.size, world.nodes, world.ranks_per_node, memory)
    _require_room_for_coefficients(problem, resources)
    grid = Grid(problem.axes)
    profiles = {noise.key: white_profiles(grid) for noise in problem.equation.noises if noise.white}
    cut = float(np.clip(problem.method.tolerance / 1000, 1e-14, 1e-7)) if problem.method.tolerance else 1e-10
    for noise in problem.equation.noises:
        if noise.correlation is not None:
            # One rank and one thread: eigenfunctions with equal eigenvalues must always come out the same.
            with blas_threads(1):
                found = world.together(
                    lambda each: correlated_profiles(each, grid, cut) if world.is_root else None, noise
                )
            profiles[noise.key] = world.broadcast(found)
    return Job(problem, System(problem, grid, profiles), resources)


def _require_room_for_coefficients(problem: Problem, resources: Resources) -> None:
    points = float(np.prod([axis.points for axis in problem.axes]))
    noises = sum(points if noise.white else noise.family_size for noise in problem.equation.noises)
    needed = 8 * points * (4 * noises + len(problem.equation.initial_noise) + 20) * resources.ranks_per_node
    needed += 8 * points * 80  # the statistics at the output times
    if needed > resources.memory:
        raise InputError(
            f"the job cannot fit in memory: {noises:,.0f} noise(s) on {points:,.0f} points need at least "
            f"{in_units(needed)} "
            f"on a node, and the limit is {in_units(resources.memory)}. Lower {points_keys(problem)}, shorten "
            "equation.noise, or raise run.memory."
        )


def points_keys(problem: Problem) -> str:
    return ", ".join(f"domain.{axis.name}.points" for axis in problem.axes)
