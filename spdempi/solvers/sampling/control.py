"""Choose Monte Carlo's step, and for a tolerance its number of paths, from pilot samples."""

import math
from collections.abc import Sequence

import numpy as np

from spdempi.arrays import Array
from spdempi.errors import NumericalError
from spdempi.running.history import History
from spdempi.running.job import Job
from spdempi.running.plan import Outcome
from spdempi.running.run import Run, State
from spdempi.solvers.accuracy import differences, relative_error
from spdempi.solvers.sampling.sampler import Sample, sample_paths
from spdempi.solvers.unresolved import unresolved_variance
from spdempi.space.dynamics import Dynamics

STANDARD_ERRORS = 4.5  # how many of them the error estimate allows, since it covers every point and time
STRETCH = 8  # a sampling step loses a fast mode's variance as a stage this much longer does
_PILOT_PATHS = 1000
_MOST_PATHS = 2 * 10**7  # for a tolerance, unless method.samples is given
_LAST_LEVEL = 14


def _measured(history: History, errors: Sequence[Array], tolerance: float | None) -> float:
    """Errors in the measure of `method.tolerance`.

    No sample gives digits to a mean near zero. So if it is exactly zero, or there is no tolerance to honour,
    it is measured against the size of the paths.
    """
    if tolerance is None or not history["noiseless"].any():
        mean, variance = history["mean"], history["variance"]
        history = History()
        history.entries = {"mean": list(np.sqrt(mean**2 + variance / 10)), "variance": list(variance)}
    return relative_error(history, 1e-3, errors).strict


def sampling_error(history: History, tolerance: float | None = None) -> float:
    """The largest relative standard error of mean, second moment and variance."""
    return _measured(
        history, [history[f"{name}_standard_error"] for name in ("mean", "second_moment", "variance")], tolerance
    )


class ControlledSampling:
    """Halves the step until the same paths give the same statistics with both steps, and then draws the real sample."""

    def __init__(self, run: Run, job: Job, dynamics: Dynamics) -> None:
        self.run, self.job, self.dynamics = run, job, dynamics
        self.tolerance, self.most = job.problem.method.tolerance, job.problem.method.samples
        if self.tolerance and not job.problem.sets("samples"):
            self.most = _MOST_PATHS
        saved = run.recall("control")
        self.level, self.paths = int(saved.get("level", 0)), int(saved.get("paths", 0))
        self.bias = float(saved.get("bias", math.inf))
        self.coarse = History.restored(saved, "coarse")

    def state(self) -> State:
        return {"level": self.level, "paths": self.paths, "bias": self.bias, **self.coarse.saved("coarse")}

    def _draw(self, level: int, sample: Sample) -> History:
        return sample_paths(self.run, self.job, self.dynamics, self.job.schedule.subdivided(2**level), sample)

    def solve(self) -> Outcome:
        with self.run.keeping("control", self.state):
            while not self.paths:
                self.run.heading = f"pilot {self.level}, "
                self._pilot()
            self.run.heading = ""
            while True:
                history = self._draw(self.level, Sample(self.paths))
                error = sampling_error(history, self.tolerance)
                if not self.tolerance or STANDARD_ERRORS * error + self.bias <= self.tolerance:
                    break
                self.paths = self._paths_needed(error, self.paths)
        schedule = self.job.schedule.subdivided(2**self.level)
        settings = {"step": schedule.longest_step, "stages": schedule.stages, "samples": self.paths}
        if self.tolerance:
            settings |= {"tolerance": self.tolerance, "error_estimate": STANDARD_ERRORS * error + self.bias}
        return Outcome(schedule.times, history, settings)

    def _pilot(self) -> None:
        paths = min(_PILOT_PATHS, self.most)
        if not len(self.coarse):
            self.coarse = self._draw(self.level, Sample(paths, stream=1, merged=2))
        fine = self._draw(self.level + 1, Sample(paths, stream=1))
        error = sampling_error(fine, self.tolerance)
        step = self.job.schedule.longest_step / 2 ** (self.level + 1)
        missing = unresolved_variance(self.job, self.dynamics, fine, STRETCH * step)
        changes = [np.abs(change) / 2 for change in differences(fine, self.coarse)]  # a third, if the order is two
        biases = changes[0], changes[1] + missing, changes[2] + missing
        self.bias = self.run.world.broadcast(_measured(fine, biases, self.tolerance))
        needed = self._paths_needed(error, paths) if self.tolerance else self.most
        allowed = self.tolerance / 4 if self.tolerance else max(error * (paths / needed) ** 0.5 / 3, 1e-6)
        self.level, self.coarse = self.level + 1, History()
        if self.bias <= allowed:
            self.paths = needed
        elif self.level > _LAST_LEVEL:
            raise NumericalError(
                f"the step's error stays at an estimated {self.bias:.1e}. Give a method.step, or use another method."
            )

    def _paths_needed(self, error: float, paths: int) -> int:
        """For the tolerance, judging by the standard `error` of that many `paths`."""
        assert self.tolerance is not None
        needed = math.ceil(paths * min(STANDARD_ERRORS * error / (0.75 * self.tolerance), 1e50) ** 2)
        if needed > self.most:
            best = STANDARD_ERRORS * error * (paths / self.most) ** 0.5
            raise NumericalError(
                f"method.tolerance = {self.tolerance:g} is out of reach: it needs about {needed:.1e} paths, "
                "and the best error "
                f"estimate with {self.most:,} is {best:.1e}. Raise the tolerance or method.samples, "
                "or use another method."
            )
        return min(max(math.ceil(1.2 * needed), paths), self.most)
