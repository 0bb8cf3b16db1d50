"""When to write a checkpoint, and when to stop."""

import hashlib
import json
import os
import time
from collections.abc import Iterator
from pathlib import Path

from spdempi.arrays import Array
from spdempi.problem.problem import Problem
from spdempi.results.checkpoint import SavedState, write_checkpoint
from spdempi.results.safe_files import beside

_LEAST_WORK_PER_WRITE = 25  # times the cost of the last write, which keeps checkpoints under 5% of a run


def fingerprint(problem: Problem) -> str:
    """A digest of everything that decides the answer. Where and how the job runs is left out."""
    tables = {name: dict(table) for name, table in problem.configuration.items() if name != "run"}
    tables.get("output", {}).pop("file", None)
    tables.get("method", {}).pop("recursion", None)
    text = json.dumps({name: table for name, table in tables.items() if table}, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()


class Checkpoints:
    """The checkpoint FILE.ckpt of one run, which began at the `time.monotonic` value `started`. Only rank 0 uses it."""

    def __init__(self, result_path: Path, problem: Problem, started: float) -> None:
        self.path = beside(result_path, ".ckpt")
        self.saved: SavedState | None = None
        self._fingerprint = fingerprint(problem)
        self._every = problem.run.checkpoint_every
        self._last_write = self._last_look = time.monotonic()
        self._write_seconds = self._longest_gap = 0.0
        self._deadline, self._deadline_name = float("inf"), ""
        if problem.run.walltime is not None:
            self._deadline = started + problem.run.walltime - min(0.1 * problem.run.walltime, 30)
            self._deadline_name = "run.walltime"
        if (end := os.environ.get("SLURM_JOB_END_TIME", "")).isdigit() and (left := int(end) - time.time()) > 0:
            slurm = time.monotonic() + left - min(max(0.1 * left, 2), 30)
            self._deadline, self._deadline_name = min(
                (self._deadline, self._deadline_name), (slurm, "Slurm's time limit")
            )

    def open(self, fresh: bool) -> None:
        """Open an existing checkpoint, or with `fresh` keep it as FILE.ckpt.bak."""
        if self.path.exists() and fresh:
            self.path.replace(beside(self.path, ".bak"))
        elif self.path.exists():
            self.saved = SavedState(self.path, self._fingerprint)

    def deadline_ahead(self) -> str:
        """The name of the limit that more work might run into, or ""."""
        now = time.monotonic()
        self._longest_gap, self._last_look = max(self._longest_gap, now - self._last_look), now
        return self._deadline_name if now + 1.5 * (self._longest_gap + self._write_seconds) > self._deadline else ""

    def due(self) -> bool:
        return time.monotonic() - self._last_write >= max(self._every, _LEAST_WORK_PER_WRITE * self._write_seconds)

    def write(self, arrays: Iterator[tuple[str, Array]]) -> None:
        start = time.monotonic()
        try:
            write_checkpoint(self.path, self._fingerprint, arrays)
        finally:
            self._last_write = self._last_look = time.monotonic()
            self._write_seconds = self._last_write - start

    def remove(self) -> None:
        if self.saved is not None:
            self.saved.close()
        self.path.unlink(missing_ok=True)
