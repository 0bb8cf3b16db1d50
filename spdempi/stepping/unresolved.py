"""The variance that a stage misses in modes which relax much faster than the stage lasts.

A mode with the rate λ, forced by b dw, has the variance b²/2λ. For λΔ ≫ 1 a stage gives it b²/λ²Δ, which is not only
too small but changes too little with Δ for a comparison of steps to notice.
"""

from collections.abc import Sequence

import numpy as np

from spdempi.arrays import TINY, Array, largest
from spdempi.sde.dynamics import Dynamics
from spdempi.sde.equation import LinearSDE
from spdempi.stepping.accuracy import relative_error
from spdempi.stepping.history import History, Outcome

_CHECKED_TIMES = 10
_RESOLVED, _NOTICEABLE = 2, 8  # below the first λΔ the passes see the loss, and below the second it is under a tenth
_FOLLOWED_GROWTH, _OFF_POLE = 8, 0.2  # the most growth in a stage that substeps follow; and in a solve of the filter


def fast_part(dynamics: Dynamics, time: float, weight: float, rows: Array) -> Array:
    """(I - R)⁴ with R = (I - weight L)⁻¹, which lets through only the modes that are faster than 1/weight."""
    for _ in range(4):
        rows = rows - dynamics.resolve(time, weight, rows)
    return rows


def unresolved_variance(
    equation: LinearSDE, dynamics: Dynamics, times: Sequence[float], history: History, step: float
) -> Array:
    """About twice the missing variance, (times, *shape), from the noise on the mean and on the sections."""
    readout = equation.readout
    missing = np.zeros((len(times), *readout.shape))
    if equation.rates.fastest * step < _RESOLVED or not equation.noise_count:
        return missing
    growth = equation.rates.growth
    weight = min(step / 4, _OFF_POLE / growth) if 0 < growth * step <= _FOLLOWED_GROWTH else step / 4
    for index in range(len(times) - 1, 0, -max(1, (len(times) - 1) // _CHECKED_TIMES)):
        mean, total, sections = (history.entries[name][index] for name in ("mean", "total_variance", "sections"))
        shapes = readout.states(sections / max(largest(sections), TINY))
        shapes *= np.sqrt(abs(total) / max((shapes**2).sum(), TINY))
        states = np.concatenate([equation.extended(readout.states(mean[None]), 1.0), equation.extended(shapes, 0.0)])
        time = times[index] - 1e-9 * step  # before any jump at the output
        rows = dynamics.rows(states)
        fast = dynamics.perturb(time, rows).reshape(-1, rows.shape[1])
        # On the fast modes, w (I - wL)⁻¹ is 1/λ.
        fast = fast_part(dynamics, time, weight, fast)
        pair = readout.fields(dynamics.states(np.array([fast, dynamics.resolve(time, weight, fast)])))
        missing[index] = weight * np.abs((pair[0] * pair[1]).sum(axis=0))
    return missing


def unresolved_share(equation: LinearSDE, dynamics: Dynamics, outcome: Outcome, step: float) -> float:
    """The share of the variance that is missing, where the step is too long for a comparison to show it."""
    if equation.rates.fastest * step < _NOTICEABLE:
        return 0.0
    missing = unresolved_variance(equation, dynamics, outcome.times, outcome.history, step) / 2
    share = relative_error(outcome.history, 1e-3, (0.0, 0.0, missing)).lenient
    return share / (1 + share)
