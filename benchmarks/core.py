"""The paper's algorithm itself: the tables, a dense 32 x 32 grid, start-up, many noises and checkpoints."""

import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import spdempi
from benchmarks import paper_tables, plain_numpy
from benchmarks.measuring import ONE_THREAD, ROOT, best_times, job, launched, report


def tables() -> None:
    with threadpool_limits(1):
        solvers = (paper_tables.second_moment, plain_numpy.second_moment)
        ours, plain = best_times([partial(paper_tables.computed_errors, solver) for solver in solvers], patience=20)
    report(
        "54 rows, one core",
        f"{ours:.2f} s, plain NumPy {plain:.2f} s: {plain / ours:.1f} times",
        "10",
        plain > 10 * ours,
    )


def dense_case(stages: int, **method: str) -> dict:
    """32 x 32 points, two noises and N = 2: six terms of size 1024."""
    settings = {"name": "wce", "step": 1 / stages, "storage": "dense", **method}
    config = job("mixing_2d", 32, method=settings, output={"covariance": "none"})
    config["equation"]["noise"] = ["sigma*sin(y)*u_x", "sigma*cos(x)*u_y"]
    return config


def dgemm_rate() -> float:
    left, right, product = np.random.default_rng(0).random((3, 1024, 1024))
    return (
        2 * 1024**3 * 40 / best_times([lambda: [np.matmul(left, right, out=product) for _ in range(40)]], rounds=2)[0]
    )


def dense() -> None:
    stages, tensor = 12, 6 * 8 * 1024**2
    for ranks in (1, 2, 8):
        rates = [(dgemm_rate(), launched(dense_case(stages), ranks)[0].attrs["seconds_step3"]) for _ in range(3)]
        peak, ours = max(rate for rate, _ in rates), stages * 6 * 4 * 1024**3 / min(taken for _, taken in rates)
        measured = f"{ours / 1e9:.0f} of {peak / 1e9:.0f} GFLOP/s: {ours / peak:.0%}"
        report(f"Step 3 against dgemm, {ranks} rank(s)", measured, "70%", ours > 0.7 * peak)
    pairs = [[launched(dense_case(1), n, **ONE_THREAD)[0].attrs["seconds_step1"] for n in (1, 2)] for _ in range(5)]
    one, two = np.min(pairs, axis=0)
    report(
        "Step 1, two ranks against one", f"{one:.2f} s to {two:.2f} s: {one / two:.2f} times", "1.7", one > 1.7 * two
    )
    tiny = launched(job("example1_single_noise"), 1)[1][0]
    for step, config in (("short", dense_case(1000) | {"time": {"end": 0.002}}), ("long and checked", dense_case(2))):
        peak = launched(config, 1)[1][0] - tiny
        extra = (peak - 2 * tensor) / (tensor / 6)
        measured = f"{peak / 1e6:.0f} MB: twice the tensor and {extra:.1f} matrices"
        report(f"Peak memory over a tiny run's, with a step that is {step}", measured, "a few", extra < 6)


def startup() -> None:
    with tempfile.TemporaryDirectory() as folder:
        commands = (
            ["-m", "spdempi", str(ROOT / "jobs/example1_single_noise.toml"), "--quiet"],
            ["-c", "import numpy, scipy.linalg, h5py, mpi4py.MPI"],
        )
        works = [partial(subprocess.run, [sys.executable, *words], cwd=folder, check=True) for words in commands]
        ours, imports = best_times(works, rounds=12)
    report(
        "Example 1, whole command",
        f"{ours:.2f} s, imports {imports:.2f} s: {ours / imports:.2f} times",
        "1.5",
        ours < 1.5 * imports,
    )


def noises() -> None:
    for method in ({"name": "wce", "order": 1}, {"name": "scm", "level": 2}):
        configs = [job("example3_noncommuting", 64, method={**method, "step": 0.01}) for _ in range(3)]
        for config, count in zip(configs, (50, 100, 200), strict=True):
            config["equation"]["noise"] = [{"term": "0.3*cos(k*x + k)/k*u", "k": f"1..{count}"}]
        times = best_times([partial(spdempi.solve, config) for config in configs])
        report(f"50, 100 and 200 noises on 64 points, {method['name']}", ", ".join(f"{each:.2f} s" for each in times))


def checkpoints() -> None:
    attrs = launched(dense_case(60) | {"run": {"checkpoint_every": 0.001}}, 2)[0].attrs
    share = attrs["seconds_checkpoints"] / attrs["seconds_total"]
    report("Checkpoints, as often as allowed", f"{share:.1%} of {attrs['seconds_total']:.0f} s", "5%", share < 0.05)
