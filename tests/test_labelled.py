"""DataFrames, Series and DataArrays are read by their labels."""

import hashlib
import pickle
import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spdempi
from spdempi.problem.problem import read_problem
from tests.support import error, periodic, problem, walls
from tests.test_matrix_files import A, config
from tests.test_records import ROWS, job

T, Y = np.array(ROWS).T


@pytest.mark.parametrize(
    "record",
    [
        pd.DataFrame({"Y": Y, "t": T}),
        pd.DataFrame(ROWS, index=[5, 7, 9]),
        pd.DataFrame({"note": ["a", None, "c"], "Time (s)": T, "Y": pd.array(Y)}),
        pd.DataFrame({"Y": Y}, index=pd.Index(T, name="t")),
        pd.DataFrame({"t": T, "Y": Y}).T,
        pd.Series(Y, T),
        xr.DataArray(Y, {"time": T}),
        xr.DataArray([Y], {"t": T}, ("noise", "t")),
        xr.DataArray(ROWS, {"time": T}, ("time", "column")),
    ],
)
def test_a_record_is_read_by_its_labels(record):
    found = read_problem(job(record))
    assert found.configuration["path"]["record"].tolist() == ROWS
    assert found.checksums == {"path.record": hashlib.sha256(np.array(ROWS).tobytes()).hexdigest()}


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (pd.Series(Y, pd.to_timedelta(T, "s")), "row 0: .* is not a number"),
        (pd.DataFrame({"Y": Y, "t": pd.date_range("2024-03-01", periods=3)}), "row 0: .* column 't' is not a number"),
        (pd.DataFrame({"Y": pd.array([0, None, 1.5]), "t": T}), "row 1 has a gap"),
        (pd.Series(T), "has 1 column"),
    ],
)
def test_a_record_without_plain_times_or_values_is_refused(record, message):
    with pytest.raises(spdempi.InputError, match=f"path.record.*{message}"):
        spdempi.solve(job(record))


def driven(source, axis=None):
    return problem("s", [], "0", axis or walls(3, "neumann"), parameters={"s": source})


@pytest.mark.parametrize(
    "source",
    [
        xr.DataArray(T, {"t": T}),
        xr.DataArray(T[::-1], {"time": ("sample", T[::-1])}, "sample"),
        pd.Series(T, pd.Index(T, name="t")),
        pd.DataFrame({"s": T, "t": T}),
        pd.DataFrame({"s": T}, pd.Index(T, name="time")),
    ],
)
def test_labels_in_time_give_a_function_of_time(source):
    result = spdempi.solve(driven(source))
    assert error(result.mean[-1], np.full(3, 0.5)) < 1e-6
    assert tomllib.loads(result.attrs["configuration"])["parameters"]["s"] == "<table along t>"


def test_dimensions_are_matched_by_name():
    config = problem("0", [], "0", periodic(4))
    config["domain"]["y"] = config["domain"]["x"]
    values = np.arange(16.0).reshape(4, 4)
    for start, expected in [
        (xr.DataArray(values.T, dims=("y", "x")), values),
        (xr.DataArray(values[0], dims="y"), values[0]),
    ]:
        config["equation"]["initial"] = start
        assert error(spdempi.solve(config).mean[0], np.broadcast_to(expected, (4, 4))) < 1e-12


def test_only_values_at_other_positions_than_the_nodes_are_interpolated():
    config = problem("0", [], "x^3", walls(6, "neumann"))
    first = spdempi.solve(config)
    config["equation"]["initial"] = first.to_xarray()["mean"][-1]
    again = spdempi.solve(config)
    assert tomllib.loads(again.attrs["configuration"])["equation"]["initial"] == first.mean[-1].tolist()
    even = np.linspace(0, 1, 6)
    config["equation"]["initial"] = xr.DataArray(2 * even, {"x": even})
    assert error(pickle.loads(pickle.dumps(spdempi.Stepper(config, 0.1))).solution, 2 * first.x) < 1e-12


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (xr.DataArray(T, dims="t"), "t has no positions"),
        (xr.DataArray(T, {"t": pd.to_timedelta(T, "s")}), "of the type timedelta"),
        (xr.DataArray(T, {"y": T}), "not those of the problem"),
        (xr.DataArray(T, {"t": T / 2}), "covers t from 0 to 0.5"),
        (xr.DataArray([0, np.nan, 1], {"t": T}), "1 NaN"),
    ],
)
def test_labels_that_cannot_be_honoured_are_refused(source, message):
    with pytest.raises(spdempi.InputError, match=f"parameters.s: .*{message}"):
        spdempi.solve(driven(source))


def test_labels_without_a_name_get_a_warning():
    assert read_problem(driven(pd.Series(T))).warnings == ()
    assert "are ignored" in read_problem(driven(pd.Series(T, T))).warnings[0]
    assert "only count" in read_problem(driven(pd.Series(T).rename_axis("x"))).warnings[0]


def test_the_labels_of_matrices_must_agree(tmp_path):
    drift, start = pd.DataFrame(A, list("abc"), list("abc")), pd.Series([1.0, 2, 3], list("abc"))
    assert read_problem(config(drift=drift, initial=start)).model.initial.tolist() == [1, 2, 3]
    assert read_problem(config(drift=drift, outputs=drift[::-1])).model.outputs.tolist() == A[::-1].tolist()
    start[::-1].to_csv(tmp_path / "start.csv")
    for keys in ({"drift": drift[list("bac")]}, {"initial": start[::-1]}, {"initial": "start.csv"}):
        with pytest.raises(spdempi.InputError, match="in another order"):
            read_problem(config(**{"drift": drift} | keys), tmp_path)
    assert "not in order" in read_problem(config(initial=pd.Series([3, 1, 2]).sort_values())).warnings[0]


def test_a_masked_entry_of_a_matrix_is_refused():
    with pytest.raises(spdempi.InputError, match=r"row 3, column 1.*nan"):
        read_problem(config(drift=np.ma.masked_greater(A, 100)))
