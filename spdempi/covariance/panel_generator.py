"""The right-hand side of the moment equation on a covariance in panels. No operator becomes a dense matrix."""

from collections.abc import Iterator

import numpy as np

from spdempi.arrays import Array
from spdempi.covariance.panels import Panels
from spdempi.sde.equation import LinearSDE
from spdempi.sde.lines import LineOperator


class PanelGenerator:
    """C' = H + Hᵀ, with H = L C + ½ Σ_k M_k (C + S) M_kᵀ and S = m mᵀ.

    Operators act on columns, so H + Hᵀ takes one transposition, and each noise with a derivative one more. The other
    noises, M_k s = ν_k s + g_k, act together as one elementwise product.
    """

    def __init__(self, equation: LinearSDE, panels: Panels) -> None:
        self.equation, self.panels = equation, panels
        self._half, self._pushed = np.zeros(panels.shape), np.zeros(panels.shape)
        self._panel, self._result, self._scratch = np.zeros((3, *panels.shape[1:]))
        self._pointwise: tuple[Array, ...] = ()
        self._build(0.0)

    def move_to(self, time: float) -> None:
        if time != self._time:
            self._build(time)

    def _build(self, time: float) -> None:
        equation, panels, self._time = self.equation, self.panels, time
        operators = self.operators = equation.at(time)
        layout = equation.readout.layout or (equation.unknowns,)

        def transport(k: int) -> LineOperator:
            return LineOperator(lambda states: operators.perturb_general(states)[k], equation.size, layout)

        self._drift = LineOperator(operators.drift, equation.size, layout)
        self._transport = [transport(k) for k in range(operators.general_count)]
        multipliers, offsets = pointwise = operators.pointwise_noises()
        if not (self._pointwise and all(map(np.array_equal, pointwise, self._pointwise))):
            self._pointwise = pointwise
            self._products, self._cross, self._squares = (
                panels.product(left, right) if left.any() and right.any() else None
                for left, right in ((multipliers / 2, multipliers), (multipliers, offsets), (offsets / 2, offsets))
            )

    def rates(self, covariance: Array, left: Array, right: Array) -> Iterator[Array]:
        """Each panel of C' in turn, in one buffer, for the symmetric S = leftᵀ right. All ranks must take them all."""
        panels, half, panel, scratch = self.panels, self._half, self._panel, self._scratch
        tall, wide = panels.padded(left), panels.cut(right)
        last = tall @ right[:, -1:]  # the column of S for the entry that stays 1
        for index, columns in enumerate(covariance):
            self._drift(columns, panel, scratch)
            panel[self.equation.unknowns :] = 0
            if self._cross is not None:
                panel += last * self._cross[index]
            if self._squares is not None:
                panel += last[panels.size - 1] * self._squares[index]
            if self._products is None:
                half[index] = panel
            else:
                np.dot(tall, wide[index], out=scratch)
                scratch += columns
                scratch *= self._products[index]
                np.add(panel, scratch, out=half[index])
        if self._transport:
            pushed = self.operators.perturb_general(np.concatenate([left, np.eye(1, panels.size, panels.size - 1)]))
            for operator, states in zip(self._transport, pushed, strict=True):
                self._add_transport(operator, covariance, panels.padded(states[:-1]), wide, panels.padded(states[-1:]))
        mirror = panels.transposed(half)
        for index, columns in enumerate(half):
            for tiles, block in zip(panels.tiles(panel), mirror, strict=True):
                tiles[...] = block[index]
            panel += columns
            yield panel

    def _add_transport(
        self, operator: LineOperator, covariance: Array, tall: Array, wide: Array, offset: Array
    ) -> None:
        """Add ½ M (M (C + S))ᵀ to H, where M S = tall wide and M has that constant part.

        M meets the mean before S is formed, so a large constant in the mean costs few digits.
        """
        panels, panel, result, scratch = self.panels, self._panel, self._result, self._scratch
        for index, columns in enumerate(covariance):
            operator(columns, result, scratch)
            np.add(result, np.dot(tall, wide[index], out=scratch), out=self._pushed[index])
        mirror = panels.transposed(self._pushed)
        for index, columns in enumerate(self._half):
            for tiles, block in zip(panels.tiles(panel), mirror, strict=True):
                np.multiply(block[index], 0.5, out=tiles)
            operator(panel, result, scratch)
            columns += result
            if self.equation.affine:
                columns += offset * panel[panels.size - 1]
