"""Warn where round-off may have swamped a field."""

from functools import cache

from spdempi.arrays import Array
from spdempi.sde.equation import LinearSDE
from spdempi.sde.traits import leading_growth_rate
from spdempi.stepping.accuracy import VANISHED_WARNING, swamping, without_round_off
from spdempi.stepping.history import Outcome

_LARGEST_MATRIX = 1024  # whose eigenvalues take a second
_THREE_DIGITS_LEFT = 1e12
_ROUND_OFF = 1e-15  # of a field's size, left behind when it decays


def judge_round_off(equation: LinearSDE, outcome: Outcome, tolerance: float) -> list[str]:
    """Warnings if round-off from earlier times, moving with the least stable mode, has overtaken a field.

    Every pass may have the same round-off, so the error estimate cannot be relied on to show it.
    """
    history = outcome.history
    if "sampling_error" in outcome.settings:
        return []
    least_stable_rate = cache(lambda: leading_growth_rate(equation) if equation.size <= _LARGEST_MATRIX else 0.0)

    def swamped(fields: Array, power: int, limit: float) -> bool:
        """Whether (times, ...) fields fall behind this `power` of the least stable mode by the factor `limit`."""
        if (
            swamping(fields, outcome.times, power * equation.rates.growth) < limit
        ):  # a bound that spares the eigenvalues
            return False
        return swamping(fields, outcome.times, power * least_stable_rate()) >= limit

    dense = "covariance" in history  # a factor keeps twice the digits
    if "error_estimate" not in outcome.settings:
        if not dense or not swamped(history["variance"], 2, _THREE_DIGITS_LEFT):
            return []
        return [
            "the variance falls so far behind the equation's least stable mode that round-off may swamp it at late "
            'times. Shorten time.end, or set method.storage = "lowrank", which keeps twice the digits.'
        ]
    if VANISHED_WARNING in outcome.warnings:
        return []
    mean, variance = without_round_off(history)
    limit = tolerance / _ROUND_OFF
    at_risk = {"mean": swamped(mean, 1, limit), "variance": dense and swamped(variance, 2, limit)}
    return [
        f"the {name} falls so far behind the equation's least stable mode that round-off from earlier times may exceed "
        "method.tolerance at later ones. Its error there is small only beside its earlier size."
        for name, is_at_risk in at_risk.items()
        if is_at_risk
    ]
