"""A change of the units of x, t or a field changes nothing but the scale. See also the test of equivalent forms."""

import numpy as np
import pytest

import spdempi
from tests.support import error, periodic, problem, walls

LINE = {"interval": [-np.inf, np.inf]}


@pytest.mark.parametrize("source", ["exp(-(x/L)^2)", "delta(x/L)"])
def test_the_grid_of_a_steady_state_on_the_line(source):
    def solved(length, rate):
        drift = f"r*(0.33*L^2*u_xx + dx(0.55*x*u) - 1.5*u + {source})"
        tables = {"parameters": {"L": length, "r": rate}, "method": {"tolerance": 1e-4}}
        return spdempi.solve(problem(drift, ["sqrt(r)*0.3*(1 + 0.3*sin(x/L))*u"], "0", LINE, np.inf, **tables))

    plain = solved(1, 1)
    if source.startswith("exp"):  # from collocation on 95 points, by a solver of its own
        assert plain.x_weights @ plain.variance[-1] == pytest.approx(0.01655374637, rel=1e-5)
    for length, rate in [(1, 1e6), (1e-5, 1e-6), (1e5, 1)]:
        other = solved(length, rate)
        assert not other.warnings and error(other.x / length, plain.x) < 1e-3
        assert other.energy[-1] / length == pytest.approx(plain.energy[-1], rel=1e-6)


def test_a_string_in_microseconds():
    x = {"interval": [0, "pi"], "boundary": "dirichlet"}
    result = spdempi.solve(problem({"u_t": "1e12*u_xx - 1e6*u_t"}, [{"u_t": "1e9*sin(x)"}], "0", x, np.inf))
    assert not result.warnings
    assert error(result.variance[-1, 0], np.sin(result.x) ** 2 / 2) < 1e-7
    assert error(result.variance[-1, 1], 1e12 * np.sin(result.x) ** 2 / 2) < 1e-7


def test_a_velocity_follows_a_moving_wall_in_any_units():
    x = walls(16, ["u = 1e-9*sin(c*t)", "u = 1e-9*sin(c*t - 1)"])
    start = {"u": "-1e-9*sin(x)", "u_t": "1e-9*c*cos(x)"}
    result = spdempi.solve(problem({"u_t": "c^2*u_xx"}, [], start, x, 1e-7, parameters={"c": 1e7}, outputs=1))
    assert error(result.mean[-1, 0], 1e-9 * np.sin(1 - result.x)) < 1e-6
    assert error(result.mean[-1, 1], 1e-2 * np.cos(1 - result.x)) < 1e-6


@pytest.mark.parametrize(
    ("points", "tables"),
    [
        (12, {"output": {"power_spectrum": True, "modes": 3}}),
        (12, {"method": {"storage": "lowrank"}, "output": {"modes": 3}}),
        (600, {"method": {"storage": "blocks"}, "output": {"modes": 3}}),
        (12, {"method": {"name": "montecarlo", "samples": 50, "step": 0.1}, "output": {"moments": [3]}}),
        (12, {"path": {"count": 2}, "method": {"step": 0.1}, "output": {"power_spectrum": True}}),
    ],
    ids=["dense", "lowrank", "blocks", "sampled", "paths"],
)
def test_every_dataset_of_a_system_is_in_the_typed_units(points, tables):
    def solved(a, b):
        drift = {"u": f"0.1*u_xx - u + {a / b}*v", "v": "0.2*v_xx - v"}
        noise = [{"u": f"{a}*cos(x)"}, {"u": f"{a}*cos(2*x)/9", "v": f"{b}*cos(2*x)"}, {"v": f"{b}*sin(3*x)/2"}]
        observables = {"probe": f"at(u, x = 1)/{a} + at(v_x, x = 2)/{b}"}
        start = {"u": f"{a}*sin(x)", "v": f"{b}"}
        return spdempi.solve(problem(drift, noise, start, periodic(points), 0.3, observables=observables, **tables))

    plain, other = solved(1, 1), solved(1e-7, 1e5)
    units = np.array([[1e-7], [1e5]])
    powers = {"mean": 1, "variance": 2, "second_moment": 2, "moment_3": 3, "solution": 1, "power_spectrum": 2}
    powers |= {f"{name}_standard_error": power for name, power in powers.items()}
    for name in [name for name in powers if hasattr(plain, name)]:
        assert error(getattr(other, name) / units ** powers[name], getattr(plain, name)) < 1e-6, name
    for name in [name for name in ("probe", "probe_mean", "probe_variance") if hasattr(plain, name)]:
        assert error(getattr(other, name), getattr(plain, name)) < 1e-6
    if hasattr(plain, "energy"):
        assert error(other.energy / units.T**2, plain.energy) < 1e-6
    if hasattr(plain, "covariance"):
        assert error(other.covariance / units[:, :, None, None] / units, plain.covariance) < 1e-6
    if "modes" in tables["output"]:  # the second field is so much larger that it alone has the leading ones
        rates = 2 + 0.4 * np.array([4, 9])
        exact = 1e10 * np.pi * np.array([1, 1 / 4]) * (1 - np.exp(-0.3 * rates)) / rates
        assert error(other.mode_variance[:2], exact) < 1e-6
        assert other.modes[0, 1] ** 2 @ other.x_weights == pytest.approx(1)
    assert other.attrs["equation"] != plain.attrs["equation"] and "1e-07" in other.attrs["equation"]


@pytest.mark.parametrize("unit", [1e-18, 1e18])
def test_matrices_in_any_unit(unit):
    def solved(size):
        matrices = {"calculus": "ito", "drift": [[-2, 1], [0, -1]], "noise": [[[0.3, 0], [0.2, 0.1]]]}
        matrices |= {"source": [size, 0], "forcing": [[0], [size]], "initial": size, "outputs": [1, 2]}
        return spdempi.solve({"matrices": matrices, "time": {"end": 1}, "method": {"name": "wce"}})

    plain, other = solved(1.0), solved(unit)
    for name in ("variance", "energy", "covariance", "output_variance", "mode_variance"):
        assert error(getattr(other, name) / unit**2, getattr(plain, name)) < 1e-6
