"""The equation that every method solves, in Itô form:  ds = L s dt + Σ_k M_k s dw_k.

The *state* s holds the solution's coefficients in the paper's orthonormal functions e_m, so its Euclidean norm is the
L² norm. Sources, additive noise and wall values make an equation *affine*; one more entry at the end of the state,
which stays 1, makes it linear again. States are rows, so a matrix here is the transpose of the usual one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from spdempi.arrays import Array
from spdempi.sde.dynamics import DenseDynamics, Dynamics, Window
from spdempi.sde.operators import Operators
from spdempi.sde.pencil import Leaks, Pencil, Solver, by_parts, sealed, singular_shift
from spdempi.sde.readout import Readout
from spdempi.sde.waves import Waves

ERASED = 20  # an oscillation that has decayed by this exponent no longer matters
_LARGEST_DENSE_RESOLVENT = 500  # unknowns; up to here a dense solve takes less time than importing SciPy


class Rates(NamedTuple):
    """Rough rates, the largest over time: of the `fastest` mode, of `growth` by the drift, and of the `noise` on s.

    `wave_frequency(t)` is the highest frequency of an oscillation that has not died out by the time t. The equation
    is `oscillatory` if all its fast modes are lightly damped waves, for which a time step needs no damping of its own.
    """

    fastest: float
    growth: float
    noise: float
    wave_frequency: Callable[[float], float]
    oscillatory: bool = False


class Work(NamedTuple):
    """What the equation's operations cost, in seconds, when no dense matrix is formed.

    `apply` is a first-order operator on one state, and `solve` a shifted solve for one. Each batch of solves costs
    `per_batch` more, each new shift `per_shift`, and each new time `per_time`. The M_k are applied in that many
    `groups`. Above `largest_dense` unknowns, a sample path is cheaper without dense matrices. The rank of the
    covariance is expected to grow as it does in that many space `dimensions`. If the equation is `blended`, its
    dense matrices at a new time are sums of fixed ones.
    """

    apply: float
    solve: float
    per_batch: float
    per_shift: float
    per_time: float
    groups: int
    largest_dense: int
    dimensions: int
    blended: bool = False


class LinearSDE(ABC):
    """An equation on the times from 0 to `end`. `readout` turns its states into the values that the user sees."""

    end: float
    start = 0.0
    """The user's t at the time 0."""
    unknowns: int
    affine: bool
    noise_count: int
    readout: Readout
    additive: bool
    """Whether no noise acts on the solution itself."""
    time_dependent = False
    stiff = True
    """Whether it has modes so fast that Crank-Nicolson would leave them ringing."""
    only_waves = False
    """Whether its noise fields were never expanded. Then only `waves` has their correlations, and the M_k do not."""
    shifted_starts = 0
    """With `only_waves`: so many of the last rows of `initial_factor` each stand for all of their shifts."""
    white = False
    """Whether a noise drives every mode alike."""
    pointed = False
    """Whether a noise enters at a point, where the variance then has no limit as the grid is refined."""
    size_keys: str
    """The keys of the configuration that set `unknowns`."""

    @property
    def size(self) -> int:
        return self.unknowns + self.affine

    @property
    def deterministic(self) -> bool:
        """Whether the covariance is zero at all times."""
        return not (self.noise_count or len(self.initial_factor))

    def extended(self, states: Array, last: float | Array) -> Array:
        """(..., unknowns) states, followed by the entry `last` if the equation is affine."""
        if not self.affine:
            return states
        return np.concatenate([states, np.broadcast_to(last, (*states.shape[:-1], 1))], axis=-1)

    @property
    @abstractmethod
    def initial_mean(self) -> Array:
        """E s(0), shape (size,)."""

    @property
    @abstractmethod
    def initial_factor(self) -> Array:
        """Z of shape (count, size), with ZᵀZ the covariance of s(0)."""

    @abstractmethod
    def at(self, time: float) -> Operators:
        """L and the M_k at that time. The same object, as long as they are the same."""

    def matrices(self, times: Array) -> tuple[Array, Array]:
        """The `drift_matrix` and the `noise_matrices` at many times. One that is constant may lack that dimension."""
        operators = [self.at(time) for time in times.tolist()]
        return np.array([each.drift_matrix for each in operators]), np.array(
            [each.noise_matrices for each in operators]
        )

    @abstractmethod
    def large_dynamics(self, accuracy: float) -> Dynamics:
        """Dynamics that form no dense matrix, and solve to this relative `accuracy`."""

    def dense_dynamics(self) -> Dynamics:
        return DenseDynamics(self.at, self.size, self.noise_count, self.time_dependent, self.affine)

    @property
    @abstractmethod
    def pencil(self) -> Pencil:
        """The linear part at the time 0, with no dense matrix."""

    def resolvent(self, shift: complex) -> Solver:
        """(shift - L)⁻¹ for the linear part of L, on real or complex (batch, unknowns) states.

        It raises NumericalError if the shift is exactly an eigenvalue.
        """
        shift, count = shift if shift.imag else shift.real, self.unknowns
        if count > _LARGEST_DENSE_RESOLVENT:
            pencil, solve = self.pencil, self.pencil.solver(shift)
            if shift.imag:
                return lambda states: by_parts(pencil.states, solve(by_parts(pencil.loads, states) + 0j))
            return partial(by_parts, lambda states: pencil.states(solve(pencil.loads(states))))
        shifted = shift * np.eye(count) - self.at(0.0).drift_matrix[:count, :count].T

        def dense(states: Array) -> Array:
            try:
                return np.linalg.solve(shifted, states.T).T
            except np.linalg.LinAlgError:
                raise singular_shift(shift) from None

        return dense

    def window(self, whole: Dynamics, accuracy: float, extent: int) -> Window:
        """The part of `whole` to which a low-rank solution can be confined at that `accuracy`."""
        return Window(whole)

    @property
    @abstractmethod
    def rates(self) -> Rates: ...

    @property
    @abstractmethod
    def work(self) -> Work: ...

    @abstractmethod
    def test_state(self) -> Array:
        """A state of shape (1, size) with no symmetry, on which the operators' discretization makes no error."""

    @property
    def waves(self) -> Waves | None:
        """The equation by wavevector, if it is homogeneous along some axes and does not depend on time."""
        return None

    @property
    def leaks(self) -> Leaks | None:
        """The integrals that the equation conserves, if its L lets some of them leak."""
        return None

    def sharpened(self, integrals: Array) -> Array:
        """Those found numerically, as orthonormal (count, unknowns) rows; or the exact ones, if its form gives all.

        Round-off mixes a numerical one with the weight of any very slow mode.
        """
        return integrals

    @property
    def gathers(self) -> bool:
        """Whether the drift conserves an integral, and yet piles up a uniform field, as Fokker and Planck's does."""
        return False

    def misfit(self, states: Array) -> Array:
        """The drift of (count, unknowns) states, with its sources and without any leak: zero for the steady mean.

        If the drift `gathers`, its matrix would move the solution between two wells by its round-off. This does not.
        """
        changes = self.at(0.0).drift(self.extended(states, 1.0))[:, : self.unknowns]
        return sealed(changes, self.leaks.of_drift) if self.leaks else changes

    @property
    def relaxes(self) -> bool:
        """Whether its form alone shows that every mode of the exact drift decays, but for one conserved integral."""
        return False

    def may_hide_decay(self, integrals: Array, states: Array) -> bool:
        """Whether some of L's modes at rest, given by (count, unknowns) rows, may only be slower than its round-off."""
        return False

    def smooth_pieces(self, accuracy: float) -> list[float]:
        """Rising times up to `end`, between which the coefficients are polynomials in t to that `accuracy`."""
        return [self.end]
