"""Named variables in the files of Octave, MATLAB, HDF5 and netCDF."""

import io
import struct

import h5py
import netCDF4
import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

import spdempi
from spdempi.problem.problem import read_problem
from tests import test_records
from tests.support import error, periodic, problem, run, walls, write
from tests.test_matrix_files import A, config, matlab73, saved
from tests.test_parameter_files import FORMATS
from tests.test_parameter_files import read as read_parameter


def drift(folder, content=None, **entry):
    if content is not None:
        (folder / "data").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_problem(config(drift={"file": "data", **entry}), folder).model.drift.toarray()


def forcing(folder, content, **entry):
    (folder / "data").write_text(content)
    return read_problem(config(forcing={"file": "data", **entry}), folder).model.forcing


def octave(**variables):
    blocks = (f"# name: {name}\n# type: {text}\n\n\n".replace("~", "\n") for name, text in variables.items())
    return "# Created by Octave 7.3.0\n" + "".join(blocks)


SIZE = "~# rows: 3~# columns: 3"
FULL = f"matrix{SIZE}~ -1.5 2 0~ 0 -3 0.25~ 1000 0 -5"
STRING = "string~# elements: 1~# length: 3~1 2"


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (FULL, A.T),
        ("global " + FULL, A.T),
        (f"sparse matrix~# nnz: 2{SIZE}~1 1 0.5~3 2 7", [[0.5, 0, 0], [0, 0, 7], [0, 0, 0]]),
        (f"sparse matrix~# nnz: 0{SIZE}", np.zeros((3, 3))),
        ("sparse complex matrix~# nnz: 1~# rows: 3~# columns: 1~2 1 (1,-2)", [[0, 1, 0, 0, -2, 0]]),
        ("complex matrix~# rows: 1~# columns: 3~ (1,2) (3,0) (0,-4)", [[1, 3, 0, 2, 0, -4]]),
        (f"diagonal matrix{SIZE}~1~2~3", np.diag([1, 2, 3])),
        ("permutation matrix~# size: 3~# orient: c~2~3~1", [[0, 1, 0], [0, 0, 1], [1, 0, 0]]),
        ("int32 matrix~# ndims: 2~ 3 2~ 1~ 2~ 3~ 4~ 5~ 6", [[1, 2, 3], [4, 5, 6]]),
        ("double_range~# base, limit, increment~0.1 0.29999999999999999 0.1", [[0.1, 0.2, 0.3]]),
    ],
)
def test_octaves_text_gives_the_matrix_and_not_its_lines(tmp_path, text, columns):
    assert forcing(tmp_path, octave(title=STRING, B=text)) == pytest.approx(np.array(columns))


def test_octaves_containers_hide_their_members(tmp_path):
    member = "~# name: A~# type: scalar~4"
    text = octave(
        A=FULL,
        c="cell~# rows: 1~# columns: 1" + member,
        s="scalar struct~# ndims: 2~ 1 1~# length: 1" + member,
        k="scalar~-2",
    )
    assert np.array_equal(drift(tmp_path, text, variable="A"), A)
    assert drift(tmp_path, variable="k").tolist() == [[-2]]
    for entry, message in [({}, "holds A, c, s, k. Choose"), ({"variable": "s"}, "'scalar struct'")]:
        with pytest.raises(spdempi.InputError, match=message):
            drift(tmp_path, **entry)
    with pytest.raises(spdempi.InputError, match="line 2: A should have 9 numbers, but has 6"):
        drift(tmp_path, octave(A=FULL.rpartition("~")[0]))


def test_a_record_from_octave_is_one_matrix(tmp_path):
    rows = "matrix~# rows: 2~# columns: 2~ 0 1~ 1 3"
    assert read_problem(test_records.saved(tmp_path, octave(R=rows))).paths.record.values.tolist() == [[1], [3]]
    with pytest.raises(spdempi.InputError, match="one full matrix"):
        read_problem(test_records.saved(tmp_path, octave(t=rows, w=rows)))


def matlab_object(name, kind):
    """As MATLAB 5 stores an instance of a class: three words, and numbers that refer to its content."""

    def element(tag, data):
        return struct.pack("<II", tag, len(data)) + data + bytes(-len(data) % 8)

    words = b"".join(element(1, word.encode()) for word in (name, "MCOS", kind))
    reference = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 3, 1)) + element(1, b"")
    reference += element(6, struct.pack("<III", 0xDD000000, 2, 1))
    return element(14, element(6, struct.pack("<II", 17, 0)) + words + element(14, reference))


def test_matlabs_text_is_passed_over_and_its_objects_are_refused(tmp_path):
    content = saved(savemat, {"note": "words", "A": A}) + matlab_object("title", "string")
    assert np.array_equal(drift(tmp_path, content), A)
    content += matlab_object("plant", "ss") + saved(savemat, {"s": {"A": A}})[128:]
    assert np.array_equal(drift(tmp_path, content, variable="A"), A)
    for name in ("title", "plant", "s"):
        with pytest.raises(spdempi.InputError, match=f"'{name}' holds no plain numbers"):
            drift(tmp_path, variable=name)


@pytest.mark.parametrize("kind", ["string", "char", "datetime", "cell", "table"])
def test_an_object_of_matlab_73_is_no_matrix(tmp_path, kind):
    content = io.BytesIO(saved(matlab73, A=A, other=np.ones((3, 3), "u4")))
    with h5py.File(content, "r+") as file:
        file["other"].attrs["MATLAB_class"] = np.bytes_(kind)
    assert np.array_equal(drift(tmp_path, content.getvalue(), variable="A"), A)
    with pytest.raises(spdempi.InputError, match="'other' holds no plain numbers"):
        drift(tmp_path, variable="other")


@pytest.mark.parametrize("entry", [{}, {"variable": "A"}, {"variable": "rod/A"}, {"variable": "/rod/A"}])
def test_a_variable_may_be_in_a_group(tmp_path, entry):
    with h5py.File(tmp_path / "data", "w") as file:
        file["title"] = "a rod"
        file.create_dataset("rod/A", data=4 * A, compression="lzf").attrs["scale_factor"] = 0.25
    assert np.array_equal(drift(tmp_path, **entry), A)


def write_netcdf(folder, kind, stored, units=None, **attributes):
    """The numbers as they are `stored`, along time and perhaps x."""
    with netCDF4.Dataset(folder / "data", "w", format=kind) as file:
        dimensions = ("time", "x")[: stored.ndim]
        for name, size in zip(dimensions, stored.shape, strict=True):
            file.createDimension(name, size)
            file.createVariable(name, "f8", (name,))[:] = np.arange(size)
        file["time"].setncatts({"units": units} if units else {})
        variable = file.createVariable("k", stored.dtype, dimensions)
        variable[:] = stored
        variable.setncatts(attributes)


@pytest.mark.parametrize("kind", FORMATS)
def test_a_packed_matrix_is_unpacked(tmp_path, kind):
    packing = {"scale_factor": np.float32(0.25), "add_offset": 10.0, "valid_range": np.array([-5.0, 1000.0])}
    write_netcdf(tmp_path, kind, (4 * (A - 10)).astype("i2"), **packing)
    assert np.array_equal(drift(tmp_path), A)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize(
    ("stored", "attributes"),
    [
        (np.float64(-999), {"valid_range": [0.0, 100.0]}),
        (np.float32(7), {"valid_max": 6.1}),
        (np.int16(-3), {"valid_min": 0}),
        (np.float32(-999.9), {"missing_value": -999.9}),
        (np.float64(netCDF4.default_fillvals["f8"]), {}),
    ],
)
def test_a_value_that_is_not_valid_is_refused(tmp_path, kind, stored, attributes):
    write_netcdf(tmp_path, kind, np.array([[1, 1], [stored, 1]], stored.dtype), **attributes)
    for read in (drift, read_parameter):
        with pytest.raises(spdempi.InputError, match=r"'k' has 1 fill value.*index \[1, 0\]"):
            read(tmp_path)


@pytest.mark.parametrize(
    ("kind", "stored", "attributes"),
    [("NETCDF4", np.uint8(255), {}), ("NETCDF3_CLASSIC", np.int8(-1), {"_Unsigned": "true"})],
)
def test_every_byte_is_data(tmp_path, kind, stored, attributes):
    write_netcdf(tmp_path, kind, np.full((1, 1), stored), **attributes)
    assert drift(tmp_path).tolist() == [[255]]


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize(
    ("units", "warnings"), [("milliseconds", 1), ("µs", 1), ("days since 2024-03-01", 1), ("s", 0)]
)
def test_times_in_a_unit_other_than_seconds_get_a_warning(tmp_path, kind, units, warnings):
    write_netcdf(tmp_path, kind, np.array([0.0, 1.0]), units)
    found = read_problem(problem("f", [], "0", periodic(4), parameters={"f": {"file": "data"}}), tmp_path).warnings
    assert [units in text for text in found] == [True] * warnings


def test_a_steady_result_is_a_parameter_without_time(tmp_path):
    steady = problem("u_xx - u + 2*cos(x)", ["1"], "0", periodic(16)) | {"time": {"end": np.inf}}
    spdempi.solve(steady).save(tmp_path / "first.h5")
    source = {"file": "first.h5", "variable": "mean", "interpolation": "cubic"}
    result = spdempi.solve(write(tmp_path, problem("f", [], "0", periodic(16), parameters={"f": source})))
    assert error(result.mean[-1], np.cos(result.x)) < 1e-6


def test_netcdf4_is_imported_only_for_its_own_files(tmp_path):
    (tmp_path / "k.csv").write_text("x,k\n0,1\n1,1")
    job = write(tmp_path, problem("k", [], "0", walls(4, "neumann"), parameters={"k": {"file": "k.csv"}}))
    code = f"import sys, spdempi; spdempi.solve({str(job)!r}); sys.exit('netCDF4' in sys.modules)"
    assert run(tmp_path, program=("-c", code)).returncode == 0


def unwritten(file):
    with h5py.File(file, "w") as archive:
        archive.create_dataset("A", (20_000, 20_000), "f8", chunks=True)


@pytest.mark.parametrize(
    ("keys", "content"),
    [
        ({"drift": "data"}, saved(unwritten)),
        ({"drift": "data"}, saved(np.save, A).replace(b"(3, 3), }" + b" " * 8, b"(20000, 20000), }")),
        ({"drift": "data"}, b"%%MatrixMarket matrix array real general\n20000 20000\n1"),
        ({"drift": "data"}, octave(A="matrix~# rows: 20000~# columns: 20000~1").encode()),
        ({"drift": "data"}, octave(A="range~# base, limit, increment~1 2e7 1").encode()),
        ({"drift": np.broadcast_to(1.0, (20_000, 20_000))}, b""),
        ({"drift": sparse.eye_array(20_000), "forcing": sparse.eye_array(20_000)}, b""),
    ],
    ids=["hdf5", "npy", "market", "octave", "range", "python", "expanded"],
)
def test_a_matrix_that_cannot_fit_is_refused_before_it_is_built(tmp_path, keys, content):
    (tmp_path / "data").write_bytes(content)
    with pytest.raises(spdempi.InputError, match=r"^matrices\..* needs .* GB of memory .* 0.1 GB are free"):
        read_problem(config(**keys), tmp_path, free_memory=lambda: 1e8)
