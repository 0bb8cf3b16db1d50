"""Expand a Wiener field into independent noises: W = Σ_k φ_k(x) w_k(t), with the correlation Σ_k φ_k(x) φ_k(x2)."""

from collections.abc import Callable

import numpy as np

from spdempi.arrays import Array, largest, leading_count, symmetrized
from spdempi.errors import InputError, blaming
from spdempi.problem.equation import Noise
from spdempi.problem.tree import evaluate
from spdempi.spectral.grid import Grid
from spdempi.spectral.sampling import require_finite

_LARGEST_MATRIX = 1024  # on larger grids the correlation matrix is never formed
_CHOLESKY_WORK = 2e10  # terms² times points, at which the expansion of a rough kernel is given up
_ROUND_OFF = 1e-11
FINEST_CUT = 1e-14  # of the variance: smaller terms are the round-off of the eigenvalues

Kernel = Callable[[Array, Array], Array]


def white_profiles(grid: Grid, continuous: bool) -> Array:
    """φ_k for white noise: an orthonormal basis, shape (terms, *grid.site_shape).

    It is that of the states if they may be `continuous`. A derivative of the noise sees functions that jump, too.
    """
    if continuous:
        return grid.split(grid.fields(np.eye(grid.unknowns)))
    return np.diag(grid.site_weights.ravel() ** -0.5).reshape(-1, *grid.site_shape)


def has_whole_matrix(grid: Grid) -> bool:
    """Whether a correlation is formed and diagonalised whole, so that a finer cut costs the expansion nothing."""
    return grid.site_weights.size <= _LARGEST_MATRIX


def correlated_profiles(noise: Noise, grid: Grid, cut: float) -> Array:
    """φ_k = √λ_k times the eigenfunctions of the correlation, shape (terms, *grid.site_shape).

    The terms left out hold at most the fraction `cut` of the field's variance.
    """
    key = f"{noise.key}.correlation"
    kernel = kernel_of(key, noise, grid)
    root = np.sqrt(grid.site_weights.ravel())
    points = len(root)
    picked = np.sort(np.random.default_rng(0).permutation(points)[:_LARGEST_MATRIX])
    matrix = kernel(picked[:, None], picked[None, :])
    if largest(matrix - matrix.T) > _ROUND_OFF * largest(matrix):
        raise InputError(f"{key}: the kernel is not symmetric. It must not change when x and x2 change places.")
    variances, vectors = np.linalg.eigh(symmetrized(matrix * np.outer(root[picked], root[picked])))
    if variances[0] < -_ROUND_OFF * largest(variances):
        raise indefinite(key)
    if has_whole_matrix(grid):
        kept = leading_count(variances[::-1], max(cut, FINEST_CUT) * variances.sum())
        weighted = (vectors * np.sqrt(np.abs(variances))).T[::-1][:kept]
    else:
        most = int(np.sqrt(_CHOLESKY_WORK / points))
        if leading_count(variances[::-1], max(cut, 1e-13) * variances.sum()) > most:  # even the sample needs more
            raise _too_rough(key, most)
        factor = _pivoted_cholesky(key, kernel, points, most, cut / 10) * root
        variances, vectors = np.linalg.eigh(factor @ factor.T)
        weighted = vectors.T[::-1][: leading_count(variances[::-1], cut * variances.sum())] @ factor
    return np.reshape(weighted / root, (-1, *grid.site_shape))


def indefinite(key: str) -> InputError:
    return InputError(
        f"{key}: the kernel is not positive semi-definite on the grid, so it is no covariance. "
        'Use one that is, such as "exp(-(x - x2)^2)" or, on a periodic axis, "exp(cos(x - x2) - 1)".'
    )


def kernel_of(key: str, noise: Noise, grid: Grid) -> Kernel:
    """The correlation as a function of two arrays of flat grid indices."""

    def kernel(first: Array, second: Array) -> Array:
        variables = {}
        for suffix, flat in (("", first), ("2", second)):
            # Flattened, since NumPy 2.4 unravels a column of more than 8192 indices wrongly.
            for basis, index in zip(grid.bases.values(), np.unravel_index(flat.ravel(), grid.site_shape), strict=True):
                variables[basis.axis.name + suffix] = basis.sites[index].reshape(flat.shape)

        assert noise.correlation is not None
        with np.errstate(all="ignore"), blaming(key):
            values = evaluate(noise.correlation, variables) * np.ones(np.broadcast_shapes(first.shape, second.shape))
        require_finite(key, values, variables)
        return np.asarray(values)

    return kernel


def _pivoted_cholesky(key: str, kernel: Kernel, points: int, most: int, cut: float) -> Array:
    """F of shape (terms, points) with FᵀF the kernel's matrix, but for `cut` of its largest variance."""
    everywhere = np.arange(points)
    remainder = kernel(everywhere, everywhere)
    scale = largest(remainder)
    factor = np.empty((min(points, most), points))
    for count in range(len(factor) + 1):
        if remainder.min() < -1e-8 * scale:
            raise indefinite(key)
        pivot = remainder.argmax()
        if remainder[pivot] <= max(cut, 1e-13) * scale:
            return factor[:count]
        if count < len(factor):
            column = kernel(everywhere, everywhere[pivot, None]) - factor[:count, pivot] @ factor[:count]
            factor[count] = column / np.sqrt(remainder[pivot])
            remainder -= factor[count] ** 2
    raise _too_rough(key, most)


def _too_rough(key: str, most: int) -> InputError:
    return InputError(
        f"{key}: the field needs more than the limit of {most:,} terms on this grid. "
        "Use a longer correlation length, a looser method.tolerance, or fewer points."
    )
