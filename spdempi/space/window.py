"""Work on only those modes that the solution reaches. On a fine grid, a smooth solution leaves most of them empty."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from spdempi.arrays import Array
from spdempi.space.matrix_free import MatrixFreeDynamics

_SHELLS_PER_DOUBLING = 6
_WHOLE_SHARE = 0.7  # of the modes; a wider window saves less than watching it costs


class Window:
    """The modes inside a ball about the smoothest one, counted in shells. It only ever widens.

    `dynamics` acts on rows that hold those modes alone. What falls outside is below `accuracy`, in relative L² norm.
    `surroundings` also holds the modes through which anything that leaves the window must pass.
    """

    def __init__(self, whole: MatrixFreeDynamics, accuracy: float, shells: int = 1) -> None:
        self.whole, self.accuracy = whole, accuracy
        degrees = (
            np.argsort(np.argsort(-basis.curvatures(), kind="stable")) for basis in whole.system.grid.bases.values()
        )
        radii = np.sqrt(reduce(np.add.outer, ((each / len(each)) ** 2 for each in degrees))).ravel()
        self._shell_of = (_SHELLS_PER_DOUBLING * np.log2(1 + radii * max(whole.system.grid.shape))).astype(int)
        self._take(shells)

    def _take(self, shells: int) -> None:
        kept = np.flatnonzero(self._shell_of < shells)
        self.shells, self.is_whole = shells, len(kept) > _WHOLE_SHARE * len(self._shell_of)
        self.dynamics = self.surroundings = self.whole
        self._surrounding_shells = self._shell_of
        if not self.is_whole:
            self.dynamics = self.whole.restricted(kept)
            if len(around := self.whole.neighbourhood(kept)) < len(self._shell_of):
                self.surroundings, self._surrounding_shells = self.whole.restricted(around), self._shell_of[around]

    def widen_for(self, rows: Array) -> None:
        """Make room for each of these rows of the whole grid."""
        self._widen(self._shell_of, list(rows))

    def widen_after(self, rehearsal: Sequence[Array]) -> bool:
        """Make room for each group of (..., size) rows of the `surroundings`. Returns whether the window changed."""
        return self._widen(self._surrounding_shells, rehearsal)

    def _widen(self, shell_of: Array, groups: Sequence[Array]) -> bool:
        needed = self.shells
        for rows in groups:
            flat = rows.reshape(-1, rows.shape[-1])[:, : len(shell_of)]
            tails = np.cumsum(np.bincount(shell_of, np.einsum("rn,rn->n", flat, flat))[::-1])
            needed = max(needed, int(np.count_nonzero(~(tails <= self.accuracy**2 * tails[-1]))))
        if needed == self.shells:
            return False
        self._take(needed)
        return True
