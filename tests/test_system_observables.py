"""Observables of several fields and of complex ones, and the grids that are chosen for them."""

import numpy as np
import pytest
import scipy.linalg

from spdempi import InputError, solve
from tests.support import error, periodic, problem, walls

LINE, CIRCLE = {"interval": [-np.inf, np.inf]}, {"interval": [0, "2*pi"]}
LAGS, FREQUENCIES = np.array([0, 0.7]), np.array([-2.0, 0, 2])
QUESTIONS = {"lags": list(LAGS), "frequencies": list(FREQUENCIES), "power_spectrum": True}


def test_a_cross_spectrum_from_four_spectra():
    """The recipe of the manual, against the transfer function of each wave."""
    sums = {f"sum{k}": f"u + i^{k}*at(u, x = 1)" for k in range(4)}
    config = problem("0.5*u_xx - u_x - u", ["cos(2*x)"], "0", periodic(8), observables=sums)
    result = solve(config | {"time": {"end": np.inf}, "output": {"frequencies": list(FREQUENCIES)}})

    def response(x):
        return sum(np.exp(1j * k * x) / (1j * (FREQUENCIES[:, None] + k) + 3) for k in (-2, 2)) / 2

    cross = sum(1j**k * getattr(result, f"sum{k}_spectrum") for k in range(4)) / 4
    assert error(cross, response(result.x) * response(1).conj()) < 1e-9


@pytest.mark.parametrize("storage", ["dense", "blocks"])
def test_a_complex_wave_has_a_one_sided_spectrum(storage):
    """u = a exp(ix), with da = rate a dt + dw1 + i dw2."""
    observables = {
        "probe": "at(u, x = 1)",
        "first": "integral(exp(-i*x)*u)/(2*pi)",
        "mirrored": "conj(u_x)",
        "part": "imag(first)",
        "intensity": "abs(u)^2",
        "current": "integral(i*(u*conj(u_x) - conj(u)*u_x))/2",
        "square": "integral(u^2)",
    }
    noise = ["exp(i*x)", "i*exp(i*x)"]
    config = problem("(1 + 2*i)*u_xx", noise, "0", periodic(8), observables=observables)
    config["time"] = {"end": np.inf}
    result, rate = solve(config | {"output": QUESTIONS, "method": {"storage": storage}}), -1 - 2j
    spectrum = 2 / np.abs(1j * FREQUENCIES - rate) ** 2
    for name in ("probe", "first"):
        assert error(getattr(result, f"{name}_autocovariance"), np.exp(rate * LAGS)) < 1e-9
        assert error(getattr(result, f"{name}_spectrum"), spectrum) < 1e-9
    assert error(result.mirrored_spectrum, spectrum[::-1, None]) < 1e-9
    assert error(result.part_autocovariance, np.exp(rate * LAGS).real / 2) < 1e-9
    assert error(result.intensity_mean[-1], 1) < 1e-9
    assert error(result.current_mean[-1], 2 * np.pi) < 1e-9
    assert error(result.power_spectrum[-1], 1.0 * (result.kx == 1)) < 1e-9
    assert abs(result.square_mean[-1]) < 1e-9
    complex_ones = {name for name in observables if np.iscomplexobj(getattr(result, f"{name}_mean"))}
    assert complex_ones == {"probe", "first", "mirrored", "square"}


@pytest.mark.parametrize("storage", ["dense", "blocks"])
def test_a_fourier_coefficient_of_a_real_field_is_complex(storage):
    noise, observables = [{"term": "1", "correlation": "cos(x - x2)"}], {"first": "integral(exp(-i*x)*u)/pi"}
    config = problem("u_xx - 2*u_x", noise, "0", periodic(8), observables=observables, output=QUESTIONS)
    result = solve(config | {"time": {"end": np.inf}, "method": {"storage": storage}})
    assert error(result.first_autocovariance, np.exp((-1 - 2j) * LAGS)) < 1e-9
    assert error(result.first_spectrum, 2 / (1 + (FREQUENCIES + 2) ** 2)) < 1e-9


@pytest.mark.parametrize("method", [{}, {"storage": "lowrank"}, {"name": "wce", "tolerance": 1e-7}])
def test_observables_of_a_string_follow_its_oscillator(method):
    """u = 1 + a sin(x)."""
    observables = {
        "speed": "at(u_t, x = 1)",
        "mixed": "u + i*u_tx",
        "work": "integral(laplacian(u)*u_t)",
        "blurred": "at(kernel(x*sin(x2), u - 1), x = 2)",
    }
    start, x = {"u": "1 + sin(x)"}, {"interval": [0, "pi"], "points": 16, "boundary": "u = 1"}
    config = problem({"u_t": "u_xx - u_t"}, [{"u_t": "sin(x)"}], start, x, outputs=1, observables=observables)
    result, drift = solve(config | {"output": {"lags": [0.5]}, "method": method}), np.array([[0, 1.0], [-1, -1]])
    flow = scipy.linalg.expm(drift)
    mean, covariance = flow[:, 0], (np.eye(2) - flow @ flow.T) / 2
    lagged, mixed = scipy.linalg.expm(drift / 2) @ covariance, np.array([np.sin(result.x), 1j * np.cos(result.x)])
    assert error(result.speed_variance[-1], covariance[1, 1] * np.sin(1) ** 2) < 1e-6
    assert error(result.mixed_mean[-1], 1 + mean @ mixed) < 1e-6
    assert error(result.mixed_autocovariance[0], (lagged @ mixed.conj() * mixed).sum(axis=0)) < 1e-6
    assert error(result.work_mean[-1], -np.pi / 2 * (covariance[0, 1] + mean.prod())) < 1e-6
    assert error(result.blurred_autocovariance, np.pi**2 * lagged[0, 0]) < 1e-6


def test_a_fractional_power_in_an_observable_takes_the_walls():
    observables = {"root": "at(fractional(u, 0.5), x = 0.25)", "norm": "integral(u*fractional(u, -1))"}
    config = problem("u_xx/(2*pi)^2", ["sin(2*pi*x)"], "0", walls(20), observables=observables, output={"lags": [1]})
    result = solve(config | {"time": {"end": np.inf}})
    assert error(result.root_autocovariance, 2 * np.pi**2 / np.e) < 1e-8
    assert error(result.norm_mean[-1], 1 / (4 * np.pi) ** 2) < 1e-8


@pytest.mark.parametrize("end", [0.2, np.inf])
def test_blocks_of_a_system_give_what_the_whole_covariance_gives(end):
    drift = {"u": "(1 + i)*u_xx - u + 0.3*conj(v)", "v": "v_xx + u_x - 2*v + exp(i*x)"}
    noise = [{"term": {"u": "0.4*i*v + 1", "v": "0.3*u"}, "correlation": "1 + cos(x - x2)"}]
    observables = {"f": "u + x*conj(v_x)", "g": "at(fractional(v, 0.5), x = 1)", "q": "u*conj(v)", "r": "abs(g)^2"}
    output = QUESTIONS if end == np.inf else {"lags": [0.3], "power_spectrum": True}
    config = problem(drift, noise, {"u": "cos(x)"}, periodic(4), observables=observables, output=output)
    blocks, dense = (
        solve(
            config
            | {
                "time": {"end": end} | ({"outputs": 1} if end < 1 else {}),
                "method": {"storage": each, "tolerance": 1e-7},
            }
        )
        for each in ("blocks", "dense")
    )
    names = [name for name in dir(dense) if name.startswith(("f_", "g_", "q_", "r_", "power_"))]
    assert dense.power_spectrum.shape[1:] == (2, 4)
    assert max(error(getattr(blocks, name), getattr(dense, name)) for name in names) < 1e-6


def test_each_field_is_resolved_by_its_own_size():
    config = problem({"u": "u_xx", "v": "4*cos(x)*v"}, [], {"u": "1 + cos(x)", "v": "1e-7"}, CIRCLE, outputs=1)
    result = solve(config)
    assert error(result.mean[-1, 1], 1e-7 * np.exp(4 * np.cos(result.x))) < 1e-6
    assert len(result.x) > 24
    assert "the solution of v" in solve(config | {"domain": {"x": periodic(8)}}).warnings[0]


def test_a_grid_is_chosen_for_the_sixth_order():
    x = {"interval": [0, "pi"], "boundary": "u = 0, u_xx = 0, u_xxxx = 0"}
    result = solve(problem("u_xxxxxx", [], "sin(x)", x, outputs=1))
    assert error(result.mean[-1], np.sin(result.x) / np.e) < 1e-6


def test_a_chosen_line_holds_a_packet_that_spreads_without_diffusion():
    result = solve(problem("i/2*u_xx", [], "exp(-x^2/2)", LINE, outputs=1, method={"tolerance": 1e-4}))
    assert error(result.mean[-1], np.exp(-(result.x**2) / (2 + 2j)) / np.sqrt(1 + 1j)) < 1e-4


@pytest.mark.parametrize(("kernel", "rate"), [("-cos(x - x2)", -np.pi), ("sin(x - x2)", -1j * np.pi)])
def test_a_grid_is_chosen_for_a_kernel_of_any_sign(kernel, rate):
    result = solve(problem(f"kernel({kernel}, u)", [], "cos(x)", CIRCLE, outputs=1))
    assert error(result.mean[-1], np.exp(rate + 1j * result.x).real) < 1e-6
    assert len(result.x) < 100


def test_the_kernel_of_an_observable_may_jump_where_its_points_meet():
    observables = {"running": "kernel(heaviside(x - x2), u)"}
    result = solve(problem("u_xx", [], "sin(pi*x)", walls(16), observables=observables))
    assert error(result.running_mean[0], (1 - np.cos(np.pi * result.x)) / np.pi) < 1e-9


def test_a_fractional_power_in_an_observable_takes_a_robin_wall():
    x, observables = walls(20, ["u = 0", "u_x + 2*u = 0"]), {"inverse": "fractional(u, -1)"}
    result = solve(problem("u_xx", [], "x*(4 - 3*x)", x, observables=observables))
    assert error(result.inverse_mean[0], result.x**4 / 4 - 2 * result.x**3 / 3 + 11 * result.x / 18) < 1e-9


def test_the_slope_of_a_modulus_ignores_the_phase():
    observables = {"slope": "dx(abs(u))", "of_square": "dx(abs(u)^2)"}
    config = problem("i*u", [], "(2 + cos(x))*exp(i*x)", periodic(8), outputs=1, observables=observables)
    sampled = solve(config | {"method": {"name": "montecarlo", "samples": 4, "step": 0.5}})
    exact = solve(config | {"observables": {"of_square": observables["of_square"]}})
    assert error(sampled.slope_mean[0], -np.sin(sampled.x)) < 1e-12
    assert error(exact.of_square_mean[-1], -2 * np.sin(exact.x) * (2 + np.cos(exact.x))) < 1e-6


@pytest.mark.parametrize(
    ("observable", "message"), [("abs(max(u, 0))", "needs real values"), ("fractional(integral(u), 1)", "all the axes")]
)
def test_an_observable_without_a_meaning_is_refused(observable, message):
    with pytest.raises(InputError, match=f"observables.g: .*{message}"):
        solve(problem("i*u", ["u"], "1", observables={"g": observable}, method={"name": "montecarlo", "step": 0.5}))


def test_a_system_is_described_with_its_noise_fields_in_place():
    noise, x = [{"term": {"v": "dx(W)"}, "correlation": "cos(x - x2)"}], walls(8, "u = 1, v_x = 0")
    result = solve(problem({"u": "(1 - 2*i)*u_xx + conj(v)", "v": "v_xx"}, noise, {"u": "1"}, x, end=0.01, outputs=1))
    assert result.attrs["equation"].startswith(
        "du = ((1 - 2*i)*u_xx + conj(v)) dt; dv = v_xx dt + (dx(dW1)); dW1 has the correlation cos(x - x2)"
    )
    assert "u = 1, v_x = 0 | " in result.attrs["domain"]


@pytest.mark.parametrize("x", [walls(12, "none"), {"interval": [0, 1], "boundary": "none"}])
def test_a_kernel_may_jump_where_its_points_meet(x):
    """Volterra's operator: u = I₀(2 √(x t))."""
    result = solve(problem("kernel(heaviside(x - x2), u)", [], "1", x, outputs=1))
    assert error(result.mean[-1], np.i0(2 * np.sqrt(result.x))) < 1e-6
    assert not result.warnings
