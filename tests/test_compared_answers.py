"""Every answer takes part when two grids are compared, and one that cannot be compared has not converged."""

import numpy as np
import pytest

import spdempi
from spdempi.stepping.answers import gap_between
from spdempi.stepping.history import History
from tests.support import error, problem

ROD = {"interval": [0, 1], "boundary": "dirichlet"}


def test_the_grid_is_chosen_for_an_observable_of_a_complex_field():
    noise = [{"term": "1", "correlation": "white"}]
    config = problem("u_xx - i*u", noise, "0", ROD, end=np.inf, observables={"ripple": "integral(cos(30*x)*u)"})
    waves = np.pi * np.arange(1, 20000)
    shares = waves * (1 - np.cos(waves) * np.cos(30)) / (waves**2 - 900)
    assert spdempi.solve(config).ripple_variance[-1] == pytest.approx(np.sum(shares**2 / waves**2), rel=1e-5)


def test_diffusion_drains_from_a_complex_field_what_the_noise_feeds():
    tables = {"observables": {"dissipation": "integral(abs(u_x)^2)"}, "method": {"tolerance": 1e-4}}
    result = spdempi.solve(problem("u_xx - i*u", ["1"], "0", ROD, end=np.inf, **tables))
    assert result.dissipation_mean[-1] == pytest.approx(0.5, rel=1e-4)


def test_the_grid_of_a_sample_is_chosen_for_the_parts_of_a_nonlinear_observable():
    """The fifth derivative lies in waves that the mean's largest value hardly feels."""
    tables = {
        "observables": {"cube": "at(dx(u_xxxx), x = 1)^3"},
        "method": {"name": "montecarlo", "samples": 10, "step": 0.01},
    }
    config = problem("-cos(x)*u", [], "1", {"interval": [0, "2*pi"]}, outputs=1, **tables)
    waves = np.fft.fftfreq(64, 1 / 64)
    coefficients = np.fft.fft(np.exp(-np.cos(2 * np.pi * np.arange(64) / 64))) / 64
    exact = (coefficients * (1j * waves) ** 5 * np.exp(1j * waves))[np.abs(waves) < 16].sum().real ** 3
    assert error(spdempi.solve(config).cube_mean[-1], exact) < 2e-5


def history_with(**answers):
    history = History()
    history.add(mean=np.ones(3), variance=np.ones(3))
    history.add_answers({name: np.array(values) for name, values in answers.items()}, {})
    return history


@pytest.mark.parametrize("earlier", [{}, {"probe": [1.0]}, {"probe": [1.0, np.nan]}])
def test_an_answer_that_cannot_be_compared_has_not_converged(earlier):
    assert gap_between(history_with(probe=[1.0, 2.0]), history_with(**earlier), 1e-6).lenient == np.inf


def test_a_value_that_is_never_finite_hides_no_other():
    later, earlier = history_with(probe=[np.nan, 2.0]), history_with(probe=[np.nan, 1.0])
    assert gap_between(later, earlier, 1e-6).lenient == 0.5


@pytest.mark.parametrize("x", [{"interval": [0, "2*pi"]}, {"interval": [0, "2*pi"], "points": 256}])
def test_an_answer_that_the_round_off_of_its_derivatives_swamps_gets_a_warning(x):
    tables = {"observables": {"bending": "at(u_xxxx, x = 1)"}, "method": {"storage": "dense"}}
    config = problem("0.3*u_xx - u + 0.1/(1.1 + cos(x))", ["0.3*u", "1 + cos(x)"], 0, x, **tables)
    warnings = spdempi.solve(config | {"time": {"end": np.inf}}).warnings
    assert any("bending_variance" in warning and "round-off" in warning for warning in warnings)
