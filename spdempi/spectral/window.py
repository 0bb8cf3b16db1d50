"""Work on only those modes that the solution reaches. On a fine grid, a smooth solution leaves most of them empty."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from spdempi.arrays import Array
from spdempi.sde.dynamics import Dynamics, Trial, Window
from spdempi.spectral.matrix_free import MatrixFreeDynamics

_SHELLS_PER_DOUBLING = 6  # of the radius; more would widen the window too often, and fewer too far
_WHOLE_SHARE = 0.7  # of the modes; a wider window saves less than watching it costs


class ModeWindow(Window):
    """The modes inside a ball about the smoothest one, whose `extent` is counted in shells. It only ever widens.

    What falls outside is below `accuracy`, in relative L² norm.
    """

    dynamics: MatrixFreeDynamics
    surroundings: MatrixFreeDynamics

    def __init__(self, whole: MatrixFreeDynamics, accuracy: float, extent: int) -> None:
        self.whole, self.accuracy = whole, accuracy
        radii = np.sqrt(reduce(np.add.outer, ((each / len(each)) ** 2 for each in whole.grid.degrees))).ravel()
        self._shell_of = (_SHELLS_PER_DOUBLING * np.log2(1 + radii * max(whole.grid.shape))).astype(int)
        self._take(extent)

    def _take(self, shells: int) -> None:
        kept = np.flatnonzero(self._shell_of < shells)
        self.extent, self.is_whole = shells, len(kept) > _WHOLE_SHARE * len(self._shell_of)
        self.dynamics = self.surroundings = self.whole
        self._surrounding_shells = self._shell_of
        if not self.is_whole:
            self.dynamics = self.whole.restricted(kept)
            if len(around := self.whole.neighbourhood(kept)) < len(self._shell_of):
                self.surroundings, self._surrounding_shells = self.whole.restricted(around), self._shell_of[around]

    def admit(self, states: Array) -> None:
        self._make_room(self._shell_of, list(self.whole.rows(states)))

    def widen(self, rows: Array, trial: Trial) -> None:
        narrow = self.dynamics
        while not self.is_whole:
            around = self.surroundings
            reached = trial(around, around.embedded(rows, narrow))
            if not self._make_room(self._surrounding_shells, reached) or around is self.whole:
                break

    def embedded(self, rows: Array, narrower: Dynamics) -> Array:
        assert isinstance(narrower, MatrixFreeDynamics)
        return self.dynamics.embedded(rows, narrower)

    def _make_room(self, shell_of: Array, groups: Sequence[Array]) -> bool:
        """For each group of (..., size) rows, whose entries lie in those shells. Returns whether the window changed."""
        needed = self.extent
        for rows in groups:
            flat = rows.reshape(-1, rows.shape[-1])[:, : len(shell_of)]
            tails = np.cumsum(np.bincount(shell_of, np.einsum("rn,rn->n", flat, flat))[::-1])
            needed = max(needed, int(np.count_nonzero(~(tails <= self.accuracy**2 * tails[-1]))))
        if needed == self.extent:
            return False
        self._take(needed)
        return True
