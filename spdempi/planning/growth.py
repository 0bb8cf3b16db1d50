"""The growth rates, by the fastest plan that fits and succeeds."""

from contextlib import suppress

from spdempi.errors import InputError, NumericalError
from spdempi.planning import steady_blocks, steady_dense, steady_lowrank
from spdempi.planning.job import Job
from spdempi.planning.plan import GrowthPlan
from spdempi.runtime.runtime import Runtime
from spdempi.stepping.long_time import Growth


def growth_plans(job: Job) -> list[GrowthPlan]:
    """The usable ones, fastest first, but for blocks that were asked for."""
    offered = steady_blocks.growth_plans(job)
    if not job.equation.only_waves:
        offered += steady_dense.growth_plans(job) + steady_lowrank.growth_plans(job)
    usable = [plan for plan in offered if plan.memory.fits(job.resources)]
    if not usable:
        raise InputError(
            f"output.growth_rate: finding it does not fit in memory. Lower {job.equation.size_keys}, "
            "or raise run.memory."
        )
    asked = job.problem.method.storage == "blocks"
    return sorted(usable, key=lambda plan: (asked and plan.label != "blocks", plan.seconds))


def growth_rates(job: Job, runtime: Runtime) -> Growth:
    """Every rank must ask, and gets the answer.

    Only blocks can tell that a mode at rest stays so on every path, as a uniform magnetic field does. Elsewhere it
    holds the rates at zero, or defeats the search for them. So blocks then have the last word, whatever the storage.
    """
    try:
        growth = _by_fastest(job, runtime)
    except NumericalError:
        tried = steady_blocks.growth_plans(job)
        if not tried and (found := _by_blocks(job, runtime)):
            return found
        raise
    return (_by_blocks(job, runtime) or growth) if growth.held_at_zero else growth


def _by_fastest(job: Job, runtime: Runtime) -> Growth:
    *first, last = growth_plans(job)
    for plan in first:
        try:
            return plan.execute(runtime)
        except NumericalError:
            continue
    return last.execute(runtime)


def _by_blocks(job: Job, runtime: Runtime) -> Growth | None:
    """Without checkpoints, since on resuming the plan before it would take this search for its own."""
    for plan in steady_blocks.growth_plans(job, wanted=True):
        if plan.memory.fits(job.resources):
            with suppress(NumericalError), runtime.saving.suspended():
                return plan.execute(runtime)
    return None
