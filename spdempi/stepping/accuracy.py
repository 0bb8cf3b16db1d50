"""The measure of error to which `method.tolerance` refers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spdempi.arrays import TINY, Array
from spdempi.stepping.history import History

FINEST_TOLERANCE = 1e-13  # effort beyond this is lost in round-off
ROUND_OFF_VARIANCE = 1e-22  # of the second moment: a variance below it may be the square of round-off in the mean
ROUND_OFF_MEAN = 1e-13  # of the root of the second moment
_ROUND_OFF_SPREAD = 1000  # the passes may differ by this much more than a field that counts as zero
_DECAYED = 1e-3  # of its largest value over time: a larger field is never forgiven an error
_VANISHED = 1e-11  # of a field's largest value over time: an error below it may be round-off from then
VANISHED_WARNING = (
    "at some output time the mean or the variance is as small as the round-off from other times. "
    "Its error there is measured against its size at those times, and it may have no correct digits."
)


class Error(NamedTuple):
    """The largest error of mean, second moment and variance, each relative to its largest value at the same time.

    `lenient` forgives errors at the level of round-off in a field that has decayed, or passes through zero.
    """

    strict: float
    lenient: float


def largest_by_time(fields: Array) -> Array:
    return np.asarray(np.maximum.reduce(np.abs(fields).reshape(len(fields), -1), axis=1))


def _scales_and_zeros(history: History) -> tuple[list[Array], list[Array]]:
    """For mean, second moment and variance, at each time: the largest value, and the size that counts as zero."""
    mean, variance = history["mean"], history["variance"]
    scales = [largest_by_time(field) for field in (mean, mean**2 + variance, variance)]
    return scales, [ROUND_OFF_MEAN * np.sqrt(scales[1]), 0 * scales[1], ROUND_OFF_VARIANCE * scales[1]]


def relative_error(history: History, tolerance: float, errors: Sequence[Array | float]) -> Error:
    """The measure of the absolute `errors` of mean, second moment and variance, each (times, *grid.shape) or 0."""
    scales, zeros = _scales_and_zeros(history)
    overall = [scale.max() for scale in scales]
    # The variance may have peaked between the outputs, as high as its largest share of the second moment allows.
    overall[2] = max(overall[2], overall[1] * min(0.01, (scales[2] / np.maximum(scales[1], TINY)).max()))
    strict = lenient = 0.0
    for scale, peak, zero, error in zip(scales, overall, zeros, errors, strict=True):
        sizes = largest_by_time(np.broadcast_to(error, history["mean"].shape))
        # A field that is nothing but round-off beside the second moment counts as zero, and so does such an error.
        sizes[(scale <= zero) & (sizes <= _ROUND_OFF_SPREAD * zero)] = 0
        strict = max(strict, float((sizes / np.maximum(scale, np.maximum(zero, TINY))).max()))
        floor = max(min(_VANISHED / tolerance, _DECAYED) * peak, TINY)
        sizes[(scale < floor) & (sizes < _VANISHED * peak / 10)] = 0
        lenient = max(lenient, float((sizes / np.maximum(scale, floor)).max()))
    return Error(strict, lenient)


def without_round_off(history: History) -> tuple[Array, Array]:
    """The largest mean and variance at each time, (times,); zero where they count as zero."""
    mean, _, variance = (scale * (scale > zero) for scale, zero in zip(*_scales_and_zeros(history), strict=True))
    return mean, variance


def swamping(fields: Array, times: Sequence[float], growth: float) -> float:
    """By how much a relative error in (times, ...) fields can swell, if errors grow at the rate `growth`."""
    logarithms = np.log(np.maximum(largest_by_time(fields), TINY))
    exponents = np.where(logarithms > np.log(2 * TINY), logarithms - growth * np.array(times), np.nan)
    return float(np.exp(np.fmax.reduce(np.fmax.accumulate(exponents) - exponents, initial=0.0)))


def differences(first: History, second: History) -> tuple[Array, Array, Array]:
    """Those of mean, second moment and variance."""
    means, variance = (first["mean"], second["mean"]), first["variance"] - second["variance"]
    return means[0] - means[1], (means[0] - means[1]) * (means[0] + means[1]) + variance, variance
