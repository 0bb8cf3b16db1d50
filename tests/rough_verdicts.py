"""Hold rough problems against their answers. `python -m tests.rough_verdicts FIRST LAST` judges a range."""

import signal
import sys
import time
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np

import spdempi
from tests.rough_problems import rough_problem

MISS = 5e-3  # on a given grid, a larger error must be warned about
NEGLIGIBLE = 2e-4  # and a smaller one must not
SLOW_SECONDS, STALLED_SECONDS = 10, 60
RIGHT, FALSE_ALARM, CAUGHT, SILENT_MISS, CRASH = OUTCOMES = (
    "right and silent",
    "false alarm",
    "wrong and warned",
    "silent miss",
    "crash",
)


class Verdict(NamedTuple):
    """`outcome` is one of OUTCOMES. `message` is the first warning, or the error that was raised."""

    outcome: str
    error: float
    estimate: float
    seconds: float
    message: str


def has_points(problem):
    return "points" in problem.config["domain"]["x"]


def true_error(problem, result):
    """The larger of the relative errors of the mean and the variance at the final time."""
    exact = problem.exact(result)
    mean, variance = exact["mean"], exact["variance"]
    scale = (np.ptp(mean) if has_points(problem) else 0) or abs(mean).max()
    if not scale or np.isinf(variance).any():  # the nodes miss the solution, or no number is right
        return np.inf
    with np.errstate(all="ignore"):
        errors = [abs(result.mean[-1] - mean).max() / scale]
        errors.append(abs(result.variance[-1] - variance).max() / (variance.max() or max(scale**2, 1e-300)))
    return float(np.nan_to_num(np.max(errors), nan=np.inf, posinf=np.inf))


def judge(problem):
    """Solve the problem, and hold the answer and its warnings against the exact one."""
    started = time.perf_counter()
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):  # none may reach a user
            result = spdempi.solve(problem.config)
    except Exception as error:
        outcome = FALSE_ALARM if isinstance(error, spdempi.InputError | spdempi.NumericalError) else CRASH
        # Every input is valid, and a refusal is fair only where the accuracy may be out of reach.
        doubtful = problem.kind == "wall_noise" or (has_points(problem) and problem.kind != "smooth")
        if doubtful and isinstance(error, spdempi.NumericalError):
            outcome = CAUGHT
        return Verdict(outcome, np.nan, np.nan, time.perf_counter() - started, f"{type(error).__name__}: {error}")
    seconds, error = time.perf_counter() - started, true_error(problem, result)
    silent, warned = (MISS, NEGLIGIBLE) if has_points(problem) else [problem.config["method"]["tolerance"]] * 2
    if result.warnings:
        return Verdict(
            FALSE_ALARM if error <= warned else CAUGHT, error, result.error_estimate, seconds, result.warnings[0]
        )
    return Verdict(RIGHT if error <= silent else SILENT_MISS, error, result.error_estimate, seconds, "")


def _stalled(*_):
    raise TimeoutError(f"no answer in {STALLED_SECONDS} s")


def main(first=0, last=240):
    """Judge the seeds from `first` up to, but without, `last`."""
    counts = Counter()
    signal.signal(signal.SIGALRM, _stalled)
    for seed in range(first, last):
        problem = rough_problem(seed)
        signal.alarm(STALLED_SECONDS)
        outcome, error, estimate, seconds, message = judge(problem)
        signal.alarm(0)
        counts[outcome] += 1
        if outcome != RIGHT or seconds > SLOW_SECONDS:
            points = "x".join(str(axis.get("points")) for axis in problem.config["domain"].values())
            grid = f"{points} points" if has_points(problem) else f"tol {problem.config['method']['tolerance']:.0e}"
            numbers = f"error {error:7.1e} estimate {estimate:7.1e} {seconds:4.1f} s"
            print(f"{seed:4} {problem.kind:17} {grid:12} {outcome:16} {numbers} {message[:110]}", flush=True)
    print(", ".join(f"{outcome}: {counts[outcome]}" for outcome in OUTCOMES))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
