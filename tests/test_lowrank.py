"""Low-rank storage on one rank; test_mpi.py has it on several."""

import numpy as np
import pytest

import spdempi
from spdempi.covariance.factor import FactorForm
from spdempi.spectral.gmres import gmres
from spdempi.spectral.mode_subset import ModeSubset
from spdempi.spectral.sparse_modes import sparse_matrix
from tests.support import SHEARS, assert_same, equation_of, error, line, periodic, problem, walls

CASES = {
    "plain diffusion": problem(
        "0.01*(u_xx + u_yy)", SHEARS, "cos(x)*cos(y)", periodic(8), y=periodic(7), calculus="stratonovich"
    ),
    "few harmonics": problem(
        "u_xx + (2 + cos(x))*u_yy + dx(sin(y + x)*u)", ["dx(cos(x)*u)/2", "u"], "1", periodic(6), y=periodic(8)
    ),
    "many harmonics": problem("dx(exp(sin(x))*u_x) + u_yy", ["exp(cos(y))*u"], "1", periodic(70), y=periodic(3)),
    "walls and line": problem(
        "(1 + x)*u_xx + u_yy + u_x + t*exp(-y^2)",
        ["u_x/2 + exp(-y^2)"],
        "exp(-y^2)",
        walls(7, ["neumann", "dirichlet"], values=[1, 2]),
        y=line(6),
    ),
    "additive": problem("u_xx + x", [{"term": "sin(k*x)", "k": "1..4"}], "1", walls(9), initial_noise=["x"]),
    "field": problem("u_xx", [{"term": "u/2", "correlation": "white"}], "1", walls(9), initial_noise=["x", "x^2"]),
}


@pytest.mark.parametrize("case", CASES)
def test_steps_without_matrices_agree_with_matrices(case):
    system = equation_of(CASES[case])
    states = np.random.default_rng(0).standard_normal((system.noise_count, 3, system.size))
    dense, free = system.dense_dynamics(), system.large_dynamics(1e-13)
    assert error(free.states(free.resolve(0.3, 0.05, free.rows(states))), dense.resolve(0.3, 0.05, states)) < 1e-11
    assert error(free.states(free.perturb(0.3, free.rows(states[0]))), dense.perturb(0.3, states[0])) < 1e-12
    assert error(free.states(free.perturb_each(0.3, free.rows(states))), dense.perturb_each(0.3, states)) < 1e-12
    is_sparse = sparse_matrix(system.grid, [system.at(0).drift_terms]) is not None
    assert is_sparse == (case in ("plain diffusion", "few harmonics"))


def test_gmres_solves_each_row_by_itself():
    random = np.random.default_rng(0)
    matrix = np.diag(np.linspace(1, 60, 90)) + np.triu(random.standard_normal((90, 90)), 1) / 10  # needs a restart
    right = np.array([np.zeros(90), np.eye(90)[-1], *random.standard_normal((2, 90)) * [[1], [1e-200]]])
    solution = gmres(lambda rows: rows @ matrix, right, 1e-12)
    assert not solution[0].any()
    for found, expected in zip(solution[1:], right[1:] @ np.linalg.inv(matrix), strict=True):
        assert error(found, expected) < 1e-10
    together, alone = (gmres(lambda rows: rows @ matrix, rows, 1e-3) for rows in (right, right[2:3]))
    assert error(together[2], alone[0]) < 1e-13


def test_gmres_reports_that_it_failed():
    assert gmres(lambda rows: np.roll(rows, 1, axis=1), np.eye(1, 50), 1e-6) is None
    assert gmres(lambda rows: rows * [0, 1, 2], np.ones((1, 3)), 1e-6) is None


@pytest.mark.parametrize("count", [5, 2000])
def test_transforms_of_some_modes_agree_with_those_of_all(count):
    config = problem("u_xx", [], "0", periodic(150), y=walls(9), z=line(4))
    grid, random = equation_of(config).grid, np.random.default_rng(0)
    kept = np.sort(random.permutation(grid.unknowns)[:count])
    subset, values = ModeSubset(grid, kept), random.standard_normal((2, 3, grid.unknowns))
    assert error(subset.to_modes(values), grid.to_modes(values)[..., kept]) < 1e-13
    only_kept = values * np.isin(np.arange(grid.unknowns), kept)
    assert error(subset.from_modes(values[..., kept]), grid.from_modes(only_kept)) < 1e-13


@pytest.mark.parametrize("case", CASES)
def test_low_rank_agrees_with_dense(case):
    tables = {"output": {"covariance": "all", "modes": 3}, "time": {"end": 0.2, "outputs": [0.07, 0.1]}}
    low, dense = (
        spdempi.solve(CASES[case] | tables | {"method": {"step": 0.05, "storage": s}}) for s in ("lowrank", "dense")
    )
    assert_same(low, dense, 1e-9)
    assert error(low.mode_variance, dense.mode_variance) < 1e-9


def test_the_truncation_error_is_estimated():
    dense = spdempi.solve(CASES["plain diffusion"] | {"method": {"step": 0.05, "storage": "dense"}})
    low = spdempi.solve(CASES["plain diffusion"] | {"method": {"step": 0.05, "storage": "lowrank", "truncation": 0.02}})
    assert 0.5 < low.attrs["truncation_error"] / error(low.variance[-1], dense.variance[-1]) < 5


def test_a_long_axis_needs_no_matrix():
    tables = {"method": {"name": "wce", "tolerance": 1e-4}, "run": {"memory": "450 MB"}}
    result = spdempi.solve(problem("0.125*u_xx", ["0.5*u_x"], "cos(x)", periodic(8192), **tables))
    assert result.attrs["storage"] == "lowrank"
    assert error(result.second_moment[-1], (1 + np.exp(-0.5) * np.cos(2 * result.x)) / 2) < 1e-4


def test_a_rank_that_outgrows_memory_is_reported(monkeypatch):
    monkeypatch.setattr("spdempi.planning.choice.memory_needed", lambda job, plan: 0)  # as if the guess were far off
    config = CASES["plain diffusion"] | {"method": {"step": 0.05, "storage": "lowrank"}, "run": {"memory": "150 kB"}}
    with pytest.raises(spdempi.NumericalError, match=r"rank has grown to \d+.*memory"):
        spdempi.solve(config)


def test_a_rank_that_makes_dense_storage_faster_gives_way_to_it(monkeypatch):
    monkeypatch.setattr("spdempi.planning.costs.expected_rank", lambda job, truncation: 1)
    config = CASES["plain diffusion"] | {"domain": {"x": periodic(14), "y": periodic(14)}}
    result = spdempi.solve(config | {"method": {"step": 0.05}}, progress=False)
    assert result.attrs["storage"] == "dense" and "seconds_lowrank" in result.attrs


@pytest.mark.parametrize(
    ("drift", "noise", "y"),
    [
        ("0.02*(u_xx + u_yy)", SHEARS[::2], periodic(40)),
        ("0.02*(u_xx + u_yy) + sin(y)*u_x", ["0.3*exp(cos(x)/4)*u"], periodic(40)),
        ("0.02*(u_xx + u_yy) + sin(x)", ["0.1*heaviside(t - 0.2)*cos(17*x)*u", "cos(y)"], periodic(40)),
        ("0.02*(u_xx + u_yy)", ["cos(9*x + y)"], periodic(40)),
        ("0.02*(u_xx + u_yy) + cos(3*x)*u/100", ["1e-3*cos(4*y)*u"], periodic(40)),
        ("0.02*(u_xx + u_yy)", ["0.3*sin(x)*u"], walls(40, "neumann")),
    ],
)
def test_working_on_the_reached_modes_alone_changes_nothing(monkeypatch, drift, noise, y):
    method = {"step": 0.1, "order": 1, "substeps": 1, "storage": "lowrank", "truncation": 1e-6}
    config = problem(drift, noise, "1 + cos(x)", periodic(64), 0.3, "stratonovich", y=y, method=method)
    widths, hold = [], FactorForm._slab
    monkeypatch.setattr(
        FactorForm, "_slab", lambda self, rows, count: widths.append(rows.shape[1]) or hold(self, rows, count)
    )
    windowed = spdempi.solve(config)
    assert widths[0] < widths[1] < 0.7 * 64 * 40
    monkeypatch.setattr("spdempi.spectral.equation._SMALLEST_WINDOWED", np.inf)
    assert_same(windowed, spdempi.solve(config), 1e-7)
