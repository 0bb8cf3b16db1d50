"""Turn a method's outcome into the result, on rank 0."""

import time
from collections.abc import Collection, Sequence

import numpy as np

from spdempi.analyses.modes import covariance_fields, leading_modes
from spdempi.analyses.round_off import account_for_round_off
from spdempi.analyses.setup import Setup
from spdempi.arrays import Array
from spdempi.errors import NumericalError
from spdempi.problem.files import configuration_text
from spdempi.problem.settings import Output
from spdempi.results.layout import Layout
from spdempi.results.result import Result
from spdempi.runtime.progress import Clock
from spdempi.sde.equation import LinearSDE
from spdempi.sde.observer import POWER, SMOOTHED, Observer, is_lagged
from spdempi.stepping.accuracy import ROUND_OFF_MEAN
from spdempi.stepping.answers import highest_shares
from spdempi.stepping.history import ANSWER, GAIN, GROWTH_RATES, History, Outcome
from spdempi.version import VERSION

# The power of a field in each dataset; for the covariance, that of each of its two.
_POWERS = {"mean": 1, "solution": 1, "covariance": 1, "second_moment": 2, "variance": 2, "energy": 2, POWER: 2}
_NOTICEABLE_SHARE = 3e-3  # of an answer, in the highest modes; its error is far smaller, unless the noise is white


def build_result(setup: Setup, outcome: Outcome, clock: Clock, started: float) -> Result:
    problem, discretization, equation = setup.problem, setup.discretization, setup.discretization.equation
    with clock.timed("statistics"):
        datasets, described = _coordinates(setup, outcome.times), _declarations(setup.job.observer)
        if problem.paths:
            datasets |= {"path": np.arange(problem.paths.count), **outcome.datasets}
            if "noise_path" in datasets:
                datasets["noise"] = np.arange(datasets["noise_path"].shape[-1])
            doubts = _not_finite(datasets, setup.job.observer)
        else:
            with_covariance = setup.planning.job.covariance_output != "none"
            datasets = _with_moments(datasets, equation, outcome, with_covariance)
            datasets |= _modes(equation, outcome.history, problem.output.modes, setup.job.units) | outcome.datasets
            if not problem.steady:
                account_for_round_off(equation, outcome, setup.tolerance)
            datasets |= _answers(setup, outcome.history)
            doubts = _left_out(problem.output, problem.configuration.get("output", {}), datasets, outcome)
        doubts += _too_coarse(outcome.history) if setup.job.observer else []
        measures, warnings = discretization.judge(outcome.history)
        if problem.paths and equation.white:  # no grid resolves them, and the measure would be that of the data alone
            measures.pop("resolution", None)
        if units := list(discretization.units.values()):
            datasets = _in_typed_units(datasets, np.array(units), Layout(datasets, described))
    if "variance" in datasets and (lowest := datasets["variance"].min()) < 0:
        warnings.append(f"the variance is negative in places, down to {lowest:.1e}: the error is at least that.")
    attributes = {"version": VERSION, "configuration": configuration_text(problem.configuration)}
    if problem.checksums:
        attributes["checksums"] = "\n".join(f"{checksum}  {name}" for name, checksum in problem.checksums.items())
    found = {
        **discretization.description(),
        **described,
        "noises": equation.noise_count,
        **({"tolerance": setup.tolerance} if "error_estimate" in outcome.settings else {}),
        **outcome.settings,
        "ranks": setup.resources.ranks,
        **measures,
        "warnings": "\n".join([*problem.warnings, *outcome.warnings, *warnings, *doubts]),
        **{f"seconds_{name}": seconds for name, seconds in clock.seconds.items()},
        "seconds_total": time.monotonic() - started,
    }
    return Result(datasets, attributes | {k: v.item() if isinstance(v, np.generic) else v for k, v in found.items()})


def _coordinates(setup: Setup, elapsed: Sequence[float]) -> dict[str, Array]:
    start, readout, observer = setup.problem.time.start, setup.discretization.equation.readout, setup.job.observer
    times = [float(f"{start + each:.15g}") for each in elapsed] if start else elapsed  # as they were typed
    datasets = {"time": np.array([*times[:-1], np.inf] if setup.problem.steady else times), **readout.coordinates}
    if readout.names:
        datasets["field"] = np.array(readout.names)
    if observer:
        datasets |= {name: each for name, each in observer.space.coordinates.items() if observer.power or name == "row"}
        asked = {"lag": observer.lags, "frequency": observer.frequencies}
        datasets |= {name: np.array(values) for name, values in asked.items() if values}
    return datasets


def _declarations(observer: Observer | None) -> dict[str, str]:
    """The attribute that describes the observables."""
    lines = [f"{each.name}({', '.join(each.axes)}) = {each.text}" for each in observer.observables] if observer else []
    return {"observables": "\n".join(lines)} if lines else {}


def _not_finite(datasets: dict[str, Array], observer: Observer | None) -> list[str]:
    """Warnings. Along a path, a value that is not finite spoils no other."""
    names, times = [each.name for each in observer.observables] if observer else [], datasets["time"]
    spoilt = {name: times[~np.isfinite(datasets[name]).reshape(len(times), -1).all(axis=1)] for name in names}
    return [
        f"the observable {name} is not finite at {len(at):,} of {len(times):,} times, first at t = {at[0]:g}. "
        "Look for a division by zero, or a root or logarithm of a negative value."
        for name, at in spoilt.items()
        if len(at)
    ]


def _left_out(output: Output, typed: Collection[str], datasets: Collection[str], outcome: Outcome) -> list[str]:
    """A warning for each of the `typed` keys of [output] whose datasets the result lacks."""
    staged = 'Set method.name = "{}", or leave it at "auto".'
    larger = 'Set method.storage = "dense", with fewer points if need be.'
    wanted = {
        "moments": ([f"moment_{power}" for power in output.moments], staged.format("montecarlo")),
        "propagator": (["propagator/basis"] if output.propagator else [], staged.format("wce")),
        "covariance": ([] if output.covariance == "none" else ["covariance"], larger),
        "modes": (["modes"] if output.modes else [], larger),
    }
    return [
        f'output.{key} is left out of the result, since the method "{outcome.settings["method"]}" cannot give it '
        f"here. {remedy}"
        for key, (names, remedy) in wanted.items()
        if key in typed and not all(name in datasets for name in names)
    ]


def _answers(setup: Setup, history: History) -> dict[str, Array]:
    """The statistics that the observer gathered."""
    datasets = {}
    for name in [name for name in history.answers if not (name.startswith(SMOOTHED) or name == GROWTH_RATES)]:
        values = history[ANSWER + name]
        if not np.isfinite(values).all():
            raise NumericalError(
                f"observables: {name} is not finite. Look for a division by zero, or a root or logarithm of a "
                "negative value."
            )
        if name.endswith(("_variance", "_spectrum")):  # zero is nearer the truth than round-off below it
            values[(values < 0) & (values >= -setup.tolerance * np.abs(values).max() - _negligible(history, name))] = 0
        datasets[name] = values[0] if is_lagged(name) else values
    return datasets


def _too_coarse(history: History) -> list[str]:
    return [
        f"the grid may be too coarse for {name}: its highest modes carry {share:.0e} of it. Compare with more points; "
        "under white noise it may have no limit. If it has high derivatives, that may be round-off: try fewer points."
        for name, share in highest_shares(history, _NOTICEABLE_SHARE).items()
        if share > _NOTICEABLE_SHARE
    ]


def _negligible(history: History, name: str) -> float:
    return ROUND_OFF_MEAN * float(history[GAIN + name].max()) if GAIN + name in history else 0.0


def _modes(equation: LinearSDE, history: History, wanted: int | str, units: Array | None) -> dict[str, Array]:
    if not (wanted and ("covariance" in history or "factor" in history)):
        return {}
    variances, functions = leading_modes(equation, history, wanted, units)
    return {"mode": np.arange(len(functions)), "modes": functions, "mode_variance": variances}


def _in_typed_units(datasets: dict[str, Array], units: Array, layout: Layout) -> dict[str, Array]:
    """The datasets of the fields, which were solved for in these (fields,) `units`, in the user's own."""
    converted = dict(datasets)
    for name, values in datasets.items():
        quantity = name.removesuffix("_standard_error")
        is_moment = quantity.startswith("moment_") and quantity.removeprefix("moment_").isdigit()
        power = int(quantity.removeprefix("moment_")) if is_moment else _POWERS.get(quantity)
        if power is not None:
            dimensions = layout.dimensions(name)
            for field in ("field", "field2") if quantity == "covariance" else ("field",):
                shape = [-1 if dimension == field else 1 for dimension in dimensions]
                values = values * (units**power).reshape(shape)
            converted[name] = values
    return converted


def _with_moments(
    datasets: dict[str, Array], equation: LinearSDE, outcome: Outcome, with_covariance: bool
) -> dict[str, Array]:
    history, readout = outcome.history, equation.readout
    mean, variance = history["mean"], history["variance"]
    # Zero is nearer the truth than a variance that is negative within the known error.
    slack = outcome.settings.get("error_estimate", 0.0) * variance.max() + ROUND_OFF_MEAN * (mean**2 + variance).max()
    variance[(variance < 0) & (variance >= -slack)] = 0
    datasets["mean"] = readout.joined(mean)
    datasets["second_moment"] = readout.joined_squares(mean**2 + variance)
    datasets["variance"] = readout.joined_squares(variance)
    if readout.names:
        by_field = datasets["second_moment"] * readout.weights
        datasets["energy"] = by_field.reshape(*by_field.shape[:2], -1).sum(axis=-1)
    else:
        datasets["energy"] = readout.energy(mean) + history["total_variance"].clip(0)
    if with_covariance and outcome.whole_covariance:
        covariance = covariance_fields(readout, history)
        datasets |= {
            f"{name}2": datasets[name]
            for name in ("field", *readout.coordinates)
            if name in datasets and not name.endswith("_weights")
        }
        datasets |= {"covariance_time": datasets["time"][-len(covariance) :], "covariance": covariance}
    if "propagator/basis" in outcome.datasets:
        outcome.datasets["propagator/basis"] = readout.joined(outcome.datasets["propagator/basis"])
    return datasets
