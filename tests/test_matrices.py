"""A user's own matrices, through every method, against answers that share no code with the program."""

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.io import mmwrite
from scipy.linalg import expm, solve_continuous_lyapunov

import spdempi
from tests.support import JOBS, assert_same, equation_of, error, run, write


def random_system(seed, unknowns=5, calculus="ito", full_mass=True):
    """Every key at once: a dense noise, a diagonal one with a vector, and a forcing."""
    random = np.random.default_rng(seed)
    square, vector = (lambda: random.standard_normal((unknowns, unknowns))), (lambda: random.standard_normal(unknowns))
    root = square()
    return {
        "calculus": calculus,
        "mass": root @ root.T / unknowns + np.eye(unknowns) if full_mass else np.diag(1 + vector() ** 2),
        "drift": square() - 2 * np.eye(unknowns),
        "noise": [0.3 * square(), {"matrix": np.diag(0.5 * vector()), "vector": vector()}],
        "forcing": np.array([vector(), vector()]).T / 3,
        "source": vector(),
        "initial": vector(),
        "initial_noise": vector()[:, None] / 2,
    }


def by_kronecker(table, time):
    """Mean, covariance and energy, from the exponential of the equation for the second moment of (u, 1)."""
    unknowns, mass = len(table["drift"]), table["mass"]

    def extended(matrix, vector):
        return np.pad(np.linalg.solve(mass, np.column_stack([matrix, vector])), ((0, 1), (0, 0)))

    drift, (first, second) = extended(table["drift"], table["source"]), table["noise"]
    noises = [extended(first, np.zeros(unknowns)), extended(second["matrix"], second["vector"])]
    noises += [extended(0 * mass, column) for column in table["forcing"].T]
    if table["calculus"] == "stratonovich":
        drift = drift + sum(each @ each for each in noises) / 2
    identity = np.eye(unknowns + 1)
    generator = np.kron(drift, identity) + np.kron(identity, drift) + sum(np.kron(each, each) for each in noises)
    start, spread = np.append(table["initial"], 1), np.append(table["initial_noise"], 0)
    moment = (expm(time * generator) @ (np.outer(start, start) + np.outer(spread, spread)).ravel()).reshape(
        identity.shape
    )
    mean, second_moment = moment[-1, :-1], moment[:-1, :-1]
    return mean, second_moment - np.outer(mean, mean), np.trace(mass @ second_moment)


def worst_error(result, table):
    found = result.mean[-1], result.covariance[-1], result.energy[-1]
    return max(
        *map(error, found, by_kronecker(table, result.time[-1])), error(result.variance[-1], found[1].diagonal())
    )


@pytest.mark.parametrize(
    ("method", "allowed"),
    [
        ({"name": "moments", "tolerance": 1e-9}, 1e-9),
        ({"name": "wce", "tolerance": 1e-6}, 1e-6),
        ({"name": "scm", "tolerance": 1e-6}, 1e-6),
        ({"name": "wce", "storage": "lowrank", "tolerance": 1e-5}, 1e-5),
        ({"name": "wce", "step": 1e-3}, 1e-3),
        ({"name": "montecarlo", "step": 0.02, "samples": 20000}, 0.06),
    ],
    ids=str,
)
@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("full_mass", [True, False])
def test_every_method(method, allowed, calculus, full_mass):
    table = random_system(1, calculus=calculus, full_mass=full_mass)
    result = spdempi.solve({"matrices": table, "time": {"end": 1}, "method": method})
    assert worst_error(result, table) < allowed and not result.warnings
    other = {"ito": "stratonovich", "stratonovich": "ito"}[calculus]
    assert worst_error(result, table | {"calculus": other}) > 0.06
    modes = result.modes
    assert error(modes @ table["mass"] @ modes.T, np.eye(len(modes))) < 1e-10


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("full_mass", [True, False])
def test_sparse_solves_agree_with_dense_matrices(calculus, full_mass):
    equation = equation_of({"matrices": random_system(2, 7, calculus, full_mass), "time": {"end": 1}})
    states = np.random.default_rng(0).standard_normal((equation.noise_count, 3, equation.size))
    dense, large = equation.dense_dynamics(), equation.large_dynamics(1e-13)
    assert error(large.states(large.resolve(0, 0.05, large.rows(states))), dense.resolve(0, 0.05, states)) < 1e-12
    assert error(large.states(large.perturb(0, large.rows(states[0]))), dense.perturb(0, states[0])) < 1e-12
    assert error(large.states(large.perturb_each(0, large.rows(states))), dense.perturb_each(0, states)) < 1e-12


def rod(unknowns, speed=0.0):
    """Linear elements on [0, 1] between Dirichlet walls: the nodes, the mass, and the drift of u_xx - speed u_x."""

    def band(*entries):
        return sparse.diags_array(entries, offsets=[-1, 0, 1], shape=(unknowns, unknowns), dtype=float).tocsr()

    h = 1 / (unknowns + 1)
    return h * np.arange(1, unknowns + 1), band(1, 4, 1) * h / 6, band(1, -2, 1) / h + speed * band(0.5, 0, -0.5)


@pytest.mark.parametrize("method", [{"tolerance": 1e-6}, {"step": 0.002, "storage": "lowrank", "substeps": 1}], ids=str)
def test_a_large_rod_stays_sparse(method):
    x, mass, drift = rod(20000)
    table = {"calculus": "ito", "mass": mass, "drift": drift, "noise": [mass / 2], "initial": np.sin(np.pi * x)}
    result = spdempi.solve({"matrices": table, "time": {"end": 0.1}, "method": method, "run": {"memory": "1 GB"}})
    mean = np.exp(-0.1 * np.pi**2) * np.sin(np.pi * x)
    allowed = method.get("tolerance", 1e-4)
    assert error(result.mean[-1], mean) < allowed and error(result.variance[-1], mean**2 * np.expm1(0.025)) < allowed


def hard_systems():
    x, mass, drift = rod(100, speed=30)
    step, shape = 1.0 * (abs(x - 0.3) < 0.1), sparse.diags_array(np.cos(5 * x))
    transport = rod(100, 1)[2] - rod(100)[2]
    rotations = sparse.block_diag([[[-1.0, w], [-w, -1.0]] for w in np.linspace(1, 40, 50)])
    chain = sparse.diags_array([-3.0, 3.5], offsets=[0, -1], shape=(100, 100))
    return {
        "a step in a flow": {"mass": mass, "drift": drift / 20, "noise": [mass @ shape], "initial": step},
        "transport noise": {"mass": mass, "drift": drift / 20, "noise": [transport / 8], "initial": step},
        "a faint forcing": {"mass": mass, "drift": drift / 20, "forcing": 1e-9 * mass @ step, "initial": 1 + 0 * x},
        "oscillators": {"drift": rotations, "noise": [shape / 2], "source": np.ones(100)},
        "a non-normal chain": {"drift": chain, "noise": [shape / 3], "forcing": np.eye(100)[0]},
        "a faint mode that grows": {
            "drift": sparse.diags_array(np.append(19, -x[1:] * 50)),
            "initial": np.append(1e-8, x[1:]),
        },
    }


@pytest.mark.parametrize("name", hard_systems())
def test_the_subspace_holds_the_tolerance(name, monkeypatch):
    table = hard_systems()[name] | {"calculus": "stratonovich"}
    config = {"matrices": table, "time": {"end": 1, "outputs": [0.02, 0.5]}, "method": {"tolerance": 1e-4}}
    found = spdempi.solve(config)
    monkeypatch.setattr("spdempi.matrices.subspace.SMALLEST_PROJECTED", np.inf)
    whole = spdempi.solve(config | {"method": {"tolerance": 1e-6}})
    for field in ("mean", "variance"):
        assert (
            max(map(error, getattr(found, field)[1:], getattr(whole, field)[1:]))
            <= found.error_estimate + whole.error_estimate
        )
    assert found.error_estimate <= 1e-4 and "subspace" not in whole.attrs


@pytest.mark.parametrize("mass", [[[1, 2], [2, 1]], [[1, 1], [1, 1]]])
def test_a_mass_that_is_not_definite_is_refused(mass):
    table = {"calculus": "ito", "mass": np.array(mass), "drift": -np.eye(2)}
    with pytest.raises(spdempi.InputError, match=r"matrices\.mass.*not positive definite"):
        spdempi.solve({"matrices": table, "time": {"end": 1}})


@pytest.mark.mpi
def test_the_commands(tmp_path):
    """Files are found beside the configuration, and a checkpoint belongs to their contents."""
    (x, mass, drift), folder = rod(120, speed=3), tmp_path / "model"
    folder.mkdir()
    mmwrite(folder / "A.mtx", drift)
    sparse.save_npz(folder / "M.npz", mass)
    np.savetxt(folder / "b.txt", mass @ x)
    table = {"calculus": "ito", "mass": "M.npz", "drift": "A.mtx", "noise": ["M.npz"], "forcing": "b.txt"}
    path = write(folder, {"matrices": table, "time": {"end": 0.5}, "method": {"tolerance": 1e-3}})
    assert "120 unknowns" in run(tmp_path, path, "--check").stdout
    assert run(tmp_path, path, "--set", "run.walltime=0.001").returncode == 75
    np.savetxt(folder / "b.txt", 2 * mass @ x)
    assert "other data files" in run(tmp_path, path).stderr
    np.savetxt(folder / "b.txt", mass @ x)
    assert "continuing" in run(tmp_path, path, ranks=2).stderr
    assert_same(spdempi.load(tmp_path / "job.h5"), spdempi.solve(path), 1e-9)
    assert "subspace" in run(tmp_path, "show", "job.h5").stdout
    assert run(tmp_path, "plot", "job.h5").returncode == 0


def test_the_l_shaped_room(tmp_path):
    """On a coarse mesh, the mean is the exponential of the drift, and the variance that of the closed equation."""
    assert run(tmp_path, 8, program=[JOBS / "l_shaped_room.py"]).returncode == 0
    result = spdempi.solve(tmp_path / "l_shaped_room.toml")
    mass, drift, noise = (
        sparse.load_npz(tmp_path / f"room_{name}.npz").toarray() for name in ("mass", "drift", "filter")
    )
    drift, noise, leak = (np.linalg.solve(mass, each) for each in (drift, noise, np.load(tmp_path / "room_leak.npy")))

    def slope(_time, flat):
        mean, covariance = flat[: len(leak)], flat[len(leak) :].reshape(drift.shape)
        half = (
            drift @ covariance + (noise @ (covariance + np.outer(mean, mean)) @ noise.T + np.outer(leak, leak) / 4) / 2
        )
        return np.append(drift @ mean + leak, half + half.T)

    final = solve_ivp(slope, (0, 4), np.zeros(len(leak) + drift.size), t_eval=[4], rtol=1e-7, atol=1e-10).y[:, 0]
    assert error(result.mean[-1], final[: len(leak)]) < 1e-4
    assert error(result.variance[-1], final[len(leak) :].reshape(drift.shape).diagonal()) < 1e-4


def test_a_run_far_past_the_steady_state():
    drift, forcing = rod(300)[2] * 301, np.eye(300)[:, :1]
    result = spdempi.solve({"matrices": {"calculus": "ito", "drift": drift, "forcing": forcing}, "time": {"end": 1000}})
    assert (
        error(result.variance[-1], solve_continuous_lyapunov(drift.toarray(), -forcing @ forcing.T).diagonal()) < 1e-6
    )


@pytest.mark.parametrize(("bands", "end"), [((2.0, -1.0), 10), ((0.0, 1.0), 1 / 0.237)])
def test_drifts_whose_shifted_inverse_is_huge(bands, end):
    drift, start = sparse.diags_array(bands, offsets=[-1, 0], shape=(200, 200)), np.eye(200)[0]
    result = spdempi.solve({"matrices": {"calculus": "ito", "drift": drift, "initial": start}, "time": {"end": end}})
    assert error(result.mean[-1], expm(end * drift.toarray()) @ start) < 1e-6


def test_unknowns_that_the_mass_hardly_weighs():
    mass, rates = np.repeat([1, 1e-30], 100), np.linspace(30, 1, 200)
    table = {"calculus": "ito", "mass": np.diag(mass), "drift": np.diag(-mass * rates), "initial": 1}
    assert error(spdempi.solve({"matrices": table, "time": {"end": 1}}).mean[-1], np.exp(-rates)) < 1e-6
