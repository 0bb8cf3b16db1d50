"""The datasets, files, words and pictures of systems and complex fields."""

import h5py
import numpy as np
import pytest

from spdempi import load, solve
from tests.support import error, periodic, problem, run, walls, write

WAVES = np.array([1, -2])
NOISE = {"a": "exp(i*x)", "b": "0.5*i*exp(-2*i*x)"}


def pair(**tables):
    """Two complex fields that one noise drives, each in one wave; so the covariance has one mode."""
    return problem({"a": "-a", "b": "-b"}, [NOISE], {"a": "i", "b": "0"}, periodic(6), outputs=2, **tables)


@pytest.fixture(scope="module")
def result():
    observables = {"probe": "at(a, x = 0)", "both": "a + b"}
    output = {"covariance": "all", "modes": 2, "power_spectrum": True, "lags": [0, 1]}
    return solve(pair(observables=observables, output=output))


def test_the_datasets_of_complex_fields(result):
    shape = np.array([[1], [0.5j]]) * np.exp(1j * np.outer(WAVES, result.x))
    spread, decay = (1 - np.exp(-2 * result.time)) / 2, np.exp(-result.time)
    assert list(result.field) == list(result.field2) == ["a", "b"]
    assert error(result.mean, np.multiply.outer(decay, [[1j] * 6, [0] * 6])) < 1e-7
    assert error(result.variance, np.multiply.outer(spread, abs(shape) ** 2)) < 1e-7
    assert error(result.energy, 2 * np.pi * np.column_stack([spread + decay**2, spread / 4])) < 1e-7
    assert error(result.covariance, np.multiply.outer(spread, np.multiply.outer(shape, shape.conj()))) < 1e-7
    assert error(result.mode_variance, np.array([2.5 * np.pi * spread[-1], 0])) < 1e-7
    assert error(result.modes[0], shape / (2.5 * np.pi) ** 0.5) < 1e-7


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_a_file_holds_two_parts_which_are_joined_again(result, tmp_path, engine):
    xarray = pytest.importorskip("xarray")
    result.save(tmp_path / "pair.h5")
    with h5py.File(tmp_path / "pair.h5") as file:
        assert {"mean_real", "mean_imag", "probe_mean_imag", "variance"} <= set(file) and "mean" not in file
    joined = load(tmp_path / "pair.h5").to_xarray()
    assert joined.identical(result.to_xarray())
    assert joined.covariance.dims == ("covariance_time", "field", "x", "field2", "x2")
    with xarray.open_dataset(tmp_path / "pair.h5", engine=engine) as stored:
        assert np.array_equal(stored.mean_imag.sel(field="a"), result.mean[:, 0].imag)
        assert stored.energy.dims == ("time", "field")


def test_words_and_pictures_show_each_field(result, tmp_path):
    result.save(tmp_path / "pair.h5")
    shown = run(tmp_path, "show", "pair.h5").stdout
    assert "a: energy 3.56" in shown and "b: energy 0.679" in shown and "intensity" in shown
    titles = [panel.get_title() for panel in result.plot(tmp_path / "pair.png").axes]
    assert {"Intensity of a", "Intensity of b"} <= set(titles)


def test_sampled_energies_have_errors_by_field():
    found = solve(pair(method={"name": "montecarlo", "samples": 4000, "step": 0.05}))
    exact = np.pi * (1 - np.exp(-2)) / 4
    assert found.energy_standard_error.shape == found.energy.shape
    assert found.variance_standard_error.shape == found.variance.shape
    assert error(found.energy_standard_error[-1, 1], exact * (2 / 4000) ** 0.5) < 0.15
    assert abs(found.energy[-1, 1] - exact) < 4 * found.energy_standard_error[-1, 1]


def test_the_propagator_and_higher_moments_of_the_direct_grid():
    found = solve(pair(method={"name": "scm", "step": 0.5, "level": 3}, output={"moments": [4], "propagator": True}))
    assert error(found.moment_4[-1, 1], 3 * found.variance[-1, 1] ** 2) < 1e-9
    assert found.propagator["basis"].shape == (25, 2, 6) and np.iscomplexobj(found.propagator["basis"])


@pytest.mark.parametrize("method", [{}, {"name": "wce"}, {"name": "wce", "storage": "lowrank"}])
def test_a_small_field_gets_its_own_digits(method):
    drift, noise = {"u": "-0.01*u", "v": "-(2 + sin(9*t))*v"}, [{"u": "0.01*u", "v": "0.5*v"}]
    config = problem(drift, noise, {"u": "1", "v": "1e-5"}, periodic(2), outputs=2, method=method | {"tolerance": 1e-4})
    found = solve(config)
    mean = 1e-5 * np.exp(-2 + (np.cos(9) - 1) / 9)
    assert error(found.mean[-1, 1], mean) < 1e-4
    assert error(found.variance[-1, 1], mean**2 * np.expm1(0.25)) < 1e-4
    assert not found.warnings


def test_a_tiny_field_beside_another_keeps_its_digits():
    result = solve(problem({"u": "-u", "v": "-v"}, [{"u": "u", "v": "v"}], {"u": "1", "v": "1e-7"}, periodic(2)))
    assert error(result.variance[-1, 1], 1e-14 * (np.exp(-1) - np.exp(-2))) < 1e-8
    assert not result.warnings


def test_a_field_in_the_round_off_of_another_gets_a_warning():
    cancelling = {"u": "-u", "v": "-v", "q": "u - (1 - 1e-7)*v - q"}
    config = problem(cancelling, [{"u": "u", "v": "v"}], {"u": "1", "v": "1", "q": "0"}, periodic(2))
    assert [warning[:23] for warning in solve(config).warnings] == ["the field q is so small"]


def test_a_convergence_study_of_a_wave(tmp_path):
    config = problem({"u_t": "u_xx - u_t"}, [{"u_t": "0.5*u"}], {"u": "sin(x)", "u_t": "0"}, walls(8))
    write(tmp_path, config | {"method": {"name": "wce"}})
    run(tmp_path, "converge", "job.toml", "--steps", "0.25", "0.125", "--csv", "table.csv")
    table = np.genfromtxt(tmp_path / "table.csv", delimiter=",", names=True)
    assert table["observed_order"][-1] > table["expected_order"][-1] - 0.3
