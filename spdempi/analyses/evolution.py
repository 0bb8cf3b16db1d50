"""The statistics in time: discretize the problem, plan, execute, and build the result.

If the program chose the discretization, it solves on finer and finer ones until two agree to the tolerance.
"""

import math
import time
from contextlib import AbstractContextManager
from functools import partial

import numpy as np

from spdempi.analyses.comparison import Difference, difference, is_rough
from spdempi.analyses.datasets import build_result
from spdempi.analyses.questions import answered
from spdempi.analyses.setup import Setup
from spdempi.errors import InputError, NumericalError
from spdempi.results.result import Result
from spdempi.runtime.runtime import Runtime
from spdempi.runtime.saving import State
from spdempi.runtime.world import World
from spdempi.stepping.alarms import UnstableError
from spdempi.stepping.history import History, Outcome
from spdempi.stepping.long_time import NoSteadyState

_NOTICEABLE = 1e-3  # a smaller error of the grid is lost in that of a step or a sample
_QUICK_SECONDS, _SMALL_SIZE = 1, 300  # threads gain nothing on such work, and on a busy machine they lose a great deal


def evolve(setup: Setup, runtime: Runtime, started: float) -> Result | None:
    """The result on rank 0, and None on the others. `started` is the `time.monotonic` at which the run began."""
    runtime.clock.seconds["setup"] = time.monotonic() - started
    with np.errstate(all="ignore"):
        with _in_saved_units(setup, runtime):
            outcome = _checked(setup, runtime)
        with _threads(setup, runtime), runtime.alone() as on_root:
            return build_result(setup, outcome, runtime.clock, started) if on_root else None


def _in_saved_units(setup: Setup, runtime: Runtime) -> AbstractContextManager[None]:
    """A checkpoint holds the fields in its own units. One without any holds them as they were typed."""
    if runtime.saving.resuming:
        saved = {name: float(unit) for name, unit in runtime.saving.recall("units").items()}
        if saved != setup.discretization.units:
            setup.begin(saved)
    return runtime.saving.keeping("units", lambda: setup.discretization.units)


def _checked(setup: Setup, runtime: Runtime) -> Outcome:
    """The outcome. What a grid that the user gave says about stability is compared with another grid."""
    try:
        outcome = _on_finer_ones(setup, runtime) if setup.discretization.adaptive else _solved(setup, runtime)
    except NoSteadyState as refusal:
        if not setup.discretization.has_given_points:
            raise
        from spdempi.analyses.growth_check import doubt_about_refusal  # its solvers stay off the path of other jobs

        with _threads(setup, runtime):
            raise NoSteadyState(f"{refusal}{doubt_about_refusal(setup, runtime)}") from None
    if setup.growth_job and setup.discretization.has_given_points:
        from spdempi.analyses.growth_check import growth_warnings

        with _threads(setup, runtime):
            outcome.warnings += growth_warnings(setup, runtime)
    return outcome


def _threads(setup: Setup, runtime: Runtime) -> AbstractContextManager[None]:
    small = setup.planning.usable[0].seconds < _QUICK_SECONDS and setup.discretization.equation.size <= _SMALL_SIZE
    return runtime.world.cores.sharing(one_thread=small)


def _solved(setup: Setup, runtime: Runtime) -> Outcome:
    for notice in setup.discretization.notices:
        runtime.reporter.notice(notice)
    with _threads(setup, runtime):
        return answered(setup, runtime)


def _on_finer_ones(setup: Setup, runtime: Runtime) -> Outcome:
    saved, world = runtime.saving.recall("discretization"), runtime.world
    coarser, before = _part(saved, "coarser"), History.restored(saved, "before")
    error, obstacle = float(saved.get("error", math.inf)), str(saved.get("obstacle", ""))
    if saved:
        (setup.end_pilot if setup.pilot and not saved["pilot"] else setup.move_to)(_part(saved, "present"))
    if saved and setup.pilot and "parts" not in saved and any(each.degree > 2 for each in setup.problem.observables):
        runtime.reporter.notice("the last trial grid is solved again, since the checkpoint lacks some of its answers.")
        runtime.saving.forget()
    settled, of_variance = bool(saved.get("settled", False)), float(saved.get("of_variance", 0))

    def state() -> State:
        states = {"present": setup.discretization.state(), "coarser": coarser}
        arrays = {f"{name}.{key}": each for name in states for key, each in states[name].items()}
        return {
            "pilot": setup.pilot,
            "parts": True,  # a pilot's answers include those of `with_exact_moments`
            "settled": settled,
            "error": error,
            "of_variance": of_variance,
            "obstacle": obstacle,
            **arrays,
            **before.saved("before"),
        }

    with runtime.saving.keeping("discretization", state):
        while not settled:
            try:
                outcome = _solved(setup, runtime)
            except NumericalError as failure:
                # A grid that misses a layer may grow where the equation does not.
                doubtful = isinstance(failure, NoSteadyState) and setup.planning.usable[0].seconds < _QUICK_SECONDS
                other = setup.discretization.state_after_failure(doubtful or isinstance(failure, UnstableError))
                if other is None:
                    raise
                setup.move_to(other)
                continue
            if not setup.discretization.adaptive:
                return outcome
            present, in_time = setup.discretization, world.broadcast(outcome.settings.get("error_estimate", 0.0))
            found = (
                world.on_root(partial(difference, setup, outcome.history, before, coarser)) if coarser else Difference()
            )
            error, of_variance = found.overall, found.of_rough_variance
            magnified = setup.problem.paths and in_time > max(setup.job.tolerance, error)  # which no finer grid cures
            if present.checks and (in_time + error <= setup.goal or magnified):
                break
            with runtime.clock.timed("setup"):
                if obstacle := _go_finer(setup, outcome.history, found, world):
                    break
            coarser = {name: each for name, each in present.state().items() if name != "basis"}
            before = outcome.history.only(outcome.history.compared)
        if setup.pilot or settled:
            coarser, before, settled = {}, History(), True
            setup.end_pilot(setup.discretization.plain_state())
            outcome = _solved(setup, runtime)
    if of_variance > setup.tolerance and ("error_estimate" in outcome.settings or of_variance > _NOTICEABLE):
        outcome.warnings.append(
            "the noise makes the solution rough, so the grid was chosen for the mean and the other answers alone. "
            f"The variance at a point, and with it the energy, may be off by {of_variance:.0e} or more."
        )
    return _with_error(setup, outcome, error, obstacle)


def _go_finer(setup: Setup, history: History, found: Difference, world: World) -> str:
    """Move on to the next discretization, or say why there is none."""
    present = setup.discretization
    if is_rough(setup, history):
        history = history.only(["mean"])
        history.entries |= {"variance": list(0 * history["mean"]), "sections": list(0 * history["mean"][:, None])}
    try:
        if (finer := world.on_root(lambda: present.finer_state(history, found.of_answers))) is not None:
            setup.move_to(finer)
            return ""
    except InputError as refusal:
        return f"A finer grid is refused: {refusal}"
    culprit = f"That is the error of {found.worst_answer}. " * (found.of_answers >= found.overall)
    return culprit + world.on_root(lambda: present.obstacle(history))


def _with_error(setup: Setup, outcome: Outcome, error: float, obstacle: str) -> Outcome:
    """Missing a tolerance that the user asked for is a failure. Missing the default one is a warning."""
    reached = (
        f"{'about' if setup.discretization.checks else 'at least'} {error:.0e}"
        if error < 1
        else "as large as the solution"
    )
    shortfall = f"the grid's error is still {reached} on {setup.planning.job.points:,} points. {obstacle}"
    missed = obstacle and (error > setup.tolerance or not setup.discretization.checks)
    if missed and setup.problem.method.tolerance:
        raise NumericalError(f"method.tolerance is out of reach: {shortfall} Raise it, or give the points.")
    if missed and ("error_estimate" in outcome.settings or error > _NOTICEABLE):
        outcome.warnings.append(shortfall)
    outcome.settings["discretization_error"] = error
    if "error_estimate" in outcome.settings:
        outcome.settings["error_estimate"] += error
    return outcome


def _part(saved: State, name: str) -> State:
    return {key.removeprefix(f"{name}."): each for key, each in saved.items() if key.startswith(f"{name}.")}
