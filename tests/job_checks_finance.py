"""Checks of the examples on finance and on growth in jobs/."""

import numpy as np
import pytest
from numpy import exp, pi, sin, sqrt
from scipy.sparse import diags_array, kron, kronsum
from scipy.sparse.linalg import expm_multiply
from scipy.special import ndtr

import spdempi
from tests.support import error


def order_book(config):
    """The start is a sum of two eigenfunctions, and the noise multiplies it by a geometric Brownian motion."""
    config["domain"]["x"]["points"], config["time"]["outputs"] = 16, 1
    result = spdempi.solve(config)
    mean = exp(-result.x) * (exp(-0.1 * 3) * sin(result.x) - exp(-1.6 * 3) * sin(2 * result.x) / 2)
    assert error(result.mean[-1], mean) < 1e-5
    assert result.depth_variance[-1] == pytest.approx(result.depth_mean[-1] ** 2 * np.expm1(0.09 * 3), rel=1e-5)


def forward_rates(config):
    """The short rate is an Ornstein-Uhlenbeck process, and each yield is linear in it."""
    result, s, a = spdempi.solve(config), 0.01, 0.3
    t = result.time
    variance = -(s**2) * np.expm1(-2 * a * t) / (2 * a)
    assert error(result.short_rate_mean, 0.04 - 0.02 * exp(-t / 4) + (s / a * np.expm1(-a * t)) ** 2 / 2) < 1e-6
    assert error(result.ten_year_yield_variance, variance * (np.expm1(-10 * a) / (10 * a)) ** 2) < 1e-6


def credit_portfolio(config):
    """The mean loss is one firm's chance of default. Its square's mean is that of two, here by finite differences."""
    config["domain"]["x"]["points"], config["time"]["outputs"] = 40, 1
    result, mu, rho, end, h = spdempi.solve(config), 0.08, 0.2, 5, 0.25
    x = np.arange(h, 18, h)
    start = h * exp(-((x - 5) ** 2) / 2) / sqrt(2 * pi)
    default = ndtr((-x - mu * end) / sqrt(end)) + exp(-2 * mu * x) * ndtr((mu * end - x) / sqrt(end))
    assert result.loss_mean[-1] == pytest.approx(start @ default, rel=1e-3)
    slope = diags_array([-0.5 / h, 0.5 / h], offsets=[-1, 1], shape=(len(x), len(x)))
    one = diags_array([0.5, -1, 0.5], offsets=[-1, 0, 1], shape=slope.shape) / h**2 - mu * slope
    two = kronsum(one, one) + rho * kron(slope, slope)
    both_survive = expm_multiply(end * two.tocsr(), np.kron(start, start)).sum()
    variance = both_survive - expm_multiply(end * one.tocsr(), start).sum() ** 2
    assert result.loss_variance[-1] == pytest.approx(variance, rel=5e-2)


def parabolic_anderson(config):
    """The second moment grows as the bound state of two particles that attract each other by the correlation."""
    config["domain"]["x"]["points"], config["parameters"]["ell"], config["time"]["end"] = 48, 1, 0.1
    r, same = np.arange(200) / 10, np.eye(200)
    curvature = (np.roll(same, 1, 0) - 2 * same + np.roll(same, -1, 0)) * 100
    correlation = exp(-((20 / pi * sin(pi * r / 20)) ** 2) / 2) / sqrt(2 * pi)
    expected = np.linalg.eigvalsh(curvature + np.diag(correlation))[-1]
    assert spdempi.solve(config).growth_rate == pytest.approx(expected, rel=1e-3)


def uneven_noise(config):
    """The amplitude of each cosine is an Ornstein-Uhlenbeck process."""
    config["domain"]["x"]["points"], config["domain"]["y"]["points"], config["parameters"]["ell"] = 12, 8, 0.6
    result = spdempi.solve(config | {"observables": {"tilt": "integral(cos(pi*x/2)*u)"}})
    s, rate = (np.arange(200) + 0.5) / 200, 0.1 * pi**2 / 4
    along, squares = 2 * s * np.cos(pi * s) / 100, np.subtract.outer(s, s) ** 2
    forcing = 0.1 * along @ exp(-4 * squares / 0.72) @ along * exp(-squares / 0.72).mean()
    assert error(result.tilt_variance, -forcing * np.expm1(-2 * rate * result.time) / (2 * rate)) < 1e-3


def volatility(config):
    """The law of Bibinger and Trabs. The grid loses 3% of it, and 2,000 increments scatter by about 3%."""
    config["domain"]["x"]["points"], config["time"], config["path"]["count"] = 96, {"end": 4, "outputs": 40}, 50
    result = spdempi.solve(config)
    expected = 0.25 * exp(-0.5) * sqrt(0.1 / (0.1 * pi))
    assert (np.diff(result.probe, axis=0) ** 2).mean() == pytest.approx(expected, rel=0.12)
    assert "resolution" not in result.attrs
