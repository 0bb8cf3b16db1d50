"""What an explicit step of the moment equation gives, and how its error is measured."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np

from spdempi.arrays import TINY, Array
from spdempi.covariance.panels import Panels
from spdempi.covariance.stage_map import Moments
from spdempi.sde.equation import LinearSDE
from spdempi.stepping.accuracy import ROUND_OFF_MEAN, ROUND_OFF_VARIANCE


class Passed(NamedTuple):
    """An output inside a step. Its `summary` is the mean, the diagonal and the two sections: shape (4, size)."""

    summary: Array
    sizes: Array
    errors: Array


class Step(NamedTuple):
    """`sizes` and local `errors` are those of the mean and the covariance. `proposal` is the next step's length."""

    moments: Moments
    sizes: Array
    errors: Array
    accepted: bool
    proposal: float
    passed: Sequence[Passed] = ()


class Stepper(Protocol):
    """Its covariances are in panels. It counts its `applications` of the right-hand side."""

    first_length: float
    applications: int
    passes_outputs: bool
    steps_per_piece: int
    """At least, on a piece of time where the coefficients are one polynomial."""

    def step(self, time: float, length: float, moments: Moments, allowed: float, outputs: Sequence[float]) -> Step:
        """Try one step with that relative error. If it `passes_outputs`, those are their distances from `time`."""


class Gauge:
    """The largest values of a mean and a covariance, in the units of the fields if each unknown is one point."""

    def __init__(self, equation: LinearSDE, panels: Panels) -> None:
        self.panels, readout = panels, equation.readout
        self._scale = np.zeros(equation.size)
        self._scale[: equation.unknowns] = 1 / readout.states(np.ones(readout.shape)) if readout.layout else 1
        self._least = self._scale[: equation.unknowns].min() ** 2

    def of_summary(self, mean: Array, diagonal: Array, entry: float | Array = 0.0) -> Array:
        """The largest `entry` of the covariance counts too, since an error off the diagonal reaches it later."""
        variance = np.maximum(np.abs(diagonal * self._scale**2).max(axis=-1), entry * self._least)
        return np.array([np.abs(mean * self._scale).max(axis=-1), variance]).T

    def norms(self, means: Array, parts: Array) -> Array:
        """For several means and covariances: shape (len(means), 2), the same on all ranks."""
        flat = parts.reshape(len(parts), -1)
        own = self.of_summary(means, self.panels.diagonal(parts), np.maximum(flat.max(axis=1), -flat.min(axis=1)))
        return np.asarray(reduce(np.maximum, self.panels.world.gather_everywhere(own)))

    @staticmethod
    def sizes(norms: Array) -> Array:
        """What errors are relative to: the norms, unless one is only the round-off of the other."""
        second = norms[0] ** 2 + norms[1]
        return np.maximum(norms, (ROUND_OFF_MEAN * second**0.5 + TINY, ROUND_OFF_VARIANCE * second + TINY))
