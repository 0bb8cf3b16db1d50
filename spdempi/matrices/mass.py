"""The mass matrix, factored once as R Rᵀ. The state of the unknowns u is Rᵀu, whose squared norm is uᵀ mass u."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from spdempi.arrays import Array
from spdempi.errors import InputError, factoring
from spdempi.sde.readout import Readout

_SINGULAR = 1e-13  # a pivot below this share of its diagonal entry is zero but for round-off


def each_row(apply: Any, rows: Array) -> Array:
    """A sparse matrix, or a function of (n, batch) columns, applied to (..., n) rows."""
    columns = rows.reshape(-1, rows.shape[-1]).T
    return np.ascontiguousarray((apply(columns) if callable(apply) else apply @ columns).T).reshape(rows.shape)


def factored(matrix: Any, pivoting: float) -> Any:
    """The sparse LU factors, in an order that suits a symmetric pattern. It keeps a diagonal pivot down to that share
    of its column's largest entry. Raises RuntimeError if the matrix is singular.
    """
    options = {"SymmetricMode": True}
    with factoring():
        return splu(sparse.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=pivoting, options=options)


class Mass(Readout):
    """Also the readout of the states as the user's unknowns. Refuses a matrix that is not positive definite.

    The energy is uᵀ mass u, or else that with the matrix `of_energy`.
    """

    def __init__(self, matrix: Any | None, unknowns: int, of_energy: Any | None = None) -> None:
        self.matrix = sparse.eye_array(unknowns, format="csr") if matrix is None else matrix
        self._of_energy = self.matrix if of_energy is None else of_energy
        self.shape, self.coordinates = (unknowns,), {"unknown": np.arange(unknowns)}
        self.diagonal = self.matrix.diagonal().real
        self.is_diagonal = self.matrix.count_nonzero() == unknowns
        if self.is_diagonal:
            return
        try:
            self._factors = factors = factored(self.matrix, pivoting=0.0)
            pivots = factors.U.diagonal().real
            definite = (factors.perm_r == factors.perm_c).all() and (
                pivots[factors.perm_c] > _SINGULAR * self.diagonal
            ).all()
        except RuntimeError:
            definite = False
        except MemoryError:
            raise InputError(
                "matrices.mass: its sparse factors do not fit in memory. Give the job more memory, use fewer "
                "unknowns, or lump the mass onto its diagonal."
            ) from None
        if not definite:
            raise InputError(
                "matrices.mass: the matrix is not positive definite: its factorization meets a pivot that is zero or "
                "negative. Check that it is the mass and not the stiffness, and remove any constrained unknowns."
            )
        self._root = sparse.csr_array(factors.L @ sparse.diags_array(np.sqrt(pivots)))[factors.perm_c]

    def solve(self, loads: Array) -> Array:
        """u with mass u = load, for (..., unknowns) loads."""
        return loads / self.diagonal if self.is_diagonal else each_row(self._factors.solve, loads)

    def fields(self, states: Array) -> Array:
        states = states[..., : self.shape[0]]
        return states / np.sqrt(self.diagonal) if self.is_diagonal else self.solve(each_row(self._root, states))

    def states(self, fields: Array) -> Array:
        return fields * np.sqrt(self.diagonal) if self.is_diagonal else each_row(self._root.T.conj(copy=False), fields)

    def loads(self, states: Array) -> Array:
        """The mass times the fields of these states."""
        states = states[..., : self.shape[0]]
        return states * np.sqrt(self.diagonal) if self.is_diagonal else each_row(self._root, states)

    def energy(self, fields: Array) -> Array:
        return np.asarray(np.vecdot(fields, each_row(self._of_energy, fields)))

    def variance(self, covariance: Array) -> Array:
        return (
            covariance.diagonal()[: self.shape[0]] / self.diagonal if self.is_diagonal else super().variance(covariance)
        )
