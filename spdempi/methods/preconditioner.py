"""Solve the stages of an implicit Runge-Kutta step for the drift alone, to precondition those of the moment equation.

In the eigenvectors of Butcher's matrix A the stages decouple. For each of its eigenvalues γ that leaves z - γh L z
for a mean, and Z - γh (L Z + Z Lᵀ) for a covariance.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from spdempi.arrays import TINY, Array, largest, symmetrized, times_matrix
from spdempi.sde.dynamics import inverse_of_identity_minus

Solver = Callable[[Array], Array]
_NEARLY_SYMMETRIC = 2  # of the misfit below; GMRES then needs fewer iterations than complex arithmetic would cost


class Preconditioner:
    """For the (size, size) matrix Lᵀ of an equation with that many `unknowns`, which runs until the time `end`.

    Its solvers take (stages, size) means, or (stages, size, size) covariances.
    """

    def __init__(self, butcher: Array, drift: Array, unknowns: int, end: float) -> None:
        self.drift, self.end = np.pad(drift[:unknowns, :unknowns], (0, len(drift) - unknowns)), end
        poles, vectors = np.linalg.eig(butcher)
        upper = poles.imag >= 0  # the conjugate poles give conjugate parts
        self._poles, self._into = poles[upper], np.linalg.inv(vectors)[upper]
        self._back = vectors[:, upper] * np.where(self._poles.imag > 0, 2, 1)

    def _by_pole(self, solve: Solver) -> Solver:
        def stages(right: Array) -> Array:
            flat = right.reshape(len(right), -1)
            parts = solve((self._into.real @ flat + 1j * (self._into.imag @ flat)).reshape(-1, *right.shape[1:]))
            return np.reshape((self._back @ parts.reshape(len(parts), -1)).real, right.shape)

        return stages

    def for_means(self, length: float) -> Solver:
        """By LU factors, which suits any drift."""
        from scipy.linalg import lu_factor, lu_solve

        identity = np.eye(len(self.drift))
        factors = [lu_factor(identity - pole * length * self.drift.T, check_finite=False) for pole in self._poles]
        return self._by_pole(
            lambda parts: np.array([lu_solve(*each, check_finite=False) for each in zip(factors, parts, strict=True)])
        )

    def for_both(self, length: float) -> tuple[Solver, Solver]:
        """For means and for covariances: in the eigenvectors of L's symmetric part if those serve, or else exactly."""
        rates, vectors, rest = self._symmetric
        scale = (1 / length - rates) ** -0.5
        if largest(rest * np.outer(scale, scale)) > _NEARLY_SYMMETRIC:
            return self.for_means(length), self._by_schur(length)
        single, pairs = (
            1 / (1 - length * np.multiply.outer(self._poles, each)) for each in (rates, rates[:, None] + rates)
        )
        means, covariances = self._by_pole(lambda parts: single * parts), self._by_pole(lambda parts: pairs * parts)
        return (
            lambda right: means(right @ vectors) @ vectors.T,
            lambda right: symmetrized(
                vectors @ times_matrix(covariances(vectors.T @ times_matrix(right, vectors)), vectors.T)
            ),
        )

    @cached_property
    def _symmetric(self) -> tuple[Array, Array, Array]:
        """The damping rates of the symmetric part, its eigenvectors, and in those the rest of L."""
        rates, vectors = np.linalg.eigh(symmetrized(self.drift))
        return np.minimum(rates, 0), vectors, vectors.T @ self.drift @ vectors - np.diag(np.minimum(rates, 0))

    @cached_property
    def _schur(self) -> tuple[Array, Array]:
        """Lᵀ = U T Uᴴ. It is found from (I - τL)⁻¹, with τ midway between the time scales, since the slow eigenvalues
        of a very stiff L drown in its round-off.
        """
        from scipy.linalg import rsf2csf, schur, solve_triangular

        shift = (self.end / max(largest(self._symmetric[0]), 1 / self.end)) ** 0.5 / np.e
        triangle, vectors = rsf2csf(*schur(inverse_of_identity_minus(shift * self.drift)))
        identity = np.eye(len(triangle))
        return (identity - solve_triangular(triangle + TINY**0.5 * identity, identity)) / shift, vectors

    def _by_schur(self, length: float) -> Solver:
        """The method of Bartels and Stewart."""
        from scipy.linalg.lapack import ztrsyl

        triangle, vectors = self._schur
        halves = [np.asfortranarray(np.eye(len(triangle)) / 2 - pole * length * triangle) for pole in self._poles]

        def solve(parts: Array) -> Array:
            turned = vectors.T @ times_matrix(parts, vectors)
            for half, part in zip(halves, turned, strict=True):
                solution, scale, _ = ztrsyl(half.conj(), half, part, trana="C")
                part[...] = solution / scale
            return np.asarray(vectors.conj() @ times_matrix(turned, vectors.conj().T))

        stages = self._by_pole(solve)
        return lambda right: symmetrized(stages(right))
