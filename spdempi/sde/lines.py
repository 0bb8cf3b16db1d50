"""An operator on many states at once, as small matrix products along each axis of the unknowns."""

import math
from collections.abc import Callable

import numpy as np

from spdempi.arrays import Array, largest, scrambled

LONGEST_LINE = 512  # beyond it, a product with a line's matrix is slower than the equation's own transforms
_ROUND_OFF = 1e-13  # of an operator's result; a larger misfit means that it couples the axes


class LineOperator:
    """The linear map `apply` of (batch, size) states, whose unknowns are laid out in that `layout`.

    Without mixed derivatives it couples only unknowns on one line along an axis. Its matrix on every line is then
    found from one probe for each point of each axis, and checked on one more. If that fails, `apply` does the work.
    """

    def __init__(self, apply: Callable[[Array], Array], size: int, layout: tuple[int, ...]) -> None:
        self._apply, self._size, self._layout, self._unknowns = apply, size, layout, math.prod(layout)
        self._lines: dict[int, Array] = {}
        if max(layout) <= LONGEST_LINE:
            self._lines = self._probed()
            probe, found = scrambled(self._unknowns, 1), np.empty((self._unknowns, 1))
            self(probe, found, found.copy())
            wanted = self._on_unknowns(probe.T).T
            if not largest(found - wanted) <= _ROUND_OFF * largest(wanted):
                self._lines = {}

    def _on_unknowns(self, values: Array) -> Array:
        states = np.zeros((len(values), self._size))
        states[:, : self._unknowns] = values
        return self._apply(states)[:, : self._unknowns]

    def _probed(self) -> dict[int, Array]:
        """By axis, the matrices (*other axes, points, points). The first of them holds the diagonal."""
        layout = self._layout
        lines: dict[int, Array] = {}
        diagonal = self._on_unknowns(np.ones((1, self._unknowns))).reshape(layout)
        for axis, points in enumerate(layout):
            planes = np.indices(layout)[axis].ravel() == np.arange(points)[:, None]
            answers = self._on_unknowns(planes).reshape(points, *layout)
            matrices = np.moveaxis(answers, (axis + 1, 0), (-2, -1)) * (1 - np.eye(points))
            if matrices.any() or (not lines and axis == len(layout) - 1):
                lines[axis] = np.ascontiguousarray(matrices)
                diagonal = diagonal - np.moveaxis(matrices.sum(axis=-1), -1, axis)
        axis = min(lines)
        np.einsum("...ii->...i", lines[axis])[...] = np.moveaxis(diagonal, axis, -1)
        return lines

    def __call__(self, columns: Array, out: Array, scratch: Array) -> None:
        """Apply it to each of the contiguous `columns`. Entries after the unknowns are neither read nor written."""
        count = self._unknowns
        if not self._lines:
            out[:count] = self._on_unknowns(columns[:count].T).T
        for position, (axis, matrices) in enumerate(self._lines.items()):
            order = (*range(axis), *range(axis + 1, len(self._layout)), axis, -1)
            source, target = (
                each[:count].reshape(*self._layout, -1).transpose(order)
                for each in (columns, scratch if position else out)
            )
            np.matmul(matrices, source, out=target)
            if position:
                out[:count] += scratch[:count]
