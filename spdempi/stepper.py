"""Follow live data, one step at a time."""

import math
import os
from bisect import bisect
from collections.abc import Mapping
from contextlib import suppress
from copy import copy, deepcopy
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spdempi.analyses.setup import Setup
from spdempi.arrays import Array, largest
from spdempi.errors import InputError, NumericalError, suggestion
from spdempi.methods.realisations import Realisations, warnings_of
from spdempi.methods.record_bias import bias_of_piece, is_filter
from spdempi.planning.flows import fastest_way
from spdempi.problem.files import read_file
from spdempi.problem.problem import Pde, read_problem
from spdempi.problem.tables import table
from spdempi.runtime.machine import free_memory
from spdempi.runtime.world import World
from spdempi.sde.prepared import prepared
from spdempi.spectral.bases import basis_for

_EXPECTED_STEPS = 10_000  # which share the preparation, and the tolerance
_FINEST = 1e-14  # of one step
_OUTLIER = 30  # standard deviations, up to which a step is prepared for
_SURVEYED_STEPS, _SMOOTH = 100, 1e-10  # coefficients in t are searched for jumps so far ahead, and to that accuracy
_ROUNDED = 1e-6  # of its span: a table that ends so little early was only written with few digits
_SAME_TIME = 1e-13  # relative; nearer times differ by round-off


class Stepper:
    """The solution along a path whose increments arrive one `step` at a time. All preparation happens here.

    `config` is as for `solve`, with the points of every axis. Of [path], only `normalize` is used, and `time.end` is
    no limit. Between two steps the path is a straight line. A stepper can be pickled and copied.
    """

    def __init__(
        self, config: str | os.PathLike[str] | Mapping[str, Any], step: float, *, _folder: Path = Path()
    ) -> None:
        if isinstance(config, str | os.PathLike):
            _folder, config = Path(config).parent, read_file(Path(config))
        if (
            isinstance(step, bool)
            or not isinstance(step, int | float | np.integer | np.floating)
            or not 0 < step < np.inf
        ):
            raise InputError(f"step: expected a positive length of time, found {step!r}.")
        self.step = float(step)
        config = _for_one_path(config, self.step)
        problem = read_problem(config, _folder, basis_for, free_memory)
        self._origin = deepcopy(config), _folder.resolve()
        if isinstance(problem.model, Pde) and not all(axis.points for axis in problem.model.axes):
            raise InputError(
                "domain: a Stepper has no data from which to choose a grid. Give the points of every axis."
            )
        setup = Setup(problem, World(), units={})
        self._equation, observer, self._start = setup.job.equation, setup.job.observer, problem.time.start
        if len(self._equation.initial_factor):
            raise InputError("initial_noise: increments do not fix a random start. Remove the key.")
        assert problem.paths is not None
        accuracy = max(setup.tolerance / _EXPECTED_STEPS, _FINEST)
        flow = fastest_way(self._equation, self.step, True, _EXPECTED_STEPS, 1, accuracy, setup.job.cuts).build()
        start = self._equation.initial_mean[None]
        self._paths = Realisations(self._equation, flow, start.copy(), problem.paths.normalize, setup.job.edge)
        self._done, self._job, self._discretization = 0, setup.job, setup.discretization
        self._first, self._normalized = self._paths.states[0], problem.paths.normalize
        self._cuts, self._surveyed = setup.job.cuts, (0.0, self._equation.end)
        self._grid = np.concatenate([[self._start], *map(np.ravel, self._equation.readout.coordinates.values())])
        with np.errstate(all="ignore"):
            self._readings = {each.name: prepared(observer, each) for each in observer.observables} if observer else {}
            self._paths.watch(0.0)
            with suppress(NumericalError):  # trial steps build whatever is built on first use
                for deviations in (1,) if self._equation.time_dependent else (1, _OUTLIER):
                    flow(start, 0.0, self.step, np.full((1, self.noises), deviations * self.step**0.5))

    @property
    def noises(self) -> int:
        """How many increments a step takes."""
        return self._equation.noise_count

    @np.errstate(all="ignore")
    def advance(self, increments: ArrayLike) -> None:
        """One step, with an increment for each noise. If it raises an error, nothing has changed."""
        try:
            values = np.array(increments, ndmin=2)
        except ValueError:
            values = np.empty(0)
        fits = values.dtype.kind in "fiu" and values.shape == (1, self._equation.noise_count)
        if not (fits and math.isfinite(sum(values[0].tolist()))):
            raise InputError(
                f"increments: expected {self.noises} finite number(s), one for each noise, found {increments!r}."
            )
        for last, key in self._job.problem.table_ends:
            if self.time + self.step - last > _ROUNDED * (last - self._start):
                raise InputError(f"{key}: the table ends at t = {last:.9g}, before this step does. Extend the table.")
        paths, now, values = self._paths, self._done * self.step, values.astype(float, copy=False)
        before = paths.states, paths.log_mass, paths.steps, paths.doubts
        try:
            if self._equation.time_dependent:
                for start, stop in pairwise(self._knots(now, now + self.step)):
                    paths.advance(start, stop - start, values * ((stop - start) / self.step))
            else:
                paths.advance(now, self.step, values)
        except BaseException:
            paths.states, paths.log_mass, paths.steps, paths.doubts = before
            raise
        self._done += 1

    def _knots(self, start: float, stop: float) -> list[float]:
        """A step's ends, and the times between them at which a coefficient jumps or bends."""
        slack = _SAME_TIME * stop
        if start < self._surveyed[0] - slack or stop > self._surveyed[1] + slack:
            later = copy(self._equation)
            later.start, later.end = self._start + start, _SURVEYED_STEPS * self.step
            try:
                cuts = later.smooth_pieces(_SMOOTH)
            except (InputError, NumericalError):  # a fault that lies ahead is none of this step's
                later.end = self.step
                cuts = later.smooth_pieces(_SMOOTH)
            self._cuts, self._surveyed = [start + cut for cut in cuts], (start, start + later.end)
        return [start, *self._cuts[bisect(self._cuts, start + slack) : bisect(self._cuts, stop - slack)], stop]

    @property
    def time(self) -> float:
        return self._start + self._done * self.step

    @property
    def solution(self) -> Array:
        """At the `coordinates`, and normalised if that was asked for."""
        readout = self._equation.readout
        return np.array(readout.joined(readout.solution(self._paths.states[0], self._done * self.step)))

    @property
    def coordinates(self) -> dict[str, Array]:
        """The grid's points and weights, named as in a result."""
        return {name: each.copy() for name, each in self._equation.readout.coordinates.items()}

    @property
    def log_mass(self) -> float:
        """The logarithm of all that `normalize` has divided out: for a filter, the log-likelihood."""
        return float(self._paths.log_mass[0])

    @property
    def warnings(self) -> list[str]:
        """The reasons so far, if any, to distrust the solution."""
        equation, recorder, now = self._equation, self._job.new_recorder(), self._done * self.step
        recorder.times = [0.0, now]
        with np.errstate(all="ignore"):
            self._paths.watch(now)
            no_variance = np.zeros(equation.readout.shape), np.zeros((2, equation.size)), np.zeros(())
            for state in (self._first, self._paths.states[0]):
                recorder.add(state, *no_variance, {})
            found = warnings_of(self._paths.doubts) + self._discretization.judge(recorder.history)[1]
            state = self._paths.states[0]
            if self._done and (self._normalized or is_filter(equation, state)):
                found += bias_of_piece(equation, self._paths.flow, state, now - self.step, self.step).warnings
            return [*self._job.problem.warnings, *found]

    def observe(self, name: str) -> Any:
        """The present value of an entry of [observables]: a number, or an array along its axes."""
        if not isinstance(name, str) or name not in self._readings:
            remedy = suggestion(str(name), self._readings) if self._readings else "Add it."
            raise InputError(f"observables: there is no {name!r}. {remedy}")
        return self._readings[name](self._done * self.step, self._paths.states[0])

    @property
    def state(self) -> dict[str, Array]:
        """All that changes, as arrays that `numpy.savez` can store. Assign it to go on from there."""
        fixed = {"step": np.array(self.step), "grid": self._grid.copy()}
        return {"done": np.array(self._done), **fixed, **self._paths.state()}

    @state.setter
    def state(self, saved: Mapping[str, Array]) -> None:
        present = self.state
        try:
            given = {name: np.array(saved[name], float) for name in present}
        except (LookupError, TypeError, ValueError):
            raise InputError(f"state: expected another Stepper's state, with {', '.join(present)}.") from None
        fits = all(each.shape == present[name].shape and np.isfinite(each).all() for name, each in given.items())
        if not (fits and all(largest(given[n] - present[n]) <= 1e-12 * largest(present[n]) for n in ("step", "grid"))):
            raise InputError("state: this is not from a Stepper with the same grid, start and step. Give one that is.")
        self._paths.restore(given)
        self._done = int(given["done"])

    def __getstate__(self) -> tuple[Any, ...]:
        return self._origin, self.step, self.state

    def __setstate__(self, saved: tuple[Any, ...]) -> None:
        (config, folder), step, state = saved
        Stepper.__init__(self, config, step, _folder=folder)
        self.state = state


def _for_one_path(config: Mapping[str, Any], step: float) -> dict[str, Any]:
    """Without the settings that are only for a whole run. The span of time only says where coefficients are checked."""
    tables = table("", config, None)
    time, path, method = (table(name, tables.get(name, {}), None) for name in ("time", "path", "method"))
    path = {key: each for key, each in table("path", path, None).items() if key not in ("record", "seed")}
    start = time.get("start", 0)
    end = time.get("end", math.inf)
    # A late start, such as a clock's seconds, needs a span that is not lost in its round-off.
    end = f"{start} + max({_SURVEYED_STEPS * step}, 1e-8*abs({start}))" if str(end) == "inf" else end
    time = {"start": start, "end": end, "outputs": 1}
    method = {key: each for key, each in method.items() if key == "tolerance"}
    return tables | {"time": time, "path": path | {"count": 1}, "method": method, "output": {}}
