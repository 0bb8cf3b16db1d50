"""The multi-indices α with |α| ≤ N over d Gaussian variables, and their parents α⁻."""

import math
from collections import Counter
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from spdempi.arrays import Array


class Degree(NamedTuple):
    """The α with |α| = order, each as the sorted list of its variables with repeats: α = (2, 0, 1) is [0, 0, 2].

    `variables` and `parents` have the shape (count, order). `parents[i, p]` is the position, in the degree
    below, of α_i without its p-th variable. `weights` are 1/α!.
    """

    variables: Array
    parents: Array
    weights: Array


def count_multi_indices(order: int, variables: int) -> int:
    return math.comb(order + variables, order)


@lru_cache(maxsize=4)
def degrees(order: int, variables: int) -> tuple[Degree, ...]:
    """The degrees |α| = 1, ..., order."""
    found = []
    positions: dict[tuple[int, ...], int] = {(): 0}
    for size in range(1, order + 1 if variables else 1):
        members = list(combinations_with_replacement(range(variables), size))
        parents = [[positions[alpha[:p] + alpha[p + 1 :]] for p in range(size)] for alpha in members]
        weights = [1 / math.prod(map(math.factorial, Counter(alpha).values())) for alpha in members]
        found.append(Degree(np.array(members), np.array(parents), np.array(weights)))
        positions = {alpha: position for position, alpha in enumerate(members)}
    return tuple(found)


def multi_index_table(order: int, variables: int) -> Array:
    """All α in the order of the degrees, α = 0 first: shape (count, variables)."""
    table = np.zeros((count_multi_indices(order, variables), variables), dtype=np.int8)
    first = 1
    for degree in degrees(order, variables):
        rows = first + np.arange(len(degree.weights))
        np.add.at(table, (rows[:, None], degree.variables), 1)
        first += len(rows)
    return table
