"""What a tolerance costs: with coefficients in time, and in accuracy that nobody asked for."""

import time
from collections import defaultdict
from importlib import import_module

import numpy as np

import spdempi
from benchmarks.measuring import job, report


def in_time() -> None:
    config = job("example3_noncommuting", 40, time={"end": 20}, method={"name": "wce", "tolerance": 1e-8})
    config["equation"]["drift"] = "eps*u_xx + beta*(1 + 0.5*cos(9*t))*sin(x)*u_x"
    start = time.process_time()
    stages = spdempi.solve(config).attrs["stages"]
    report("wce with cos(9*t), 40 points, T = 20, 1e-8", f"{time.process_time() - start:.1f} s, {stages:,} stages")


def waste() -> None:
    """The tolerance over the true error, on the seeded problems of the tests. Doubling is exact at no extra cost."""
    problems, ratios = import_module("tests.random_problems"), defaultdict[str, list[float]](list)
    for seed in range(100):
        config, restarts = problems.random_problem(seed)
        result = spdempi.solve(config)
        route = str(result.attrs.get("integrator", result.attrs["method"]))
        ratio = config["method"]["tolerance"] / max(problems.true_error(config, restarts, result), 1e-16)
        for group in ("all", *["all but doubling"] * (route != "doubling"), route):
            ratios[group].append(ratio)
    for group, found in ratios.items():
        median, target = float(np.median(found)), "median 100" * group.startswith("all")
        measured = f"median {median:,.0f}, least {min(found):.1f}, in {len(found)} runs"
        report(f"tolerance over error, {group}", measured, target, median <= 100)
