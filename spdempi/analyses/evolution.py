"""The statistics in time: discretize the problem, plan, execute, and build the result."""

import time
from contextlib import AbstractContextManager

import numpy as np

from spdempi.analyses.datasets import build_result
from spdempi.analyses.refining import on_finer_ones, solved, threads_for
from spdempi.analyses.setup import Setup
from spdempi.results.result import Result
from spdempi.runtime.runtime import Runtime
from spdempi.stepping.history import Outcome
from spdempi.stepping.long_time import HIDDEN_DECAY, NoSteadyState, unstable


def evolve(setup: Setup, runtime: Runtime, started: float) -> Result | None:
    """The result on rank 0, and None on the others. `started` is the `time.monotonic` at which the run began."""
    runtime.clock.seconds["setup"] = time.monotonic() - started
    with np.errstate(all="ignore"):
        with _in_saved_units(setup, runtime):
            outcome = _checked(setup, runtime)
        with threads_for(setup, runtime), runtime.alone() as on_root:
            return build_result(setup, outcome, runtime.clock, started) if on_root else None


def _in_saved_units(setup: Setup, runtime: Runtime) -> AbstractContextManager[None]:
    """A checkpoint holds the fields in its own units. One without any holds them as they were typed."""
    if runtime.saving.resuming:
        saved = {name: float(unit) for name, unit in runtime.saving.recall("units").items()}
        if saved != setup.discretization.units:
            setup.begin(saved)
    return runtime.saving.keeping("units", lambda: setup.discretization.units)


def _checked(setup: Setup, runtime: Runtime) -> Outcome:
    """The outcome, with what is to be doubted in its answers for infinite time."""
    if setup.problem.steady and (least := setup.discretization.least_rates[0]) > 0:
        raise unstable(least, is_least=True)
    try:
        outcome = on_finer_ones(setup, runtime) if setup.discretization.adaptive else solved(setup, runtime)
    except NoSteadyState as refusal:
        if not setup.discretization.has_given_points:
            raise
        from spdempi.analyses.growth_check import doubt_about_refusal  # its solvers stay off the path of other jobs

        with threads_for(setup, runtime):
            raise NoSteadyState(f"{refusal}{doubt_about_refusal(setup, runtime)}") from None
    if setup.growth_job or setup.problem.steady:
        from spdempi.analyses.growth_check import long_time_warnings

        with threads_for(setup, runtime):
            outcome.warnings += long_time_warnings(setup, outcome.history, runtime)
    if HIDDEN_DECAY in outcome.warnings and "error_estimate" in outcome.settings:
        outcome.settings["error_estimate"] = 1.0
    return outcome
