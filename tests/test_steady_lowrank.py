"""Steady states and growth rates in a rational Krylov space, against Kronecker matrices and closed forms."""

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve

import spdempi
from spdempi.errors import NumericalError
from spdempi.planning import steady_lowrank
from spdempi.runtime.progress import Reporter
from spdempi.runtime.runtime import Runtime
from spdempi.runtime.world import World
from tests.support import error, periodic, problem, run, setup_of, walls
from tests.test_pencil import chain

LOW_RANK = {"time": {"end": np.inf}, "method": {"storage": "lowrank", "tolerance": 1e-8}}


def steady(**matrices):
    return spdempi.solve({"matrices": {"calculus": "ito"} | matrices} | LOW_RANK)


def growth(config=None, **matrices):
    config = config or {"matrices": {"calculus": "ito"} | matrices}
    job = setup_of(config | LOW_RANK).planning.job
    return steady_lowrank.growth_plans(job)[0].execute(Runtime(World(), Reporter()))


def path(size):
    """The graph Laplacian, negated."""
    steps = sparse.eye_array(size - 1, size) - sparse.eye_array(size - 1, size, k=1)
    return sparse.csr_array(-steps.T @ steps)


def diagonal(values):
    return sparse.diags_array(np.asarray(values, float), format="csr")


def generator(drift, noise):
    one = sparse.eye_array(drift.shape[0])
    return sparse.csc_array(sparse.kron(drift, one) + sparse.kron(one, drift) + sparse.kron(noise, noise))


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("mass", [False, True])
def test_random_problems_agree_with_the_kronecker_matrix(calculus, mass):
    size, random = 30, np.random.default_rng(3)
    source, forcing = random.standard_normal(size), random.standard_normal((size, 2))
    given = chain(size, calculus, mass, source=source, forcing=forcing)["matrices"]
    inverse = np.linalg.inv(given["mass"].toarray()) if mass else np.eye(size)
    drift, noise = inverse @ given["drift"], inverse @ given["noise"][0]["matrix"]
    vector, source, forcing = inverse @ given["noise"][0]["vector"], inverse @ source, inverse @ forcing
    if calculus == "stratonovich":
        drift, source = drift + noise @ noise / 2, source + noise @ vector / 2
    mean = np.linalg.solve(drift, -source)
    fed = np.outer(noise @ mean + vector, noise @ mean + vector) + forcing @ forcing.T
    covariance = np.linalg.solve(generator(drift, noise).toarray(), -fed.ravel()).reshape(size, size)
    result = steady(**given)
    assert error(result.mean[-1], mean) < 1e-11 and error(result.covariance[-1], covariance) < 1e-8


def test_a_large_problem_stays_in_a_small_space_and_knows_its_error():
    size = 160
    drift = size**2 * path(size) + size * sparse.eye_array(size, k=1) - diagonal(np.full(size, size + 3))
    noise, forcing = diagonal(np.cos(np.linspace(0, 3, size))), 1.0 * (np.arange(size) < 20)
    exact = spsolve(generator(drift, noise), -np.outer(forcing, forcing).ravel()).reshape(size, size).diagonal()
    result = steady(drift=drift, noise=[noise], forcing=forcing)
    assert error(result.variance[-1], exact) <= result.error_estimate + 1e-11 < 1e-8
    assert result.attrs["covariance_rank"] < size / 2


def test_the_tolerance_covers_an_output_far_from_the_forcing():
    size, x = 400, np.arange(400) / 400
    drift, forcing, output = size**2 * path(size) - diagonal([400] * size), 1.0 * (x < 0.1), 1.0 * (x > 0.5)
    rates, modes = np.linalg.eigh(-drift.toarray())
    shares = (forcing @ modes) * (output @ modes)
    matrices = {"calculus": "ito", "drift": drift, "forcing": forcing, "outputs": output}
    result = spdempi.solve({"matrices": matrices} | LOW_RANK | {"method": {"storage": "lowrank", "tolerance": 1e-4}})
    assert error(result.output_variance[-1], shares @ (1 / (rates[:, None] + rates)) @ shares) < 1e-4


def with_block(block, size=300):
    """A stable drift, and apart from it a block that the forcing misses."""
    drift = sparse.block_diag([diagonal(-np.arange(1, size + 1 - len(block))), np.array(block, float)], format="csr")
    return {"drift": drift, "forcing": 1.0 * (np.arange(size) < size - len(block))}


def test_a_drift_that_is_stable_but_amplifies_has_a_steady_state():
    result = steady(**with_block([[-1, 300], [0, -2]]))
    assert error(result.variance[-1][:-2], 0.5 / np.arange(1, 299)) < 1e-8


@pytest.mark.parametrize(
    ("matrices", "rate"),
    [
        (with_block([[0.25]]), "0.5"),
        (with_block([[0.01, 700], [-700, 0.01]]), "0.02"),
        # Round-off puts some of these modes just below zero, and some just above.
        *[(with_block([[0, 50], [-50, 0]], size=size), "0") for size in (20, 40, 58, 60, 62)],
        (with_block([[-500]]) | {"noise": [diagonal([0] * 299 + [1003**0.5])]}, "3"),
        ({"drift": path(200), "noise": [diagonal([0.5] * 200)]}, "0.25"),
    ],
)
def test_a_mode_that_the_forcing_misses_still_forbids_a_steady_state(matrices, rate):
    with pytest.raises(NumericalError, match=rf"no steady state.* growth rate {rate}\. "):
        steady(**matrices)


def test_conserved_integrals_keep_the_values_of_the_start():
    size, random = 16, np.random.default_rng(0)
    part = path(size // 2) @ diagonal(random.uniform(1, 2, size // 2))
    drift, (start, spread, push) = sparse.block_diag([part, 2 * part]).toarray(), random.standard_normal((3, size))
    noise, push = 0.1 * drift, drift @ push
    given = {
        "drift": drift,
        "noise": [noise],
        "forcing": push,
        "source": push,
        "initial": start,
        "initial_noise": spread,
    }
    long = spdempi.solve({"matrices": {"calculus": "ito"} | given, "time": {"end": 200}, "method": {"tolerance": 1e-8}})
    result = steady(**given)
    assert error(result.mean[-1], long.mean[-1]) < 1e-7 and error(result.variance[-1], long.variance[-1]) < 1e-7


@pytest.mark.parametrize(("key", "cause"), [("source", "a source"), ("forcing", "a noise")])
def test_the_message_says_what_feeds_a_conserved_integral(key, cause):
    with pytest.raises(NumericalError, match=f"conserves an integral of u, and {cause}"):
        steady(drift=path(200), **{key: np.linspace(-1, 1.001, 200)})


def test_round_off_in_a_stiff_drift_feeds_nothing():
    size = 20_000
    x, steps = (np.arange(size) + 0.5) / size, sparse.eye_array(size - 1, size) - sparse.eye_array(size - 1, size, k=1)
    drift = -(size**2) * steps.T @ diagonal(1 + np.sin(7 * x[1:]) / 2) @ steps
    config = {"matrices": {"calculus": "ito", "drift": drift, "source": np.cos(np.pi * x)}, "time": {"end": np.inf}}
    fluxes = np.cumsum(np.cos(np.pi * x))[:-1] / size**2 / (1 + np.sin(7 * x[1:]) / 2)
    assert error(-np.diff(spdempi.solve(config).mean[-1]), fluxes) < 1e-6


@pytest.mark.parametrize(
    ("drift", "axis"),
    [
        ("u_xx + u_yy", periodic(24)),
        ("u_xx + u_yy + sin(y)*u_x", periodic(24)),
        ("u_xx + u_yy + u_x - u", walls(8, breaks=[0.4])),
    ],
)
def test_grids_agree_with_scipy(drift, axis):
    config = problem(drift, ["sin(x)*cos(y)"], "1", axis, y=axis | {"points": 8}) | LOW_RANK
    equation = setup_of(config).discretization.equation
    operators, inner = equation.at(0.0), slice(equation.unknowns)
    forcing, matrix = operators.noise_matrices[0, -1, inner], operators.drift_matrix[inner, inner].T
    damped = matrix - ("boundary" not in axis) / equation.unknowns  # on the constant alone, which no noise reaches
    exact = equation.readout.variance(linalg.solve_continuous_lyapunov(damped, -np.outer(forcing, forcing)))
    result = spdempi.solve(config)
    assert error(result.variance[-1], exact) < 1e-8
    assert np.allclose(result.mean[-1], "boundary" not in axis)


@pytest.mark.parametrize(
    ("matrices", "mean", "second"),
    [
        (with_block([[-0.5, 900], [-900, -0.5]]), -0.5, -1.0),
        (with_block([[-0.3, 1000], [0, -0.6]]), -0.3, -0.6),
        (with_block([[-500]]) | {"noise": [diagonal([0] * 299 + [999**0.5])]}, -1.0, -1.0),
        ({"drift": 1e4 * path(200)}, -4e4 * np.sin(np.pi / 400) ** 2, -8e4 * np.sin(np.pi / 400) ** 2),
    ],
)
def test_growth_rates_of_hidden_modes(matrices, mean, second):
    found = growth(**matrices)
    assert np.allclose([found.mean, found.second_moment], [mean, second], rtol=1e-7, atol=0)
    assert found.error < 1e-7 and found.conserved == ("forcing" not in matrices)


def test_the_growth_rate_with_noise_is_the_top_eigenvalue_of_the_kronecker_matrix():
    size = 160
    drift = size**2 * path(size) + size * sparse.eye_array(size, k=1) - diagonal(np.full(size, size + 3))
    noise = diagonal(2 * np.cos(np.linspace(0, 3, size)))
    exact = sparse.linalg.eigs(generator(drift, noise), 1, sigma=5.0, return_eigenvectors=False)[0].real
    found = growth(drift=drift, noise=[noise])
    assert found.second_moment == pytest.approx(exact, rel=1e-7)
    assert found.mean == pytest.approx(np.linalg.eigvals(drift.toarray()).real.max(), rel=1e-7)


@pytest.mark.parametrize("coupling", [0, 1 / 6])
def test_strong_transport_does_not_spoil_the_growth_rate(coupling):
    """The eigenvalues of a tridiagonal Toeplitz pencil are the roots of a quadratic."""
    size, (lower, middle, upper), cosine = 400, (1.2, -2.0, 0.8), np.cos(np.pi / 401)
    drift, mass = (
        sparse.diags_array(values, offsets=[-1, 0, 1], shape=(size, size), format="csr")
        for values in ([lower, middle, upper], [coupling, 1.0, coupling])
    )
    rate = np.polynomial.Polynomial([0, 1])
    roots = ((middle - rate) ** 2 - 4 * cosine**2 * (lower - coupling * rate) * (upper - coupling * rate)).roots()
    assert growth(drift=drift, mass=mass).mean == pytest.approx(roots.max(), rel=1e-7)


def test_a_grid_too_large_to_factor_conserves_its_integral():
    axis = walls(52, "neumann")
    result = spdempi.solve(problem("u_xx + u_yy", ["cos(pi*x)"], "2*y", axis, y=axis) | LOW_RANK)
    assert error(result.variance[-1], np.cos(np.pi * result.x[:, None]) ** 2 / (2 * np.pi**2)) < 1e-8
    assert np.allclose(result.mean[-1], 1)


def test_a_high_rank_is_refused_with_a_remedy():
    config = {"matrices": {"calculus": "ito", "drift": diagonal([-1] * 3000), "forcing": np.eye(3000, 300)}}
    with pytest.raises(NumericalError, match="needs a rank above"):
        spdempi.solve(config | LOW_RANK | {"run": {"memory": "100 MB"}})


def test_white_noise_on_a_large_grid_is_refused_at_once():
    config = problem("u_xx - u", [{"term": "1", "correlation": "white"}], "0", periodic(2600))
    with pytest.raises(spdempi.InputError, match="white noise drives every mode"):
        spdempi.solve(config | LOW_RANK)


@pytest.mark.mpi
def test_ranks_and_checkpoints_change_nothing(tmp_path):
    done = run(tmp_path, ranks=2, program=("-m", "mpi4py", "-m", "tests.lowrank_programs"))
    assert done.returncode == 0, done.stderr
