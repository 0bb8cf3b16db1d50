"""Parameters from tables, netCDF and HDF5."""

import gzip
import hashlib
from itertools import product

import h5py
import netCDF4
import numpy as np
import pytest

import spdempi
from spdempi.problem.data_files import DataFiles
from spdempi.problem.parameter_files import require_coverage, with_files_read
from spdempi.problem.scope import Scope
from tests.support import error, periodic, problem, run, walls, write

TENT = "x,k\n0,1\n0.25,1.5\n0.5,2\n1,1\n"
FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF4"]


def read(folder, content=None, axes=("x",), ranges=None, wrapping=(), **entry):
    if content is not None:
        (folder / "data").write_bytes(content.encode() if isinstance(content, str) else content)
    scope = Scope(axes, with_files_read({"k": {"file": "data", **entry}}, axes, DataFiles(folder)))
    require_coverage(scope, ranges or {}, wrapping)
    return scope.tables[0]


def rows(header, function, *positions):
    return header + "".join("\n" + ",".join(map(str, [*point, function(*point)])) for point in product(*positions))


@pytest.mark.parametrize(
    "content",
    [
        TENT,
        TENT.encode("utf-16"),
        gzip.compress(TENT.encode(), mtime=0),
        "x profile\rrun 12, 2024\r\rX [m];k (W/(m °C))\r1;1\r;\r0,5;2\r0,25;1,5\r0;1\r0;1\r".encode("cp1252"),
        "# x k\n0 1\n.25 1.5D0\n0.5   2 # the peak\n1 1",
        "# x,k\n0 1\n.25 1.5\n0.5 2\n1 1",
        "x (m)\theat conductivity\nm\t1/s\n0\t1\n0,25\t1,5\n0,5\t2\n1\t1",
        '"","k","x"\n"1",1,0\n"2","1,5","0,25"\n"3",2,"0,5"\n"4",1,1',
        "\tx\tk\n\t0\t1\n\t0.25\t1.5\n\t0.5\t2\n\t1\t1",
        TENT.replace("k", "T"),
        TENT.replace("k", "k,remarks").replace("1.5", "1.5,see run 2"),
        TENT.replace("k", "y"),
        TENT.replace("k", "0"),
        "4,1\n" + TENT,
        "# note;x;k\n;0;1\n;0,25;1,5\n;0,5;2\n;1;1",
        'x note k\n0 "" 1\n0.25 "a b" 1.5\n0.5 "" 2\n1 "" 1',
        'note,x,k\n,0,1\n"two\nlines",0.25,1.5\n,0.5,2\n,1,1',
        "t,x,T\n7,0,1\n7,0.25,1.5\n7,0.5,2\n7,1,1",
    ],
)
def test_a_table_is_read_as_people_save_it(tmp_path, content):
    given = read(tmp_path, content)
    assert given.arguments == ("x",)
    assert given.call({"x": np.array([0, 0.1, 0.5, 0.75])}) == pytest.approx([1, 1.2, 2, 1.5], abs=1e-15)
    assert given.knots["x"].tolist() == [0.5]
    assert given.extent == {"x": (0, 1)}


def test_variable_picks_a_column_and_the_others_may_hold_anything(tmp_path):
    given = read(tmp_path, "site,x,Depth [m],note\nA 1,0,3,\nB,1,5,n/a", variable="depth")
    assert given.call({"x": 0.5}) == 4


@pytest.mark.parametrize(
    ("content", "entry", "message"),
    [
        (TENT + "0.5,3", {}, "lines 4 and 6 give different values at x = 0.5"),
        ("x,t,k\n0,0,1\n0,1,1\n1,1,1", {}, "no row gives a value at x = 1, t = 0"),
        ("x,t,k\n0,0,1\n0,1,1\n1,0,1", {}, "no row gives a value at x = 1, t = 1"),
        (TENT.replace("1.5", "NaN"), {}, "line 3: 'NaN' in the column 'k'"),
        (TENT.replace("1.5", ""), {}, "line 3: '' in the column 'k'"),
        (TENT.replace("1.5", "1e999"), {}, "line 3: a number is beyond"),
        (TENT.replace("0.25", "#DIV/0!"), {}, "line 3: '#DIV/0!' in the column 'x'"),
        (TENT.replace("0,1", "O,1"), {}, "line 2: 'O' in the column 'x'"),
        (TENT.replace(".", ","), {}, "line 3 has 4 column"),
        ("x\tk\n0\t1,500\n1\t2,250", {}, "line 2: .* may have a decimal comma"),
        ("0,1\n1,2", {}, "no header"),
        ("x,k\n", {}, "no row of numbers"),
        ("x,k\n0,1", {}, "x = 0 alone"),
        ("x,X,k\n0,0,1\n1,1,1", {}, "each only once"),
        ("x,a,b\n0,1,2\n1,1,2", {}, "holds a, b. Choose one"),
        (TENT, {"variable": "c"}, "no variable 'c'"),
        (TENT, {"interpolation": "cubik"}, "Did you mean 'cubic'"),
        (TENT, {"ranges": {"x": (0, 1.0001)}}, "covers x from 0 to 1, but the problem needs 0 to 1.0001"),
        (TENT, {"ranges": {"x": (0, np.inf)}}, "finite range"),
        (TENT, {"ranges": {"x": (0, 2)}, "wrapping": "x"}, "covers x from 0 to 1"),
        (b"\x89HDF\r\n", {}, "damaged"),
        (b"CDF\1\0", {}, "damaged"),
        (b"PK\3\4", {}, "workbook"),
        (None, {}, "cannot read"),
    ],
)
def test_a_faulty_table_is_refused(tmp_path, content, entry, message):
    with pytest.raises(spdempi.InputError, match=f"^parameters.k.*{message}"):
        read(tmp_path, content, **entry)


def test_a_rounded_end_is_clamped(tmp_path):
    assert read(tmp_path, TENT, ranges={"x": (0, 1 + 5e-7)}).call({"x": 1 + 5e-7}) == 1


@pytest.mark.parametrize(("interpolation", "power"), [("linear", 1), ("cubic", 3)])
def test_polynomials_are_reproduced_in_several_coordinates(tmp_path, interpolation, power):
    def exact(t, y, x):
        return (1 + x**power) * (2 - y**power) + t * x

    content = rows("Time,y,x,k", exact, [2, 0], [0, 0.1, 0.4, 0.7, 1], [1, 0.3, 0, 0.9])
    given = read(tmp_path, content, ("x", "y"), interpolation=interpolation)
    points = dict(zip("tyx", np.ix_([0.3, 1], [0.2, 0.5, 0.8], [0.05, 0.6]), strict=True))
    assert error(given.call(points), exact(**points)) < 1e-14
    assert not any(map(len, given.knots.values()))


@pytest.mark.parametrize(("count", "shift"), [(32, 0), (32, 0.5), (33, 0)])
@pytest.mark.parametrize(("interpolation", "bound", "knots"), [("linear", 6e-3, 31), ("cubic", 5e-6, 0)])
def test_a_periodic_table_wraps_around(tmp_path, count, shift, interpolation, bound, knots):
    content = rows("x,k", lambda x: np.cos(2 * np.pi * x + 1), (np.arange(count) + shift) / 32)
    given = read(tmp_path, content, ranges={"x": (0, 1)}, wrapping="x", interpolation=interpolation)
    x = np.linspace(0, 1, 301)
    assert error(given.call({"x": x}), np.cos(2 * np.pi * x + 1)) < bound
    assert len(given.knots["x"]) == knots + bool(knots and shift)


def write_netcdf(folder, kind, gap=False, **options):
    with netCDF4.Dataset(folder / "data", "w", format=kind) as file:
        for name, places in {"time": [5], "Y": [1, 0.5, 0], "x": [0, 1, 2]}.items():
            file.createDimension(name, len(places))
            file.createVariable(name, "f4", (name,))[:] = places
        packed = file.createVariable("k", "i2", ("time", "Y", "x"), **options)
        packed.scale_factor, packed.add_offset = 0.5, 100.0
        packed[0] = np.ma.masked_array([[110, 111, 112], [105, 106, 107], [100, 101, 102]], gap * np.eye(3))


@pytest.mark.parametrize("kind", FORMATS)
def test_netcdf_is_unpacked_and_ordered_by_name(tmp_path, kind):
    write_netcdf(tmp_path, kind)
    given = read(tmp_path, axes=("x", "y"))
    assert given.arguments == ("x", "y")
    assert given.call({"x": 1.5, "y": 0.2}) == pytest.approx(103.5)
    with pytest.raises(spdempi.InputError, match="vary along y"):
        read(tmp_path)


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("fill", [None, -99])
def test_fill_values_are_refused(tmp_path, kind, fill):
    write_netcdf(tmp_path, kind, gap=True, fill_value=fill)
    with pytest.raises(spdempi.InputError, match="3 fill value"):
        read(tmp_path, axes=("x", "y"))


def test_plain_hdf5_is_read_only_if_the_order_is_beyond_doubt(tmp_path):
    with h5py.File(tmp_path / "data", "w") as file:
        file.update(x=[0, 1], y=[0, 1, 2], k=[[0, 1], [10, 11], [20, 21]])
    assert read(tmp_path, axes=("x", "y")).call({"x": 0.5, "y": 1.5}) == 15.5
    with h5py.File(tmp_path / "data", "w") as file:
        file.update(x=[0, 1], y=[0, 1], k=[[0, 1], [10, 11]])
    with pytest.raises(spdempi.InputError, match="cannot tell the positions"):
        read(tmp_path, axes=("x", "y"))


def test_a_result_drives_another_run(tmp_path):
    spdempi.solve(problem("cos(x)", [], "0", periodic(16))).save(tmp_path / "first.h5")
    source = {"file": "first.h5", "variable": "mean", "interpolation": "cubic"}
    result = spdempi.solve(write(tmp_path, problem("f", [], "0", periodic(16), parameters={"f": source})))
    assert error(result.mean[-1], np.cos(result.x) / 2) < 1e-6
    assert hashlib.sha256((tmp_path / "first.h5").read_bytes()).hexdigest() in result.attrs["checksums"]


def test_a_series_in_time_is_followed_and_must_last(tmp_path):
    (tmp_path / "f.csv").write_text("t,f\n0,0\n0.33,2\n1,0")
    config = problem("u_xx + f", [], "1", walls(8, "neumann"), parameters={"f": {"file": "f.csv"}})
    assert error(spdempi.solve(write(tmp_path, config)).mean[-1], 2) < 1e-6
    with pytest.raises(spdempi.InputError, match="covers t from 0 to 1"):
        spdempi.solve(write(tmp_path, config | {"time": {"end": 2}}))


def test_scipy_is_not_imported_without_a_file(tmp_path):
    code = "import sys, spdempi.problem.problem; sys.exit('scipy' in sys.modules)"
    assert run(tmp_path, program=("-c", code)).returncode == 0
