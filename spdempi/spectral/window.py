"""Work on only those modes that the solution reaches. On a fine grid, a smooth solution leaves most of them empty."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from spdempi.arrays import TINY, Array
from spdempi.sde.dynamics import Dynamics, Trial, Window
from spdempi.sde.equation import LinearSDE
from spdempi.spectral.matrix_free import MatrixFreeDynamics

_SHELLS_PER_DOUBLING = 6  # of the radius; more would widen the window too often, and fewer too far
_WHOLE_SHARE = 0.7  # of the modes; a wider window saves less than watching it costs
_ROUND_OFF = 1e-14  # of a state's norm; a transform leaves a tenth of that in the empty modes
_COMPUTED_MODES = 1e-11  # the same between walls, where the modes come from an eigenproblem


def _possible_gain(equation: LinearSDE) -> float:
    """The exponent by which a faint part may gain on the solution: it may grow, while the start decays."""
    states = np.concatenate([equation.initial_mean[None], equation.initial_factor])
    values = states[:, : equation.unknowns]
    changes = equation.at(0.0).drift(equation.extended(values, 0.0))[:, : equation.unknowns]
    rate = float((np.vecdot(values, changes) / np.maximum(np.vecdot(values, values), TINY)).min())
    return max(equation.rates.growth - (min(rate, 0.0) if equation.time_dependent else rate), 0.0) * equation.end


class ModeWindow(Window):
    """The modes inside a ball about the smoothest one, whose `extent` is counted in shells. It only ever widens.

    It holds the start to round-off. What falls outside later stays below `accuracy`, in relative L² norm, even if it
    then gains on the solution.
    """

    dynamics: MatrixFreeDynamics
    surroundings: MatrixFreeDynamics

    def __init__(self, whole: MatrixFreeDynamics, accuracy: float, extent: int) -> None:
        self.whole, self.accuracy = whole, accuracy * math.exp(-_possible_gain(whole.equation))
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
        tails = [self._tails(self._shell_of, row) for row in self.whole.rows(states)]
        share = min(self.accuracy, _COMPUTED_MODES) if self.whole.equation.stiff else 0.0
        self._make_room(tails, [share**2 * each[-1] for each in tails])

    def widen(self, rows: Array, trial: Trial) -> None:
        """The first group of the trial is the mean, and the others make up the covariance."""
        narrow = self.dynamics
        while not self.is_whole:
            around = self.surroundings
            reached = trial(around, around.embedded(rows, narrow))
            tails = [self._tails(self._surrounding_shells, group) for group in reached]
            sizes = [each[-1] for each in tails]
            if not self.whole.equation.additive:  # a ripple on a large mean may be all that feeds the variance
                sizes[0] = min(sizes[0], sum(sizes[1:]))
            if not self._make_room(tails, [self.accuracy**2 * size for size in sizes]) or around is self.whole:
                break

    def embedded(self, rows: Array, narrower: Dynamics) -> Array:
        assert isinstance(narrower, MatrixFreeDynamics)
        return self.dynamics.embedded(rows, narrower)

    @staticmethod
    def _tails(shell_of: Array, rows: Array) -> Array:
        """The squared norm of (..., size) rows, whose entries lie in those shells, summed from the outside in."""
        flat = rows.reshape(-1, rows.shape[-1])[:, : len(shell_of)]
        return np.cumsum(np.bincount(shell_of, np.einsum("rn,rn->n", flat, flat))[::-1])

    def _make_room(self, tails: Sequence[Array], allowed: Sequence[float]) -> bool:
        """Leave outside no more of each than is allowed, or than round-off. Returns whether the window changed."""
        needed = self.extent
        for each, most in zip(tails, allowed, strict=True):
            needed = max(needed, int(np.count_nonzero(~(each <= max(most, _ROUND_OFF**2 * each[-1])))))
        if needed == self.extent:
            return False
        self._take(needed)
        return True
