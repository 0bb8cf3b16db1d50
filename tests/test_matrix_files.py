"""Reading [matrices]: every form of file, and every refusal."""

import bz2
import gzip
import hashlib
import io
import lzma
import re
import tomllib
from contextlib import suppress

import h5py
import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmwrite, savemat

from spdempi import InputError, limits, solve
from spdempi.problem.files import apply_overrides, configuration_text
from spdempi.problem.printing import matrices_size_text, matrices_text
from spdempi.problem.problem import read_problem

A = np.array([[-1.5, 2, 0], [0, -3, 0.25], [1000, 0, -5]])
SPARSE = sparse.csr_array(A)
MARKET = "%%MatrixMarket matrix coordinate real general\n"


def config(**keys):
    return {"matrices": {"calculus": "ito", "drift": A, **keys}, "time": {"end": 1}}


def saved(write, *arguments, **keywords):
    file = io.BytesIO()
    write(file, *arguments, **keywords)
    return file.getvalue()


def matlab73(file, **variables):
    with h5py.File(file, "w", userblock_size=512) as archive:
        archive.create_group("#refs#")
        for name, value in variables.items():
            if sparse.issparse(value):
                item, value = archive.create_group(name), value.tocsc()
                item.update(data=value.data, ir=value.indices.astype("u8"), jc=value.indptr.astype("u8"))
                item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            else:
                item = archive.create_dataset(name, data=value.T)
            item.attrs["MATLAB_class"] = np.bytes_("double")


@pytest.fixture
def read(tmp_path):
    def model(key, content, warning=None, **entry):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        problem = read_problem(config(**{key: {"file": "data", **entry}}), tmp_path)
        assert [bool(re.search(warning or "^$", text)) for text in problem.warnings] == ([True] if warning else [])
        return problem.model

    return model


FILES = {
    "market": saved(mmwrite, SPARSE),
    "market array": saved(mmwrite, A),
    "market gz": gzip.compress(saved(mmwrite, SPARSE)),
    "market bz2": bz2.compress(saved(mmwrite, SPARSE)),
    "text xz": lzma.compress(saved(np.savetxt, A)),
    "market fortran": MARKET + "3 3 7\n1 1 -1.5\n1 2 1\n1 2 1\n2 2 -3\n2 3 .25\n3 1 1.0D+3\n3 3 -5",
    "npz": saved(sparse.save_npz, SPARSE),
    "dense npz": saved(np.savez, A=A),
    "npy": saved(np.save, A.astype(">f4")),
    "mat": saved(savemat, {"A": A}),
    "sparse mat": saved(savemat, {"A": SPARSE}, do_compression=True),
    "mat 7.3": saved(matlab73, A=A),
    "sparse mat 7.3": saved(matlab73, A=SPARSE),
    "text": saved(np.savetxt, A, header="drift"),
    "csv": '\ufeff3 nodes of a rod\r\na,b,c\r\n"-1.5", 2,0,\r\n0,-3,0.25,\r\n1e3,0,-5,\r\n,,,\r\n',
    "tabs": "−1,5\t2\t0\r\n0\t-3\t0,25\r\n1000\t0\t-5\r\n".encode("utf-16"),
    "semicolons": "Größe;b;c\n-1,5;2;0\n0;-3;0,25\n1,0E3;0;-5".encode("cp1252"),
    "lined up": "a\t\tb\t\tc\n[m]\t\t1/s\t\t-\n-1.5\t\t2\t\t0\n0\t\t-3\t\t.25\n1000\t0\t\t-5",
    "title with sizes": "size 3 3\n-1.5 2 0\n0 -3 .25\n1000 0 -5",
    "pandas": ",0,1,2\n0,-1.5,2.0,0.0\n1,0.0,-3.0,0.25\n2,1000.0,0.0,-5.0",
    "pandas without index": "0,1,2\n-1.5,2,0\n0,-3,0.25\n1000,0,-5",
    "pandas without header": "0\t-1.5\t2\t0\n1\t0\t-3\t0.25\n2\t1000\t0\t-5",
    "pandas with labels": ",7,8,9\n7,-1.5,2,0\n8,0,-3,0.25\n9,1000,0,-5",
    "pandas printed": "      0  1     2\n0  -1.5  2  0.00\n1   0.0 -3  0.25\n2  1000  0 -5.00",
    "R": '"V1" "V2" "V3"\n"1" -1.5 2 0\n"2" 0 -3 0.25\n"3" 1000 0 -5',
    "R with labels": '"";"a";"b";"c"\n"a; first";-1,5;2;0\n"b\nsecond";0;-3;0,25\n"c #3";1000;0;-5',
    "fortran": "! drift\n -1.5D0 2 0 % first\n\n 0 -3 2.5d-1\n 1.0D+3 0 -5\n",
}


@pytest.mark.parametrize("name", FILES)
def test_every_format(read, name):
    drift = read("drift", FILES[name]).drift
    assert isinstance(drift, sparse.csr_array) and drift.dtype == np.float64
    assert np.array_equal(drift.toarray(), A)


@pytest.mark.parametrize("name", [name for name in FILES if "mat" not in name.split()])
def test_a_file_cut_short_gives_no_traceback(read, name):
    for length in range(0, len(FILES[name]), 7):
        with suppress(InputError):
            read("drift", FILES[name][:length])


@pytest.mark.parametrize("kind", [np.array, sparse.coo_array])
@pytest.mark.parametrize(("matrix", "symmetry"), [(A + A.T, "symmetric"), (A - A.T, "skew-symmetric")])
def test_one_triangle(read, kind, matrix, symmetry):
    assert np.array_equal(read("drift", saved(mmwrite, kind(matrix), symmetry=symmetry)).drift.toarray(), matrix)


@pytest.mark.parametrize("key", ["source", "forcing", "outputs"])
@pytest.mark.parametrize(
    "text",
    [
        ",0\n0,1.5\n1,0.0\n2,3.0",
        "0\n1.5\n0.0\n3.0",
        "node,0\n0,1.5\n1,0\n2,3",
        '"V1"\n"1" 1.5\n"2" 0\n"3" 3',
        "left end,1.5\nmiddle,0\nright end,3",
        '"1","2","3"\n1.5,0,3',
    ],
)
def test_a_vector_loses_its_header_and_its_index(read, key, text):
    assert getattr(read(key, text), key).ravel().tolist() == [1.5, 0, 3]


@pytest.mark.parametrize(
    ("key", "text", "rows", "warning"),
    [
        ("outputs", "0,1,2\n1,0,0", [[0, 1, 2], [1, 0, 0]], "line 1: .* taken as a row"),
        ("outputs", "0,1,2\n0.5,0.5,0.5", [[0.5, 0.5, 0.5]], "line 1: .* taken as a header"),
        ("outputs", "4,5,6\n0.5,0.5,0.5", [[4, 5, 6], [0.5, 0.5, 0.5]], "line 1: .* taken as a row"),
        ("outputs", "0,1,2\n1.5,0.0,3.0", [[1.5, 0, 3]], "line 1: .* taken as a header"),
        ("outputs", "0 1 2\n1.0 0 0", [[0, 1, 2], [1, 0, 0]], "line 1: .* taken as a row"),
        ("outputs", "0.0,1,2\n1,0,0", [[0, 1, 2], [1, 0, 0]], None),
        ("outputs", "a,b,c\n0,1,2\n1.0,0,0", [[0, 1, 2], [1, 0, 0]], None),
        ("forcing", "0 5\n1 6\n2 7", [[0, 1, 2], [5, 6, 7]], "first column counts the rows"),
        ("forcing", "0,1\n1.0,0\n0,0", [[0, 1, 0], [1, 0, 0]], None),
    ],
)
def test_only_a_true_doubt_gets_a_warning(read, key, text, rows, warning):
    assert getattr(read(key, text, warning), key).tolist() == rows


@pytest.mark.parametrize("top", ["NA,3,0", "x,3,0", "3,x,x", "3,0,", ",3,0", "#N/A,3,0", "x,3,0\ny,3,0"])
def test_a_faulty_first_row_is_no_title(read, top):
    with pytest.raises(InputError, match=r"line 1: .* is not a number"):
        read("outputs", f"{top}\n0,1,0\n0,0,1")


def test_a_doubt_reaches_the_result(tmp_path):
    (tmp_path / "C.csv").write_text("0,1,2\n1,0,0")
    (warning,) = solve(config(outputs=tmp_path / "C.csv")).warnings
    assert warning.startswith(f"matrices.outputs: {tmp_path / 'C.csv'}: line 1")


def test_patterns_and_integers(read):
    assert np.array_equal(read("drift", saved(mmwrite, SPARSE, field="pattern")).drift.toarray(), A != 0)
    assert np.array_equal(read("drift", saved(mmwrite, A.astype(int))).drift.toarray(), A.astype(int))
    assert np.array_equal(read("drift", "1,2\n3,4").drift.toarray(), [[1, 2], [3, 4]])


@pytest.mark.parametrize("write", [lambda file, **named: savemat(file, named), matlab73, np.savez])
def test_named_variables(read, write):
    content = saved(write, A=A, B=A[:, :2])
    assert np.array_equal(read("forcing", content, variable="B").forcing, A[:, :2].T)
    for entry in ({}, {"variable": "C"}):
        with pytest.raises(InputError, match=r"holds A, B\. Choose one"):
            read("forcing", content, **entry)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("1 2\n\n3\n4 5", "line 3 has 1 column.*the table has 2"),
        ("1\n2x\n3", "line 2: '2x' is not a number"),
        ("1,5\n2\n3,25", "line 1.*decimal comma"),
        ("1,000\t2\n3\t4\n5\t6", "decimal comma"),
        ("1.000,5;2\n3;4\n5;6", "decimal comma"),
        ("1\n2%\n3", "line 2: '2%' is not a number"),
        ("1,,2\n1,2,3\n1,2,3", "line 1: '' is not a number"),
        ("1 2\n3 nan\n5 6", "line 2: 'nan' is not a number"),
        ("NA,3\n0,1\n1,0", "line 1: 'NA' is not a number"),
        ("a,b\nO,3\n0,1\n1,0", "line 2: 'O' in the column 'a' is not a number"),
        ("1+2i\n3+x\n4", r"line 2: '3\+x' is not a number"),
        (MARKET + "3 3 1\n1 1 1+2i", "line 3.*not a number"),
        (saved(savemat, {"A": "words"}), "plain numbers"),
        (saved(np.save, np.array([{}] * 3)), "no plain numbers"),
        (saved(np.save, A).replace(b"(3, 3), }" + b" " * 16, b"(999999999, 999999999), }"), "over the limit"),
        (saved(np.savez, format="csr", shape=[3, 3], data=[1.0], indices=[9], indptr=[0, 1, 1, 1]), "damaged"),
        (FILES["mat"][:-20], "damaged"),
        (FILES["mat 7.3"][:-20], "damaged"),
        (bytes(range(256)), "binary format"),
        (MARKET + "3 3 2\n1 1 1", "promises 2 lines"),
        (MARKET + "3 3 1\n0 1 1", "line 3.*from 1"),
        (MARKET + "3 3 1\n1 1 1,5", "line 3.*not a number"),
        (MARKET + "3 3 1\n3 2 1e101", r"row 3, column 2.*1e\+101"),
        (MARKET + "99999999999 99999999999 1\n1 1 1", "limit"),
        (MARKET + f"3 {limits.NOISES + 1} 0", "noises are over the limit"),
        (MARKET + "0 0 0", "empty"),
        (MARKET.replace("general", "symmetric") + "3 3 2\n1 2 1\n2 1 1", "both are listed"),
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else "binary",
)
def test_bad_files(read, content, message):
    with pytest.raises(InputError, match=rf"^matrices\.forcing: .*({message})"):
        read("forcing", content)


@pytest.mark.parametrize("kind", [np.array, np.ndarray.tolist, sparse.csc_matrix, sparse.dok_array, sparse.lil_array])
def test_from_python(kind):
    row, mass = kind(A[:1]), np.eye(3) + 1e-15 * np.tri(3)
    noise = [kind(A), {"matrix": kind(A), "vector": row}, {"vector": [1, 2, 3]}]
    problem = read_problem(config(drift=kind(A), mass=kind(mass), noise=noise, forcing=row, source=row, initial=2))
    model = problem.model
    assert (model.mass != model.mass.T).nnz == 0
    assert [np.array_equal(each.matrix.toarray(), A) for each in model.noises[:2]] == [True, True]
    assert model.forcing.tolist() == [model.source.tolist()] == [model.noises[1].vector.tolist()] == A[:1].tolist()
    assert (model.initial.tolist(), model.initial_noise.shape) == ([2, 2, 2], (0, 3))
    assert len(read_problem(config(noise=kind(A))).model.noises) == 1
    assert tomllib.loads(configuration_text(problem.configuration))["matrices"]["initial"] == 2
    assert matrices_text(model) == (
        "mass du = (drift u + source) dt + (noise[0] u) dw1 + (noise[1] u + noise[1].vector) dw2"
        " + (noise[2].vector) dw3 + forcing dv"
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"calculus": None}, "calculus.*required"),
        ({"output": A}, "output: unknown key"),
        ({"drift": A[:2]}, "drift.*2 x 3.*square"),
        ({"drift": [[1, 2], [3]]}, "drift.*differ in length"),
        ({"drift": [["a"]]}, "drift.*plain numbers"),
        ({"drift": []}, "drift.*empty"),
        ({"drift": "absent.mtx"}, "drift: cannot read 'absent.mtx'"),
        ({"drift": "."}, "drift.*folder"),
        ({"drift": {"file": "a", "name": "A"}}, "drift.name: unknown key"),
        ({"mass": np.eye(2)}, "mass.*2 x 2.*3 x 3"),
        ({"mass": np.tri(3)}, "mass.*not symmetric. Row 1, column 2"),
        ({"mass": np.diag([1, 0, 1])}, "mass.*0 in row 2"),
        ({"noise": [A, A[0]]}, r"noise\[1\].*vector ="),
        ({"noise": {"matrx": A}}, r"noise\[0\].matrx: unknown key"),
        ({"noise": [{}]}, r"noise\[0\].*empty"),
        ({"noise": [A] * limits.NOISES, "forcing": A}, "noise.*limit"),
        ({"initial_noise": A[:2]}, "initial_noise.*transpose"),
        ({"initial": A}, "initial.*one row or one column"),
        ({"source": [0, np.inf, 0]}, "source: row 2.*inf"),
    ],
)
def test_bad_tables(keys, message):
    with pytest.raises(InputError, match=rf"^matrices\.{message}"):
        read_problem(config(**keys))


def test_matrices_replace_the_domain_and_the_equation():
    with pytest.raises(InputError, match=r"Remove it, or \[domain\]"):
        read_problem(config() | {"domain": {}})
    with pytest.raises(InputError, match="domain: this key is required"):
        read_problem({"time": {"end": 1}})
    assert read_problem(config() | {"parameters": {"T": 2}, "time": {"end": "2*T"}}).time.end == 4


def test_names_and_checksums(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (path := tmp_path / "other.mtx").write_bytes(FILES["market"])
    configuration = config(noise=["~/other.mtx", path], calculus="Stratonovich")
    apply_overrides(configuration, ["matrices.drift=other.mtx"])
    problem, checksum = read_problem(configuration, tmp_path), hashlib.sha256(FILES["market"]).hexdigest()
    assert problem.checksums == dict.fromkeys(["other.mtx", "~/other.mtx", str(path)], checksum)
    assert matrices_text(problem.model) == "du = (drift u) dt + (noise[0] u) o dw1 + (noise[1] u) o dw2"


def test_large_matrices_leave_a_description():
    problem = read_problem(config(drift=sparse.eye_array(50_000), initial=np.ones(50_000)))
    stored = tomllib.loads(configuration_text(problem.configuration))["matrices"]
    assert (stored["drift"], stored["initial"]) == ("<sparse matrix 50000 x 50000>", "<array 50000>")
    assert matrices_size_text(problem.model) == "50,000 unknowns; drift with 50,000 non-zeros"
