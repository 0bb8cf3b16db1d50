"""Wiener chaos: the propagator φ_α' = L φ_α + Σ_{k,l} α_{k,l} m_l M_k φ_{α⁻(k,l)}, and q_α with the weights 1/α!."""

import numpy as np

from spdempi.arrays import Array
from spdempi.methods.multi_indices import levels, multi_index_table
from spdempi.methods.stage import Block, Stage, unit_states
from spdempi.space.dynamics import Dynamics

_BATCH_ENTRIES = 2**19


class WienerChaos:
    """`order` is N and `modes` is n. A task is one function e_l, with its whole triangle of α."""

    mean_weights: Array | None = None

    def __init__(self, dynamics: Dynamics, order: int, modes: int) -> None:
        self.dynamics, self.order, self.modes = dynamics, order, modes
        system = dynamics.system
        self.levels = levels(order, system.noise_count * modes)
        self._couplings = [(level.parents.T, *np.divmod(level.variables.T, modes)) for level in self.levels]
        self.weights = np.concatenate([[1.0], *(level.weights for level in self.levels)])
        self.tasks = system.size
        # With coefficients that depend on time, each batch must invert its own matrices.
        least = system.size // 2 if system.time_dependent else min(system.size // 8, 128)
        self.tasks_per_batch = max(_BATCH_ENTRIES // (len(self.weights) * system.size), least, 1)

    def propagate(self, stage: Stage, rows: Array) -> Array:
        """φ_α at the end of the stage from each of the (batch, size) rows: shape (terms, batch, size)."""
        coefficients = np.zeros((len(self.weights), *rows.shape))
        coefficients[0] = rows
        by_level = np.split(coefficients, np.cumsum([1, *(len(level.weights) for level in self.levels)]))
        for substep in stage.substeps(self.modes):
            time, weight = substep.time, substep.weight
            inner = self.dynamics.resolve(time, weight, by_level[0])
            substep.finish(by_level[0], inner)
            for current, (parents, noises, modes) in zip(by_level[1:], self._couplings, strict=False):
                pushed = self.dynamics.perturb(time, inner.reshape(-1, rows.shape[1])).reshape(-1, *inner.shape)
                right = current
                for parent, noise, mode in zip(parents, noises, modes, strict=True):
                    forcing = pushed[noise, parent]
                    forcing *= weight * substep.modes[mode, None, None]
                    forcing += right
                    right = forcing
                inner = self.dynamics.resolve(time, weight, right)
                substep.finish(current, inner)
        return coefficients

    def blocks(self, tasks: range) -> list[Block]:
        return [Block(range(len(self.weights)), tasks)] if tasks else []

    def solve(self, stage: Stage, block: Block) -> Array:
        dynamics = self.dynamics
        return dynamics.states(self.propagate(stage, dynamics.rows(unit_states(block.starts, self.tasks))))

    def propagator(self, tensor: Array) -> dict[str, Array]:
        noises = self.dynamics.system.noise_count
        table = multi_index_table(self.order, noises * self.modes)
        return {"q": tensor, "weights": self.weights, "multi_indices": table.reshape(len(table), noises, self.modes)}
