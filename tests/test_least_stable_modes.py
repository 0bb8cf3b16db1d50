"""Stability is the equation's own, wherever its data are and whatever grid they need."""

import numpy as np
import pytest

from spdempi import solve
from spdempi.errors import NumericalError
from tests.support import line, periodic, problem

WHOLE_LINE, CIRCLE = {"interval": [-np.inf, np.inf]}, {"interval": [0, "2*pi"]}


def rates(drift, noise, initial, x, **more):
    result = solve(problem(drift, noise, initial, x, end=0.01, outputs=1, output={"growth_rate": True}, **more))
    return (float(result.growth_rate), float(result.mean_growth_rate)), result.warnings


def steady(drift, noise, initial, x, **more):
    return solve(problem(drift, noise, initial, x, **more) | {"time": {"end": np.inf}})


def pattern(activation, length=150):
    """An activator and an inhibitor, and the largest rate of their waves on a circle of that length."""
    drift = {"u": f"u_xx + {activation}*u + v", "v": "9*v_xx - 2.5*u - 1.6*v"}
    squares = (2 * np.pi / length * np.arange(100)) ** 2
    top = max(np.linalg.eigvals([[activation - k2, 1], [-2.5, -1.6 - 9 * k2]]).real.max() for k2 in squares)
    return (drift, [{"u": f"cos(2*pi*x/{length})"}], 0, {"interval": [0, length]}), top


@pytest.mark.parametrize("centre", [-9, 25])
def test_a_well_far_from_the_start_sets_the_rates(centre):
    found, warnings = rates(f"u_xx + (3 - (x - {centre})^2)*u", ["0.2*u"], "exp(-x^2)", WHOLE_LINE)
    assert found == pytest.approx((4.04, 2), rel=2e-6)
    assert not warnings


def test_a_well_far_out_on_a_half_line():
    half_line = {"interval": [0, np.inf], "boundary": "dirichlet"}
    found, warnings = rates("u_xx + (3 - (x - 15)^2)*u", [], "x*exp(-x^2)", half_line)
    assert found == pytest.approx((4, 2), rel=2e-6)
    assert not warnings


def test_a_short_pattern_that_grows_leaves_no_steady_state():
    arguments, top = pattern(1.3)
    assert top > 0
    with pytest.raises(NumericalError, match=f"no steady state.*growth rate {str(2 * top)[:5]}"):
        steady(*arguments)


def test_a_short_pattern_that_decays_least_sets_the_rates():
    arguments, top = pattern(0.8)
    result = steady(*arguments, output={"growth_rate": True})
    assert top < 0
    assert result.mean_growth_rate == pytest.approx(top, rel=2e-6)
    assert not result.warnings


def test_a_given_grid_that_lacks_the_pattern_gets_a_warning():
    (drift, noise, initial, x), _ = pattern(1.3)
    assert "lacks the modes that may grow fastest" in steady(drift, noise, initial, x | {"points": 6}).warnings[0]


def test_a_given_grid_that_lacks_the_well_gets_a_warning():
    assert rates("u_xx + (3 - (x - 40)^2)*u", [], "exp(-x^2)", line(40))[1]


def test_without_diffusion_the_best_place_sets_the_rates():
    found, warnings = rates("(0.7*sin(x + 0.123) - 1)*u", ["0.3*u"], 1, CIRCLE)
    assert found == pytest.approx((-0.51, -0.3), rel=2e-6)
    assert not warnings


def test_a_narrow_place_that_grows_leaves_no_steady_state():
    with pytest.raises(NumericalError, match=r"at least the growth rate 0\.02"):
        steady("(1.01*cos(x - 0.3) - 1)*u", ["1"], 0, CIRCLE)


def test_on_the_line_ever_wider_waves_set_the_rates():
    found, _ = rates("u_xx - 0.7*u", ["0.2*u"], "exp(-x^2)", WHOLE_LINE)
    assert found == pytest.approx((-1.36, -0.7), rel=2e-6)


def test_a_mixed_derivative_has_the_same_rate_on_even_and_odd_grids():
    drift = "u_xx + u_yy + 1.5*u_xy + (sin(x) + cos(y) - 2)*u"
    even, odd = (rates(drift, ["sin(y)"], 1, periodic(points), y=periodic(points))[0] for points in (26, 25))
    assert even[1] < 0
    assert even == pytest.approx(odd, rel=1e-6)


def test_a_gain_that_fades_far_away_is_no_growth():
    half_line = {"interval": [0, np.inf], "boundary": "dirichlet", "points": 64}
    assert not steady("u_xx + 0.1*u/(1 + x^2)", [], "x*exp(-x^2)", half_line).mean[-1].any()


def test_without_the_memory_for_the_modes_the_smaller_grid_answers_with_a_warning():
    tables = {"observables": {"probe": "at(u, x = 1)"}, "output": {"lags": [0.1]}, "method": {"storage": "dense"}}
    result = steady("-1e-8*u_xxxx - 2e-4*u_xx - 0.9*u", ["sin(x)"], 0, CIRCLE, run={"memory": "1 MB"}, **tables)
    assert "lacks the modes that may grow fastest" in result.warnings[0]


@pytest.mark.parametrize(
    ("drift", "noise", "x", "rate"),
    [
        ("u_xx - u + 4*delta(x + 25)*u", [], WHOLE_LINE, "6"),
        ("u_xx - 3*u", [], {"interval": [0, 2000], "boundary": ["dirichlet", "u_x - 2*u = 0"]}, "2"),
        ({"u_t": "u_xx - u_t - 0.5*u + 2*sech(x + 20)^2*u"}, [], WHOLE_LINE, "0.732"),
        ("0.05*u_xx - u", ["2*exp(-(x + 18)^2/8)*u"], WHOLE_LINE, "1.69"),
    ],
    ids=["a point mass", "a wall that feeds", "a wave", "a noise"],
)
def test_a_cause_of_growth_far_from_the_data_leaves_no_steady_state(drift, noise, x, rate):
    start = "sin(pi*x/2000)^6" if "boundary" in x else "exp(-x^2)"
    with pytest.raises(NumericalError, match="no steady state") as refusal:
        steady(drift, noise, {"u": start} if isinstance(drift, dict) else start, x)
    assert float(str(refusal.value).split("rate ")[1].split(". ")[0]) == pytest.approx(float(rate), rel=2e-3)


def test_a_drift_carries_the_leading_mode_far_away():
    found, warnings = rates("u_xx + dx((x + 12)*u) + 0.3*u", [], "exp(-x^2)", WHOLE_LINE)
    assert found == pytest.approx((0.6, 0.3), rel=2e-6)
    assert not warnings
