"""The variance that a stage misses in modes which relax much faster than the stage lasts.

A mode with the rate λ, forced by b dw, has the variance b²/2λ. For λΔ ≫ 1 a stage gives it b²/λ²Δ, which is not only
too small but changes too little with Δ for a comparison of steps to notice.
"""

from collections.abc import Sequence

import numpy as np

from spdempi.arrays import Array
from spdempi.running.history import History
from spdempi.space.dynamics import Dynamics

_CHECKED_TIMES = 10


def unresolved_variance(dynamics: Dynamics, history: History, times: Sequence[float], step: float) -> Array:
    """About twice the missing variance, (times, *grid.shape), from the noise on the mean and on the sections."""
    system, grid = dynamics.system, dynamics.system.grid
    missing = np.zeros((len(times), *grid.shape))
    for index in range(len(times) - 1, 0, -max(1, (len(times) - 1) // _CHECKED_TIMES)):
        mean, variance, sections = (history.entries[name][index] for name in ("mean", "variance", "sections"))
        shapes = grid.states(sections / max(np.abs(sections).max(), 1e-300))
        shapes *= np.sqrt(abs((variance * grid.weights).sum()) / max((shapes**2).sum(), 1e-300))
        states = np.concatenate([system.extended(grid.states(mean[None]), 1.0), system.extended(shapes, 0.0)])
        time = times[index] - 1e-9 * step
        fast = dynamics.perturb(time, dynamics.rows(states)).reshape(-1, system.size)
        # With R = (I - ΔL/4)⁻¹, (I - R)⁴ lets only the fast modes through, and on those Δ R/8 is 1/2λ.
        for _ in range(4):
            fast = fast - dynamics.resolve(time, step / 4, fast)
        pair = system.fields(dynamics.states(np.array([fast, dynamics.resolve(time, step / 4, fast)])))
        missing[index] = step / 4 * np.abs((pair[0] * pair[1]).sum(axis=0))
    return missing
