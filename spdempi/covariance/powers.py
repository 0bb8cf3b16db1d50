"""Many stages at once on a small grid, by squaring the stage map on symmetric matrices: log K products for K stages."""

import math
from collections.abc import Sequence

import numpy as np

from spdempi.arrays import Array
from spdempi.covariance.stage_map import ROUTE_ACCURACY, Moments, Progress, StageMap, keeps_digits
from spdempi.speeds import CALL, FLOP, TOUCH


def squarings_worthwhile(size: int, stages: float, longest_gap: float) -> int:
    """Square while the two products of a squaring cost less than the stages that it saves."""
    packed = size * (size + 1) // 2
    cost_in_stages = 4 * packed**3 * FLOP / (5 * CALL + packed**2 * TOUCH)
    return int(max(0, min(math.log2(stages / max(cost_in_stages, 1)), math.log2(longest_gap))))


def _on_symmetric_matrices(terms: Array, weights: Array) -> Array:
    """The matrix of Q ↦ Σ w_j A_j Q A_jᵀ, which acts from the right on the upper triangle of Q."""
    size = terms.shape[1]
    rows, columns = np.triu_indices(size)
    # products[p, m, n] = Σ_j w_j A_j[m, rows[p]] A_j[n, columns[p]]
    by_start = terms.transpose(1, 0, 2)
    products = np.empty((len(rows), size, size))
    first = 0
    for row in range(size):
        np.matmul(by_start[row].T * weights, by_start[row:], out=products[first : first + size - row])
        products[first] /= 2
        first += size - row
    flat = products.reshape(len(rows), -1)
    return np.asarray(flat.take(rows * size + columns, axis=1) + flat.take(columns * size + rows, axis=1))


def by_powers(stage_map: StageMap, moments: Moments, counts: Sequence[float], done: float = 0) -> Progress:
    """Over 2^k stages, C ← G C + N (C + m mᵀ), where G is the map without noise. Stops before it loses digits."""
    size = len(moments.mean)
    gaps = np.diff([done, *counts]).astype(int)
    upper = np.triu_indices(size)
    mean_map = stage_map.terms[0]
    noise = _on_symmetric_matrices(stage_map.terms[1:], stage_map.weights[1:])
    powers = [(mean_map, noise)]
    for _ in range(squarings_worthwhile(size, gaps.sum(), gaps.max())):
        quiet = _on_symmetric_matrices(mean_map[None], np.ones(1))
        mean_map, noise = mean_map @ mean_map, noise @ (quiet + noise) + quiet @ noise
        powers.append((mean_map, noise))

    unpack = np.zeros((size, size), dtype=int)
    unpack[upper] = unpack.T[upper] = np.arange(len(upper[0]))
    mean, covariance = moments
    for count, gap in zip(counts, gaps, strict=True):
        first_mean = mean
        whole, rest = divmod(gap, 2 ** (len(powers) - 1))
        for mean_map, noise in [powers[-1]] * whole + [each for bit, each in enumerate(powers) if rest >> bit & 1]:
            packed = (covariance + mean[:, None] * mean)[upper] @ noise + (mean_map.T @ covariance @ mean_map)[upper]
            mean, covariance = mean @ mean_map, packed[unpack]
        if not keeps_digits(stage_map.noise_strengths, (first_mean, mean), gap, covariance, ROUTE_ACCURACY):
            return
        yield count, Moments(mean, covariance)
