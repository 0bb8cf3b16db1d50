"""Each kind of equation against a closed form, by each deterministic method."""

import math

import numpy as np
import pytest
from numpy import cos, exp, expm1, pi, sin

import spdempi
from tests.support import assert_same, error, line, periodic, problem, walls

METHODS = {
    "wce": ({"name": "wce", "step": 2e-3, "substeps": 2}, 2e-5),
    "scm": ({"name": "scm", "step": 2e-3, "substeps": 2, "level": 2}, 4e-3),
    "lowrank": ({"name": "wce", "storage": "lowrank", "tolerance": 1e-5}, 1e-5),
    "moments": ({"name": "moments", "tolerance": 1e-9}, 2e-8),
}


def grows(mean, rate):
    """The mean and variance at t = 1 of a solution that the noise only multiplies by a lognormal factor."""
    return mean, mean**2 * expm1(rate)


def shifted(amplitude, phase, rate):
    """Those of amplitude cos(phase + Z), for a normal Z of variance `rate`."""
    mean = amplitude * exp(-rate / 2) * cos(phase)
    return mean, amplitude**2 * (1 + exp(-2 * rate) * cos(2 * phase)) / 2 - mean**2


def gaussian(x, variance):
    return exp(-(x**2) / (2 * variance)) / np.sqrt(2 * pi * variance)


CASES = {
    "travelling wave, odd grid": (
        problem("0.1*u_xx", ["0.3*u_x"], "cos(2*pi*x/3)", {"interval": [-1, 2], "points": 7}, calculus="stratonovich"),
        lambda x: shifted(exp(-0.1 * (2 * pi / 3) ** 2), 2 * pi * x / 3, (0.2 * pi) ** 2),
    ),
    "cross derivatives": (
        problem("0.3*u_xx + 0.2*u_xy + 0.3*u_yy", ["0.3*(u_x + u_y)"], "cos(x + y)", periodic(5), y=periodic(6)),
        lambda x, y: shifted(exp(-0.8 + 0.18), x + y, 0.36),
    ),
    "three dimensions, each basis": (
        problem(
            "0.1*(u_xx + u_yy) + 0.2*(u_zz + dz(z*u))",
            ["0.5*u"],
            "cos(x)*exp(-z^2/2)",
            periodic(3),
            y=walls(3, "neumann"),
            z=line(3),
        ),
        lambda x, y, z: grows(exp(-0.1) * cos(x) * exp(-(z**2) / 2) + 0 * y, 0.25),
    ),
    "divergence form": (
        problem("0.2*dx(dx(u*(2 + cos(x))))", ["0.5*u"], "1/(2 + cos(x))", periodic(32)),
        lambda x: grows(1 / (2 + cos(x)), 0.25),
    ),
    "source and additive noise between walls": (
        problem("0.1*u_xx + sin(pi*x)", ["0.4*sin(2*pi*x)"], "0", walls(18)),
        lambda x: (
            -sin(pi * x) * expm1(-0.1 * pi**2) / (0.1 * pi**2),
            -0.2 * sin(2 * pi * x) ** 2 * expm1(-0.8 * pi**2) / pi**2,
        ),
    ),
    "values on the walls": (
        problem(
            "0.2*u_xx",
            ["0.6*(u - 1 - 2*x)"],
            "1 + 2*x + sin(pi*x/2)",
            walls(12, ["dirichlet", "neumann"], values=[1, 2]),
        ),
        lambda x: np.add(grows(exp(-0.05 * pi**2) * sin(pi * x / 2), 0.36), [1 + 2 * x, 0 * x]),
    ),
    "wall values that change in time": (
        problem("0.5*u_xx", ["0.3*sin(pi*x)"], "x^2", walls(13, values=["t", "1 + t"])),
        lambda x: (1 + x**2, -0.09 * sin(pi * x) ** 2 * expm1(-(pi**2)) / pi**2),
    ),
    "periodic by walls": (
        problem(
            "0.1*(u_xx + u_yy)",
            ["0.5*u_x"],
            "cos(x)*cos(pi*y)",
            periodic(4),
            y=walls(12, "neumann"),
            calculus="stratonovich",
        ),
        lambda x, y: shifted(exp(-0.1 * (1 + pi**2)) * cos(pi * y), x, 0.25),
    ),
    "common noise on the line": (
        problem("u_xx/2 - 0.2*u_x", ["-0.5*u_x"], "exp(-(x - 5)^2/2)/sqrt(2*pi)", line(48, center=5, scale=1.1)),
        lambda x: (
            gaussian(x - 5.2, 2),
            exp(-((x - 5.2) ** 2) / 2.25) / (2 * pi * (4 - 0.0625) ** 0.5) - gaussian(x - 5.2, 2) ** 2,
        ),
    ),
    "family and random start": (
        problem(
            "0.1*u_xx",
            [{"term": "cos(k*x + j*pi/2)/k", "k": "1..3", "j": [0, 1]}],
            "cos(x)",
            initial_noise=["0.5*sin(2*x)"],
        ),
        lambda x: (
            exp(-0.1) * cos(x),
            sum(-5 * expm1(-0.2 * k * k) / k**4 for k in (1, 2, 3)) + exp(-0.8) * sin(2 * x) ** 2 / 4,
        ),
    ),
    "correlated growth rate": (
        problem(
            "0",
            [{"term": "0.4*u", "correlation": "(1 + x)*(1 + x2)*exp(-(x - x2)^2)"}],
            "1",
            walls(6, "neumann"),
            calculus="stratonovich",
        ),
        lambda x: grows(exp(0.08 * (1 + x) ** 2), 0.16 * (1 + x) ** 2),
    ),
    "correlated velocity": (
        problem(
            "0",
            [{"term": "0.5*u_y", "correlation": "cos(x - x2)"}],
            "cos(y)",
            periodic(5),
            y=periodic(3),
            calculus="stratonovich",
        ),
        lambda x, y: shifted(1 + 0 * x, y, 0.25),
    ),
    "coefficients that depend on time": (
        problem("0.1*(1 + t)*u_xx", ["0.6*cos(t)*u"], "cos(x)", periodic(4)),
        lambda x: grows(exp(-0.15) * cos(x), 0.36 * (0.5 + sin(2) / 4)),
    ),
    "no noise": (problem("u_xx", [], "cos(x)", initial_noise=["1"]), lambda x: (exp(-1) * cos(x), 1 + 0 * x)),
}


def errors(result, closed_form):
    exact = closed_form(*np.ix_(*(getattr(result, axis) for axis in "xyz" if hasattr(result, axis))))
    return max(error(found[-1], wanted) for found, wanted in zip((result.mean, result.variance), exact, strict=True))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", CASES)
def test_closed_form(case, method):
    (config, closed_form), (settings, tolerance) = CASES[case], METHODS[method]
    assert errors(spdempi.solve(config | {"method": settings}), closed_form) < tolerance


def test_the_wrong_calculus_fails():
    config, closed_form = CASES["divergence form"]
    assert (
        errors(spdempi.solve(config | {"equation": config["equation"] | {"calculus": "stratonovich"}}), closed_form)
        > 0.1
    )


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
def test_both_calculi_agree_with_transport_noise_at_a_wall(boundary):
    axis, noise = walls(14, boundary, values=[1, 0.5]), ["0.3*(1 + x)*u_x + x"]
    ito = problem(
        "(0.2 + 0.045*(1 + x)^2)*u_xx + 0.045*(1 + x)*u_x + 0.15*(1 + x)", noise, "1", axis, method={"name": "moments"}
    )
    stratonovich = problem("0.2*u_xx", noise, "1", axis, calculus="stratonovich", method={"name": "moments"})
    assert error(spdempi.solve(ito).mean[-1], spdempi.solve(stratonovich).mean[-1]) < 1e-7


@pytest.mark.parametrize(
    ("axis", "shape", "sizes"),
    [
        (periodic, "exp(sin(x))", (8, 16, 24)),
        (walls, "sin(pi*x)*exp(x)", (6, 11, 16)),
        (lambda points: walls(points, "neumann"), "exp(cos(pi*x))", (8, 18, 28)),
        (lambda points: walls(points, ["neumann", "dirichlet"]), "cos(pi*x/2)*exp(x^2)", (6, 12, 18)),
        (line, "exp(-(x - 0.5)^2)", (12, 34, 56)),
    ],
)
def test_spectral_convergence_with_variable_coefficients(axis, shape, sizes):
    """The source makes f a steady mean."""
    operator = "dx((2 + sin(x))*dx({0}))/4 + cos(x)*dx({0}) - {0}"
    drift = f"{operator.format('u')} - ({operator.format('f')})"
    found = []
    for points in sizes:
        result = spdempi.solve(
            problem(drift, ["0.3*u"], "f", axis(points), parameters={"f": shape}, method={"name": "moments"})
        )
        found.append(error(result.mean[-1], result.mean[0]))
    assert found[1] < found[0] / 300 and found[2] < found[1] / 300 and found[2] < 1e-10


@pytest.mark.parametrize(
    "method", [{"name": "wce", "step": 0.05}, {"name": "scm", "step": 0.05}, {"name": "wce", "tolerance": 1e-4}]
)
def test_a_start_that_does_not_fit_the_walls_does_not_ring(method):
    result = spdempi.solve(problem("u_xx", ["0.1*u"], "1", walls(64), end=0.1, outputs=2, method=method))
    k = np.arange(1, 40, 2)[:, None] * pi
    for time, mean in zip(result.time[1:], result.mean[1:], strict=True):
        assert error(mean, (4 / k * exp(-k * k * time) * sin(k * result.x)).sum(axis=0)) < 5e-4


@pytest.mark.parametrize("points", [8, 9])
@pytest.mark.parametrize("drift", ["u_xx - u", "dx(c*u_x) - u"])
def test_white_noise_gives_each_fourier_mode_its_variance(points, drift):
    config = problem(drift, [{"term": "1", "correlation": "white"}], "0", periodic(points), parameters={"c": "1 + 0*x"})
    rates = 1 + np.fft.fftfreq(points, 1 / points) ** 2
    assert error(spdempi.solve(config).variance[-1], (-expm1(-2 * rates) / (2 * rates)).sum() / (2 * pi)) < 1e-6


def test_a_field_on_a_large_grid_is_expanded_without_its_matrix():
    noise = [{"term": "1", "correlation": "exp((cos(x - x2) + cos(y - y2) - 2)/4)"}]
    result = spdempi.solve(
        problem("0", noise, "0", periodic(36), y=periodic(30), method={"step": 1}, output={"covariance": "final"})
    )
    assert 20 < result.attrs["noises"] < 200
    assert error(result.covariance[-1, 0, 0], exp((cos(result.x[:, None]) + cos(result.y) - 2) / 4)) < 1e-8


@pytest.mark.parametrize(("method", "order"), [({"order": 1}, 1), ({"order": 2}, 2), ({"name": "scm"}, 1)])
@pytest.mark.parametrize("axis", [periodic(4), walls(4, "neumann")])
def test_orders_are_kept_when_coefficients_depend_on_time(axis, method, order):
    config = problem("sin(3*t)*u", ["0.8*cos(2*t)*u"], "1", axis)
    exact = exp(2 * (1 - cos(3)) / 3 + 0.64 * (0.5 + sin(4) / 8))
    results = (spdempi.solve(config | {"method": {"step": step, "substeps": 4, **method}}) for step in (0.02, 0.01))
    coarse, fine = (error(result.second_moment[-1], exact) for result in results)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)
    assert fine < 0.01**order


@pytest.mark.parametrize("method", [{"step": 0.1}, {"name": "moments", "tolerance": 1e-5}])
def test_functions_and_arrays_from_python(method):
    typed = {"a": "1 + x*y/2", "b": "sin(x)*cos(t)", "c": "exp(y)", "d": "x^2"}
    config = problem(
        "dx(a*u_x) + u_yy + b*u_x + dx(d)*u", ["c*u/3"], "1 + a", walls(4), y=walls(5, "neumann"), method=method
    )
    expected = spdempi.solve(config | {"parameters": typed})
    x, y = np.ix_(expected.x, expected.y)
    given = {
        "a": 1 + x * y / 2,
        "b": np.vectorize(lambda t, x: sin(x) * cos(t)),
        "c": lambda p, q: math.exp(q),
        "d": lambda x: x**2,
    }
    assert_same(spdempi.solve(config | {"parameters": given}), expected, 1e-9)
    with pytest.raises(spdempi.InputError, match=r"parameters.b: cannot tell"):
        spdempi.solve(config | {"parameters": typed | {"b": lambda time, y: time}})
    with pytest.raises(spdempi.InputError, match=r"parameters.a: the array has shape \(3,\)"):
        spdempi.solve(config | {"parameters": typed | {"a": np.ones(3)}})


@pytest.mark.parametrize("method", [{"name": "wce", "order": 1}, {"name": "scm", "level": 2}])
def test_a_hundred_noises(method):
    noise = [{"term": "0.05*cos(x + 2*pi*k/100)*u", "k": "1..100"}]
    result = spdempi.solve(problem("0", noise, "1", periodic(64), method={"step": 0.005, **method}))
    assert error(result.covariance[-1], expm1(0.125 * cos(result.x[:, None] - result.x))) < 2e-3
