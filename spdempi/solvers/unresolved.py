"""The variance that a stage misses in modes which relax much faster than the stage lasts.

A mode with the rate λ, forced by b dw, has the variance b²/2λ. For λΔ ≫ 1 a stage gives it b²/λ²Δ, which is not only
too small but changes too little with Δ for a comparison of steps to notice.
"""

import numpy as np

from spdempi.arrays import Array
from spdempi.running.history import History
from spdempi.running.job import Job
from spdempi.running.plan import Outcome
from spdempi.solvers.accuracy import relative_error
from spdempi.space.dynamics import Dynamics

_CHECKED_TIMES = 10


def unresolved_variance(job: Job, dynamics: Dynamics, history: History, step: float) -> Array:
    """About twice the missing variance, (times, *grid.shape), from the noise on the mean and on the sections."""
    system, grid, times = job.system, job.system.grid, job.schedule.times
    missing = np.zeros((len(times), *grid.shape))
    if job.rates.fastest * step < 2 or not system.noise_count:
        return missing
    for index in range(len(times) - 1, 0, -max(1, (len(times) - 1) // _CHECKED_TIMES)):
        mean, variance, sections = (history.entries[name][index] for name in ("mean", "variance", "sections"))
        shapes = grid.states(sections / max(np.abs(sections).max(), 1e-300))
        shapes *= np.sqrt(abs((variance * grid.weights).sum()) / max((shapes**2).sum(), 1e-300))
        states = np.concatenate([system.extended(grid.states(mean[None]), 1.0), system.extended(shapes, 0.0)])
        time = times[index] - 1e-9 * step
        rows = dynamics.rows(states)
        fast = dynamics.perturb(time, rows).reshape(-1, rows.shape[1])
        # With R = (I - ΔL/4)⁻¹, (I - R)⁴ lets only the fast modes through, and on those Δ R/8 is 1/2λ.
        for _ in range(4):
            fast = fast - dynamics.resolve(time, step / 4, fast)
        pair = system.fields(dynamics.states(np.array([fast, dynamics.resolve(time, step / 4, fast)])))
        missing[index] = step / 4 * np.abs((pair[0] * pair[1]).sum(axis=0))
    return missing


def unresolved_warnings(job: Job, dynamics: Dynamics, outcome: Outcome, stretch: float = 1) -> list[str]:
    """For the user's own step: a warning if it misses several per cent of the variance.

    A scheme that loses fast modes sooner than a stage does counts its step as longer by the factor `stretch`.
    """
    step = stretch * job.schedule.longest_step
    if job.rates.fastest * step < 8:
        return []
    missing = unresolved_variance(job, dynamics, outcome.history, step) / 2
    if (share := relative_error(outcome.history, 1e-3, (0.0, 0.0, missing)).lenient) < 0.03:
        return []
    return [
        "the noise drives modes that relax within one step, so the variance is too small by about "
        f"{share / (1 + share):.0%}. "
        "Lower method.step, or use method.tolerance."
    ]
