"""Explicit steps of the moment equation, and the modes of a large covariance, against independent answers."""

from dataclasses import replace

import numpy as np
import pytest

import spdempi
from benchmarks.high_rank import cell_flow, cell_flow_script
from spdempi.analyses.modes import _by_block_lanczos
from spdempi.covariance.generator import Generator
from spdempi.covariance.panel_generator import PanelGenerator
from spdempi.covariance.panels import Panels
from spdempi.planning import moments
from spdempi.runtime.world import World
from tests.support import equation_of, error, periodic, problem, walls
from tests.test_tolerance import assert_bounded, assert_honest


@pytest.fixture
def explicit(monkeypatch):
    """Small problems take explicit steps too."""
    dense = moments._with_dense_operators
    monkeypatch.setattr(moments, "_with_dense_operators", lambda *given: replace(dense(*given), seconds=1e9))


def test_a_cellular_flow_against_runge_kutta():
    config = cell_flow(20, 1e-6)
    config["method"]["name"] = "moments"
    result = spdempi.solve(config)
    assert result.attrs["integrator"] == "Chebyshev"
    assert max(map(error, result.second_moment[1:], cell_flow_script(20, 100))) < 1e-6


@pytest.mark.parametrize("mixed", ["", "+ 0.05*u_xy"])
def test_panels_give_the_rate_of_dense_matrices(mixed):
    noise = ["0.2*y*u_x + 0.1*u_y + x", "cos(x)*u + y", "1"]
    drift = f"(1 + y)*u_xx + u_yy + sin(x)*u_y - y*u + 1 {mixed}"
    equation = equation_of(problem(drift, noise, "y", periodic(21), y=walls(15, values=[0, 1])))
    factor = equation.extended(np.random.default_rng(0).standard_normal((9, equation.unknowns)), 0.0)
    panels, mean, dense = Panels(World(), equation.size), equation.initial_mean, Generator(equation.at(0.0))
    rates = PanelGenerator(equation, panels).rates(panels.product(factor, factor), mean[None], mean[None])
    found = panels.to_rows(np.array([panel.copy() for panel in rates]))
    assert error(found, dense.covariance_rate(factor.T @ factor) + dense.source(mean)) < 1e-12


@pytest.mark.parametrize("seed", [5, 200, 203, 206])
def test_the_estimate_is_honest(explicit, seed):
    assert_honest(seed, name="moments")


@pytest.mark.parametrize(("rate", "integral"), [("1", 1), ("heaviside(t - 0.3)*2*t", 0.91)])
def test_a_tiny_variance_keeps_its_digits(explicit, rate, integral):
    config = problem("0.1*u_xx", [f"1e-8*sqrt({rate})*u"], "1", periodic(8), method={"name": "moments"})
    result = spdempi.solve(config)
    assert result.attrs["integrator"] in ("Chebyshev", "Dormand-Prince")
    assert_bounded(error(result.variance[-1], 1e-16 * integral), result, 1e-11)


def test_a_second_pass_vouches_where_the_bound_on_growth_cannot(explicit):
    config = problem("-u", ["u"], "1", periodic(4), end=30, method={"name": "moments", "tolerance": 1e-6})
    result = spdempi.solve(config)
    assert result.attrs["integrator"] == "Chebyshev"
    assert_bounded(error(result.variance[-1], np.exp(-30) - np.exp(-60)), result, 1e-6)


@pytest.mark.parametrize("rank", [2, 400])
def test_the_iteration_finds_repeated_modes(rank):
    vectors = np.linalg.qr(np.random.default_rng(0).standard_normal((1100, rank)))[0]
    variances = np.repeat(0.7 ** np.arange(100), 4)[:rank]
    covariance = (vectors * variances) @ vectors.T
    found, modes = _by_block_lanczos(covariance, 6)
    assert error(found, np.pad(variances, (0, 6))[:6]) < 1e-12
    assert error(modes @ modes.T, np.eye(6)) < 1e-12 and error(modes @ covariance, found[:, None] * modes) < 1e-11
