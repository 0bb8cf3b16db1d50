"""The plans for the steady state and the growth rates with blocks of wavevectors."""

from dataclasses import replace

from spdempi.errors import NumericalError
from spdempi.methods.arnoldi import basis_length
from spdempi.methods.steady_blocks import SteadyBlocks
from spdempi.methods.wave_drift import NARROW
from spdempi.planning.blocks import (
    plan_of,
    seconds_to_apply,
    seconds_to_multiply,
    smallest_for_blocks,
    sparse_factors,
    waves_wanted,
)
from spdempi.planning.job import Job
from spdempi.planning.plan import GrowthPlan, Memory, Plan
from spdempi.problem.settings import Method, Output
from spdempi.runtime.runtime import Runtime
from spdempi.speeds import CALL, FLOP, TOUCH, eigh_seconds
from spdempi.stepping.accuracy import FINEST_TOLERANCE
from spdempi.stepping.history import Outcome
from spdempi.stepping.long_time import HIDDEN_DECAY, Growth

_STEPS = 20  # of GMRES, if no noise has a derivative
_STEPS_PER_POINT = 0.5  # along the longest axis, if one has: the noise then spreads the variance like a diffusion in k
_SOLVES_FOR_GROWTH = 4


def plans(job: Job) -> list[Plan]:
    if (waves := waves_wanted(job)) is None or _is_better_sealed_elsewhere(job):
        return []
    blocks = SteadyBlocks(job.equation, waves, job.times)
    seconds, factored, numbers = _cost_of_one(job, blocks)
    plan = plan_of(job, blocks, seconds, factored, numbers)

    def execute(runtime: Runtime, fallback_seconds: float) -> Outcome:
        with runtime.clock.timed("integration"), blocks.established(_accuracy(job), factored, runtime):
            outcome = plan.execute(runtime, fallback_seconds)
        outcome.history.note_slow_rate(blocks.slow_rate)
        outcome.warnings += [HIDDEN_DECAY] if blocks.hides_decay else []
        return outcome

    return [replace(plan, label="steady, blocks", seconds=plan.seconds + seconds, execute=execute)]


def growth_plans(job: Job, wanted: bool = False) -> list[GrowthPlan]:
    """Whichever method finds the moments; and if they are `wanted`, whatever the storage."""
    equation, method = job.equation, Method(storage=job.problem.method.storage)
    wanted = wanted or equation.only_waves or equation.unknowns >= smallest_for_blocks(method, Output())
    if not wanted or (waves := equation.waves) is None or _is_better_sealed_elsewhere(job):
        return []
    blocks = SteadyBlocks(job.equation, waves, job.times)
    seconds, factored, numbers = _cost_of_one(job, blocks)

    def execute(runtime: Runtime) -> Growth:
        found = None
        with runtime.alone() as on_root:
            if on_root:
                found = blocks.growth(factored, _accuracy(job), runtime)
        growth: Growth = runtime.world.broadcast(found)
        if growth.error > job.tolerance:
            raise NumericalError(
                f"method.tolerance is out of reach: the growth rates have an error of {growth.error:.1e}. Raise it."
            )
        return growth

    return [GrowthPlan("blocks", _SOLVES_FOR_GROWTH * seconds, Memory(0, 8.0 * numbers), execute)]


def _is_better_sealed_elsewhere(job: Job) -> bool:
    """Whether the noises have leaks on this grid, which blocks do not seal, and another storage is allowed."""
    equation = job.equation
    needed = job.problem.method.storage == "blocks" or equation.only_waves
    return not (needed or equation.additive) and bool(equation.leaks)


def _accuracy(job: Job) -> float:
    return max(job.tolerance, FINEST_TOLERANCE)


def _cost_of_one(job: Job, blocks: SteadyBlocks) -> tuple[float, bool, float]:
    """The seconds for one block, whether sparse factors are the faster way, and the numbers held."""
    waves, inner = blocks.waves, blocks.waves.inner
    entries, times = waves.count * inner**2, seconds_to_multiply(waves)
    if inner <= NARROW:
        forms, resolve, numbers = inner**2 * times, inner * times, 2.0 * (16 + 2 * inner**2) * entries
    else:
        forms, numbers = waves.count * (3 * eigh_seconds(inner) + 60 * CALL), 40.0 * entries
        resolve = 2 * times + waves.count * (60 * inner**3 * FLOP + 20 * CALL)
    always = forms + 2 * resolve + 20 * times + 300 * CALL
    if job.equation.additive:
        return always, False, numbers
    steps, length = _STEPS + waves.transport * _STEPS_PER_POINT * max(waves.shape), basis_length(entries)
    step = resolve + seconds_to_apply(waves, blocks.harmonics) + 2 * min(steps, length) * entries * TOUCH + 40 * CALL
    if blocks.harmonics is not None:
        solve, factoring, fill = sparse_factors(waves, blocks.harmonics)
        if factoring + 4 * solve < steps * step and 32 * fill < job.resources.memory / job.resources.ranks_per_node:
            return always + factoring + 4 * solve, True, numbers + 3 * fill
    return always + steps * step, False, numbers + 2.0 * length * entries
