"""Dynamics that step many stages of an equation in time at once, so that they share each NumPy call."""

from typing import Any

import numpy as np

from spdempi.arrays import Array
from spdempi.sde.dynamics import Dynamics, Inverter
from spdempi.sde.equation import LinearSDE


class SideBySide(Dynamics):
    """A `time` is an array, with an entry for each stage. A batch has `size` rows for each stage in turn."""

    def __init__(self, equation: LinearSDE) -> None:
        self._equation, self._invert = equation, Inverter(equation.affine)
        self._times: Any = None

    def _move_to(self, times: Any) -> None:
        if times is not self._times:
            self._drifts, noises = self._equation.matrices(times)
            self._noises = np.array(noises, ndmin=4, copy=None).swapaxes(0, 1)[:, None]
            self._times, self._inverses = times, dict[float, Array]()

    def _by_stage(self, rows: Array) -> Array:
        return rows.reshape(-1, len(self._times), rows.shape[-1], rows.shape[-1])

    def resolve(self, time: float, weight: float, rows: Array) -> Array:
        self._move_to(time)
        if weight not in self._inverses:
            self._inverses[weight] = self._invert(weight * self._drifts)
        return np.asarray(self._by_stage(rows) @ self._inverses[weight]).reshape(rows.shape)

    def perturb(self, time: float, rows: Array) -> Array:
        self._move_to(time)
        return np.asarray(self._by_stage(rows) @ self._noises).reshape(-1, *rows.shape)

    def perturb_each(self, time: float, rows: Array) -> Array:
        return np.asarray(sum(self.perturb(time, each)[k] for k, each in enumerate(rows)))
