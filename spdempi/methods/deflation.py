"""The integrals that every path of a large equation conserves, and the part of the space in which they vanish."""

from collections.abc import Iterable

import numpy as np

from spdempi.arrays import EPSILON, TINY, Array, scrambled
from spdempi.sde.equation import LinearSDE
from spdempi.sde.pencil import Kernel, Pencil, Solver

_UNTOUCHED = 1e-11  # of the sum of its terms' sizes: a smaller change of an integral is round-off
_DEFECTIVE = 1e-7  # the cosine between the two null spaces; round-off opens a Jordan block by less
_INVERSE_STEPS = 3  # each gains the width of the gap
_PROBES, _POLE_RATIO, _NEAR = 4, 16.0, 4.0  # a pole serves the rates within the factor _NEAR of it


class Deflation:
    """The `count` integrals yᵀEu that neither the drift nor a multiplicative noise changes, and the solves.

    L and the M_k keep the rows on which those vanish among themselves. If the drift has other null vectors, or a
    Jordan block, it is not stable there, and `singular` says so.
    """

    def __init__(self, pencil: Pencil, kernel: Kernel | None) -> None:
        self.pencil, self._solvers = pencil, {0.0: kernel.solve} if kernel else {}
        self._kernel = kernel
        self._integrals = self._at_rest = np.empty((0, pencil.unknowns))
        self.singular = bool(kernel and len(kernel.integrals))
        if kernel and self.singular:
            pairing = pencil.mass(kernel.at_rest) @ kernel.integrals.T
            if np.linalg.svd(pairing, compute_uv=False)[-1] > _DEFECTIVE:
                self._integrals = _unchanged_by_noise(pencil, kernel.integrals)
                self._at_rest = np.linalg.pinv(pairing @ kernel.integrals @ self._integrals.T) @ kernel.at_rest
                self.singular = len(self._integrals) < len(kernel.integrals)
        self.count = len(self._integrals)
        self._weights = pencil.mass(self._integrals, transposed=True) if self.count else self._integrals
        self._resting_loads = pencil.mass(self._at_rest) if self.count else self._at_rest

    def hides_decay(self, equation: LinearSDE) -> bool:
        """Whether a null vector of the equation's own pencil may really be a very slow mode."""
        if not (self._kernel and len(self._kernel.integrals)):
            return False
        return equation.may_hide_decay(*map(self.pencil.states, (self._kernel.integrals, self._kernel.at_rest)))

    def slowest_rates(self, count: int) -> Array:
        """Rough sizes of that many eigenvalues, by inverse iteration. One that lies far below the others is exact."""
        rows = images = scrambled(count, self.pencil.unknowns)
        for _ in range(_INVERSE_STEPS):
            rows = np.linalg.qr(self.moving(images).T)[0].T
            images = self.moving(self.solver(0.0)(self.moving_loads(self.pencil.mass(rows))))
        return np.asarray(1 / np.maximum(np.abs(np.linalg.eigvals(images @ rows.T)), TINY))

    def resting(self, rows: Array) -> Array:
        """The rows at rest that have the same integrals."""
        return np.asarray(rows @ self._weights.T @ self._at_rest)

    def moving(self, rows: Array) -> Array:
        return rows - self.resting(rows) if self.count else rows

    def moving_loads(self, loads: Array) -> Array:
        return loads - loads @ self._integrals.T @ self._resting_loads if self.count else loads

    def is_fed(self, loads: Array) -> bool:
        """Whether any of the loads changes an integral, by more than the round-off of the drift that balances it."""
        sizes = np.abs(loads).sum(axis=1, keepdims=True) * np.abs(self._integrals).max(axis=1, initial=0.0)
        changes = np.abs(loads @ self._integrals.T)
        doubtful = (changes > _UNTOUCHED * sizes).any(axis=1)
        if not doubtful.any():
            return False
        balance = self.moving(self.solver(0.0)(self.moving_loads(loads[doubtful])))
        round_off = EPSILON * self.pencil.fastest * np.abs(balance) @ np.abs(self._integrals).T
        return bool((changes[doubtful] > _UNTOUCHED * sizes[doubtful] + round_off).any())

    def solver(self, pole: float) -> Solver:
        if pole not in self._solvers:
            self._solvers[pole] = self.pencil.solver(pole)
        return self._solvers[pole]

    def poles(self, centre: float, nearest: float, slowest: float) -> list[float]:
        """Poles for the rates from `slowest` on, counted from the `centre`. The first lies `nearest` to its right.

        Factors are costly, so a known pole stands in for one close by, and the others are forgotten.
        """
        offsets, offset = [nearest], self.pencil.fastest / _NEAR
        while offset > _NEAR * max(slowest, nearest, TINY):
            offsets, offset = [*offsets, offset], offset / _POLE_RATIO
        poles = [_known(self._solvers, centre, offset) for offset in offsets]
        self._solvers = {pole: solver for pole, solver in self._solvers.items() if pole in poles or pole == 0}
        return list(dict.fromkeys(poles))


def _known(poles: Iterable[float], centre: float, offset: float) -> float:
    return next((pole for pole in poles if offset / _NEAR < pole - centre < offset * _NEAR), centre + offset)


def _unchanged_by_noise(pencil: Pencil, integrals: Array) -> Array:
    """The orthonormal combinations of the `integrals` that no N_k changes, on random rows."""
    probes = np.random.default_rng(0).standard_normal((len(integrals) + _PROBES, pencil.unknowns))
    loads = pencil.noises(probes).reshape(-1, pencil.unknowns)
    if not len(loads):
        return integrals
    sizes = np.abs(loads).max(axis=1, keepdims=True, initial=TINY)
    _, changes, mixtures = np.linalg.svd(loads / sizes @ integrals.T, full_matrices=False)
    return np.asarray(mixtures[changes <= _UNTOUCHED] @ integrals)
