"""The plan of the moment equation with method.storage = "blocks". The whole numbers count passes over an array."""

import math

from spdempi.arrays import Array
from spdempi.errors import InputError, NumericalError
from spdempi.methods.block_sums import Keeping, solve_blocks
from spdempi.methods.by_blocks import BlockEquations
from spdempi.methods.doubling import TAYLOR_TERMS, doublings
from spdempi.methods.exponential import LARGEST_DIMENSION
from spdempi.planning.costs import history_bytes
from spdempi.planning.job import Job
from spdempi.planning.plan import Memory, Plan
from spdempi.problem.settings import Method, Output
from spdempi.runtime.runtime import Runtime
from spdempi.sde.waves import Waves
from spdempi.speeds import CALL, FLOP, SPARSE, TOUCH, TRANSFORM
from spdempi.stepping.accuracy import FINEST_TOLERANCE
from spdempi.stepping.history import Outcome

_SMALLEST_CHOSEN = 128  # unknowns; below it a dense covariance is as quick, and needs no SciPy
_LARGEST_DENSE_MODES = 1024  # unknowns, up to which the modes come from the whole covariance
_MOST_KEPT = 2**24  # entries of the final blocks, from which the modes of a larger grid are found
_SECONDS_PER_ROUND = 0.2  # between meetings of the ranks
_SOLVES = 40  # in a Krylov space of the shifted inverse, whatever the stiffness


def smallest_for_blocks(method: Method, output: Output) -> float:
    """The unknowns from which these settings let blocks hold the covariance."""
    exact = method.name in ("auto", "moments") and not (method.step or output.propagator or output.moments)
    if not exact or method.recursion == "distributed":
        return math.inf
    return {"blocks": 0, "auto": _SMALLEST_CHOSEN}.get(method.storage, math.inf)


def waves_wanted(job: Job) -> Waves | None:
    """The equation by wavevector, if it has that form and the settings let blocks hold the covariance."""
    equation, method = job.equation, job.problem.method
    wanted = equation.only_waves or equation.unknowns >= smallest_for_blocks(method, job.problem.output)
    if (waves := equation.waves if wanted else None) is None and method.storage == "blocks":
        raise InputError(
            'method.storage: "blocks" needs a periodic axis along which the drift and the noises\' correlations do not '
            'change, coefficients without t, and the method "moments" with a tolerance. Leave the storage at "auto".'
        )
    return waves


def plans(job: Job) -> list[Plan]:
    if (waves := waves_wanted(job)) is None:
        return []
    blocks = BlockEquations(job.equation, waves, job.times)
    return [plan_of(job, blocks, *_cost_of_one(job, blocks))]


def plan_of(job: Job, blocks: BlockEquations, seconds: float, implicit: bool, numbers: float) -> Plan:
    """For blocks that each take these `seconds` and hold that many `numbers`."""
    equation, waves = job.equation, blocks.waves
    entries = len(blocks.differences) * waves.count * waves.inner**2
    keeping, notices = _what_to_keep(job, entries)

    def execute(runtime: Runtime, _fallback_seconds: float) -> Outcome:
        per_round, tolerance = max(1, int(_SECONDS_PER_ROUND / seconds)), max(job.tolerance, FINEST_TOLERANCE)
        with runtime.clock.timed("integration"):
            outcome = solve_blocks(blocks, job.new_recorder(), keeping, tolerance, implicit, per_round, runtime)
        outcome.whole_covariance = keeping.covariance
        if (estimate := outcome.settings["error_estimate"]) > job.tolerance:
            raise NumericalError(
                f"method.tolerance is out of reach: the best error estimate is {estimate:.1e}. Raise it."
            )
        return outcome

    kept = 16.0 * keeping.times * entries
    whole = keeping.covariance * (8 + keeping.times) * equation.size**2
    memory = Memory(
        8.0 * (numbers + 12 * len(job.times) * equation.size) + kept, history_bytes(job, 0, 1) + 8.0 * whole
    )
    settings, total = {"method": "moments", "storage": "blocks"}, seconds * len(blocks.differences) + 3000 * CALL
    return Plan(
        "moments, blocks",
        settings,
        total,
        memory,
        0,
        lambda: 9,
        execute,
        notices,
        can_take_over=True,
        stores_covariance=keeping.covariance,
    )


def _what_to_keep(job: Job, entries: int) -> tuple[Keeping, list[str]]:
    """For blocks with that many entries in all: what the outputs need of them, and notices of what does not fit."""
    modes, size, notices = job.problem.output.modes, job.equation.unknowns, []
    stored = 0 if job.covariance_output == "none" else job.stored_covariances
    if stored and 8.0 * (10 + 4 * stored) * job.points**2 > job.resources.memory / 2:
        stored, notices = 0, ["output.covariance is left out, since the whole covariance does not fit in memory."]
    if stored or (modes and size <= _LARGEST_DENSE_MODES):
        return Keeping(max(stored, 1), True, 0), notices
    if modes and (isinstance(modes, str) or entries > _MOST_KEPT):
        return Keeping(0, False, 0), [*notices, "output.modes is left out, since it needs all blocks at once."]
    return Keeping(int(bool(modes)), False, int(modes), job.units), notices


def _cost_of_one(job: Job, blocks: BlockEquations) -> tuple[float, bool, float]:
    """The seconds for one block, whether shifted solves are the faster way, and the numbers held."""
    equation, waves = job.equation, blocks.waves
    entries, stiffness = waves.count * waves.inner**2, 3 * equation.rates.fastest * equation.end
    times = seconds_to_multiply(waves)
    outputs = len(job.times) * (4 * times + 30 * CALL) + 30 * entries * TOUCH
    if equation.additive:
        spans = len({f"{later - time:.12e}" for time, later in zip(job.times, job.times[1:], strict=False)})
        return outputs + spans * (2 * TAYLOR_TERMS + 2 * doublings(stiffness, 1)) * times, False, 20.0 * entries
    apply = seconds_to_apply(waves, blocks.harmonics)
    if blocks.harmonics is None:
        solve, factoring = (10 + waves.transport * stiffness**0.5) * (apply + 6 * times), 100 * times
        fill = 100.0 * entries
    else:
        entries //= 2
        solve, factoring, fill = sparse_factors(waves, blocks.harmonics)
    plain = (30 + 5 * stiffness**0.5 + stiffness / 8) * (apply + 20 * entries * TOUCH + 30 * CALL)
    shifted = factoring + _SOLVES * (solve + _SOLVES * entries * TOUCH + 150 * CALL)
    return (
        outputs + min(plain, shifted),
        shifted < plain,
        2 * (LARGEST_DIMENSION + 20) * entries + 2 * fill * (shifted < plain),
    )


def seconds_to_multiply(waves: Waves) -> float:
    """One product of all the matrices of a block."""
    return waves.count * waves.inner**2 * (8 * waves.inner * FLOP + 8 * TOUCH) + 2 * CALL


def seconds_to_apply(waves: Waves, harmonics: Array | None) -> float:
    """The generator of a block, by transforms or as a stencil with these `harmonics`."""
    entries, times = waves.count * waves.inner**2, seconds_to_multiply(waves)
    if harmonics is None:
        return 2 * times + len(waves.couplings) * (4 * times + 4 * len(waves.shape) * entries * TRANSFORM + 40 * CALL)
    return (len(harmonics) + 2) * waves.inner * entries * SPARSE + 20 * CALL


def sparse_factors(waves: Waves, harmonics: Array) -> tuple[float, float, float]:
    """For the LU factors of a stencil: the seconds of a solve, the seconds to find them, and their entries."""
    points = max(waves.count // 2, 2)
    per_point = (4, 2.2 * math.log2(points), 4 * points**0.5)[len(waves.shape) - 1]  # by the number of axes
    fill, entries = points * max(len(harmonics), 1) ** 0.5 * per_point * waves.inner**4, points * waves.inner**2
    return 2 * fill * SPARSE + 40 * CALL, 30 * fill * SPARSE + fill**2 / entries * 10 * FLOP + 500 * CALL, fill
