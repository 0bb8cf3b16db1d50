"""Stochastic collocation: v' = (L̃ + Σ_{k,l} ξ_{k,l} m_l M_k) v at each node ξ, with L̃ = L - ½ Σ M_k²."""

import numpy as np

from spdempi.arrays import Array, times_matrix
from spdempi.methods.sparse_grid import sparse_grid
from spdempi.methods.stage import Block, Stage, unit_states
from spdempi.space.dynamics import inverse_of_identity_minus
from spdempi.space.system import Operators, System

_BATCH_ENTRIES = 2**19


class Collocation:
    """`level` is L and `modes` is n. A task is one pair of a term and a function e_l.

    Term 0 is the solution without noise. The term of a node is its difference from term 0,
    solved for directly, so that a weak noise keeps its digits.
    """

    def __init__(self, system: System, level: int, modes: int) -> None:
        self.system, self.modes = system, modes
        self.nodes, weights = sparse_grid(level, system.noise_count * modes)
        self.weights = np.concatenate([[1.0], weights])
        self.mean_weights: Array | None = np.concatenate([[0.0], weights])
        self.tasks = len(self.weights) * system.size
        self.tasks_per_batch = system.size * max(1, _BATCH_ENTRIES // system.size**2)
        self._quiet: tuple[Operators, float, Array, Array] | None = None

    def _without_noise(self, operators: Operators, weight: float) -> tuple[Array, Array]:
        """weight L̃ᵀ, and the inverse of I minus that."""
        if self._quiet is None or self._quiet[:2] != (operators, weight):
            scaled = weight * operators.drift_matrix
            for matrix in operators.noise_matrices:
                scaled -= weight / 2 * (matrix @ matrix)
            self._quiet = operators, weight, scaled, inverse_of_identity_minus(scaled)
        return self._quiet[2:]

    def propagate(self, stage: Stage, nodes: Array, rows: Array) -> tuple[Array, Array]:
        """From (batch, size) rows: the solution without noise, and the differences from it, (nodes, batch, size)."""
        quiet, differences = rows.copy(), np.zeros((len(nodes), *rows.shape))
        by_noise = nodes.reshape(len(nodes), self.system.noise_count, self.modes)
        inverses = None
        for substep in stage.substeps(self.modes):
            operators = self.system.at(substep.time)
            drift, quiet_inverse = self._without_noise(operators, substep.weight)
            if inverses is None or self.modes > 1 or self.system.time_dependent:
                noise = np.tensordot(substep.weight * (by_noise @ substep.modes), operators.noise_matrices, 1)
                inverses = inverse_of_identity_minus(drift + noise)
            inner = times_matrix(quiet, quiet_inverse)
            substep.finish(differences, (differences + inner @ noise) @ inverses)
            substep.finish(quiet, inner)
        return quiet, differences

    def blocks(self, tasks: range) -> list[Block]:
        size = self.system.size
        whole = range(-(-tasks.start // size), tasks.stop // size)
        if not whole and tasks.start // size == (tasks.stop - 1) // size:
            edges = [tasks]
        else:
            edges = [range(tasks.start, whole.start * size), range(whole.stop * size, tasks.stop)]
        blocks = [Block(whole, range(size))] if whole else []
        for edge in filter(None, edges):
            term, start = divmod(edge.start, size)
            blocks.append(Block(range(term, term + 1), range(start, start + len(edge))))
        return blocks

    def solve(self, stage: Stage, block: Block) -> Array:
        nodes = self.nodes[max(block.terms.start - 1, 0) : block.terms.stop - 1]
        quiet, differences = self.propagate(stage, nodes, unit_states(block.starts, self.system.size))
        return differences if block.terms.start else np.concatenate([quiet[None], differences])

    def propagator(self, tensor: Array) -> dict[str, Array]:
        tensor[1:] += tensor[0]
        nodes = self.nodes.reshape(len(self.nodes), self.system.noise_count, self.modes)
        return {"h": tensor[1:], "weights": self.weights[1:], "nodes": nodes}
