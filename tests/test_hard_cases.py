"""Inputs on which a plausible method returns a wrong number, or refuses a right one."""

import numpy as np
import pytest

import spdempi
from tests.support import error, line, periodic, problem, walls


@pytest.mark.parametrize(("name", "end", "amplitude"), [("auto", 3000, 0.5), ("scm", 300, 0.5), ("moments", 60, 3e-5)])
def test_a_wave_that_outlasts_many_periods_is_not_erased(name, end, amplitude):
    drift = "-u_x" if name != "moments" else "-u_x + 1e-9*t"  # with t, it takes Radau steps
    result = spdempi.solve(
        problem(drift, ["0.001"], f"1 + {amplitude}*cos(x)", periodic(4), end, outputs=1, method={"name": name})
    )
    assert error(result.mean[-1] - result.mean[-1].mean() + 1, 1 + amplitude * np.cos(result.x - end)) < 1e-6


@pytest.mark.parametrize(("diffusivity", "points", "allowed"), [(0.003, 64, 1e-5), (0, 32, 1e-4)])
def test_inflow_through_a_neumann_wall_keeps_its_value(diffusivity, points, allowed):
    """The integral of u exp(-x/diffusivity) is conserved, so u levels out at the start's average with that weight."""
    plateau = 2 + 1 / (1 + (np.pi * diffusivity) ** 2)
    result = spdempi.solve(
        problem(
            f"{diffusivity}*u_xx - u_x",
            [],
            "2 + cos(pi*x)",
            walls(points, "neumann"),
            end=2,
            method={"tolerance": 1e-4},
        )
    )
    assert error(result.mean[-1], plateau) < allowed


def test_sampling_shortens_its_step_for_a_fast_mode():
    method = {"name": "montecarlo", "tolerance": 0.2}
    result = spdempi.solve(
        problem("u_xx", ["0.01", "0.2*cos(3*x)"], "1", periodic(7), end=30, outputs=1, method=method)
    )
    assert error(result.variance[-1], 0.003 + 0.04 / 18 * np.cos(3 * result.x) ** 2) < result.error_estimate <= 0.2


@pytest.mark.parametrize("method", [{"name": "scm", "level": 3}, {"name": "montecarlo", "tolerance": 0.2}])
def test_a_mean_of_zero(method):
    result = spdempi.solve(problem("0.1*u_xx", ["sin(x)"], "0", method=method))
    assert error(result.variance[-1], -5 * np.expm1(-0.2) * np.sin(result.x) ** 2) < result.error_estimate
    assert result.error_estimate <= method.get("tolerance", 1e-6)
    assert not result.warnings


@pytest.mark.parametrize("method", [{"name": "wce"}, {"name": "scm", "step": 0.01}, {"name": "moments"}])
@pytest.mark.parametrize("outputs", [1, 10])
def test_decay_to_round_off_is_no_instability(method, outputs):
    result = spdempi.solve(
        problem("u_xx", ["0.5*u"], "cos(pi*x)", walls(16, "neumann"), 3, outputs=outputs, method=method)
    )
    assert np.abs(result.variance[-1]).max() < 1e-14 and result.variance.min() >= 0


def beside_an_unstable_mode(end, method):
    """The result and its variance's error. The mean stays cos(2x), while round-off in the constant grows as exp(4t)."""
    result = spdempi.solve(problem("u_xx + 4*u", ["0.3*u"], "cos(2*x)", periodic(12), end, method=method))
    return result, error(result.variance[-1], np.cos(2 * result.x) ** 2 * np.expm1(0.09 * end))


def test_round_off_in_an_unstable_mode_puts_the_tolerance_out_of_reach():
    with pytest.raises(spdempi.NumericalError, match=r"method\.tolerance is out of reach"):
        beside_an_unstable_mode(5, {})


def test_round_off_in_an_unstable_mode_is_named_when_the_step_is_fixed():
    (warning,) = beside_an_unstable_mode(5, {"step": 0.001})[0].warnings
    assert "the variance falls so far behind the equation's least stable mode that round-off may swamp it" in warning


@pytest.mark.parametrize("method", [{}, {"step": 0.001}])
def test_an_unstable_mode_raises_no_alarm_while_its_round_off_is_small(method):
    result, wrong_by = beside_an_unstable_mode(1, method)
    assert wrong_by < 1e-6 and result.warnings == []


def test_a_train_of_narrow_pulses():
    config = problem("0", ["100*heaviside(1e-5 - mod(t + 0.0123, 0.25))"], "1", periodic(2))
    assert error(spdempi.solve(config).variance[-1], 0.4) < 1e-6


def test_higher_moments_get_a_level_that_suits_them():
    config = problem("0", ["1"], "0", periodic(2), method={"name": "scm", "step": 0.2}, output={"moments": [4, 6]})
    result = spdempi.solve(config)
    assert np.allclose([result.moment_4[-1, 0], result.moment_6[-1, 0]], [3, 15])
    config["method"]["level"] = 2
    assert "moment_4 changes" in spdempi.solve(config).warnings[0]


@pytest.mark.parametrize(
    ("config", "warning"),
    [
        (problem("0.01*u_xx - 10*u_x", ["0.1*u"], "exp(-x^2/2)", line(32), 3, outputs=1), "between the output times"),
        (problem("0.003*u_xx - u_x", [], "2 + cos(pi*x)", walls(24, "neumann"), end=30), "Neumann inflow wall"),
        (problem("0.1*u_xx + t*cos(16*x)", [], "1"), "resolve equation.drift"),
        (problem("u_xx + u_yy", [], "0", periodic(8), y=walls(6, values=["cos(8*x)", 0])), "resolve domain.y.values"),
        (problem("10*u_xx", ["0.01", "cos(5*x)"], "1", method={"step": 0.5}), "relax within one step"),
    ],
)
def test_warnings(config, warning):
    assert warning in " ".join(spdempi.solve(config).warnings)
