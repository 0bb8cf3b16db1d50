"""One stage [t, t + Δ]: its substeps in time, and the time modes m_l in which the noise is expanded on it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spdempi.arrays import Array
from spdempi.sde.dynamics import Dynamics
from spdempi.stepping.schedule import Leg

_GAMMA = 1 - 0.5**0.5


class Substep(NamedTuple):
    """One step of the θ-method for s' = F(t, s), with `weight` = θ `length`.

    It solves inner = s + weight F(time, inner), and `finish` extends that to the step's end.
    `time_modes` holds m_l at the middle of the substep.
    """

    time: float
    length: float
    weight: float
    time_modes: Array

    def finish(self, start: Array, inner: Array) -> None:
        """Move `start` to the end of the step, in place."""
        ratio = self.length / self.weight
        if ratio == 1:
            start[...] = inner
        elif ratio == 2:
            np.subtract(inner, start, out=start)
            start += inner
        else:
            start *= 1 / ratio - 1
            start += inner
            start *= ratio


class Stage(NamedTuple):
    """Its `substeps` are of Crank-Nicolson, or if `damped` of an L-stable scheme of the same order.

    The damped scheme is backward Euler over γ δt and then a θ-step, with γ = 1 - 1/√2.
    The two share one matrix, and their stability function is that of TR-BDF2.
    """

    start: float
    length: float
    substeps: int
    damped: bool

    def steps(self, time_modes: int = 1) -> Iterator[Substep]:
        """The θ-steps, with the paper's m_1 = 1/√Δ and m_l = √(2/Δ) cos(π (l - 1) s/Δ).

        At the middles of the substeps, up to `substeps` of the m_l are exactly orthonormal.
        """
        step = self.length / self.substeps
        frequencies = np.pi * np.arange(time_modes) / self.substeps
        amplitudes = np.sqrt(np.where(frequencies, 2, 1) / self.length)
        for index in range(self.substeps):
            start = self.start + index * step
            values = amplitudes * np.cos(frequencies * (index + 0.5)) if time_modes > 1 else amplitudes
            if self.damped:
                weight = _GAMMA * step
                yield Substep(start + weight, weight, weight, values)
                yield Substep(start + 2 * weight, step - weight, weight, values)
            else:
                yield Substep(start + step / 2, step, step / 2, values)

    def drifted(self, dynamics: Dynamics, rows: Array) -> Array:
        """The rows at the end of the stage, without noise."""
        rows = rows.copy()
        for substep in self.steps():
            substep.finish(rows, dynamics.resolve(substep.time, substep.weight, rows))
        return rows


class Scheme(NamedTuple):
    """How each stage is stepped; see `Stage`."""

    substeps: int
    damped: bool

    def stage(self, leg: Leg, index: int = 0) -> Stage:
        """The stage of the leg with that index."""
        return Stage(leg.start + index * leg.step, leg.step, self.substeps, self.damped)

    @property
    def solves(self) -> int:
        """Linear solves in one stage."""
        return self.substeps * (1 + self.damped)
