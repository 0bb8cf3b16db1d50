"""Features of the data that a few lines, or a threshold on height, would miss."""

import numpy as np
import pytest
from numpy import exp, inf, pi, sqrt

import spdempi
from tests.support import error, problem

CLOSED = {"interval": [0, 1], "boundary": "neumann", "points": 24}
SPOTS = "+".join(f"exp(-((x-{0.05 + k / 12:.3f})^2+(y-{(5 * k % 12 + 0.5) / 12:.3f})^2)/1e-5)" for k in range(12))


def mixed(start, **tables):
    """Between closed walls, the start spreads until it equals its integral."""
    return spdempi.solve(problem("u_xx+u_yy", [], start, CLOSED, y=CLOSED, end=2, outputs=1, **tables))


def test_a_faint_bump_far_away_is_kept():
    drift, start = "u_xx+15*heaviside(x-400)*u", "exp(-x^2)+1e-5*exp(-(x-500)^2)"
    result = spdempi.solve(problem(drift, [], start, {"interval": [-inf, inf]}, outputs=1))
    exact = (exp(-(result.x**2) / 5) + 1e-5 * exp(15 - (result.x - 500) ** 2 / 5)) / sqrt(5)
    assert result.x.max() > 500
    assert error(result.mean[-1], exact) < 1e-5


def test_a_short_and_narrow_pulse_is_found():
    drift = "u_xx+exp(-((t-0.437)/1e-5)^2)*exp(-((x-0.613)/1e-2)^2)"
    assert error(spdempi.solve(problem(drift, [], "0", CLOSED, end=2, outputs=1)).mean[-1], pi * 1e-7) < 1e-5


@pytest.mark.parametrize(
    ("start", "integral"),
    [
        ("1+1e4*exp(-((x-0.37)^2+(x-0.37)*(y-0.61)+(y-0.61)^2)/1e-5)", 1 + 0.1 * pi / sqrt(0.75)),
        ("1+1e3*heaviside(0.01-abs(x+y-0.9))*heaviside(0.01-abs(x-y-0.13))", 1.2),
        ("heaviside(0.05^2-(x-0.37)^2-(y-0.61)^2)", pi * 0.05**2),
        (SPOTS, 12e-5 * pi),
    ],
    ids=["tilted ellipse", "tilted box", "disc", "twelve spots"],
)
def test_a_small_shape_keeps_its_integral(start, integral):
    assert error(mixed(start).mean[-1], integral) < 3e-4


def test_a_spot_of_a_python_function_gets_a_warning():
    result = mixed("f", parameters={"f": lambda x, y: 1 + 100.0 * (np.hypot(x - 0.3, y - 0.7) < 0.01)})
    assert any("equation.initial" in each for each in result.warnings)
