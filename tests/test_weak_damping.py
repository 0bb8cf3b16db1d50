"""Steady states of beams and strings whose damping is tiny beside their fastest mode."""

import numpy as np
import pytest

import spdempi
from spdempi.errors import NumericalError
from tests.support import error, problem, walls

CLAMPED, FREE = "u = 0, u_x = 0", "u_xx = 0, u_xxx = 0"


def steady(drift, noise, initial, x, **tables):
    return spdempi.solve(problem({"u_t": drift}, noise, initial, x, **tables) | {"time": {"end": np.inf}})


def tip_variance(stiffness, damping, points):
    bath = {"term": {"u_t": f"sqrt(2*{damping or 1})"}, "correlation": "white"}
    drift, tip = f"-{stiffness}*u_xxxx - {damping}*u_t", {"tip": "at(u, x = 1)"}
    return steady(drift, [bath], 0, walls(points, [CLAMPED, FREE]), observables=tip).tip_variance[-1]


@pytest.mark.parametrize(("stiffness", "damping", "points"), [(1, 1e-6, 48), (1e8, 1e4, 24)])
def test_a_cantilever_obeys_equipartition(stiffness, damping, points):
    assert tip_variance(stiffness, damping, points) * stiffness == pytest.approx(1 / 3, rel=1e-9)


def test_without_damping_it_has_no_steady_state():
    with pytest.raises(NumericalError, match="no steady state"):
        tip_variance(1, 0, 24)


def test_a_free_beam_glides_as_far_as_its_momentum_carries_it():
    result = steady("-1e4*u_xxxx - 1e-3*u_t", [], {"u": "x^2", "u_t": "2e-3"}, walls(48, FREE))
    assert error(result.mean[-1, 0], result.x - 1 / 6 + 2) < 1e-9


def test_a_free_string_comes_to_rest_without_a_warning():
    result = steady("u_xx - u_t", [], {"u": "x^2"}, walls(48, "neumann"))
    assert error(result.mean[-1, 0], 1 / 3) < 1e-10
    assert not result.warnings
