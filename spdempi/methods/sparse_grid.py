"""Smolyak's sparse grid on Gauss-Hermite rules, with repeated nodes merged.

With Q_i the rule of i points, the grid of level L in d dimensions is the coefficient of t^(L-1) in
(1 - t)^(d-1) (Σ_i Q_i t^(i-1))^⊗d. Two rules share no node but 0, so a merged node is fixed by its
non-zero coordinates, and the zero coordinates contribute one scalar power series.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import lru_cache
from itertools import combinations, product

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from spdempi.arrays import Array


@lru_cache(maxsize=256)
def _zero_series(level: int, dimensions: int, zeros: int) -> list[Fraction]:
    """The first `level` coefficients of (1 - t)^(d-1) z(t)^zeros, where z holds each rule's weight at 0."""
    base = [Fraction(0 if e % 2 else 2**e, (e + 1) * math.comb(e, e // 2)) for e in range(level)]
    power = [Fraction(1)]
    for n in range(1, level):  # J. C. P. Miller's recurrence for a power of a series
        power.append(Fraction(sum((k * zeros - n + k) * base[k] * power[n - k] for k in range(2, n + 1, 2)), n))
    signs = [(-1) ** e * math.comb(dimensions - 1, e) for e in range(level)]
    return [Fraction(sum(signs[k] * power[n - k] for k in range(n + 1))) for n in range(level)]


def count_nodes(level: int, dimensions: int, limit: float = math.inf) -> int:
    """η(L, d), without building the grid. Counting stops once it passes `limit`."""
    total = 0
    choices = [1] + [0] * (level - 1)  # by excess Σ(i - 1): the ways to fill the non-zero coordinates
    for support in range(min(level - 1, dimensions) + 1 if dimensions else 0):
        series = _zero_series(level, dimensions, dimensions - support)
        total += math.comb(dimensions, support) * sum(n for e, n in enumerate(choices) if series[level - 1 - e])
        if total > limit:
            break
        choices = [sum(choices[e - k] * 2 * ((k + 1) // 2) for k in range(1, e + 1)) for e in range(level)]
    return total if dimensions else 1


def _excesses(support: int, most: int) -> Iterator[tuple[int, ...]]:
    """The tuples of `support` positive integers whose sum is at most `most`."""
    for partial_sums in combinations(range(1, most + 1), support):
        yield tuple(after - before for before, after in zip((0, *partial_sums), partial_sums, strict=False))


@lru_cache(maxsize=64)
def _nonzero_rule(points: int) -> list[tuple[float, float]]:
    nodes, weights = hermegauss(points)
    return [(node, weight / weights.sum()) for node, weight in zip(nodes, weights, strict=True) if abs(node) > 1e-8]


def sparse_grid(level: int, dimensions: int) -> tuple[Array, Array]:
    """The nodes, shape (η, dimensions), and their weights, for independent standard normals."""
    if not dimensions:
        return np.zeros((1, 0)), np.ones(1)
    nodes = np.zeros((count_nodes(level, dimensions), dimensions))
    weights = np.empty(len(nodes))
    first = 0
    for support in range(min(level - 1, dimensions) + 1):
        series = _zero_series(level, dimensions, dimensions - support)
        places = np.array(list(combinations(range(dimensions), support)), dtype=int)
        for excesses in _excesses(support, level - 1):
            if factor := float(series[level - 1 - sum(excesses)]):
                for picks in product(*(_nonzero_rule(excess + 1) for excess in excesses)):
                    rows = first + np.arange(len(places))
                    nodes[rows[:, None], places] = [node for node, _ in picks]
                    weights[rows] = factor * math.prod(weight for _, weight in picks)
                    first += len(rows)
    return nodes, weights
