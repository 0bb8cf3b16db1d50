"""Answer every question of a problem on one discretization: growth rates, moments, observables, lags and spectra."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from spdempi.analyses.setup import Setup
from spdempi.arrays import TINY, largest
from spdempi.errors import NumericalError
from spdempi.methods import lags
from spdempi.planning.execution import execute
from spdempi.planning.job import Job
from spdempi.runtime.runtime import Runtime
from spdempi.sde.observer import Observer, is_lagged
from spdempi.stepping.accuracy import FINEST_TOLERANCE, ROUND_OFF_FIELD, differences, field_errors
from spdempi.stepping.alarms import UnstableError
from spdempi.stepping.answers import answer_changes, answer_errors, leverages
from spdempi.stepping.history import ANSWER, GAIN, GROWTH_RATES, History, Outcome
from spdempi.stepping.long_time import HIDDEN_DECAY, Growth, NoSteadyState

_TIGHTENING = 30  # of the tolerance, from one solve to the next, so that their difference is the first one's error
_LAG_SHARE = 1e-3  # of the tolerance, for carrying the covariance over a lag, which costs little
_ABOUT_ZERO = 0.1  # of a growth rate's least scale: a grid may lift a rate of zero that far


def answered(setup: Setup, runtime: Runtime) -> Outcome:
    """The outcome, complete on rank 0."""
    if setup.job.problem.paths:
        return execute(setup.planning, runtime)
    outcome, readout = _with_growth_rates(setup, runtime), setup.job.equation.readout
    if readout.is_complex and not outcome.whole_covariance and "factor" in outcome.history:
        # The leading modes of the real and imaginary parts do not determine those of the complex field.
        del outcome.history.entries["factor"], outcome.history.entries["factor_weights"]
        runtime.reporter.notice('output.modes is left out: for a complex field it needs output.covariance = "final".')
    if readout.names[1:] and runtime.world.is_root and "error_estimate" in outcome.settings:
        errors = field_errors(outcome.history, np.inf, ROUND_OFF_FIELD)
        outcome.warnings += [
            f"the field {name} is so small beside another that round-off may give it an error of {error:.0e}, over "
            "method.tolerance. Solve for it alone, with the others as its source, or raise the tolerance."
            for name, error in zip(readout.names, errors, strict=True)
            if error > setup.tolerance
        ]
    return outcome


def _with_growth_rates(setup: Setup, runtime: Runtime) -> Outcome:
    if not setup.growth_job:
        return _to_tolerance(setup, runtime)
    from spdempi.planning.growth import growth_rates  # its solvers stay off the path of other jobs

    saved, equation = runtime.saving.recall("growth rates"), setup.growth_job.equation
    if saved or equation not in setup.known_growth:
        growth = Growth(*saved["found"].tolist()) if saved else growth_rates(setup.growth_job, runtime)
        setup.known_growth = {equation: growth.at_least(*setup.discretization.least_rates)}
    growth = setup.known_growth[equation]
    if growth.conserved:
        runtime.reporter.notice(
            f"the growth rates leave out {growth.conserved:.0f} integral(s) that every path conserves."
        )
    with runtime.saving.keeping("growth rates", lambda: {"found": np.array(growth)}):
        outcome = _to_tolerance(setup, runtime)
    if growth.held_at_zero and equation.readout.names[1:] and growth.second_moment <= _ABOUT_ZERO * growth.least_scale:
        outcome.warnings.append(
            "growth_rate is about 0 and cannot be less, since it counts a mode that the drift leaves at rest, such as "
            "a uniform magnetic field, even if your start has none of it. To see if all else decays, watch the energy."
        )
    could_lead = growth.conserved and growth.mean < 0  # a mode that is left out, if it really decays
    if growth.hidden_decay and could_lead and HIDDEN_DECAY not in outcome.warnings:
        outcome.warnings.append(HIDDEN_DECAY)
    rates = np.array([growth.second_moment, growth.mean])
    outcome.datasets |= {"growth_rate": np.array(rates[0]), "mean_growth_rate": np.array(rates[1])}
    finite = np.nan_to_num(rates, neginf=0)
    outcome.history.add_answers({GROWTH_RATES: finite}, {GROWTH_RATES: np.array([0, equation.rates.fastest])})
    if "error_estimate" in outcome.settings:
        outcome.settings["error_estimate"] = max(outcome.settings["error_estimate"], growth.error)
    return outcome


def _to_tolerance(setup: Setup, runtime: Runtime) -> Outcome:
    """A method estimates the error of the solution. If an answer or a small field may magnify that beyond the
    tolerance, its error is measured instead, by solving again more exactly.
    """
    fields = setup.job.equation.readout.names if setup.job.equation.readout.names[1:] else ()
    if not (setup.job.observer or fields):
        return _solved(setup, setup.first_tolerance, runtime)
    saved, world, allowed = runtime.saving.recall("answers"), runtime.world, setup.job.tolerance
    tolerance, before = float(saved.get("tolerance", setup.first_tolerance)), Outcome.restored(saved, "before")
    with runtime.saving.keeping(
        "answers", lambda: {"tolerance": tolerance, **(before.saved("before") if before else {})}
    ):
        while True:
            try:
                outcome = _solved(setup, tolerance, runtime)
            except NumericalError as failure:
                if before is not None:  # the last solve is the best there is
                    outcome, before, tolerance = before, None, 0.0
                elif tolerance < allowed and not isinstance(failure, NoSteadyState | UnstableError):
                    tolerance = allowed  # it was only the margin for the answers that could not be had
                    continue
                else:
                    raise
            is_estimated = world.broadcast("error_estimate" in outcome.settings and "samples" not in outcome.settings)
            if not (is_estimated and setup.discretization.checks):  # a trial grid needs no estimate
                return outcome
            worst, name = world.on_root(partial(_worst_error, outcome, before, fields, allowed))
            if worst <= allowed or tolerance <= FINEST_TOLERANCE:
                break
            if fields and "step" not in outcome.settings:  # an iteration that overshot would only repeat itself
                tolerance = min(tolerance, world.broadcast(outcome.settings.get("error_estimate")))
            before, tolerance = outcome, max(tolerance / _TIGHTENING, FINEST_TOLERANCE)
    if worst > setup.tolerance:
        outcome.warnings.append(
            f"{name} is so small beside the solution that its error may be {worst:.0e}, over method.tolerance."
        )
    elif world.is_root:
        outcome.settings["error_estimate"] = max(outcome.settings["error_estimate"], worst)
    return outcome


def _worst_error(outcome: Outcome, before: Outcome | None, fields: Sequence[str], allowed: float) -> tuple[float, str]:
    """The largest relative error of an answer or one of the `fields`, and its name.

    Each is the method's estimate times a leverage, or else the change from the solve `before`, if that is less.
    """
    history, estimate = outcome.history, outcome.settings["error_estimate"]
    in_passes, labels = "step" in outcome.settings, [f"the field {name}" for name in fields]
    compared = history.timed if in_passes else []  # passes with ever shorter steps judge these, and each field
    errors = {
        name: estimate * each for name, each in leverages(history, allowed).items() if ANSWER + name not in compared
    }
    if fields and not in_passes:
        errors |= zip(labels, field_errors(history, allowed, estimate).tolist(), strict=True)
    if before is not None:
        of_answers = answer_errors(history, allowed, answer_changes(history, before.history))
        of_fields = field_errors(history, allowed, differences(history, before.history)).tolist()
        changes = {name: error.lenient for name, error in of_answers.items()}
        changes |= zip(labels, of_fields, strict=False)
        errors = {name: min(bound, changes[name]) for name, bound in errors.items()}
    return max(((error, name) for name, error in errors.items()), default=(0.0, ""))


def _solved(setup: Setup, tolerance: float, runtime: Runtime) -> Outcome:
    """If there are finite times and a steady state, that comes first, since there may be none."""
    is_planned = tolerance == setup.first_tolerance
    last, earlier = (setup.planning, setup.earlier) if is_planned else setup.plannings(tolerance)
    outcome = Outcome.restored(runtime.saving.recall("steady state"), "outcome") if earlier else None
    if outcome is None:
        outcome = execute(last, runtime)
        _add_lags(last.job, setup.lag_observer, outcome.history, runtime)
    if earlier is None:
        return outcome
    with runtime.saving.keeping("steady state", lambda: outcome.saved("outcome")):
        return _joined(execute(earlier, runtime), outcome)


def _add_lags(job: Job, observer: Observer | None, history: History, runtime: Runtime) -> None:
    """The `observer` is that of the whole equation: over a lag, the solution may leave the job's subspace."""
    if not (observer and observer.linear and (observer.lags or observer.frequencies)):
        return
    with runtime.saving.suspended(), runtime.clock.timed("statistics"), runtime.alone() as on_root:
        if not on_root:
            return
        if not any(map(is_lagged, history.answers)):  # blocks find them on their way
            accuracy = max(_LAG_SHARE * job.tolerance, FINEST_TOLERANCE)
            history.add_answers(lags.of_history(observer, job.equation, history, accuracy, runtime), {})
        for each in observer.linear:
            variance, gain = (history.entries[f"{kind}{each.name}_variance"][-1] for kind in (ANSWER, GAIN))
            if observer.lags:
                history.add(**{f"{GAIN}{each.name}_autocovariance": gain})
            if observer.frequencies:
                time_scale = largest(history[f"{ANSWER}{each.name}_spectrum"]) / max(largest(variance), TINY)
                history.add(**{f"{GAIN}{each.name}_spectrum": gain * time_scale})


def _joined(earlier: Outcome, steady: Outcome) -> Outcome:
    """The finite times, and then the steady state. Its time is only a place-holder."""
    history, datasets = steady.history, dict(steady.datasets)
    for name in [name for name in history.timed if name in earlier.history]:
        history.entries[name] = [*earlier.history.entries[name], history.entries[name][-1]]
    datasets |= {name: np.concatenate([each, datasets[name][-1:]]) for name, each in earlier.datasets.items()}
    settings = steady.settings | {
        name: max(steady.settings[name], earlier.settings[name])
        for name in ("error_estimate", "sampling_error", "step_error")
        if name in steady.settings and name in earlier.settings
    }
    times, warnings = [*earlier.times, 2 * earlier.times[-1]], [*dict.fromkeys(earlier.warnings + steady.warnings)]
    return replace(steady, times=times, settings=settings, datasets=datasets, warnings=warnings)
