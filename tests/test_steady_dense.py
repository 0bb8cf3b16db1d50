"""Steady states and growth rates with a dense covariance, against closed forms, long runs and Kronecker matrices."""

import numpy as np
import pytest
from scipy.linalg import expm, null_space

import spdempi
from spdempi.errors import NumericalError
from tests.support import FIELDS, error, line, periodic, problem, walls

DENSE = {"storage": "dense", "tolerance": 1e-9}
RATES = {"growth_rate": True}


def steady(drift, noise, initial, x=None, **more):
    config = problem(drift, noise, initial, x, **{"method": DENSE, "output": RATES} | more)
    return spdempi.solve(config | {"time": {"end": np.inf}})


def of_matrices(end=np.inf, **matrices):
    config = {"matrices": {"calculus": "ito"} | matrices, "time": {"end": end}, "method": DENSE, "output": RATES}
    return spdempi.solve(config)


def kronecker(drift, noises):
    identity = np.eye(len(drift))
    return np.kron(drift, identity) + np.kron(identity, drift) + sum(np.kron(noise, noise) for noise in noises)


def random_matrices(seed):
    """With seed % 3 conserved integrals, in a basis that is not orthogonal."""
    random, conserved = np.random.default_rng(seed), seed % 3
    size = conserved + int(random.integers(1, 7))
    basis = np.eye(size) + 0.3 * random.normal(size=(size, size))
    drift, *noises = random.normal(size=(3, size, size)) * np.array([2, 0.4, 0.2])[:, None, None]
    vectors = random.normal(size=(3, size))
    for each in (drift, *noises, vectors.T):
        each[:conserved] = 0
    inner = drift[conserved:, conserved:]
    inner -= (np.linalg.eigvals(inner).real.max() + random.uniform(0.3, 2)) * np.eye(len(inner))
    mass = np.eye(size) + (seed % 2) * np.cov(random.normal(size=(size, 9)))
    drift, *noises = (mass @ basis @ each @ np.linalg.inv(basis) for each in (drift, *noises))
    source, offset, forcing = vectors @ (mass @ basis).T
    return {
        "calculus": "stratonovich" if seed % 4 == 3 else "ito",
        "mass": mass,
        "drift": drift,
        "noise": [noises[0], {"matrix": noises[1], "vector": offset}],
        "forcing": forcing[:, None],
        "source": source,
        "initial": random.normal(size=size),
        "initial_noise": random.normal(size=(size, 2)),
    }


@pytest.mark.parametrize("seed", range(30))
def test_random_matrices_against_the_kronecker_matrix(seed):
    given = random_matrices(seed)
    first, second = given["noise"]

    def affine(matrix, vector):
        return np.pad(np.linalg.solve(given["mass"], np.column_stack([matrix, vector])), ((0, 1), (0, 0)))

    noises = [affine(first, 0 * given["source"]), affine(*second.values()), affine(0 * first, given["forcing"])]
    drift = affine(given["drift"], given["source"])
    drift += (given["calculus"] == "stratonovich") * sum(noise @ noise for noise in noises) / 2
    free = null_space(null_space(drift[:-1, :-1].T, 1e-11).T) if seed % 3 else np.eye(len(first))
    inner, *inner_noises = (free.T @ each[:-1, :-1] @ free for each in (drift, *noises))
    rate, mean_rate = (np.linalg.eigvals(each).real.max() for each in (kronecker(inner, inner_noises), inner))
    if rate > 0:
        with pytest.raises(NumericalError, match="no steady state") as refusal:
            of_matrices(**given)
        assert float(str(refusal.value).split("growth rate ")[1].split(". ")[0]) == pytest.approx(rate, rel=1e-5)
    result = of_matrices(0.1 if rate > 0 else np.inf, **given)
    assert (result.growth_rate, result.mean_growth_rate) == pytest.approx((rate, mean_rate), abs=1e-9)
    if rate < 0:
        start = np.append(given["initial"], 1)
        moment = np.outer(start, start) + np.pad(given["initial_noise"] @ given["initial_noise"].T, (0, 1))
        moment = (expm(60 / -rate * kronecker(drift, noises)) @ moment.ravel()).reshape(moment.shape)
        mean = moment[-1, :-1]
        assert error(result.mean[-1], mean) < 1e-9
        assert error(result.covariance[-1], moment[:-1, :-1] - np.outer(mean, mean)) < 1e-8


@pytest.mark.parametrize(
    ("drift", "noise", "x", "calculus"),
    [
        ("0.3*u_xx - u_x + sin(3*x)", ["0.3*x*u_x", "0.5*cos(x)*u", "x"], walls(14, values=[1, -2]), "stratonovich"),
        ("dx(u_x + sin(x)*u)", ["0.5*dx(cos(x)*u)", "sin(2*x)"], periodic(15), "ito"),
        ("u_xx", ["0.7*sin(x)*u_x"], periodic(15), "ito"),  # the integral wanders until u is flat
        ("u_xx - u + 1", [], walls(12, "neumann"), "ito"),
    ],
)
def test_the_steady_state_is_the_end_of_a_long_run(drift, noise, x, calculus):
    given = {"calculus": calculus, "initial_noise": ["1 + sin(x)"]}
    found = steady(drift, noise, "2 + cos(x)", x, **given)
    late = spdempi.solve(problem(drift, noise, "2 + cos(x)", x, 60, outputs=1, method={"tolerance": 1e-9}, **given))
    assert found.time[-1] == np.inf
    for name in FIELDS:
        assert np.abs(getattr(found, name) - getattr(late, name)).max() < 1e-8 * late.second_moment.max()


def test_a_stiff_grid_keeps_the_digits_of_the_slow_mode():
    result = steady("u_xx + pi^2*sin(pi*x)", ["4*u"], "0", walls(160))
    assert (result.growth_rate, result.mean_growth_rate) == pytest.approx((16 - 2 * np.pi**2, -(np.pi**2)), abs=1e-9)
    assert error(result.variance[-1], 16 / (2 * np.pi**2 - 16) * np.sin(np.pi * result.x) ** 2) < 1e-9


def test_a_slow_mode_is_not_taken_for_a_conserved_one():
    rates = np.array([1e-7, 1, 1e9])
    result = of_matrices(drift=-np.diag(rates), forcing=np.eye(3), initial=np.ones(3))
    np.testing.assert_allclose(result.variance[-1], 0.5 / rates, rtol=1e-9)
    assert not result.mean[-1].any() and result.growth_rate == pytest.approx(-2e-7, rel=1e-8)


@pytest.mark.parametrize(
    ("drift", "noise", "cause"),
    [
        ("u_xx + 1", [], "a source"),
        ("u_xx", ["1 + sin(x)"], "a noise feeds"),
        ("u_xx", ["sin(x)*u_x", "sin(x)"], "a noise feeds"),
        ("u_xx", ["0.5*u"], "growth rate 0.25"),
        ("u_xx + 0.5*u", [], "growth rate 1"),
        ("u_xx - u", ["sqrt(2)*u"], "growth rate 0"),
        ("3*u_x", [], "frequency 3 undamped"),
    ],
)
def test_a_refusal_gives_the_cause(drift, noise, cause):
    with pytest.raises(NumericalError, match=f"no steady state.*{cause}"):
        steady(drift, noise, "cos(x)", periodic(9))


def test_a_jordan_block_has_no_steady_state_and_the_rate_zero():
    given = {"drift": np.array([[-1.0, 1.0], [-1.0, 1.0]]), "initial": np.array([1.0, 0.0])}
    with pytest.raises(NumericalError, match="constant speed"):
        of_matrices(**given)
    assert of_matrices(1.0, **given).growth_rate == pytest.approx(0, abs=1e-14)


def test_the_mass_on_a_line_does_not_leak_through_the_grid():
    """Particles with dX = -X dt + dB + dw, and one w for all: the mean is the density of a normal with variance 1."""
    result = steady("u_xx + dx(x*u)", ["-u_x"], "exp(-(x - 1)^2)/sqrt(pi)", line(72, scale=0.8))
    assert error(result.mean[-1], np.exp(-(result.x**2) / 2) / np.sqrt(2 * np.pi)) < 1e-7
    assert error(result.second_moment[-1], np.exp(-2 * result.x**2 / 3) / (np.pi * np.sqrt(3))) < 1e-7
    assert (result.growth_rate, result.mean_growth_rate) == pytest.approx((-2, -1), abs=1e-8)


def test_the_rates_of_upwind_differences_far_from_normal():
    size = 80
    drift = 9 * np.eye(size, k=-1) - 10 * np.eye(size) + np.eye(size, k=1)
    result = of_matrices(drift=drift, noise=[np.eye(size) / 2], source=np.ones(size))
    mean_rate = 6 * np.cos(np.pi / (size + 1)) - 10
    assert (result.growth_rate, result.mean_growth_rate) == pytest.approx((2 * mean_rate + 0.25, mean_rate), abs=1e-9)


def test_a_cascade_has_the_rates_of_one_member():
    link = np.eye(12, k=-1)
    result = of_matrices(drift=link - np.eye(12), noise=[link, np.eye(12) / 2], source=np.eye(12)[0])
    assert (result.growth_rate, result.mean_growth_rate) == pytest.approx((-1.75, -1), abs=1e-9)


@pytest.mark.parametrize("frequency", [1, 1e8])
def test_an_oscillator_with_a_noisy_spring_in_any_units(frequency):
    """x'' + c x' + ω² x = σ x w' + v' has E x² = 1/(2 c ω² - σ²)."""
    damping, noise = 0.01 * frequency, 0.1 * frequency**1.5
    drift, spring = np.array([[0, 1], [-(frequency**2), -damping]]), noise * np.eye(2, k=-1)
    result = of_matrices(drift=drift, noise=[spring], forcing=np.array([[0.0], [1.0]]))
    exact = np.array([1, frequency**2]) / (2 * damping * frequency**2 - noise**2)
    np.testing.assert_allclose(result.variance[-1], exact, rtol=1e-9)
    assert result.mean_growth_rate == pytest.approx(-damping / 2, rel=1e-9)


def test_rates_that_drown_in_round_off_are_refused():
    with pytest.raises(NumericalError, match=r"growth rates can be found .* far from normal"):
        steady("u_xx - 100*u_x + 1", [], "0", walls(60))


@pytest.mark.parametrize(("speed", "noise"), [(20, 4), (26, 4), (32, 1), (35, 1), (38, 4)])
def test_rates_at_the_edge_of_round_off_are_right_or_refused(speed, noise):
    try:
        result = steady(f"u_xx - {speed}*u_x + 1", [f"{noise}*u"], "0", walls(60), method=DENSE | {"tolerance": 1e-8})
    except NumericalError as refusal:
        assert speed > 30 and "out of reach" in str(refusal)
    else:
        assert result.growth_rate == pytest.approx(noise**2 - speed**2 / 2 - 2 * np.pi**2, rel=1e-8)
