"""The paper's tables and orders."""

import numpy as np
import pytest

import spdempi
from benchmarks import paper_tables, plain_numpy
from benchmarks.paper_tables import Setting, example, second_moment
from tests.references import example_norm, l2
from tests.support import error


def test_all_54_rows():
    rows, found = paper_tables.published_rows(), paper_tables.computed_errors()
    assert len(rows) == 54
    for row, errors in zip(rows, found, strict=True):
        assert errors == pytest.approx(row.errors, rel=0.01, abs=1e-9), row


@pytest.mark.parametrize(
    ("number", "method", "degree", "order", "largest_error"),
    [
        (1, "wce", 1, 1, 1e-3),
        (1, "wce", 2, 2, 1e-6),
        (2, "wce", 1, 1, 2e-4),
        (2, "wce", 2, 2, 5e-8),
        (2, "wce", 3, 2, 5e-8),
        (3, "wce", 2, 1, 3e-6),
        (1, "scm", 2, 1, 2e-4),
        (2, "scm", 3, 1, 2e-5),
        (3, "scm", 3, 1, 2e-5),
    ],
)
def test_orders(number, method, degree, order, largest_error):
    exact = spdempi.solve(example(number) | {"method": {"name": "moments"}}).second_moment[-1]
    coarse, fine = (error(second_moment(Setting(number, method, degree, 1, step)), exact) for step in (0.002, 0.001))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)
    assert fine < largest_error


@pytest.mark.parametrize(
    "setting",
    [
        Setting(1, "wce", 4, 3, 0.1),
        Setting(2, "scm", 3, 2, 0.01),
        Setting(3, "wce", 2, 5, 0.002),
        Setting(3, "scm", 4, 1, 0.05),
    ],
)
def test_the_tuned_path_agrees_with_an_independent_plain_version(setting):
    assert error(second_moment(setting), plain_numpy.second_moment(setting)) < 1e-11


def test_the_moment_equation_gives_the_exact_value_of_example_1():
    result = spdempi.solve(example(1) | {"method": {"name": "moments"}})
    assert l2(result.second_moment[-1]) == pytest.approx(example_norm(1), abs=1e-11)
    assert example_norm(1) == pytest.approx(1.065194550063, abs=3e-10)  # the paper's reference value
