"""Reasons to distrust a result that lie in its grid, or in round-off."""

from functools import cache

import numpy as np

from spdempi.arrays import Array, largest
from spdempi.methods.stage import Stage
from spdempi.running.history import History
from spdempi.running.job import Job
from spdempi.running.plan import Outcome
from spdempi.solvers.accuracy import VANISHED_WARNING, swamping, without_round_off
from spdempi.solvers.alarms import ROUND_OFF_VARIANCE
from spdempi.space.dynamics import DenseDynamics
from spdempi.space.matrix_free import MatrixFreeDynamics
from spdempi.space.resolution import COARSE, data_tails, inflow_tails, solution_tails
from spdempi.space.traits import leading_growth_rate

_LARGEST_MATRIX = 1024
_ROUND_OFF = 1e-15  # of a field's size, left behind when it decays


def judge_grid(job: Job, history: History, second_moment: Array) -> tuple[float, list[str]]:
    """The grid's resolution, as its highest coefficients relative to the largest, and the warnings that follow."""
    grid = job.system.grid
    means, sections = history["mean"][1:], history["sections"][1:]
    sizes, variances = (
        np.abs(field[1:]).reshape(len(means), -1).max(axis=1) for field in (second_moment, history["variance"])
    )
    real = variances > np.maximum(ROUND_OFF_VARIANCE * sizes, 1e-12 * variances.max())
    parts = {
        "the mean": solution_tails(grid, means, 1e-10 * largest(second_moment) ** 0.5),
        "the covariance": solution_tails(grid, sections[real], 0.0),
    }
    if len(means) < 8 and any(basis.decaying for basis in grid.bases.values()):
        between = _rough_path(job)
        parts["the solution between the output times"] = solution_tails(grid, between, 1e-10 * largest(between))
        second_moment = np.concatenate([second_moment, between**2])
    findings = [(tail, dim, name) for name, tails in parts.items() for dim, tail in tails.items()]
    findings += [(tail, dim, key) for key, dim, tail in (*data_tails(job.system), *inflow_tails(job.system))]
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


def _rough_path(job: Job) -> Array:
    """The start moved by the drift alone, at 16 times. On the line it may leave the basis and come back unseen."""
    system, length = job.system, job.problem.time.end / 16
    dynamics = DenseDynamics(system) if system.size <= _LARGEST_MATRIX else MatrixFreeDynamics(system, 1e-6)
    row, path = dynamics.rows(system.initial_mean + system.initial_factor.sum(axis=0, keepdims=True)), []
    for index in range(16):
        for substep in Stage(index * length, length, 4, damped=True).substeps():
            substep.finish(row, dynamics.resolve(substep.time, substep.weight, row))
        path.append(system.solution(dynamics.states(row)[0], (index + 1) * length))
    return np.array(path)


def judge_round_off(job: Job, outcome: Outcome) -> list[str]:
    """Warnings if round-off from earlier times, moving with the least stable mode, has overtaken a field.

    Every pass may have the same round-off, so the error estimate cannot be relied on to show it.
    """
    history = outcome.history
    if "sampling_error" in outcome.settings:
        return []
    least_stable_rate = cache(lambda: leading_growth_rate(job.system) if job.system.size <= _LARGEST_MATRIX else 0.0)

    def swamped(fields: Array, power: int, limit: float) -> bool:
        """Whether (times, ...) fields fall behind this `power` of the least stable mode by the factor `limit`."""
        if swamping(fields, outcome.times, power * job.rates.growth) < limit:  # a bound that spares the eigenvalues
            return False
        return swamping(fields, outcome.times, power * least_stable_rate()) >= limit

    dense = "covariance" in history  # a factor keeps twice the digits
    if "error_estimate" not in outcome.settings:
        if not dense or not swamped(history["variance"], 2, 1e12):
            return []
        return [
            "the variance falls so far behind the equation's least stable mode that round-off may swamp it at late "
            'times. Shorten time.end, or set method.storage = "lowrank", which keeps twice the digits.'
        ]
    if VANISHED_WARNING in outcome.warnings:
        return []
    mean, variance = without_round_off(history)
    limit = job.tolerance / _ROUND_OFF
    at_risk = {"mean": swamped(mean, 1, limit), "variance": dense and swamped(variance, 2, limit)}
    return [
        f"the {name} falls so far behind the equation's least stable mode that round-off from earlier times may exceed "
        "method.tolerance at later ones. Its error there is small only beside its earlier size."
        for name, is_at_risk in at_risk.items()
        if is_at_risk
    ]
