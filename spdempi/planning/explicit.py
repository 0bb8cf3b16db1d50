"""The plan that takes explicit steps of the moment equation, on all ranks."""

import math
from contextlib import nullcontext

from spdempi.covariance.panels import LARGEST_WHOLE
from spdempi.errors import NumericalError
from spdempi.methods import chebyshev, dormand_prince
from spdempi.methods.explicit import integrate_explicitly
from spdempi.methods.moment_pass import Goal
from spdempi.planning.costs import history_bytes
from spdempi.planning.job import Job
from spdempi.planning.plan import Memory, Plan
from spdempi.planning.traffic import moment_product
from spdempi.runtime.runtime import Runtime
from spdempi.speeds import CALL, FLOP, TOUCH
from spdempi.stepping.alarms import require_plausible
from spdempi.stepping.history import Outcome

_PATIENCE = 5  # times its estimate, which the plan may take even if another would by then have been faster


def explicit_plan(job: Job, aim: float, dense: Plan) -> Plan:
    """If it cannot vouch for its answer, the `dense` plan of the same method goes on, where that fits."""
    equation, size, transport = job.equation, job.equation.size, job.equation.at(0.0).general_count
    layout, small = equation.readout.layout or (size,), size <= LARGEST_WHOLE
    each = moment_product(layout, transport, 1).seconds
    memory = moment_product(layout, transport, 1 if small else job.resources.ranks).memory
    if not equation.readout.layout:  # the general noises are then dense matrices
        each, memory = each + 4 * transport * size**3 * FLOP, memory + 8.0 * transport * size**2
    if equation.time_dependent:
        probing = (1 + transport) * (
            sum(layout) * equation.work.apply + 200 * CALL
        ) + 4 * equation.noise_count * size * TOUCH
        each = 30 * CALL + (2 + 4 * transport) * size**3 * FLOP if small else each + probing
        each, memory = each + equation.work.per_time + 10 * size**2 * TOUCH, 3 * memory
        if dormand_prince.is_tiny(equation):
            each = 12 * CALL + (1 + 2 * equation.noise_count) * size**3 * FLOP + equation.work.per_time
    seconds = each * _applications(job, aim) + 2 * equation.noise_count * size**2 * FLOP + 2000 * CALL
    dense_fits = dense.memory.fits(job.resources)

    def execute(runtime: Runtime, fallback_seconds: float) -> Outcome:
        outcome, patience = (
            None,
            max(min(fallback_seconds, dense.seconds if dense_fits else math.inf), _PATIENCE * seconds),
        )
        if not runtime.saving.recall("explicit failed"):
            with runtime.clock.timed("integration"), runtime.alone() if small else nullcontext(True) as at_work:
                if at_work:
                    goal = Goal(job.tolerance, aim, patience / each)
                    outcome = integrate_explicitly(equation, job.new_recorder, job.cuts, goal, runtime)
        if runtime.world.broadcast(outcome is not None):
            found = outcome or Outcome(job.times, job.new_recorder().history)
            runtime.world.on_root(lambda: require_plausible(equation, found.times, found.history))
            return found
        if not dense_fits:
            raise NumericalError(
                "method.tolerance is out of reach of explicit steps, and implicit ones do not fit in memory. "
                f"Raise it, or lower {equation.size_keys}."
            )
        with runtime.saving.keeping("explicit failed", lambda: {"failed": True}):
            return dense.execute(runtime, fallback_seconds)

    kept = history_bytes(job, size**2, 1)
    needs = Memory(0.0, memory + kept) if small else Memory(memory, kept)
    return Plan("moments, explicit", dense.settings, seconds, needs, 0, lambda: 8, execute, can_take_over=True)


def _applications(job: Job, aim: float) -> float:
    """About how often the right-hand side is applied."""
    equation, rates, digits = job.equation, job.equation.rates, -math.log10(aim)
    extent, end = chebyshev.extent_of(equation, rates.fastest), equation.end
    if equation.time_dependent:
        accurate = (len(job.cuts) + (rates.wave_frequency(end) + rates.growth + rates.noise) * end / 10) * 10 ** (
            digits / 8
        )
        least = len(job.cuts) * dormand_prince.DormandPrince.steps_per_piece
        return dormand_prince.STAGES * (
            len(job.times) + max(least, extent * end / dormand_prince.STABLE_REACH, accurate)
        )
    passing = equation.readout.layout and job.covariance_output != "all" and not job.observer
    steps = max(end / chebyshev.first_length(equation, extent), 1 if passing else len(job.times) - 1)
    return steps * (4 + math.sqrt(2.3 * (digits + 2) * extent * end / steps)) + rates.wave_frequency(end) * end / 2
