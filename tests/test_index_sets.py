import math
from itertools import product

import numpy as np
import pytest

from benchmarks.plain_numpy import smolyak
from spdempi.methods.multi_indices import degrees, multi_index_table
from spdempi.methods.sparse_grid import count_nodes, sparse_grid


@pytest.mark.parametrize("d", [2, 3, 5, 12])
def test_node_counts_are_the_papers(d):
    counts = [2 * d + 1, 2 * d * d + 2 * d + 1, (4 * d**3 + 6 * d**2 + 14 * d) // 3 + 1]
    assert [len(np.unique(sparse_grid(level, d)[0], axis=0)) for level in (2, 3, 4)] == counts
    assert [count_nodes(level, d) for level in (2, 3, 4)] == counts


@pytest.mark.parametrize(("level", "d"), [(1, 3), (2, 1), (7, 1), (3, 5), (5, 2), (6, 3)])
def test_the_grid_is_the_combination_formula(level, d):
    found, expected = (
        {tuple(n.round(10)): w for n, w in zip(*grid(level, d), strict=True)} for grid in (sparse_grid, smolyak)
    )
    assert found == pytest.approx({node: weight for node, weight in expected.items() if abs(weight) > 1e-13})


def test_level_four_integrates_degree_seven_exactly():
    nodes, weights = sparse_grid(4, 3)
    for powers in (each for each in product(range(8), repeat=3) if sum(each) <= 7):
        exact = math.prod(0 if power % 2 else math.prod(range(1, power, 2)) for power in powers)
        assert weights @ np.prod(nodes ** np.array(powers), axis=1) == pytest.approx(exact, abs=1e-12)


def test_multi_indices_and_their_weights():
    table = multi_index_table(3, 4)
    assert set(map(tuple, table)) == {alpha for alpha in product(range(4), repeat=4) if sum(alpha) <= 3}
    weights = np.concatenate([[1], *(degree.weights for degree in degrees(3, 4))])
    assert list(weights) == [1 / math.prod(map(math.factorial, alpha)) for alpha in table]
