"""Signs that a sample has missed the rare paths which carry a moment. Its standard errors then miss them too."""

import math
from collections.abc import Sequence

import numpy as np

from spdempi.arrays import TINY, Array
from spdempi.stepping.accuracy import ROUND_OFF_MEAN, largest_by_time, without_round_off
from spdempi.stepping.history import History

_FEWEST_CARRIERS = 40  # of a moment; with fewer, the largest few paths decide its standard error
_HEAVY = 6  # times fewer carriers than a Gaussian sample has; short of that, the sample is merely small
_STANDARD_ERRORS, _FEWEST_PATHS = 6, 30  # chance gives such a miss once in a million, with that many paths or more
_NEGLIGIBLE = 0.01  # a smaller miss may be the step's, or that of the exact moments
_VANISHED = 1e-8  # of a field's largest size over time: below it, the exact one has few digits
_REMEDY = 'Use method.name = "auto" for the mean and the variance; for higher moments, raise method.samples greatly.'


def _gaussian_moment(power: int) -> float:
    """E |ξ|^power."""
    return float(2 ** (power / 2) * math.gamma((power + 1) / 2) / math.sqrt(math.pi))


def tail_warnings(history: History, paths: int, powers: Sequence[int]) -> list[str]:
    """The effective number of paths that carry a sum of terms x is (Σ x)²/Σ x², which its standard error gives."""
    variance, second_moment = without_round_off(history)[1], largest_by_time(history["mean"] ** 2 + history["variance"])
    moments = {"variance": (2, variance)}
    for power in powers:  # an odd one may be zero by symmetry, and is then measured by E |u|^power
        least = _gaussian_moment(power) * second_moment ** (power / 2)
        moments[f"moment_{power}"] = power, np.maximum(largest_by_time(history[f"moment_{power}"]), least)
    carriers = {}
    for name, (power, sizes) in moments.items():
        errors = largest_by_time(history[f"{name}_standard_error"]) * (variance > 0) / np.maximum(sizes, TINY)
        count = paths / (1 + (paths - 1) * errors.max() ** 2)
        gaussian = paths * _gaussian_moment(power) ** 2 / _gaussian_moment(2 * power)
        if count < min(_FEWEST_CARRIERS, gaussian / _HEAVY):
            carriers[name] = count
    if carriers:
        return [
            f"the paths have heavy tails: as few as {min(carriers.values()):.0f} of {paths:,} carry "
            f"{', '.join(carriers)}, so the values and their standard errors may be far too small. {_REMEDY}"
        ]
    return miss_warnings(history, paths, "mean", history["noiseless"])


def miss_warnings(history: History, paths: int, name: str, exact: Array) -> list[str]:
    """If the sample's mean or variance is further from the `exact` one than its standard errors allow."""
    misses, sizes = largest_by_time(history[name] - exact), largest_by_time(exact)
    errors, real = largest_by_time(history[f"{name}_standard_error"]), sizes > _VANISHED * sizes.max()
    real &= sizes > ROUND_OFF_MEAN * largest_by_time(history["mean"]) ** (2 if name == "variance" else 1)
    real &= misses > _STANDARD_ERRORS * errors + _NEGLIGIBLE * sizes
    if paths < _FEWEST_PATHS or not real.any():
        return []
    return [
        f"the sampled {name} is {(misses[real] / sizes[real]).max():.0%} from the exact one, far beyond its standard "
        f"error: the paths have heavy tails, or the step is too long. {_REMEDY}"
    ]
