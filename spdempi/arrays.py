"""Array types, and the few array helpers that every layer uses."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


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
    """A fixed array of unit variance with no pattern, for probing operators without importing `numpy.random`."""
    counter = np.arange(1.0, math.prod(shape) + 1)
    return ((np.sin(counter) * 43758.5453 % 1.0 - 0.5) * 12**0.5).reshape(shape)


def leading_count(variances: Array, allowed_loss: float) -> int:
    """How many of the descending `variances` to keep, so that the rest sum to at most `allowed_loss`.

    A group of equal values is never split: which of its eigenvectors would be kept depends on round-off.
    """
    tails = np.cumsum(np.maximum(variances, 0)[::-1])
    count = int(np.count_nonzero(tails > allowed_loss))
    while 0 < count < len(variances) and variances[count] > (1 - 1e-4) * variances[count - 1]:
        count += 1
    return count
