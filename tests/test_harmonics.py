"""Only a sum of waves that the grid holds exactly is spared the survey."""

import pytest

from tests.support import periodic, problem, setup_of


@pytest.mark.parametrize(
    ("initial", "exact"),
    [
        ("2 + cos(7*x + 1) - sin(x)", True),
        ("sin(3*x)*cos(4*x - y)", True),
        ("sin(8*x)", False),
        ("sin(4*x)*cos(4*x)", False),
        ("cos(16*x)", False),
        ("cos(1.000001*x)", False),
        ("cos(x*x)", False),
        ("cos(x*y)", False),
        ("cos(x + sign(x - 1))", False),
        ("cos(x)*abs(y - 1)", False),
        ("x*cos(x)", False),
        ("exp(cos(x))", False),
    ],
)
def test_what_is_surveyed(initial, exact):
    setup = setup_of(problem("u_xx", [], initial, y=periodic(4)))
    assert bool(setup.discretization.surveyed.profiles) != exact
