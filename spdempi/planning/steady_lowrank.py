"""The plans for the steady state and the growth rates in a rational Krylov space, on rank 0."""

import math
from collections.abc import Callable
from typing import TypeVar

from spdempi.errors import InputError, NumericalError
from spdempi.methods.deflation import Deflation
from spdempi.methods.rational_space import HighRankError
from spdempi.methods.sparse_growth import growth_rates
from spdempi.methods.sparse_steady import steady_state
from spdempi.planning.job import Job
from spdempi.planning.plan import GrowthPlan, Memory, Plan
from spdempi.runtime.runtime import Runtime
from spdempi.sde.equation import LinearSDE
from spdempi.speeds import FLOP, eigh_seconds
from spdempi.stepping.answers import gap_between
from spdempi.stepping.history import History, Outcome
from spdempi.stepping.long_time import Growth

T = TypeVar("T")

_SMALLEST = 150  # unknowns; with fewer, the space would soon be the whole one
_PER_DIRECTION, _PER_NOISE = 40, 120  # dimensions to expect for each noise, and more if the noises multiply
_FOR_GROWTH = 150  # dimensions to expect for a growth rate, without such noises
_LARGEST_ADDITIVE, _LARGEST = 2500, 1200  # dimensions, whose projected equations take about a minute
_MEMORY_SHARE = 1 / 3  # for one space: there may be two, and the factors
_FACTOR_ENTRIES = 600  # for each unknown, at all poles together: typical of a mesh in two dimensions
_LEAST_SECONDS = 0.03


def plans(job: Job) -> list[Plan]:
    equation, chosen = job.equation, job.problem.method.storage == "lowrank"
    expected = _PER_DIRECTION * equation.noise_count + _PER_NOISE * (not equation.additive)
    if not chosen and (equation.unknowns < _SMALLEST or expected > 4 * _largest(job) or _would_leak(equation)):
        return []
    if equation.white and equation.noise_count > _largest(job):
        raise InputError(
            'method.storage: white noise drives every mode, so the steady state has no low rank. Remove "lowrank", '
            "or give the noise a smooth correlation."
        )
    expected = min(expected, _largest(job))

    def measure(fine: History, rough: History) -> float:
        return gap_between(fine, rough, job.tolerance).strict

    def execute(runtime: Runtime, fallback_seconds: float) -> Outcome:
        limit = _largest(job)
        while limit > 2 * max(expected, _FOR_GROWTH) and _seconds(job, limit) > fallback_seconds:
            limit = limit * 9 // 10
        with runtime.clock.timed("lowrank"):
            outcome = _on_root(
                lambda: steady_state(equation, job.new_recorder, measure, job.tolerance, limit, runtime),
                runtime,
                f"the steady state, or the proof that it exists, needs a rank above {limit:,}. Raise method.tolerance, "
                'use fewer or smoother noises, or set method.storage = "dense".',
            )
        return outcome or Outcome(job.times, History())

    settings = {"method": "moments", "storage": "lowrank"}
    seconds, memory = _seconds(job, expected), _memory(job, expected)
    return [Plan("steady lowrank", settings, seconds, memory, 0, lambda: 0, execute, can_take_over=True)]


def growth_plans(job: Job) -> list[GrowthPlan]:
    equation, limit = job.equation, _largest(job)
    if equation.unknowns < _SMALLEST or _would_leak(equation):
        return []
    expected = min(_FOR_GROWTH + 2 * _PER_NOISE * (not equation.additive), limit)

    def find(runtime: Runtime) -> Growth:
        with runtime.clock.timed("growth_rate"):
            growth = growth_rates(equation.pencil, limit, job.tolerance, runtime)
            if not (growth.conserved or growth.held_at_zero):
                return growth
            own = Deflation(equation.pencil, equation.pencil.kernel())  # the search may have scaled the unknowns
            return growth._replace(hidden_decay=own.hides_decay(equation))

    def execute(runtime: Runtime) -> Growth:
        refusal = (
            f"output.growth_rate: it cannot be established in a subspace of dimension {limit:,}, since too many modes "
            f"are about as weakly damped, or the noise mixes them. Lower {equation.size_keys}."
        )
        growth: Growth = runtime.world.broadcast(_on_root(lambda: find(runtime), runtime, refusal))
        return growth

    return [GrowthPlan("lowrank", 4 * _seconds(job, expected), _memory(job, expected), execute)]


def _would_leak(equation: LinearSDE) -> bool:
    """Whether the grid has leaks that dense matrices seal and its pencil does not."""
    return bool(equation.leaks and not equation.pencil.leaks)


def _on_root(work: Callable[[], T], runtime: Runtime, if_rank_is_high: str) -> T | None:
    with runtime.alone() as on_root:
        try:
            return work() if on_root else None
        except HighRankError:
            raise NumericalError(if_rank_is_high) from None


def _bytes_per_dimension(job: Job) -> float:
    """The basis, its images, and two factors."""
    equation = job.equation
    return 8.0 * equation.unknowns * (5 + (0 if equation.additive else equation.noise_count))


def _largest(job: Job) -> int:
    equation, resources = job.equation, job.resources
    room = _MEMORY_SHARE * min(resources.memory, resources.process_room) / _bytes_per_dimension(job)
    return max(math.floor(min(equation.unknowns, room, _LARGEST_ADDITIVE if equation.additive else _LARGEST)), 1)


def _memory(job: Job, dimension: int) -> Memory:
    unknowns, factored = job.equation.unknowns, job.equation.work.per_shift > 0
    factors = 12.0 * unknowns * min(_FACTOR_ENTRIES, unknowns) * factored
    return Memory(0.0, dimension * _bytes_per_dimension(job) + factors + 8.0 * 30 * dimension**2)


def _seconds(job: Job, dimension: int) -> float:
    equation, work = job.equation, job.equation.work
    noises = 0 if equation.additive else equation.noise_count
    solves = 5 * work.per_shift + dimension * (3 * work.solve + (6 + noises) * work.apply)
    products = (30 + 12 * noises) * equation.unknowns * dimension**2 * FLOP
    projected = 10 * eigh_seconds(dimension) + bool(noises) * 40 * (12 + 4 * noises) * dimension**3 * FLOP
    return _LEAST_SECONDS + solves + products + projected
