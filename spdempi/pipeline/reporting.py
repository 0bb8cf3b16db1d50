"""Turn a solver's outcome into the result, on rank 0."""

import time

import numpy as np

from spdempi.arrays import Array
from spdempi.pipeline.covariance import covariance_fields, leading_modes
from spdempi.pipeline.diagnosis import judge_grid, judge_round_off
from spdempi.problem.files import configuration_text
from spdempi.problem.printing import domain_text, equation_text
from spdempi.results.result import Result
from spdempi.running.job import Job
from spdempi.running.plan import Outcome, Plan
from spdempi.running.run import Run
from spdempi.version import VERSION


def build_result(job: Job, plan: Plan, outcome: Outcome, run: Run, started: float) -> Result:
    problem = job.problem
    with run.timed("statistics"):
        datasets = _datasets(job, outcome)
        resolution, warnings = judge_grid(job, outcome.history, datasets["second_moment"])
    if (lowest := datasets["variance"].min()) < 0:
        warnings.append(f"the variance is negative in places, down to {lowest:.1e}: the error is at least that.")
    warnings += judge_round_off(job, outcome)
    calculus = "Stratonovich" if problem.equation.stratonovich else "Ito"
    attributes = {
        "version": VERSION,
        "configuration": configuration_text(problem.configuration),
        "equation": f"{equation_text(problem.equation, problem.equation.stratonovich)}  ({calculus})",
        "domain": domain_text(problem.axes),
        "noises": job.system.noise_count,
        **plan.settings,
        **outcome.settings,
        "ranks": job.resources.ranks,
        "resolution": resolution,
        "warnings": "\n".join([*outcome.warnings, *warnings]),
        **{f"seconds_{name}": seconds for name, seconds in run.seconds.items()},
        "seconds_total": time.monotonic() - started,
    }
    return Result(
        datasets, {name: each.item() if isinstance(each, np.generic) else each for name, each in attributes.items()}
    )


def _datasets(job: Job, outcome: Outcome) -> dict[str, Array]:
    system, history, grid = job.system, outcome.history, job.system.grid
    datasets = {"time": np.array(outcome.times)}
    for basis in grid.bases.values():
        datasets |= {basis.axis.name: basis.nodes, f"{basis.axis.name}_weights": basis.weights}
    mean, variance = history["mean"], history["variance"]
    # Zero is nearer the truth than a variance that is negative within the known error.
    slack = outcome.settings.get("error_estimate", 0.0) * variance.max() + 1e-13 * (mean**2 + variance).max()
    variance[(variance < 0) & (variance >= -slack)] = 0
    second_moment = mean**2 + variance
    energy = second_moment.reshape(len(mean), -1) @ grid.weights.ravel()
    datasets |= {"mean": mean, "second_moment": second_moment, "variance": variance, "energy": energy}
    if job.covariance_output != "none":
        covariance = covariance_fields(system, history)
        datasets |= {f"{basis.axis.name}2": basis.nodes for basis in grid.bases.values()}
        datasets |= {"covariance_time": datasets["time"][-len(covariance) :], "covariance": covariance}
    if job.problem.output.modes and ("covariance" in history or "factor" in history):
        variances, modes = leading_modes(system, history, job.problem.output.modes)
        datasets |= {"mode": np.arange(len(modes)), "modes": modes, "mode_variance": variances}
    return datasets | outcome.datasets
