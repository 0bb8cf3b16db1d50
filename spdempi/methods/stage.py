"""One stage [t, t + Δ]: its substeps in time, and the modes m_l in which the noise is expanded on it."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from spdempi.arrays import Array

_GAMMA = 1 - 0.5**0.5


class Substep(NamedTuple):
    """One step of the θ-method for s' = F(t, s), with `weight` = θ `length`.

    It solves inner = s + weight F(time, inner), and `finish` extends that to the step's end.
    `modes` holds m_l at the middle of the substep.
    """

    time: float
    length: float
    weight: float
    modes: Array

    def finish(self, start: Array, inner: Array) -> None:
        """Move `start` to the end of the step, in place."""
        ratio = self.length / self.weight
        start *= 1 / ratio - 1
        start += inner
        start *= ratio


class Stage(NamedTuple):
    """`divisions` substeps of Crank-Nicolson, or if `damped` of an L-stable scheme of the same order.

    The damped scheme is backward Euler over γ δt and then a θ-step, with γ = 1 - 1/√2.
    The two share one matrix, and their stability function is that of TR-BDF2.
    """

    start: float
    length: float
    divisions: int
    damped: bool

    def substeps(self, modes: int = 1) -> Iterator[Substep]:
        """The θ-steps, with the paper's m_1 = 1/√Δ and m_l = √(2/Δ) cos(π (l - 1) s/Δ).

        At the middles of the substeps, up to `divisions` of the m_l are exactly orthonormal.
        """
        step = self.length / self.divisions
        frequencies = np.pi * np.arange(modes) / self.divisions
        amplitudes = np.sqrt(np.where(frequencies, 2, 1) / self.length)
        for index in range(self.divisions):
            start = self.start + index * step
            values = amplitudes * np.cos(frequencies * (index + 0.5)) if modes > 1 else amplitudes
            if self.damped:
                weight = _GAMMA * step
                yield Substep(start + weight, weight, weight, values)
                yield Substep(start + 2 * weight, step - weight, weight, values)
            else:
                yield Substep(start + step / 2, step, step / 2, values)


class Block(NamedTuple):
    """A part of the tensor: some of its terms, from some of the functions e_l."""

    terms: range
    starts: range


class StageMethod(Protocol):
    """Steps 1 and 2: a method that gives one stage as a tensor T of shape (terms, size, size).

    T[j, l, m] is the component on e_m of the term j that starts from e_l. With the shift
    S = Σ_j mean_weights[j] T[j], the mean moves by T[0] + S, and the noise has the terms T[j] - S for j ≥ 1,
    with the `weights`. The work is cut into independent tasks, which the ranks share.
    """

    weights: Array
    mean_weights: Array | None
    tasks: int
    tasks_per_batch: int

    def blocks(self, tasks: range) -> list[Block]:
        """The parts of the tensor that these tasks fill."""

    def solve(self, stage: Stage, block: Block) -> Array:
        """That part of the tensor: shape (len(block.terms), len(block.starts), size)."""

    def propagator(self, tensor: Array) -> dict[str, Array]:
        """The paper's q or h tensor and what labels its terms, from the tensor after the shift."""


def unit_states(starts: range, size: int) -> Array:
    """The functions e_l for l in `starts`."""
    return np.eye(len(starts), size, starts.start)
