"""The measure of error for *answers*: the statistics of observables, the spectra and the growth rates.

An answer's error counts against its largest value at the same time. An answer that passes through zero, or that is
zero but for round-off, can have no such digits, so its scale has a floor; that comes from its gains (see `Observer`).
"""

from collections.abc import Iterator, Mapping

import numpy as np

from spdempi.arrays import TINY, Array
from spdempi.sde.observer import SMOOTHED, is_lagged
from spdempi.stepping.accuracy import Error, differences, largest_by_time, relative_error
from spdempi.stepping.history import ANSWER, GAIN, History

_PASSING = 1e-3  # of its largest value over time: the least scale of an answer, while the solution is as large
_ROUND_OFF = np.array([1e-12, 1e-14])  # of the smooth gain and of the rough one: errors that no solve avoids
_VANISHED = 1e-12  # of the largest gain over time, which a solution that has decayed carries along


def _judged(history: History) -> Iterator[tuple[str, Array, Array]]:
    """Each answer's name, its size at each time, and its (times, 2) gains."""
    for name in [name for name in history.answers if not name.startswith(SMOOTHED)]:
        values = history[ANSWER + name]
        sizes = largest_by_time(np.where(np.isfinite(values), values, 0))
        yield name, sizes, history[GAIN + name] if GAIN + name in history else np.outer(sizes, (1, 1))


def _scales(sizes: Array, gains: Array, tolerance: float) -> Array:
    floor = np.maximum(_PASSING * np.minimum(sizes.max(), gains[:, 0]), np.abs(gains) @ _ROUND_OFF / tolerance)
    return np.asarray(np.maximum(np.maximum(sizes, floor), TINY))


def _plain_scales(name: str, sizes: Array, gains: Array, tolerance: float) -> Array:
    """Without the floor for round-off in the highest modes, where that would hide an answer that is far from zero.

    It stays for one that is zero for every smooth state, as the integral of a derivative is.
    """
    scales = _scales(sizes, gains, tolerance)
    power = 2 if name.endswith("_variance") or is_lagged(name) else 1  # such gains are the squares of an observable's
    cancels = gains[:, 0] <= _ROUND_OFF[1] ** power * gains[:, 1]
    return np.where(cancels, scales, np.minimum(scales, np.maximum(sizes, _PASSING * gains[:, 0]) + TINY))


def change_between(values: Array, earlier: Array | None) -> Array:
    """The difference of two solves' (times, ...) values of one answer. It is infinite where they cannot be compared.

    A value that is not finite in both, such as the logarithm of a negative number along a path, has not changed.
    """
    if earlier is None or earlier.shape != values.shape:
        return np.full(values.shape, np.inf)
    known, known_earlier = np.isfinite(values), np.isfinite(earlier)
    return np.where(known & known_earlier, values - earlier, np.where(known | known_earlier, np.inf, 0.0))


def answer_changes(first: History, second: History) -> dict[str, Array]:
    """By name, how each answer of the `first` history differs from that of the `second`."""
    return {name: change_between(first[ANSWER + name], second.answer(name)) for name in first.answers}


def answer_errors(history: History, tolerance: float, errors: Mapping[str, Array | float]) -> dict[str, Error]:
    """By name, the measure of these absolute `errors`. Every answer must have one."""
    found = {}
    for name, sizes, gains in _judged(history):
        scales = _scales(sizes, gains, tolerance)
        error = np.nan_to_num(largest_by_time(np.atleast_1d(errors[name])), nan=np.inf, posinf=np.inf)
        forgiving = np.maximum(scales, _VANISHED / tolerance * gains[:, 0].max())
        found[name] = Error(float((error / scales).max()), float((error / forgiving).max()))
    return found


def worst_forgiven(history: History, tolerance: float, errors: Mapping[str, Array]) -> tuple[float, str]:
    """The largest relative error at the last time among answers whose derivatives magnify round-off, and its name."""
    found = [(0.0, "")]
    for name, sizes, gains in _judged(history):
        if gains[-1, 1] * _ROUND_OFF[1] > gains[-1, 0] * _ROUND_OFF[0]:
            scale = _plain_scales(name, sizes, gains, tolerance)[-1]
            found.append((float(largest_by_time(errors[name])[-1] / scale), name))
    return max(found)


def with_answers(error: Error, history: History, tolerance: float, errors: Mapping[str, Array | float]) -> Error:
    """The larger of that error and the measure of those of the answers."""
    others = answer_errors(history, tolerance, errors).values()
    return Error(*map(max, zip(error, *others, strict=True)))


def gap_between(first: History, second: History, tolerance: float, sizes: History | None = None) -> Error:
    """The difference of the fields and the answers, relative to their `sizes`, or else to the first's."""
    sizes = sizes or first
    return with_answers(
        relative_error(sizes, tolerance, differences(first, second)), sizes, tolerance, answer_changes(first, second)
    )


def leverages(history: History, tolerance: float) -> dict[str, float]:
    """By name, how much larger an answer's relative error may be than that of the solution."""
    found = {}
    for name, sizes, gains in _judged(history):
        ratios = gains[:, 0] / _scales(sizes, gains, tolerance) * (sizes > gains @ _ROUND_OFF)
        found[name] = float(ratios[-max(len(ratios) - 1, 1) :].max())  # the start has no error
    return found


def highest_shares(history: History, tolerance: float) -> dict[str, float]:
    """By name, the share of the last answer that the grid's highest modes carry, if that was measured."""
    return {
        name: float(
            largest_by_time(history[ANSWER + name][-1:] - history[ANSWER + SMOOTHED + name][-1:])[0]
            / _plain_scales(name, sizes, gains, tolerance)[-1]
        )
        for name, sizes, gains in _judged(history)
        if ANSWER + SMOOTHED + name in history
    }
