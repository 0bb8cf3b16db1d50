"""Sparse matrices as a `Pencil`, solved by sparse LU factors."""

from copy import copy
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from spdempi.arrays import EPSILON, Array
from spdempi.errors import NumericalError
from spdempi.matrices.mass import each_row, factored
from spdempi.matrices.operators import PIVOTING, MatrixOperators
from spdempi.matrices.subspace import fastest_rate
from spdempi.sde.pencil import Kernel, Leaks, Pencil, Solver, sealed, singular_shift

_NULL = 300 * EPSILON  # of the entries that a mode touches: a smaller rate is their round-off
_NUDGE = 13 * EPSILON  # of the same; makes an exactly singular matrix invertible
_NULL_BLOCKS = (4, 16, 64, 256)  # rows in the search for null vectors
_WORTH_BALANCING = 4.0  # the logarithm of the largest scale over the smallest
_LAST_PIVOT = 1e-3  # of the least entries: a full row so small is no pivot until the end, and so causes no fill
_GROUNDING = 1e-13  # of the diagonal of a graph Laplacian, to make it invertible


class SparsePencil(Pencil):
    """Rows are the unknowns times the roots of the mass's diagonal.

    Terms like Itô's correction ½ Σ N E⁻¹ N are dense unless E is diagonal. So in a matrix that is to be factored,
    each v = E⁻¹ N u is an unknown of its own. So is the leak of each integral; `leaks` need E to be the identity.
    """

    def __init__(self, operators: MatrixOperators, leaks: Leaks | None = None) -> None:
        self.leaks = leaks
        self._whole_mass, self._scale = operators.mass, (scale := np.sqrt(operators.mass.diagonal))
        self.unknowns, self.noise_count = operators.unknowns, len(operators.multiplying)
        self.fastest, self._stratonovich = fastest_rate(operators), operators.matrices.stratonovich
        unscale = sparse.diags_array(1 / self._scale)
        given = operators.mass.matrix, operators.matrices.drift, *operators.multiplying.values()
        self._mass, self._drift, *self._noises = (sparse.csr_array(unscale @ each @ unscale) for each in given)
        self._symmetric_mass = True
        self._solve_mass: Solver = lambda loads: operators.mass.solve(loads * scale) * scale

    def rows(self, states: Array) -> Array:
        return self._whole_mass.fields(states) * self._scale

    def states(self, rows: Array) -> Array:
        return self._whole_mass.states(rows / self._scale)

    def mass(self, rows: Array, transposed: bool = False) -> Array:
        return rows if self._whole_mass.is_diagonal else each_row(self._mass.T if transposed else self._mass, rows)

    def balanced(self) -> "SparsePencil":
        """Transport makes the eigenvectors exponential in space. Scaling the unknowns takes that out again."""
        exponents = _symmetrizing_exponents(self._drift)
        if self.leaks or np.ptp(exponents) < _WORTH_BALANCING:
            return self
        given = self._mass, self._drift, *self._noises
        scaled = [_similar(each, exponents) for each in given]
        if not all(abs(new).sum() <= 2 * abs(old).sum() for new, old in zip(scaled, given, strict=True)):
            return self
        other = copy(self)
        other._mass, other._drift, *other._noises = scaled
        other._symmetric_mass = self._whole_mass.is_diagonal
        if self._stratonovich and self._noises and not other._symmetric_mass:
            other._solve_mass = partial(each_row, factored(other._mass, PIVOTING).solve)
        other.fastest = min(self.fastest, other._sizes().max())
        return other

    def loads(self, states: Array) -> Array:
        return self._whole_mass.loads(states) / self._scale

    def drift(self, rows: Array) -> Array:
        loads = each_row(self._drift, rows)
        for noise in self._noises if self._stratonovich else ():
            loads += each_row(noise, self._solve_mass(each_row(noise, rows))) / 2
        return sealed(loads, self.leaks.of_drift) if self.leaks else loads

    def noises(self, rows: Array) -> Array:
        loads = np.reshape([each_row(noise, rows) for noise in self._noises], (self.noise_count, *rows.shape))
        return sealed(loads, self.leaks.of_noises) if self.leaks else loads

    def solver(self, shift: complex) -> Solver:
        return self._solvers(shift, 0.0)[0]

    def _sizes(self) -> Array:
        """Of the drift's entries that touch each unknown."""
        entries = abs(self._drift) + sum(abs(noise) @ abs(noise) for noise in self._noises if self._stratonovich)
        sizes = np.maximum(entries.sum(axis=0), entries.sum(axis=1))
        return np.where(sizes > 0, sizes, sizes.max() or 1.0)

    def kernel(self) -> Kernel:
        """By inverse iteration on a block of rows, which grows until not all of them are null."""
        (solve, transposed), scales = self._solvers(0.0, _NUDGE), np.sqrt(self._sizes())

        def iterated(rows: Array, *solvers: Solver) -> Array:
            for solver in solvers:
                rows = np.linalg.qr((solver(rows * scales) * scales).T)[0].T
            return rows

        for block in _NULL_BLOCKS:
            rows = iterated(np.random.default_rng(0).standard_normal((block, self.unknowns)), solve, transposed, solve)
            mixtures, rates, _ = np.linalg.svd(self.drift(rows / scales) / scales, full_matrices=False)
            if rates[0] > _NULL or block >= self.unknowns:
                right = mixtures[:, rates <= _NULL].T @ rows
                left = iterated(rows, transposed, solve, transposed)[: len(right)] if len(right) else right
                return Kernel(np.linalg.qr((right / scales).T)[0].T, np.linalg.qr((left / scales).T)[0].T, solve)
        raise NumericalError(
            f"the drift conserves {_NULL_BLOCKS[-1]} integrals or more, too many for low rank. "
            'Remove the unknowns that nothing couples, or set method.storage = "dense".'
        )

    def _solvers(self, shift: complex, nudge: float) -> tuple[Solver, Solver]:
        """With the shifted drift, and with its transpose."""
        shifted = shift * self._mass - self._drift
        if nudge:
            shifted += sparse.diags_array(nudge * self._sizes())
        root = self.fastest**0.5 or 1.0  # balances the blocks
        terms = [(root / 2 * noise, root * noise, root**2) for noise in self._noises if self._stratonovich]
        shifted = self._minus(shifted, terms)
        if self.leaks:
            weights = sparse.csr_array(self.leaks.of_drift)
            flows = weights @ self._drift
            scale = _LAST_PIVOT * self._sizes().min() / abs(flows).max()
            corner = -scale * sparse.eye_array(weights.shape[0])
            shifted = sparse.block_array([[shifted, weights.T], [scale * flows, corner]])
        try:
            factors = factored(shifted, PIVOTING)
        except RuntimeError:
            raise singular_shift(shift) from None
        return partial(self._solve, factors, "N"), partial(self._solve, factors, "T")

    def _solve(self, factors: Any, trans: str, loads: Array) -> Array:
        if extra := factors.shape[0] - self.unknowns:
            loads = np.pad(loads, ((0, 0), (0, extra)))
        return each_row(partial(factors.solve, trans=trans), loads)[:, : self.unknowns]

    def dissipation(self, rate: float) -> Solver | None:
        """The signs of the pivots tell whether that matrix is positive definite.

        With Itô's correction, the sum is over ½ (P E⁻¹ Pᵀ - K E⁻¹ Kᵀ), for the skew part K of N and P = 2 N - K.
        """
        if self.leaks or not self._symmetric_mass:
            return None
        lefts = [(noise, 1.0) for noise in self._noises]
        if self._stratonovich:
            skews = [(noise - noise.T) / 2 for noise in self._noises]
            lefts = [(2 * noise - skew, 2.0) for noise, skew in zip(self._noises, skews, strict=True)]
            lefts += [(skew, -2.0) for skew in skews if skew.count_nonzero()]
        matrix = rate * self._mass - self._drift - self._drift.T - sparse.diags_array(2 * _NULL * self._sizes())
        matrix = self._minus(matrix, [(left, left.T, weight) for left, weight in lefts])
        signs = np.repeat([1.0, *(np.sign(weight) for _, weight in lefts)], self.unknowns)[: matrix.shape[0]]
        if not (matrix.diagonal() * signs > 0).all():
            return None
        try:
            factors = factored(matrix, pivoting=0.0)
        except RuntimeError:
            return None
        symmetric, positive = (factors.perm_r == factors.perm_c).all(), np.count_nonzero(factors.U.diagonal() > 0)
        return partial(self._solve, factors, "N") if symmetric and positive == np.count_nonzero(signs > 0) else None

    def _minus(self, matrix: Any, terms: list[tuple[Any, Any, float]]) -> Any:
        """`matrix` - Σ left (weight E)⁻¹ right over the `terms`, or a bordered matrix with that Schur complement."""
        if self._whole_mass.is_diagonal or not terms:
            return sum((-left @ right / weight for left, right, weight in terms), start=matrix)
        lefts, rights, weights = zip(*terms, strict=True)
        masses = sparse.block_diag([weight * self._mass for weight in weights])
        return sparse.block_array([[matrix, sparse.hstack(lefts)], [sparse.vstack(rights), masses]])


def _symmetrizing_exponents(matrix: Any) -> Array:
    """d for which the sizes of a_ij exp(d_j - d_i) are most nearly symmetric, by least squares in their logarithms."""
    roots = abs(matrix - sparse.diags_array(matrix.diagonal())).sqrt()
    weights = sparse.coo_array(roots * roots.T)
    weights.eliminate_zeros()
    if not weights.nnz:
        return np.zeros(1)
    skews = np.log(roots[weights.row, weights.col] / roots[weights.col, weights.row])
    if np.abs(skews).sum() < _WORTH_BALANCING:
        return np.zeros(1)
    degrees = weights.sum(axis=1)
    laplacian = sparse.diags_array(np.where(degrees > 0, (1 + _GROUNDING) * degrees, 1.0)) - weights
    return np.asarray(factored(laplacian, 0.0).solve(np.bincount(weights.row, weights.data * skews, len(degrees))))


def _similar(matrix: Any, exponents: Array) -> Any:
    entries = sparse.coo_array(matrix)
    values = entries.data * np.exp(np.minimum(exponents[entries.col] - exponents[entries.row], 100))
    return sparse.csr_array((values, (entries.row, entries.col)), shape=matrix.shape)
