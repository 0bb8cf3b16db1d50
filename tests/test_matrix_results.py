"""Results whose one spatial dimension is the index of the unknowns."""

import numpy as np
import pytest
import xarray

import spdempi
from spdempi.cli.main import main


def result_of(size, modes):
    time, index = np.linspace(0, 1, 11), np.arange(size)
    mean = np.outer(np.exp(-time), np.cos(7 * index / size))
    variance = time[:, None] * mean**2
    data = {"time": time, "unknown": index, "mean": mean, "variance": variance, "second_moment": mean**2 + variance}
    data["energy"] = data["second_moment"].sum(axis=1)
    if modes:
        data |= {"mode": np.arange(modes), "modes": np.eye(modes, size), "mode_variance": 0.1 ** np.arange(modes)}
    if size < 100:
        data |= {"unknown2": index, "covariance_time": time[-1:], "covariance": np.diag(variance[-1])[None]}
        data |= {"propagator/q": np.eye(size)[None], "propagator/basis": np.eye(size)}
    attrs = {"version": "1", "equation": "du = (drift u) dt", "domain": f"{size:,} unknowns", "warnings": ""}
    attrs |= {"method": "moments", "subspace": 12, "error_estimate": 1e-7, "seconds_total": 1.0, "ranks": 1}
    return spdempi.Result(data, attrs | {"checksums": f"{'0' * 64}  A.mtx"})


@pytest.fixture(scope="module", params=[(1, 1), (5, 0), (50_000, 10)], ids=str)
def saved(request, tmp_path_factory):
    result, path = result_of(*request.param), tmp_path_factory.mktemp("results") / "result.h5"
    result.save(path)
    return result, path


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_xarray_opens_the_file(saved, engine):
    result, path = saved
    with xarray.open_dataset(path, engine=engine) as dataset:
        xarray.testing.assert_equal(dataset, result.to_xarray())
        assert dataset["mean"].dims == ("time", "unknown")
        assert "mass" in dataset["energy"].long_name
        if "covariance" in dataset:
            assert dataset["covariance"].dims == ("covariance_time", "unknown", "unknown2")
    if hasattr(result, "propagator"):
        with xarray.open_dataset(path, engine=engine, group="propagator") as group:
            assert group["basis"].dims == ("start", "unknown")


def test_the_words_name_no_grid(saved, capsys):
    result, path = saved
    assert main(["show", str(path)]) == 0
    shown = capsys.readouterr().out
    assert "A.mtx" in shown
    for text in (shown, repr(spdempi.load(path))):
        assert f"{len(result.unknown):,} unknown" in text and "subspace of dimension 12" in text
        assert not any(word in text for word in ("grid", "points", "resolution", "domain"))


@pytest.mark.filterwarnings("error")
def test_the_figure_is_small_for_any_size(saved, tmp_path):
    figure = saved[0].plot(tmp_path / "figure.svg")
    assert all(panel.has_data() for panel in figure.axes)
    assert (tmp_path / "figure.svg").stat().st_size < 500_000
