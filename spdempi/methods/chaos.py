"""Wiener chaos: the propagator φ_α' = L φ_α + Σ_{k,l} α_{k,l} m_l M_k φ_{α⁻(k,l)}, and q_α with the weights 1/α!."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from spdempi.arrays import Array
from spdempi.methods.multi_indices import degrees, multi_index_table
from spdempi.sde.dynamics import Dynamics, products_pay
from spdempi.sde.equation import LinearSDE
from spdempi.sde.side_by_side import SideBySide
from spdempi.stepping.stage import Stage

_BATCH_ENTRIES = 2**19  # numbers in one batch of Step 1, so that it stays in the cache
_SIDE_BY_SIDE_ENTRIES = 2**16  # numbers in the tensors of stages that are solved at once; more are slower
_EFFICIENT_ROWS = 128  # a matrix product reaches its full speed with that many rows


def stages_side_by_side(equation: LinearSDE, terms: int) -> int:
    """How many stages are solved at once."""
    pays = equation.time_dependent and products_pay(equation.size, equation.noise_count)
    return max(_SIDE_BY_SIDE_ENTRIES // (terms * equation.size**2), 1) if pays else 1


class WienerChaos:
    """An `Expansion`. `order` is N and `time_modes` is n. A task is one function e_l, with its whole triangle of α."""

    mean_weights: Array | None = None

    def __init__(self, equation: LinearSDE, order: int, time_modes: int) -> None:
        self.equation, self.order, self.time_modes = equation, order, time_modes
        self.degrees = degrees(order, equation.noise_count * time_modes)
        self._couplings = [(each.parents.T, *np.divmod(each.variables.T, time_modes)) for each in self.degrees]
        self.weights = np.concatenate([[1.0], *(each.weights for each in self.degrees)])
        edges = accumulate([0, 1, *(len(each.weights) for each in self.degrees)])
        self._by_degree = [slice(*pair) for pair in pairwise(edges)]
        self.tasks = size = equation.size
        self.dense, self._side_by_side = equation.dense_dynamics(), SideBySide(equation)
        # With coefficients that depend on time, each batch must invert its own matrices.
        least = size // 2 if equation.time_dependent else min(size // 8, _EFFICIENT_ROWS)
        self.tasks_per_batch = max(_BATCH_ENTRIES // (len(self.weights) * size), least, 1)

    def propagate(self, stage: Stage, dynamics: Dynamics, rows: Array) -> Array:
        """φ_α at the end of the stage from each of the (batch, size) rows: shape (terms, batch, size)."""
        coefficients = np.zeros((len(self.weights), *rows.shape))
        coefficients[0] = rows
        by_degree = [coefficients[terms] for terms in self._by_degree]
        for substep in stage.steps(self.time_modes):
            time, weight = substep.time, substep.weight
            inner = dynamics.resolve(time, weight, by_degree[0])
            substep.finish(by_degree[0], inner)
            for current, (parents, noises, time_modes) in zip(by_degree[1:], self._couplings, strict=False):
                pushed = dynamics.perturb(time, inner.reshape(-1, rows.shape[1])).reshape(-1, *inner.shape)
                right = current
                for parent, noise, time_mode in zip(parents, noises, time_modes, strict=True):
                    forcing = pushed[noise, parent]
                    forcing *= weight * substep.time_modes[time_mode, None, None]
                    forcing += right
                    right = forcing
                inner = dynamics.resolve(time, weight, right)
                substep.finish(current, inner)
        return coefficients

    def blocks(self, tasks: range) -> list[tuple[range, range]]:
        return [(range(len(self.weights)), tasks)]

    def solve(self, stage: Stage, terms: range, states: Array) -> Array:
        return self.propagate(stage, self.dense, states)

    def solve_whole(self, stages: Sequence[Stage], tensors: Array) -> None:
        size, count = self.equation.size, stages_side_by_side(self.equation, len(self.weights))
        if count == 1:
            tensors[...] = [self.propagate(stage, self.dense, np.eye(size)) for stage in stages]
            return
        identities = np.tile(np.eye(size), (min(count, len(stages)), 1))
        for first in range(0, len(stages), count):
            starts: Any = np.array([stage.start for stage in stages[first : first + count]])
            rows = identities[: len(starts) * size]
            solved = self.propagate(stages[0]._replace(start=starts), self._side_by_side, rows)
            tensors[first : first + count] = solved.reshape(-1, len(starts), size, size).swapaxes(0, 1)

    def propagator(self, tensor: Array) -> dict[str, Array]:
        shape = self.equation.noise_count, self.time_modes
        table = multi_index_table(self.order, shape[0] * shape[1])
        return {"q": tensor, "weights": self.weights, "multi_indices": table.reshape(len(table), *shape)}
