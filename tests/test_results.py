"""The result, its file, and its figures."""

import sys
import tomllib

import h5py
import numpy as np
import pytest
import xarray

import spdempi
from benchmarks import plain_numpy
from tests.support import assert_same, error, example3, line, periodic, problem, walls

RESULTS = {
    "line": example3(12, method={"step": 0.1}, output={"propagator": True, "covariance": "all"}),
    "plane": problem(
        "u_xx + u_yy",
        ["sin(x)*u"],
        "y",
        periodic(6),
        y=walls(5),
        method={"name": "scm", "step": 0.1},
        output={"propagator": True},
    ),
    "volume": problem(
        "0",
        ["cos(x + y)*u"],
        "exp(-z^2/2)",
        periodic(4),
        y=periodic(4),
        z=line(5),
        method={"storage": "lowrank", "step": 0.1},
    ),
    "sampled": example3(
        8, method={"name": "montecarlo", "step": 0.1, "samples": 50}, output={"moments": [3], "covariance": "none"}
    ),
    "bare": problem("u_xx", [], "cos(x)", output={"covariance": "none", "modes": 0}),
}


@pytest.fixture(scope="module", params=RESULTS)
def saved(request, tmp_path_factory):
    result, path = spdempi.solve(RESULTS[request.param]), tmp_path_factory.mktemp("results") / "result.h5"
    result.save(path)
    return result, path


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_xarray_opens_the_file(saved, engine):
    result, path = saved
    with xarray.open_dataset(path, engine=engine) as dataset:
        assert dataset.attrs["format_version"] == 1
        assert dataset["variance"].dims == ("time", *(axis for axis in "xyz" if hasattr(result, axis)))
        xarray.testing.assert_equal(dataset, result.to_xarray())
    if hasattr(result, "propagator"):
        with xarray.open_dataset(path, engine=engine, group="propagator") as group:
            assert set(group.data_vars) == set(result.propagator)


def test_load_gives_back_everything(saved):
    result, path = saved
    loaded = spdempi.load(path)
    assert hasattr(loaded, "propagator") == ("propagator = true" in loaded.attrs["configuration"])
    assert loaded.attrs == result.attrs and repr(loaded) == repr(result)
    assert all(
        np.array_equal(loaded.propagator[name], array) for name, array in getattr(result, "propagator", {}).items()
    )
    assert_same(spdempi.solve(tomllib.loads(loaded.attrs["configuration"])), loaded, 1e-14)


def test_a_figure_for_any_result(saved, tmp_path):
    figure = saved[0].plot(tmp_path / "figure.png")
    panels = [panel for panel in figure.axes if panel.get_label() != "<colorbar>"]
    assert len(panels) >= 4 and all(panel.get_xlabel() and panel.get_ylabel() and panel.get_title() for panel in panels)
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("storage", ["dense", "lowrank"])
def test_modes_are_orthonormal_and_rebuild_the_covariance(storage):
    config = problem(
        "0.1*u_xx", ["x*u", "1"], "1", walls(9), method={"storage": storage, "tolerance": 1e-4}, output={"modes": "all"}
    )
    result = spdempi.solve(config)
    assert error((result.modes * result.x_weights) @ result.modes.T, np.eye(len(result.modes))) < 1e-12
    assert error((result.modes.T * result.mode_variance) @ result.modes, result.covariance[-1]) < 1e-10
    assert error(result.covariance[-1].diagonal(), result.variance[-1]) < 1e-12


@pytest.mark.parametrize(("name", "key"), [("wce", "q"), ("scm", "h")])
def test_the_propagator_is_the_papers_tensor(name, key):
    result = spdempi.solve(example3(method={"name": name, "step": 0.1, "modes": 2}, output={"propagator": True}))
    tensor, weights, basis = (result.propagator[each] for each in (key, "weights", "basis"))
    start = basis @ (result.x_weights * np.cos(result.x))
    moment = np.outer(start, start)
    for _ in range(10):
        moment = np.einsum("a,ajl,jk,akm->lm", weights, tensor, moment, tensor, optimize=True)
    assert error(np.einsum("lm,lx,mx->x", moment, basis, basis), result.second_moment[-1]) < 1e-12
    if name == "wce":
        assert error(tensor, plain_numpy.chaos(*plain_numpy.operators(3)[:2], 2, 2, 0.1)[0].transpose(0, 2, 1)) < 1e-12
        assert result.propagator["multi_indices"][2].tolist() == [[0, 1], [0, 0]]


def test_other_files_are_refused(tmp_path):
    spdempi.solve(RESULTS["bare"]).save(tmp_path / "later.h5")
    with h5py.File(tmp_path / "later.h5", "r+") as later, h5py.File(tmp_path / "other.h5", "w"):
        later.attrs["format_version"] = 99
    (tmp_path / "text.h5").write_text("text")
    for name, cause in [
        ("later", "later spdempi"),
        ("other", "not a result"),
        ("text", "not HDF5"),
        ("missing", "No such file"),
    ]:
        with pytest.raises(spdempi.InputError, match=cause):
            spdempi.load(tmp_path / f"{name}.h5")


def test_a_missing_extra_gives_the_install_command(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "xarray", None)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    result = spdempi.solve(RESULTS["bare"])
    for action in (result.to_xarray, lambda: result.plot(tmp_path / "figure.png")):
        with pytest.raises(ImportError, match=r'pip install ".\[plot\]"'):
            action()
