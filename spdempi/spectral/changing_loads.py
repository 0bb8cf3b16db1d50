"""Time steps for an equation in time whose drift changes only in its source and its walls' values."""

from collections.abc import Callable

from spdempi.arrays import Array
from spdempi.sde.dynamics import Dynamics
from spdempi.spectral.grid_operators import GridOperators


class ChangingLoads(Dynamics):
    """`unloaded` solves with the drift without those, and so can keep its factors. Rows are states."""

    def __init__(self, unloaded: Dynamics, at: Callable[[float], GridOperators]) -> None:
        self._unloaded, self._at = unloaded, at

    def resolve(self, time: float, weight: float, rows: Array) -> Array:
        operators, rows = self._at(time), rows.copy()
        if operators.size > operators.grid.unknowns:
            rows[..., :-1] += weight * rows[..., -1:] * operators.offset(operators.drift_terms)[0, 0]
        return self._unloaded.resolve(time, weight, rows)

    def perturb(self, time: float, rows: Array) -> Array:
        return self._at(time).perturb(rows)

    def perturb_each(self, time: float, rows: Array) -> Array:
        return self._at(time).perturb_each(rows)
