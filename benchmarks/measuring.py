"""Timing, and runs of the real command line."""

import contextlib
import io
import os
import runpy
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

import spdempi

ROOT = Path(__file__).parent.parent
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

# Runs the command line, and then reports the process's peak memory.
_MEASURED_MAIN = """
import sys
from spdempi.cli.main import main
code = main()
sys.stdout.write(open("/proc/self/status").read().split("VmHWM:")[1].split()[0] + " ")
sys.exit(code)
"""


def job(name: str, points: int = 0, **tables: Any) -> dict[str, Any]:
    """A configuration from jobs/, with that many points on each axis and those tables replaced."""
    config = tomllib.loads((ROOT / "jobs" / f"{name}.toml").read_text()) | tables
    for axis in config["domain"].values() if points else ():
        axis["points"] = points
    return config


@contextlib.contextmanager
def room_files(cells: int = 132) -> Iterator[Path]:
    """A temporary folder with what jobs/l_shaped_room.py writes."""
    with tempfile.TemporaryDirectory() as folder:
        with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
            runpy.run_path(str(ROOT / "jobs" / "l_shaped_room.py"))["main"](cells)
        yield Path(folder)


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def best_times(works: Sequence[Callable[[], Any]], rounds: int = 5, patience: float = 8.0) -> list[float]:
    """The best time of each. They take turns, so that a slow spell of the machine hits all alike."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(rounds):
        for work, taken in zip(works, times, strict=True):
            if sum(taken) < patience:
                taken.append(seconds(work))
    return [min(taken) for taken in times]


def launched(config: dict[str, Any], ranks: int, **variables: str) -> tuple[spdempi.Result, list[float]]:
    """The result of a run under mpiexec, and the peak bytes of each rank."""
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.toml").write_text(tomli_w.dumps(config))
        words = [str(mpiexec), "-n", str(ranks), sys.executable, "-c", _MEASURED_MAIN, "job.toml", "--quiet"]
        done = subprocess.run(words, cwd=folder, env=os.environ | variables, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr)
        peaks = [1024.0 * int(kilobytes) for kilobytes in done.stdout.split()]
        return spdempi.load(Path(folder, "job.h5")), peaks


def relative_error(found: np.ndarray, exact: np.ndarray) -> float:
    return float(np.abs(found - exact).max() / np.abs(exact).max())


def method_of(result: spdempi.Result) -> str:
    """The method that ran."""
    return ", ".join(str(result.attrs[key]) for key in ("method", "storage", "integrator") if key in result.attrs)


def report(what: str, measured: str, target: str = "", met: bool = True) -> None:
    print(f"{what}: {measured}" + (f"  [target {target}: {'met' if met else 'MISSED'}]" if target else ""), flush=True)
