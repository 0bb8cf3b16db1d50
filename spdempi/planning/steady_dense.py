"""The plans for the steady state and the growth rates with a dense covariance, on rank 0."""

import math

from spdempi.covariance.stage_map import Moments
from spdempi.errors import NumericalError
from spdempi.methods.arnoldi import basis_length
from spdempi.methods.dense_growth import growth
from spdempi.methods.dense_steady import steady_state
from spdempi.methods.dense_system import DenseSystem
from spdempi.planning.costs import history_bytes
from spdempi.planning.job import Job
from spdempi.planning.plan import GrowthPlan, Memory, Plan
from spdempi.runtime.runtime import Runtime
from spdempi.speeds import CALL, FLOP, TOUCH, eigh_seconds, inverse_seconds
from spdempi.stepping.accuracy import FINEST_TOLERANCE
from spdempi.stepping.alarms import require_finite
from spdempi.stepping.history import History, Outcome
from spdempi.stepping.long_time import Growth

_SCHUR = 3  # times a symmetric eigenproblem; a Schur form takes about five, and many drifts are symmetric
_MATRICES = 14  # the drift, its factors, and the arrays of one solve
_FREE_DIGITS, _QUICK = 1e-11, 0.05  # a solve of fewer seconds goes on to this accuracy, whatever the tolerance


def plans(job: Job) -> list[Plan]:
    equation = job.equation
    seconds = _seconds(job, 1, 3 + (not equation.additive) * (5 - 1.5 * math.log10(job.tolerance)))

    def execute(runtime: Runtime, fallback_seconds: float) -> Outcome:
        outcome = Outcome(job.times, History())
        with runtime.clock.timed("integration"), runtime.alone() as on_root:
            if on_root:
                moments, error, slow_rate, warnings = steady_state(equation, _accuracy(job, seconds), runtime)
                if not error <= job.tolerance:
                    raise _out_of_reach("steady state", error, "close to losing its stability")
                require_finite(math.inf, *moments)
                recorder = job.new_recorder()
                recorder.add_dense(*Moments.initial(equation.initial_mean, equation.initial_factor))
                recorder.add_dense(*moments)
                recorder.history.note_slow_rate(slow_rate)
                settings = {"error_estimate": max(error, FINEST_TOLERANCE / 10), "integrator": "Lyapunov"}
                outcome = Outcome(job.times, recorder.history, settings, warnings=list(warnings))
        return outcome

    memory = Memory(0.0, _bytes(job) + history_bytes(job, equation.size**2, 1))
    settings = {"method": "moments", "storage": "dense"}
    return [Plan("steady", settings, seconds, memory, 0, lambda: 0, execute, can_take_over=True)]


def growth_plans(job: Job) -> list[GrowthPlan]:
    seconds = _seconds(job, 3, (not job.equation.additive) * (20 - 4 * math.log10(job.tolerance)))

    def execute(runtime: Runtime) -> Growth:
        found = None
        with runtime.clock.timed("growth_rate"), runtime.alone() as on_root:
            if on_root:
                found = growth(DenseSystem(job.equation), _accuracy(job, seconds), runtime)
                if not found.error <= job.tolerance:
                    raise _out_of_reach("growth rates", found.error, "far from normal, as with strong advection")
        return runtime.world.broadcast(found)

    return [GrowthPlan("dense", seconds, Memory(0.0, _bytes(job)), execute)]


def _accuracy(job: Job, seconds: float) -> float:
    return min(job.tolerance / 3, _FREE_DIGITS if seconds < _QUICK else 1.0)


def _seconds(job: Job, factorizations: int, solves: float) -> float:
    size, general = job.equation.size, job.equation.at(0.0).general_count
    solve = (5 + 2 * general) * 2 * size**3 * FLOP + 60 * size**2 * TOUCH + 60 * CALL
    return inverse_seconds(size) + factorizations * _SCHUR * eigh_seconds(size) + solves * solve + 400 * CALL


def _bytes(job: Job) -> float:
    equation = job.equation
    noise = 0 if equation.additive else 2 * equation.at(0.0).general_count + basis_length(equation.size**2) + 4
    return 8.0 * equation.size * ((_MATRICES + noise) * equation.size + 2 * equation.noise_count)


def _out_of_reach(answer: str, error: float, cause: str) -> NumericalError:
    reached = f"only to about {error:.0e}" if error < 1 else "to no digit"
    return NumericalError(
        f"method.tolerance is out of reach: the {answer} can be found {reached}, since the equation is very stiff "
        f"or {cause}. Raise the tolerance, or use fewer points."
    )
