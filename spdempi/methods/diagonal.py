"""A basis in which the drift is nearly diagonal, to precondition implicit steps of the moment equation."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from spdempi.arrays import TINY, Array, largest, symmetrized
from spdempi.sde.dynamics import inverse_of_identity_minus

_NEARLY_SYMMETRIC = 2  # of `_misfit`; GMRES then needs fewer iterations than complex arithmetic would cost
_MISLEADING = 100  # with a misfit beyond this, a small preconditioned residual no longer means a small error
_WORST_CONDITION = 1e7  # of the eigenvectors, whose square must leave some digits


class Diagonal(NamedTuple):
    """Lᵀ ≈ vectors diag(rates) inverse, with the last entry of an affine equation left alone."""

    rates: Array
    vectors: Array
    inverse: Array


class Diagonalizer:
    """For the (size, size) matrix Lᵀ of an equation with that many `unknowns`, which runs until the time `end`."""

    def __init__(self, drift: Array, unknowns: int, end: float) -> None:
        self.drift, self.size, self.end = drift[:unknowns, :unknowns], len(drift), end
        self._rates, vectors = np.linalg.eigh(symmetrized(self.drift))
        self._rest = np.abs(vectors.T @ self.drift @ vectors - np.diag(np.minimum(self._rates, 0)))
        self._symmetric = self._padded(np.minimum(self._rates, 0), vectors, vectors.T)

    def for_step(self, length: float) -> Diagonal | None:
        """The real eigenvectors of the symmetric part if they serve, or else those of L. None if neither can."""
        scale = (1 / length - np.minimum(self._rates, 0)) ** -0.5
        misfit = largest(self._rest * np.outer(scale, scale))
        if misfit > _NEARLY_SYMMETRIC and self._exact is not None:
            return self._exact
        return self._symmetric if misfit < _MISLEADING else None

    @cached_property
    def _exact(self) -> Diagonal | None:
        """From (I - τL)⁻¹, with τ midway between the time scales, since L's own slow eigenvalues drown in round-off."""
        shift = (self.end / max(largest(self._rates), 1 / self.end)) ** 0.5 / np.e
        try:
            values, vectors = np.linalg.eig(inverse_of_identity_minus(shift * self.drift))
            inverse = np.linalg.inv(vectors)
        except (np.linalg.LinAlgError, ArithmeticError):
            return None
        if not largest(np.abs(vectors) @ np.abs(inverse).sum(axis=1)) < _WORST_CONDITION:
            return None
        rates = (1 - 1 / (values + TINY)) / shift
        return self._padded(rates - np.maximum(rates.real, 0), vectors, inverse)

    def _padded(self, rates: Array, vectors: Array, inverse: Array) -> Diagonal:
        both = np.array([np.eye(self.size, dtype=vectors.dtype)] * 2)
        both[:, : len(rates), : len(rates)] = vectors, inverse
        return Diagonal(np.pad(rates, (0, self.size - len(rates))), *both)
