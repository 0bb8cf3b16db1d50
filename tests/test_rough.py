"""Rough data, real walls and chosen grids, against answers found independently."""

import re

import numpy as np
import pytest
from numpy import cos, exp, expm1, inf, pi, sin, sqrt
from scipy.optimize import brentq
from scipy.special import erf, ive, j0, jn_zeros

import spdempi
from spdempi.errors import NumericalError
from tests.rough_problems import rough_problem
from tests.rough_verdicts import FALSE_ALARM, RIGHT, SILENT_MISS, judge
from tests.support import error, line, periodic, problem, run, walls, write


def chosen(left, right, boundary=None, **more):
    return {"interval": [left, right], **({"boundary": boundary} if boundary else {}), **more}


def heat_kernel(x, spread):
    return exp(-(x**2) / (4 * spread)) / sqrt(4 * pi * spread)


def box(x, low, high, spread):
    return (erf((x - low) / sqrt(4 * spread)) - erf((x - high) / sqrt(4 * spread))) / 2


ROBIN = brentq(lambda k: k * np.tan(k) - 2, 0, 1.5)
BESSEL = jn_zeros(0, 1)[0]
LAYER = {"a": "1 - 0.999*heaviside(0.005 - abs(x - 0.3))"}
# Each has the noise 0.3*u, so the variance is the squared mean times expm1(0.09 t), unless it has wall values.
MEANS = {
    "a point release": (
        problem("0.2*u_xx", ["0.3*u"], "5*delta(2*x - 2)", chosen(-15, 15, "dirichlet")),
        lambda x: 2.5 * heat_kernel(x - 1, 0.2),
    ),
    "a point release between the nodes": (
        problem("u_xx", ["0.3*u"], "delta(x - 3.3)", chosen(-12, 18, points=80), outputs=1),
        lambda x: heat_kernel(x - 3.3, 1),
    ),
    "a point release at a wall, whole": (
        problem("u_xx", ["0.3*u"], "delta(x)", chosen(-inf, 0, "neumann"), outputs=1),
        lambda x: 2 * heat_kernel(x, 1),
    ),
    "a half-line with its points": (
        problem("u_xx", ["0.3*u"], "x*exp(-x^2/4)", chosen(0, inf, "dirichlet", points=60, scale=2)),
        lambda x: x * 2**-1.5 * exp(-(x**2) / 8),
    ),
    "a box far out on the line": (
        problem("0.5*u_xx - 3*u_x", ["0.3*u"], "heaviside(1 - abs(x - 5000))", chosen(-inf, inf), outputs=1),
        lambda x: box(x - 5003, -1, 1, 0.5),
    ),
    "a step on a given grid": (
        problem("0.05*u_xx", ["0.3*u"], "heaviside(1 - abs(x - 3))", periodic(64), outputs=1),
        lambda x: box(x, 2, 4, 0.05),
    ),
    "a step in a Python function": (
        problem(
            "0.05*u_xx", ["0.3*u"], "f", chosen(0, 6), outputs=1, parameters={"f": lambda x: 1.0 * (abs(x - 3) < 0.7)}
        ),
        lambda x: box(x, 2.3, 3.7, 0.05),
    ),
    "a rectangle in the plane": (
        problem(
            "0.02*(u_xx + u_yy)",
            ["0.3*u"],
            "heaviside(0.1 - max(abs(x), abs(y - 0.2)))",
            chosen(-2, 2, "dirichlet"),
            y=chosen(-2, 2),
            outputs=1,
        ),
        lambda x, y: box(x, -0.1, 0.1, 0.02) * box(y, 0.1, 0.3, 0.02),
    ),
    "a point in three dimensions": (
        problem(
            "u_xx + u_yy + u_zz",
            ["0.3*u"],
            "delta(x)*delta(y - 1)*delta(z)",
            *[chosen(0, 1, "neumann")],
            0.3,
            y=chosen(0, 1, "neumann"),
            z=chosen(0, 1, "neumann"),
            outputs=1,
        ),
        lambda *axes: np.prod(
            np.broadcast_arrays(
                *(
                    1 + 2 * s * exp(-0.3 * pi**2) * cos(pi * a) + 2 * exp(-1.2 * pi**2) * cos(2 * pi * a)
                    for a, s in zip(axes, (1, -1, 1), strict=True)
                )
            ),
            axis=0,
        ),
    ),
    "a Robin wall": (
        problem("u_xx", ["0.3*u"], f"cos({ROBIN}*x)", walls(14, ["u_x = 0", "-3*u_x = 6*u"])),
        lambda x: exp(-(ROBIN**2)) * cos(ROBIN * x),
    ),
    "no flux, with a drift": (
        problem("dx(0.5*u_x - u)", ["0.3*u"], "1", chosen(-1, 1, "0.5*u_x - u = 0"), end=20, outputs=1),
        lambda x: 2 * exp(2 * x) / np.sinh(2),
    ),
    "a disc": (
        problem(
            "u_xx + u_x/x", ["0.3*u"], "f", walls(16, ["none", "dirichlet"]), parameters={"f": lambda x: j0(BESSEL * x)}
        ),
        lambda x: exp(-(BESSEL**2)) * j0(BESSEL * x),
    ),
    "a sphere's surface": (
        problem("dx(sin(x)*u_x)/sin(x)", ["0.3*u"], "1 + cos(x)", chosen(0, "pi", "none")),
        lambda x: 1 + exp(-2) * cos(x),
    ),
    "both ends degenerate": (
        problem("dx((1 - x^2)*u_x)", ["0.3*u"], "1 + x", chosen(-1, 1, "none")),
        lambda x: 1 + exp(-2) * x,
    ),
    "a thin barrier": (
        problem("dx(a*u_x)", [], "x", chosen(0, 1, "dirichlet", values=[0, 1]), end=40, parameters=LAYER),
        lambda x: (x + 999 * np.clip(x - 0.295, 0, 0.01)) / 10.99,
    ),
    "the same with given breaks": (
        problem(
            "dx(a*u_x)", [], "x", walls(30, values=[0, 1], breaks=[0.295, 0.305]), end=40, outputs=1, parameters=LAYER
        ),
        lambda x: (x + 999 * np.clip(x - 0.295, 0, 0.01)) / 10.99,
    ),
    "a point source and a point sink": (
        problem("u_xx + delta(x - 0.25) - 4*delta(x - 0.75)*u", [], "0", chosen(0, 1, ["neumann", "u_x = 0"]), end=30),
        lambda x: 0.25 + np.clip(0.75 - x, 0, 0.5),
    ),
    "a ball": (
        problem("dx(x^2*u_x)/x^2", [], "sin(x)/x", chosen(0, 1, ["none", "u = exp(-t)*sin(1)"])),
        lambda x: exp(-1) * sin(x) / x,
    ),
    "a ball with a tiny hole": (
        problem("dx(x^2*u_x)/x^2", [], "sin(x)/x", chosen(1e-9, 1, ["neumann", "u = exp(-t)*sin(1)"], points=24)),
        lambda x: exp(-1) * sin(x) / x,
    ),
    "an outflow": (
        problem("-(1 + t)*u_x", [], "-sin(3*x)", walls(20, ["u = sin(3*(t + t^2/2))", "none"])),
        lambda x: sin(3 * (1.5 - x)),
    ),
    "a wall whose exchange changes in time": (
        problem("u_xx", [], "1 + x^2/2", walls(6, ["neumann", "u_x + t*u = 1 + t*(1.5 + t)"])),
        lambda x: 2 + x**2 / 2,
    ),
}


@pytest.mark.parametrize("name", MEANS)
def test_the_tolerance_covers_the_grid(name):
    config, exact = MEANS[name]
    result = spdempi.solve(config | {"method": {"tolerance": 1e-5}})
    mean = exact(*np.ix_(*(getattr(result, axis) for axis in config["domain"])))
    variance = mean**2 * expm1(0.09 * result.time[-1]) * len(config["equation"]["noise"])
    assert result.warnings == [] and result.error_estimate <= 1e-5
    assert error(result.mean[-1], mean) < 1e-5 and error(result.variance[-1], variance) < 1e-5


@pytest.mark.parametrize(
    "method", [{"name": "scm", "step": 0.01}, {"name": "montecarlo", "step": 0.05, "samples": 4000}]
)
def test_a_grid_is_chosen_for_a_step_or_a_sample(method):
    result = spdempi.solve(
        problem("0.05*u_xx", ["0.3*u"], "heaviside(1 - abs(x - 3))", chosen(0, 6), outputs=1, method=method)
    )
    assert result.attrs["method"] == method["name"] and result.attrs["discretization_error"] < 1e-5
    assert error(result.variance[-1], box(result.x, 2, 4, 0.05) ** 2 * expm1(0.09)) < (
        0.1 if "samples" in method else 2e-3
    )


def test_a_short_correlation_length_sets_the_grid():
    noise, k = [{"term": "1", "correlation": "exp(100*(cos(x - x2) - 1))"}], np.arange(1, 200)
    result = spdempi.solve(problem("u_xx", noise, "0", chosen(0, "2*pi"), end=20, outputs=1))
    assert error(result.variance[-1], 20 * ive(0, 100) + (ive(k, 100) / k**2).sum()) < 1e-6


@pytest.mark.parametrize("method", [{}, {"step": 0.001}, {"storage": "lowrank"}])
def test_a_later_start(method):
    config = problem("-u/t", ["1"], "t", periodic(2), method=method) | {
        "time": {"start": 1, "end": 3, "outputs": [2.1]}
    }
    result = spdempi.solve(config)
    times = np.array([1, 2.1, 3])
    assert result.time.tolist() == [1, 2.1, 3] and error(result.mean[:, 0], 1 / times) < 1e-6
    assert error(result.variance[:, 0], (times**3 - 1) / (3 * times**2)) < 1e-6


def test_a_long_run_does_not_miss_an_early_source():
    result = spdempi.solve(problem("u_xx + 1000*exp(-1000*t)", [], "0", periodic(4), end=1e6))
    assert error(result.mean[-1], 1.0) < 1e-6


@pytest.mark.parametrize(
    ("config", "words"),
    [
        (
            problem("dx(a*u_x)", [], "x", walls(32, values=[0, 1]), parameters=LAYER),
            r"equation.drift near x = 0.(3|29).*breaks = \[0.295, 0.305\]",
        ),
        (problem("0.02*u_xx - u_x", [], "300 + x", walls(10, values=[300, 301]), end=20), "resolve the solution"),
        (problem("u_xx", [], "exp(-(x - 40)^2)", line(32)), "equation.initial near x = 40"),
        (problem("u_xx", [], "delta(x - 40)", line(32)), "equation.initial near x = 40"),
        (problem("u_xx + heaviside(1e-3 - abs(t - 0.7))*cos(16*x)", [], "0"), "resolve equation.drift"),
        (
            problem("u_xx", [{"term": "1", "correlation": "exp(2500*(cos(x - x2) - 1))"}], "0", periodic(32)),
            "correlation",
        ),
        (problem("u_xx - 1e3*exp(-((x - 0.3)/1e-3)^2)*u", [], "exp(-x^2/2)", line(32)), "equation.drift near x = 0.3"),
        (problem("u_xx", [], "300", chosen(0, 1e-5, "neumann", points=16), end=10, method={"step": 1}), "so stiff"),
        (
            problem("dx(a*u_x)", [], "1", walls(16), parameters={"a": 1 + np.linspace(0, 1, 16) ** 2}),
            "made for even ones",
        ),
        (
            problem("u_xx", [{"term": "1", "correlation": "white"}], "0", chosen(0, 1, "dirichlet")),
            "still about.*White noise",
        ),
    ],
)
def test_what_a_grid_misses_is_named(config, words):
    assert re.search(words, " ".join(spdempi.solve(config).warnings))


@pytest.mark.parametrize("points", [24, 31, 32, 33, 48])
def test_stiffness_is_named_whether_its_round_off_grows_or_decays(points):
    config = problem("u_xx", [], "300", chosen(0, 1e-7, "neumann", points=points), end=10, method={"step": 1})
    try:
        words = " ".join(spdempi.solve(config).warnings)
    except NumericalError as failure:
        words = str(failure)
    assert "so stiff" in words


def test_an_output_on_a_jump_of_a_wall_value_is_no_alarm():
    result = spdempi.solve(problem("u_xx", [], "sin(pi*x)", walls(24, values=["heaviside(t - 0.5)", 0]), outputs=2))
    assert result.warnings == [] and error(result.mean[1], exp(-(pi**2) / 2) * sin(pi * result.x)) < 1e-6


@pytest.mark.parametrize(
    ("config", "why"),
    [
        (problem("u_xx", ["delta(x)"], "0", chosen(0, 1, "neumann")), "not smooth for x from 0 to"),
        (problem("0", ["u"], "heaviside(x - 0.4)", chosen(0, 1, "neumann")), "not smooth for x from.*0.4"),
    ],
)
def test_a_tolerance_that_no_grid_reaches_is_refused_with_the_reason(config, why):
    with pytest.raises(spdempi.NumericalError, match=f"out of reach: the grid's error is still.*{why}"):
        spdempi.solve(config | {"method": {"tolerance": 1e-3}})


@pytest.mark.parametrize(
    ("drift", "initial", "axis", "message"),
    [
        ("dx((1 - 2*exp(-((x - 0.3)/1e-4)^2))*u_x)", "1", walls(16), r"ill-posed.*x = 0\.(3|29)"),
        ("(1 - 2*exp(-((t - 0.3)/1e-5)^2))*u_xx", "1", walls(16), r"ill-posed.*t = 0\.(3|29)"),
        ("u_xx", "1", walls(8, "robin"), r'boundary.*"u_x \+ 2\*u = 1"'),
        ("u_xx", "1", walls(8, "Reflecting"), r'boundary.*"k\*u_x - v\*u = 0"'),
        ("u_xx", "1", walls(8, "u = 0, u_x = 0"), "2 conditions"),
        ("u_xx", "1", walls(8, "u_xx = 0"), "no other derivative"),
        ("u_xx", "1", walls(8, "u^2 = 1"), "boundary.*non-linear"),
        ("u_xx", "1", walls(8, "none"), "undetermined"),
        ("-u_x", "1", walls(8, ["none", "dirichlet"]), "flow or diffuse in at x = 0"),
        ("u_xx + 2*u_x/x", "1", chosen(0, 1, "neumann"), 'not finite at x = 0.*"none"'),
        ("u_xx", "1", chosen(0, inf, "dirichlet"), "equation.initial.*must vanish far away"),
        ("u_xx", "1", walls(8, breaks=[2]), "breaks.*inside"),
        ("u_xx", "1", walls(4, breaks=[0.2, 0.4]), "points.*at least 7"),
        ("u_xx", "delta(x)^2", walls(8), "equation.initial.*delta"),
        ("u_xx", "delta(x^2 - 0.5)", walls(8), "linear in a coordinate"),
        ("u_xx + delta(t - 0.5)", "0", walls(8), "point in space"),
        ("dx(delta(x - 0.5)*u)", "0", walls(8), "equation.drift.*delta"),
    ],
)
def test_refusals(drift, initial, axis, message):
    with pytest.raises(spdempi.InputError, match=message):
        spdempi.solve(problem(drift, [], initial, axis))


def test_a_leaking_wall_gets_the_condition_to_type(tmp_path):
    config = problem("dx(0.5*u_x - u)", [], "1", walls(8, "neumann"))
    assert 'boundary = "0.5*u_x - u = 0"' in run(tmp_path, write(tmp_path, config), "--check").stderr
    assert not run(tmp_path, write(tmp_path, problem("0.5*u_xx - u_x", [], "1", walls(8, "neumann"))), "--check").stderr


def test_a_sweep_has_no_silent_miss_and_few_false_alarms():
    outcomes = [judge(rough_problem(seed)).outcome for seed in range(60)]
    assert SILENT_MISS not in outcomes and "crash" not in outcomes
    assert outcomes.count(RIGHT) >= 40 and outcomes.count(FALSE_ALARM) <= outcomes.count(RIGHT) / 20
