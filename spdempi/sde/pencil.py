"""The linear part of a large equation that does not depend on time:  E du = A u dt + Σ_k N_k u dw_k,  in Itô form."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from spdempi.arrays import Array
from spdempi.errors import NumericalError

Solver = Callable[[Array], Array]


class Kernel(NamedTuple):
    """Orthonormal rows x with A x = 0, and as many y with yᵀA = 0, so that the drift conserves the integrals yᵀEu.

    `solve` is -A⁻¹ on the loads that feed none of those, but for an arbitrary sum of the x.
    """

    at_rest: Array
    integrals: Array
    solve: Solver


class Leaks(NamedTuple):
    """The weights of integrals, as orthonormal states: those that the exact drift conserves, and that the noises keep.

    Left alone, a grid's slight leak would drain or swell the whole solution in infinite time. So the long-time solvers
    *seal* it: they project these weights out of whatever L, or each M_k, gives.
    """

    of_drift: Array
    of_noises: Array


def sealed(changes: Array, weights: Array) -> Array:
    """(..., unknowns) changes of a state, without what they add to the integrals with these orthonormal weights."""
    return changes - changes @ weights.T @ weights if len(weights) else changes


class Pencil(ABC):
    """Its *rows* u are coordinates in which no step needs E⁻¹, and a state's squared norm is uᵀEu. A *load* is a
    right-hand side, such as Au. Both have the shape (batch, unknowns). The diagonal of E is 1.

    There are `noise_count` N_k, as a purely additive noise need have none. No eigenvalue is much above `fastest`.
    """

    unknowns: int
    noise_count: int
    fastest: float
    leaks: Leaks | None = None
    """Those that it has sealed."""

    @abstractmethod
    def rows(self, states: Array) -> Array: ...

    @abstractmethod
    def states(self, rows: Array) -> Array:
        """Without the last entry of an affine equation."""

    def mass(self, rows: Array, transposed: bool = False) -> Array:
        return rows

    def balanced(self) -> "Pencil":
        """One with the same rates and less sensitive eigenvalues. Its rows are no states, and E may be unsymmetric."""
        return self

    def loads(self, states: Array) -> Array:
        """E times the rows of these states."""
        return self.rows(states)

    @abstractmethod
    def drift(self, rows: Array) -> Array: ...

    @abstractmethod
    def noises(self, rows: Array) -> Array:
        """Shape (noise_count, batch, unknowns)."""

    @abstractmethod
    def solver(self, shift: complex) -> Solver:
        """(shift E - A)⁻¹, from loads to rows. The loads are real unless the shift is complex."""

    @abstractmethod
    def kernel(self) -> Kernel:
        """It may miss some null vectors. Then the equation cannot be shown to be stable."""

    @abstractmethod
    def dissipation(self, rate: float) -> Solver | None:
        """W⁻¹ for a positive definite W ≤ rate E - A - Aᵀ - Σ N E⁻¹ Nᵀ, which proves that the second moment grows
        more slowly than at that rate. None proves nothing.
        """


def by_parts(apply: Solver, rows: Array) -> Array:
    """A real linear map, applied to real or complex rows."""
    return apply(rows.real.copy()) + 1j * apply(rows.imag.copy()) if rows.dtype.kind == "c" else apply(rows)


def singular_shift(shift: complex) -> NumericalError:
    return NumericalError(f"the drift has the eigenvalue {shift:g}, so its response there is infinite.")
