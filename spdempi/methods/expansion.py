"""What Wiener chaos and collocation have in common."""

from collections.abc import Sequence
from typing import Protocol

from spdempi.arrays import Array
from spdempi.sde.equation import LinearSDE
from spdempi.stepping.stage import Stage


class Expansion(Protocol):
    """One stage as a tensor T of shape (terms, size, size): the paper's q or h.

    T[j, l, m] is the component on e_m of the term j that starts from e_l. With the shift
    S = Σ_j mean_weights[j] T[j], the mean moves by T[0] + S, and the noise has the terms T[j] - S for j ≥ 1,
    with the `weights`. The work is cut into independent tasks, which the ranks share.
    """

    equation: LinearSDE
    weights: Array
    mean_weights: Array | None
    tasks: int
    tasks_per_batch: int

    def blocks(self, tasks: range) -> list[tuple[range, range]]:
        """The parts of the tensor that these tasks fill: some of its terms, from some of the e_l."""

    def solve(self, stage: Stage, terms: range, states: Array) -> Array:
        """Step 1: those terms at the end of the stage, from (batch, size) states. Shape (terms, batch, size)."""

    def solve_whole(self, stages: Sequence[Stage], tensors: Array) -> None:
        """Step 1 for some stages of one length: fill their (stages, terms, size, size) tensors."""

    def propagator(self, tensor: Array) -> dict[str, Array]:
        """The paper's q or h tensor and what labels its terms, from the tensor after the shift."""
