"""Array types, and the few array helpers that every layer uses."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

EPSILON = 1e-16  # the relative round-off of one operation
TINY = 1e-300  # stands in for zero in a denominator or a logarithm
_EQUAL = 1 - 1e-4  # eigenvalues closer than this ratio count as equal


def symmetrized(matrices: Array) -> Array:
    """The symmetric part of (..., n, n) matrices, exact to the last bit."""
    total: Array = matrices + matrices.swapaxes(-1, -2)
    total *= 0.5
    return total


def largest(values: Array) -> float:
    """The largest magnitude, and 0 for an empty array."""
    return float(np.maximum.reduce(np.abs(values), axis=None, initial=0.0))


def times_matrix(rows: Array, matrix: Array) -> Array:
    """`rows @ matrix` for rows of shape (..., n), as one large product instead of many small ones."""
    product: Array = rows.reshape(-1, rows.shape[-1]) @ matrix
    return product.reshape(*rows.shape[:-1], matrix.shape[1])


def scrambled(*shape: int) -> Array:
    """A fixed array of unit variance with no pattern, for probing operators.

    Importing `numpy.random` would add 16 ms to every start, and a rank can make any part of this without the rest.
    """
    return scrambled_at(np.arange(1.0, math.prod(shape) + 1)).reshape(shape)


def scrambled_at(counters: Array) -> Array:
    """The entries of `scrambled` at these positions, which count from 1."""
    return np.asarray((np.sin(counters) * 43758.5453 % 1.0 - 0.5) * 12**0.5)


def equal_groups(variances: Array) -> list[Array]:
    """Where the descending `variances` have two or more equal values in a row: a (runs, length) array per length."""
    runs: dict[int, list[int]] = {}
    for index in np.flatnonzero(variances[1:] > _EQUAL * variances[:-1]).tolist():
        runs[index + 1] = [*runs.pop(index, [index]), index + 1]
    lengths = {len(run) for run in runs.values()}
    return [np.array([run for run in runs.values() if len(run) == length]) for length in sorted(lengths)]


def leading_count(variances: Array, allowed_loss: float) -> int:
    """How many of the descending `variances` to keep, so that the rest sum to at most `allowed_loss`.

    A group of equal values is never split: which of its eigenvectors would be kept depends on round-off.
    """
    tails = np.cumsum(np.maximum(variances, 0)[::-1])
    count = int(np.count_nonzero(tails > allowed_loss))
    while 0 < count < len(variances) and variances[count] > _EQUAL * variances[count - 1]:
        count += 1
    return count


def adjoint(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2).conj()


def product(left: Array, right: Array) -> Array:
    """`left @ right` for stacks of matrices. NumPy's own is ten times slower if they are 1 x 1."""
    return np.asarray(left * right if left.shape[-1] == 1 else left @ right)
