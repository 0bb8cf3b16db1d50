"""A convergence study: the same problem with several steps, against a reference."""

import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spdempi.analyses.evolution import evolve
from spdempi.analyses.setup import Setup
from spdempi.arrays import TINY, largest
from spdempi.errors import InputError
from spdempi.problem.problem import read_problem
from spdempi.results.layout import AXES, observables
from spdempi.results.result import Result
from spdempi.runtime.progress import Reporter
from spdempi.runtime.runtime import Runtime
from spdempi.runtime.world import World
from spdempi.stepping.accuracy import ROUND_OFF_VARIANCE

_ROUND_OFF = 1e-14  # differences as small as this show no order


class Row(NamedTuple):
    """The errors of the second moment at T with one step, relative to the reference.

    `error_l2` and `error_max` are the paper's differences of norms, which can be small by luck.
    `difference` is the L² norm of the difference, from which `observed_order` follows.
    """

    step: float
    error_l2: float
    error_max: float
    difference: float
    observed_order: float
    expected_order: int
    seconds: float


def _norm(result: Result, field: Any) -> float:
    squares = field**2
    for axis in reversed([axis for axis in AXES if hasattr(result, axis)]):
        squares = squares @ getattr(result, f"{axis}_weights")
    return math.sqrt(np.sum(squares))


def _final_second_moment(result: Result, reference: Result) -> Any:
    """The fields of a system have their own units, so each is measured against its largest value in the reference."""
    if not hasattr(result, "field"):
        return result.second_moment[-1]
    exact = reference.second_moment[-1]
    sizes = exact.max(axis=tuple(range(1, exact.ndim)), keepdims=True)
    return result.second_moment[-1] / np.where(sizes > ROUND_OFF_VARIANCE * sizes.max(), sizes, max(sizes.max(), TINY))


def _variant(configuration: dict[str, Any], folder: Path, step: float | None, world: World) -> Setup:
    """The setup for that step, or for None the moment equation; with no output that the study does not need."""
    method = {key: value for key, value in configuration.get("method", {}).items() if key != "tolerance"}
    method = {**method, "step": step} if step else {"name": "moments"}
    lean = {
        "method": method,
        "output": {"covariance": "none", "modes": 0},
        "time": {**configuration["time"], "outputs": 1},
    }
    return Setup(read_problem(configuration | lean, folder), world)


def study(
    configuration: dict[str, Any],
    folder: Path,
    steps: Sequence[float],
    reference_step: float | None,
    world: World,
    reporter: Reporter,
) -> tuple[list[Row], list[Result]]:
    """A row for each step, and the results with the reference's last; both empty except on rank 0."""
    problem = read_problem(configuration, folder, free_memory=world.free_memory)
    method = problem.method.name
    if problem.paths:
        raise InputError(
            "path: converge studies the error of the second moment, but [path] solves for single realisations. "
            "Remove the table. A record is solved to method.tolerance, and halving method.step refines drawn paths."
        )
    if method == "moments":
        raise InputError('method.name: "moments" has no step to study. Choose another, as with --set method.name=wce.')
    if method == "montecarlo" and reference_step is None and configuration.get("observables"):
        reporter.notice(
            "[observables] is left out: the moment equation lacks some. To study them, give --reference STEP."
        )
        configuration = {name: table for name, table in configuration.items() if name != "observables"}
    setups = [_variant(configuration, folder, step, world) for step in (*steps, reference_step)]
    if setups[0].discretization.adaptive:
        raise InputError("domain: a study of the step needs one grid for all runs. Give the points of every axis.")
    solved = [evolve(setup, Runtime(world, reporter), time.monotonic()) for setup in setups]
    results = [result for result in solved if result is not None]
    rows: list[Row] = []
    for setup, result in zip(setups, results[:-1], strict=False):
        found, exact = (_final_second_moment(each, results[-1]) for each in (result, results[-1]))
        size, peak = max(_norm(result, exact), TINY), max(np.abs(exact).max(), TINY)
        step, difference, order = result.attrs["step"], _norm(result, found - exact) / size, math.nan
        if rows and min(difference, rows[-1].difference) > _ROUND_OFF and step != rows[-1].step:
            order = math.log(rows[-1].difference / difference) / math.log(rows[-1].step / step)
        errors = (
            abs(_norm(result, found) - _norm(result, exact)) / size,
            float(abs(np.abs(found).max() - np.abs(exact).max()) / peak),
        )
        rows.append(
            Row(step, *errors, difference, order, setup.planning.usable[0].order(), result.attrs["seconds_total"])
        )
    return rows, results


def observable_errors(results: Sequence[Result]) -> dict[str, list[float]]:
    """For each mean and variance of an observable at T: its size in the last result, then the others' errors.

    Both are absolute, and the largest over any axes. A relative error would mislead for an observable that is zero.
    """
    *others, reference = results
    names = [f"{each.name}_{statistic}" for each in observables(reference.attrs) for statistic in ("mean", "variance")]
    exact = {name: getattr(reference, name)[-1] for name in names if all(hasattr(each, name) for each in results)}
    return {
        name: [largest(values), *(largest(getattr(other, name)[-1] - values) for other in others)]
        for name, values in exact.items()
    }
