"""The round-off that every pass of a method shares, and that comparing passes therefore cannot show."""

from functools import cache

import numpy as np

from spdempi.arrays import EPSILON, TINY, Array, largest
from spdempi.errors import NumericalError
from spdempi.sde.equation import LinearSDE
from spdempi.sde.traits import leading_growth_rate
from spdempi.stepping.accuracy import ROUND_OFF_MEAN, VANISHED_WARNING, swamping, without_round_off
from spdempi.stepping.history import Outcome

_LARGEST_MATRIX = 1024  # whose eigenvalues take a second
_LEFT_BEHIND = 3e-15  # of a field's size, when it decays
_NOTICEABLE = 1e-3  # without a tolerance, round-off below this is lost in the error of the step or the sample
_NEGLIGIBLE = 1e-3  # of the error allowed: a bound below it spares the measurement
_HARMLESS = 0.1  # the same for a stiff drift, whose measurement can cost as much as the solve
_RESCALINGS = np.array([0.7311, 0.9173, 1.1937, 1.4159])  # each makes the drift round differently
_LEAST_OFFSET = 1e3  # times the spread: the round-off of a smaller mean is no more than that of any solve
_MARGIN = 10  # for the many operations of a method, where one is measured


def account_for_round_off(equation: LinearSDE, outcome: Outcome, tolerance: float) -> None:
    """Add the round-off to the outcome's estimate, or a warning if it may exceed what is allowed."""
    estimate = outcome.settings.get("error_estimate")
    allowed = _NOTICEABLE if estimate is None else tolerance
    stiff, swamped = _from_stiffness(equation, outcome, allowed), _from_earlier_times(equation, outcome, allowed)
    if stiff > allowed:
        outcome.warnings.append(
            f"the drift is so stiff that its round-off may move the solution by {stiff:.0e} of its size. Use fewer "
            'points, shorten time.end, subtract a large constant from u, or give a singular end the boundary "none".'
        )
    offset = _from_offset(equation, outcome)
    if offset > allowed:
        outcome.warnings.append(
            f"the mean is so large beside the spread that its round-off may move the variance by {offset:.0e} of its "
            "size. Subtract the large constant from u."
        )
    for name in [name for name, error in swamped.items() if error > allowed]:
        del swamped[name]  # the estimate then refers to the field's earlier size, as the warning says
        if estimate is not None and VANISHED_WARNING not in outcome.warnings:
            outcome.warnings.append(
                f"the {name} falls so far behind the equation's least stable mode that round-off from earlier times "
                "may exceed method.tolerance at later ones. Its error there is small only beside its earlier size."
            )
        elif estimate is None and name == "variance":
            outcome.warnings.append(
                "the variance falls so far behind the equation's least stable mode that round-off may swamp it at late "
                'times. Shorten time.end, or set method.storage = "lowrank", which keeps twice the digits.'
            )
    if estimate is not None:
        outcome.settings["error_estimate"] = max(estimate, stiff, offset, *swamped.values())


def _from_stiffness(equation: LinearSDE, outcome: Outcome, allowed: float) -> float:
    """The relative error that the round-off of L s, acting as a source over the whole time, leaves in the solution.

    It is measured on one long implicit step R, twice: as L(c s)/c - L s, and as the error in R s = s + span R L s.
    """
    bound, history = _MARGIN * EPSILON * equation.rates.fastest * equation.end, outcome.history
    if bound < _HARMLESS * allowed:
        return bound
    readout, time = equation.readout, equation.end * (1 - 1e-9)  # before any jump at the end
    fields = np.array([history.entries["mean"][-1], history.entries["sections"][-1][0]])
    states = equation.extended(readout.states(fields), np.array([[1.0], [0.0]]))
    rescaled = equation.at(time).drift((_RESCALINGS[:, None, None] * states).reshape(-1, equation.size))
    changes = rescaled.reshape(len(_RESCALINGS), *states.shape) / _RESCALINGS[:, None, None]
    dynamics = (
        equation.dense_dynamics()
        if equation.size <= _LARGEST_MATRIX
        else equation.large_dynamics(_NEGLIGIBLE * allowed)
    )
    span = equation.end / max(1, 2 * equation.rates.growth * equation.end)  # a longer step could be singular
    try:
        direct, first, *others = dynamics.resolve(time, span, dynamics.rows(np.array([states / span, *changes])))
    except NumericalError:
        return bound
    moved = equation.end * (np.array([direct - dynamics.rows(states) / span, *others]) - first)
    errors = np.abs(readout.fields(dynamics.states(moved))).reshape(len(moved), 2, -1).max(axis=(0, 2))
    sizes = np.abs(fields).reshape(2, -1).max(axis=1)
    return min(bound, _MARGIN * largest(errors / np.maximum(sizes, TINY)))


def _from_offset(equation: LinearSDE, outcome: Outcome) -> float:
    """The relative error of the variance from the noises acting on the round-off of the mean.

    It matters if they leave most of the mean alone, as transport leaves a constant.
    """
    mean, spread = largest(outcome.history["mean"]), largest(outcome.history["variance"]) ** 0.5
    if equation.additive or not ROUND_OFF_MEAN * mean < spread < mean / _LEAST_OFFSET:
        return 0.0
    state = equation.extended(equation.test_state()[:, : equation.unknowns], 0.0)
    strength = np.linalg.norm(equation.at(equation.end / 2).perturb(state)) / np.linalg.norm(state)
    return float(2 * _MARGIN * EPSILON * mean * strength * equation.end**0.5 / spread)


def _from_earlier_times(equation: LinearSDE, outcome: Outcome, allowed: float) -> dict[str, float]:
    """By field, the relative size of round-off from earlier times that moves with the least stable mode."""
    if "sampling_error" in outcome.settings:
        return {}
    least_stable_rate = cache(lambda: leading_growth_rate(equation) if equation.size <= _LARGEST_MATRIX else 0.0)

    def error(sizes: Array, power: int) -> float:
        bound = _LEFT_BEHIND * swamping(sizes, outcome.times, power * equation.rates.growth)
        if bound < _NEGLIGIBLE * allowed:
            return bound
        return _LEFT_BEHIND * swamping(sizes, outcome.times, power * least_stable_rate())

    mean, variance = without_round_off(outcome.history)
    dense = "covariance" in outcome.history  # a factor keeps twice the digits
    if "error_estimate" not in outcome.settings:
        return {"variance": error(variance, 2)} if dense else {}
    return {"mean": error(mean, 1), "variance": error(variance, 2) if dense else 0.0}
