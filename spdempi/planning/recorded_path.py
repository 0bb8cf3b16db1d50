"""Solve along a record, and again more exactly if the path magnifies errors beyond the tolerance."""

import numpy as np

from spdempi.arrays import TINY, Array
from spdempi.errors import InputError
from spdempi.methods.along_paths import Found, along_record, knots_of
from spdempi.methods.flows import Flow
from spdempi.methods.realisations import Realisations
from spdempi.methods.record_bias import bias_of_piece, is_filter, likelihood_warnings
from spdempi.planning.flows import FINEST_STEP_ERROR, fastest_way, per_tick, step_error
from spdempi.planning.job import Job
from spdempi.planning.path_outcome import Prepared, outcome_of
from spdempi.problem.path import Paths, Record
from spdempi.runtime.runtime import Runtime
from spdempi.sde.equation import LinearSDE
from spdempi.stepping.history import History, Outcome

_ABOUT_AS_LONG = 0.99  # of the longest piece: even times differ by their printed digits
_TIGHTENING = 1000  # more than seems needed, since a third solve costs more than three digits


def of_record(job: Job, settings: Paths, record: Record, times: list[float]) -> Prepared:
    equation = job.equation
    record.require_columns(equation.noise_count)
    if len(equation.initial_factor):
        raise InputError("path.record: a record does not fix a random start. Remove initial_noise, or draw the paths.")
    knots, outputs = knots_of(record, times, job.cuts)
    lengths, pieces = np.diff(knots), len(knots) - 1
    length = float(np.sort(lengths)[pieces // 2])
    even = bool(np.mean(np.abs(lengths / length - 1) < 1e-9) > 0.5)
    first = step_error(job.tolerance, pieces)

    def solved(accuracy: float, runtime: Runtime) -> Outcome:
        way = fastest_way(equation, length, even, pieces, 2, accuracy, job.cuts)
        flow = way.build()
        paths = Realisations(equation, flow, equation.initial_mean[None].copy(), settings.normalize, job.edge, accuracy)
        found = along_record(paths, record, knots, outputs, per_tick(way), runtime)
        own, twin = (equation.readout.fields(each).reshape(len(times), -1) for each in found.states)
        drift = np.abs(twin - own).max(axis=1) / np.maximum(np.abs(own).max(axis=1), TINY)
        outcome = outcome_of(job, times, Found(found.states[:1], found.log_mass[:1], found.noise, found.doubts))
        estimate = pieces * accuracy + float(drift.max()) + float(np.ptp(found.log_mass, axis=0).max())
        outcome.settings |= {"stages": pieces, "integrator": way.name, "error_estimate": estimate}
        if settings.normalize or is_filter(equation, found.states[0, -1]):
            _add_bias(outcome, equation, flow, record, found.states[0])
        return outcome

    def execute(runtime: Runtime) -> Outcome:
        outcome, accuracy = (
            Outcome(times, History()),
            float(runtime.saving.recall("record accuracy").get("value", first)),
        )
        with (
            runtime.clock.timed("paths"),
            runtime.alone() as on_root,
            runtime.saving.keeping("record accuracy", lambda: {"value": accuracy}),
        ):
            while (
                on_root
                and (estimate := (outcome := solved(accuracy, runtime)).settings["error_estimate"]) > job.tolerance
            ):
                if accuracy <= FINEST_STEP_ERROR:
                    outcome.warnings.append(
                        f"this path magnifies round-off to {estimate:.0e} of the solution, over method.tolerance. "
                        "Look for an outlier in it, or use a narrower domain."
                    )
                    break
                accuracy = max(accuracy * min(job.tolerance / estimate, 1) / _TIGHTENING, FINEST_STEP_ERROR)
        return outcome

    increments = "path.record looks like increments. It must hold the values themselves: their running sum."
    notices = [increments] * record.looks_like_increments
    notices += ["method.step is not used with a record, whose own times are followed."] * bool(job.problem.method.step)
    return pieces * fastest_way(equation, length, even, pieces, 2, first, job.cuts).seconds, execute, notices


def _add_bias(outcome: Outcome, equation: LinearSDE, flow: Flow, record: Record, states: Array) -> None:
    """Measure it on the record's longest piece, from the nearest of the (times, size) `states` after the start.

    The bias of a piece grows as the square of its length, which gives the sum over all of them.
    """
    inside = (record.times[1:] > 0) & (record.times[:-1] < equation.end)
    starts, lengths = record.times[:-1][inside], np.diff(record.times)[inside]
    longest = np.flatnonzero(lengths > _ABOUT_AS_LONG * lengths.max())
    piece = longest[len(longest) // 2]
    start, length = max(float(starts[piece]), 0.0), min(float(lengths[piece]), equation.end)
    nearest = 1 + np.abs(np.array(outcome.times[1:]) - start).argmin()
    bias = bias_of_piece(equation, flow, states[nearest], min(start, equation.end - length), length)
    outcome.settings["record_bias"] = total = bias.share * float(np.sum((lengths / lengths[piece]) ** 2))
    outcome.warnings += bias.warnings or (likelihood_warnings(total) if "log_mass" in outcome.datasets else [])
