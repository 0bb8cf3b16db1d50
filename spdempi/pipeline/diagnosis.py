"""Reasons to distrust a result that lie in its grid."""

import numpy as np

from spdempi.arrays import Array, largest
from spdempi.running.history import History
from spdempi.running.job import Job
from spdempi.solvers.alarms import ROUND_OFF_VARIANCE
from spdempi.space.resolution import COARSE, data_tails, solution_tails


def judge_grid(job: Job, history: History, second_moment: Array) -> tuple[float, list[str]]:
    """The grid's resolution, as its highest coefficients relative to the largest, and the warnings that follow."""
    grid = job.system.grid
    means, sections = history["mean"][1:], history["sections"][1:]
    sizes, variances = (
        np.abs(field[1:]).reshape(len(means), -1).max(axis=1) for field in (second_moment, history["variance"])
    )
    real = variances > np.maximum(ROUND_OFF_VARIANCE * sizes, 1e-12 * variances.max())
    parts = {
        "the mean": solution_tails(grid, means, 1e-10 * largest(history["mean"])),
        "the covariance": solution_tails(grid, sections[real], 0.0),
    }
    findings = [(tail, dim, name) for name, tails in parts.items() for dim, tail in tails.items()]
    findings += [(tail, dim, key) for key, dim, tail in data_tails(job.system)]
    warnings = []
    for dim, basis in grid.bases.items():
        tail, _, name = max(finding for finding in findings if finding[1] == dim)
        if tail > COARSE:
            along = np.moveaxis(second_moment, dim, 1).reshape(len(second_moment), basis.axis.points, -1).sum(axis=2)
            warnings.append(
                f"the grid is too coarse along {basis.axis.name} to resolve {name}: its highest coefficients are "
                f"{tail:.1e} of its largest. {basis.advice(along)}"
            )
    if len(grid.shape) > 1 and any(noise.white for noise in job.system.noises):
        warnings.append(
            "in two or more dimensions, white noise gives a variance that grows without bound as the grid is refined."
        )
    return max(findings)[0], warnings
