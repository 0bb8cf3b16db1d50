"""Stochastic collocation: v' = (L̃ + Σ_{k,l} ξ_{k,l} m_l M_k) v at each node ξ, with L̃ = L - ½ Σ M_k²."""

from collections.abc import Sequence

import numpy as np

from spdempi.arrays import Array, times_matrix
from spdempi.methods.sparse_grid import sparse_grid
from spdempi.sde.dynamics import Inverter
from spdempi.sde.equation import LinearSDE
from spdempi.sde.operators import Operators, ito_correction
from spdempi.stepping.stage import Stage

_BATCH_ENTRIES = 2**19  # numbers in one batch of Step 1, so that it stays in the cache


class Collocation:
    """An `Expansion`. `level` is L and `time_modes` is n. A task is one pair of a term and a function e_l.

    Term 0 is the solution without noise. The term of a node is its difference from term 0,
    solved for directly, so that a weak noise keeps its digits.
    """

    def __init__(self, equation: LinearSDE, level: int, time_modes: int) -> None:
        self.equation, self.time_modes = equation, time_modes
        self.nodes, weights = sparse_grid(level, equation.noise_count * time_modes)
        self.weights = np.concatenate([[1.0], weights])
        self.mean_weights: Array | None = np.concatenate([[0.0], weights])
        self.tasks = len(self.weights) * equation.size
        self.tasks_per_batch = equation.size * max(1, _BATCH_ENTRIES // equation.size**2)
        self._quiet: tuple[Operators, float, Array, Array] | None = None
        changing = equation.time_dependent and equation.affine
        self._invert_quiet, self._invert = Inverter(changing), Inverter(changing)

    def _without_noise(self, operators: Operators, weight: float) -> tuple[Array, Array]:
        """weight L̃ᵀ, and the inverse of I minus that."""
        if self._quiet is None or self._quiet[:2] != (operators, weight):
            scaled = weight * (operators.drift_matrix - ito_correction(operators.noise_matrices))
            self._quiet = operators, weight, scaled, self._invert_quiet(scaled)
        return self._quiet[2:]

    def propagate(self, stage: Stage, nodes: Array, rows: Array) -> tuple[Array, Array]:
        """From (batch, size) rows: the solution without noise, and the differences from it, (nodes, batch, size)."""
        quiet, differences = rows.copy(), np.zeros((len(nodes), *rows.shape))
        by_noise = nodes.reshape(len(nodes), self.equation.noise_count, self.time_modes)
        inverses = None
        for substep in stage.steps(self.time_modes):
            operators = self.equation.at(substep.time)
            drift, quiet_inverse = self._without_noise(operators, substep.weight)
            if inverses is None or self.time_modes > 1 or self.equation.time_dependent:
                noise = np.tensordot(substep.weight * (by_noise @ substep.time_modes), operators.noise_matrices, 1)
                inverses = self._invert(drift + noise)
            inner = times_matrix(quiet, quiet_inverse)
            substep.finish(differences, (differences + inner @ noise) @ inverses)
            substep.finish(quiet, inner)
        return quiet, differences

    def blocks(self, tasks: range) -> list[tuple[range, range]]:
        size = self.equation.size
        whole = range(-(-tasks.start // size), tasks.stop // size)
        if not whole and tasks.start // size == (tasks.stop - 1) // size:
            edges = [tasks]
        else:
            edges = [range(tasks.start, whole.start * size), range(whole.stop * size, tasks.stop)]
        blocks = [(whole, range(size))] if whole else []
        for edge in filter(None, edges):
            term, start = divmod(edge.start, size)
            blocks.append((range(term, term + 1), range(start, start + len(edge))))
        return blocks

    def solve(self, stage: Stage, terms: range, states: Array) -> Array:
        nodes = self.nodes[max(terms.start - 1, 0) : terms.stop - 1]
        quiet, differences = self.propagate(stage, nodes, states)
        return differences if terms.start else np.concatenate([quiet[None], differences])

    def solve_whole(self, stages: Sequence[Stage], tensors: Array) -> None:
        for stage, tensor in zip(stages, tensors, strict=True):
            tensor[0], tensor[1:] = self.propagate(stage, self.nodes, np.eye(self.equation.size))

    def propagator(self, tensor: Array) -> dict[str, Array]:
        tensor[1:] += tensor[0]
        nodes = self.nodes.reshape(len(self.nodes), self.equation.noise_count, self.time_modes)
        return {"h": tensor[1:], "weights": self.weights[1:], "nodes": nodes}
