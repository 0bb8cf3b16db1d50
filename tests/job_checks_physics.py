"""Checks of the examples on stirring, dynamos, light and quantum systems in jobs/."""

from itertools import permutations

import numpy as np
import pytest
from numpy import exp, pi, sqrt
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_lyapunov
from scipy.sparse import diags_array, eye_array, kron, kronsum
from scipy.sparse.linalg import spsolve

import spdempi
from tests.support import error


def kraichnan_forced(config):
    """The spectrum is the steady state of a random walk on the wavenumbers, and all that is fed in is dissipated."""
    config["domain"]["x"]["points"] = config["domain"]["y"]["points"] = 32
    config["parameters"]["kappa"] = 0.1
    result, k = spdempi.solve(config), np.arange(-20.0, 21)
    squares, walk = diags_array(k**2), diags_array([0.5, -1, 0.5], offsets=[-1, 0, 1], shape=(41, 41))
    loss = 0.2 * kronsum(squares, squares) - kron(squares, walk) - kron(walk, squares)
    loss += 1e-12 * eye_array(41**2)  # nothing enters or leaves k = 0
    spectrum = spsolve(loss.tocsc(), np.outer(abs(k) == 1, k == 0).ravel() / 2)
    assert result.power_spectrum[-1].sum() == pytest.approx(spectrum.sum(), rel=1e-5)
    assert result.dissipation_mean[-1] == pytest.approx(0.5, rel=1e-5)


def kazantsev_dynamo(config):
    """The tensor E B(k) B(k)* obeys a closed equation, in which each shear moves it to the neighbouring wavevectors."""
    for axis in config["domain"].values():
        axis["points"] = 8
    result = spdempi.solve(config | {"time": {"end": 0.3, "outputs": 1}, "method": {"tolerance": 1e-4}})
    eta, s, same = config["parameters"]["eta"], config["parameters"]["s"], np.eye(3)
    k = (np.indices((9, 9, 9)) - 4)[..., None, None]

    def rate(_, flat):
        tensor = flat.reshape(9, 9, 9, 3, 3)
        change = -2 * (eta + s**2) * (k**2).sum(axis=0) * tensor
        for along, across in permutations(range(3), 2):
            for shift in (-1, 1):
                shear = shift * np.outer(same[along], same[across]) - k[along] * same
                change += s**2 / 2 * np.roll(shear @ tensor @ shear.swapaxes(-1, -2), shift, across)
        return change.ravel()

    start = np.zeros((9, 9, 9, 3, 3))
    start[[3, 5], 4, 4, 2, 2] = 0.25
    final = solve_ivp(rate, (0, 0.3), start.ravel(), rtol=1e-5).y[:, -1].reshape(-1, 3, 3)
    assert result.magnetic_energy_mean[-1] == pytest.approx(final.sum(axis=0).trace() / 2, rel=1e-3)


def shear_dynamo(config):
    config["domain"]["x"]["points"], config["time"]["end"] = 16, 0.1
    k = np.arange(8) / 4
    assert spdempi.solve(config).growth_rate == pytest.approx(max((0.5 * k**2) ** (1 / 3) - 0.4 * k**2), rel=1e-6)


def fibre_noise(config):
    result = spdempi.solve(config)
    spectrum = 2 * pi / 400 * exp(-(result.kx**2) - 2) - 0.01 * np.expm1(-2) / 40
    assert result.power_spectrum[-1][1:-1] == pytest.approx(spectrum[1:-1], rel=1e-6)


def turbulent_beam(config):
    """The rays' directions diffuse, which adds t³/(3 ell²) to the squared width."""
    config["domain"]["x"]["points"], config["time"]["end"] = 48, 0.5
    result = spdempi.solve(config)
    t = result.time
    assert error(result.width_squared_mean, 1 + t**2 / 4 + t**3 / 12) < 1e-4
    assert error(abs(result.mean) ** 2 @ result.x_weights, exp(-t)) < 1e-4


def schrodinger_cat(config):
    """Each packet stays a coherent state, and the fringes fade with the number of photons that are lost."""
    config["domain"]["x"]["points"], config["parameters"]["d"] = 20, 2
    result, kept = spdempi.solve(config), exp(-0.05 * pi / 2)
    fringes = 1 + exp(-4 * (1 - kept)) * np.cos(4 * sqrt(kept) * result.x)
    assert error(result.second_moment[-1], exp(-(result.x**2)) * fringes / (sqrt(pi) * (1 + exp(-4)))) < 1e-3
    assert result.photons_mean[-1] == pytest.approx(2 * np.tanh(2) * kept, rel=1e-4)


def cavity_coherence(config):
    config["domain"]["x"]["points"], config["parameters"]["d"] = 10, 1
    result = spdempi.solve(config | {"time": {"end": 0.5, "outputs": 1}, "method": {"tolerance": 1e-3}})
    assert error(result.correlation_mean, exp((1j - 0.1) * result.time) / 2) < 1e-3


def rabi_oscillations(config):
    result = spdempi.solve(config)
    t, frequency = result.time, sqrt(16 - 1 / 16)
    ringing = exp(-0.75 * t) * (np.cos(frequency * t) + 0.75 / frequency * np.sin(frequency * t))
    assert error(result.excited_mean, 16 / 33 * (1 - ringing)) < 1e-5
    assert result.attrs["integrator"] == "Krylov"  # its first walk is too coarse here, and Radau steps are far slower


def ginzburg_landau(config):
    """The modes are those of a harmonic oscillator, and the covariance solves Lyapunov's equation."""
    config["domain"]["x"]["points"] = 95
    result, nu, gamma = spdempi.solve(config), 2 + 0.4j, 1 - 1j
    assert result.mean_growth_rate == pytest.approx((0.34 - nu**2 / (4 * gamma) - sqrt(0.005 * gamma)).real, rel=1e-4)
    x, k = result.x, 2 * pi * np.fft.fftfreq(95, 100 / 95)[:, None]
    drift = np.fft.ifft((-1j * nu * k - gamma * k**2) * np.fft.fft(np.eye(95), axis=0), axis=0)
    forcing = exp(-(((x + sqrt(68)) / 1.6) ** 2))
    covariance = solve_continuous_lyapunov(drift + np.diag(0.34 - 0.005 * x**2), -np.outer(forcing, forcing) + 0j)
    assert error(result.variance[-1], covariance.diagonal().real) < 1e-3


def planar_noise(config):
    """Diffraction only turns each wave's phase, so its mean square is that of the start plus that of the noise."""
    config["domain"]["x"]["points"], config["domain"]["y"]["points"] = 7, 6
    result = spdempi.solve(config)
    assert error(result.energy, 42 * (1 + result.time[:, None])) < 1e-9
    assert error(result.power_spectrum[-1], 2 / 25) < 1e-9
    assert abs(result.overlap_mean).max() < 1e-9
