"""The statistics in time: discretize the problem, plan, execute, and build the result.

If the program chose the discretization, it solves on finer and finer ones until two agree to the tolerance.
"""

import time
from contextlib import AbstractContextManager

import numpy as np

from spdempi.analyses.datasets import build_result
from spdempi.analyses.setup import Setup
from spdempi.errors import NumericalError
from spdempi.planning.execution import execute
from spdempi.results.result import Result
from spdempi.runtime.runtime import Runtime
from spdempi.runtime.saving import State
from spdempi.stepping.accuracy import differences, relative_error
from spdempi.stepping.history import History, Outcome

_QUICK_SECONDS, _SMALL_SIZE = 1, 300  # threads gain nothing on such work, and on a busy machine they lose a great deal


def evolve(setup: Setup, runtime: Runtime, started: float) -> Result | None:
    """The result on rank 0, and None on the others. `started` is the `time.monotonic` at which the run began."""
    runtime.clock.seconds["setup"] = time.monotonic() - started
    with np.errstate(all="ignore"):
        outcome = _on_finer_ones(setup, runtime) if setup.discretization.adaptive else _solved(setup, runtime)
        with _threads(setup, runtime), runtime.alone() as on_root:
            return build_result(setup, outcome, runtime.clock, started) if on_root else None


def _threads(setup: Setup, runtime: Runtime) -> AbstractContextManager[None]:
    small = setup.planning.usable[0].seconds < _QUICK_SECONDS and setup.discretization.equation.size <= _SMALL_SIZE
    return runtime.world.cores.sharing(one_thread=small)


def _solved(setup: Setup, runtime: Runtime) -> Outcome:
    for notice in setup.discretization.notices:
        runtime.reporter.notice(notice)
    with _threads(setup, runtime):
        return execute(setup.planning, runtime)


def _on_finer_ones(setup: Setup, runtime: Runtime) -> Outcome:
    """The difference from the answer before counts as the error of the discretization, though it is that one's."""
    saved, world = runtime.saving.recall("discretization"), runtime.world
    coarser, before = _part(saved, "coarser"), History.restored(saved, "before")
    if saved:
        setup.move_to(_part(saved, "present"))

    def state() -> State:
        states = {"present": setup.discretization.state(), "coarser": coarser}
        arrays = {f"{name}.{key}": each for name in states for key, each in states[name].items()}
        return {"begun": True, **arrays, **before.saved("before")}

    def gap(history: History) -> float:
        here = History()
        here.entries = {name: list(setup.discretization.transferred(history[name], coarser)) for name in before.entries}
        return relative_error(here, setup.tolerance, differences(here, before)).lenient

    with runtime.saving.keeping("discretization", state):
        while True:
            try:
                outcome = _solved(setup, runtime)
            except NumericalError:
                if (other := setup.discretization.state_after_failure()) is None:
                    raise
                setup.move_to(other)
                continue
            if not setup.discretization.adaptive:
                return outcome
            if coarser:
                estimate = world.on_root(lambda: outcome.settings["error_estimate"] + gap(outcome.history))  # noqa: B023
                if estimate <= setup.tolerance:
                    outcome.settings["error_estimate"] = estimate
                    return outcome
            with runtime.clock.timed("setup"):
                finer = world.on_root(lambda: setup.discretization.finer_state(outcome.history))  # noqa: B023
                coarser, before = setup.discretization.state(), History()
                before.entries = {name: outcome.history.entries.get(name, []) for name in ("mean", "variance")}
                setup.move_to(finer)


def _part(saved: State, name: str) -> State:
    return {key.removeprefix(f"{name}."): each for key, each in saved.items() if key.startswith(f"{name}.")}
