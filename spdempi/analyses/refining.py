"""Solve on one discretization, or on finer and finer ones until two agree to the tolerance."""

import math
from contextlib import AbstractContextManager, suppress
from functools import partial

from spdempi.analyses.comparison import Difference, difference, is_rough
from spdempi.analyses.questions import answered
from spdempi.analyses.setup import Setup
from spdempi.errors import InputError, NumericalError
from spdempi.runtime.runtime import Runtime
from spdempi.runtime.saving import State
from spdempi.runtime.world import World
from spdempi.stepping.alarms import UnstableError
from spdempi.stepping.history import History, Outcome
from spdempi.stepping.long_time import Growth, NoSteadyState

_NOTICEABLE = 1e-3  # a smaller error of the grid is lost in that of a step or a sample
_DOUBTFUL = 0.3  # a growth rate that changes by more from one grid to the next may yet change its sign
_PATIENT_SECONDS = 5  # for a solve, after which a grid twice as fine may still show whether an instability is real
_QUICK_SECONDS, _SMALL_SIZE = 1, 300  # threads gain nothing on such work, and on a busy machine they lose a great deal


def threads_for(setup: Setup, runtime: Runtime) -> AbstractContextManager[None]:
    small = setup.planning.usable[0].seconds < _QUICK_SECONDS and setup.discretization.equation.size <= _SMALL_SIZE
    return runtime.world.cores.sharing(one_thread=small)


def solved(setup: Setup, runtime: Runtime) -> Outcome:
    for notice in setup.discretization.notices:
        runtime.reporter.notice(notice)
    with threads_for(setup, runtime):
        return answered(setup, runtime)


def on_finer_ones(setup: Setup, runtime: Runtime) -> Outcome:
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

    if setup.problem.steady and not saved:
        _go_to_modes(setup, None, runtime)
    refused_rate, found = None, Difference()
    with runtime.saving.keeping("discretization", state):
        while not settled:
            try:
                outcome = solved(setup, runtime)
            except NoSteadyState as refusal:
                _go_on_after_refusal(setup, refusal, refused_rate, runtime)
                refused_rate = refusal.growth_rate
                continue
            except NumericalError as failure:
                if (other := setup.discretization.state_after_failure(isinstance(failure, UnstableError))) is None:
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
            if not ((setup.problem.steady or setup.growth) and _go_to_modes(setup, setup.growth, runtime)):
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
            outcome = solved(setup, runtime)
    if of_variance > setup.tolerance and ("error_estimate" in outcome.settings or of_variance > _NOTICEABLE):
        outcome.warnings.append(
            "the noise makes the solution rough, so the grid was chosen for the mean and the other answers alone. "
            f"The variance at a point, and with it the energy, may be off by {of_variance:.0e} or more."
        )
    if found.forgiven[0] > setup.tolerance and "error_estimate" in outcome.settings and not (obstacle or settled):
        outcome.warnings.append(
            f"{found.forgiven[1]} changed by {found.forgiven[0]:.0e} on the last grid, since its derivatives magnify "
            "round-off. Raise method.tolerance, which allows a coarser grid, or observe a lower derivative."
        )
    return _with_error(setup, outcome, error, obstacle)


def _go_to_modes(setup: Setup, growth: Growth | None, runtime: Runtime) -> bool:
    """Move on to a discretization that also holds the modes which may outgrow those rates, if this one does not.

    The data need not reach such a mode, so no refinement for the solution would find it.
    """
    with runtime.clock.timed("setup"), suppress(InputError):  # the result then says which modes the grid lacks
        if (state := runtime.world.on_root(lambda: setup.discretization.state_for_modes(growth))) is not None:
            setup.move_to(state)
            return True
    return False


def _go_on_after_refusal(setup: Setup, refusal: NoSteadyState, earlier_rate: float | None, runtime: Runtime) -> None:
    """A grid may grow where the equation does not. So move on to a finer one, or raise the refusal if it stands."""
    rate, seconds = refusal.growth_rate, setup.planning.usable[0].seconds
    if rate and _go_to_modes(setup, Growth(rate, rate / 2), runtime):
        return
    if rate and earlier_rate and math.isclose(rate, earlier_rate, rel_tol=_NOTICEABLE):
        raise refusal
    is_affordable = seconds < (_PATIENT_SECONDS if rate else _QUICK_SECONDS)
    if (other := setup.discretization.state_after_failure(is_affordable, is_unsettled=bool(rate))) is not None:
        setup.move_to(other)
    elif rate and earlier_rate and not math.isclose(rate, earlier_rate, rel_tol=_DOUBTFUL):
        raise NoSteadyState(
            f"{refusal} But that may be a fault of the grid, since the rate was {earlier_rate:.6g} on the one before. "
            "Give the points, and compare."
        )
    else:
        raise refusal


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
