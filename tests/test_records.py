"""Records as people save them."""

import hashlib

import numpy as np
import pytest

import spdempi
from spdempi.problem.increments import looks_like_increments
from spdempi.problem.problem import read_problem
from spdempi.runtime.checkpoint_file import fingerprint

ROWS = [[0, 0], [0.5, -0.25], [1, 1.5]]


def job(record):
    matrices = {"calculus": "stratonovich", "drift": [[0]], "noise": [[[1]]], "initial": [1]}
    return {"matrices": matrices, "time": {"end": 1}, "path": {"record": record}}


def saved(folder, text, encoding="utf-8"):
    (folder / "record.csv").write_bytes(text.encode(encoding))
    return job(str(folder / "record.csv"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "0 0\n.5   -.25\n1\t1.5D0",
        "2024 run of the rig\ndt,0.5\nt,y\ns,µm\n0,0,\n,,\n0.5,−0.25, # odd\n1,1.5,\n",
        "Zeit;Weg\r\n0;0\r\n0,5;-0,25\r\n1;1,5\r\n",
        "t\ty\r0\t0\r0,5\t-0,25\r1\t1,5\r",
        '"t","y"\n0,0\n"0,5","-0,25"\n1,"1,5"\n',
        "| t | y |\n|---|---|\n| 0 | 0 |\n| 0.5 | -0.25 |\n| 1 | 1.5 |\n",
        ",t,y\n0,0,0\n1,0.5,-0.25\n2,1,1.5\n",
        ",0,1\n0,0,0\n1,0.5,-0.25\n2,1,1.5\n",
        "0,1\n0.0,0\n0.5,-0.25\n1,1.5\n",
        ",y\n0.0,0\n0.5,-0.25\n1.0,1.5\n",
        '"t" "y"\n"1" 0 0\n"2" 0.5 -0.25\n"3" 1 1.5\n',
        "y,t\n0,0\n-0.25,0.5\n1.5,1",
        "# y,t\n0,0\n-0.25,0.5\n1.5,1",
        "# signal time\n0 0\n0.5 -0.25\n1 1.5",
        ",0\n0.0,0\n0.5,-0.25\n1.0,1.5\n",
        "t,0\n0,0\n0.5,-0.25\n1,1.5\n",
        't,note,y\n0,"cold,\nand ""wet""",0\n0.5,run #2,-0.25\n1,,1.5',
        "site,y,stamp,t\nA,0,2024-03-01 12:00,0\nB,-0.25,2024-03-01 12:30,0.5\nC,1.5,2024-03-01 13:00,1",
        "step,time (s),y\n7,0,0\n8,0.5,-0.25\n9,1,1.5\n",
    ],
)
def test_forms_of_a_record(text, encoding, tmp_path):
    record = read_problem(saved(tmp_path, text, encoding)).paths.record
    assert np.column_stack([record.times, record.values]).tolist() == ROWS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((f"t,y\n0,{gap}\n0.5,1\n1,2", "line 2 .*gap") for gap in ("", "NA", "nan", "#N/A", '""')),
        *((f"t,y\n\n0,0\n# note\n0.5,1\n1,{gap}", "line 6 .*gap") for gap in ("", "NA", "NaN")),
        ("t,y\n,0\n0.5,1\n1,2", "line 2 .*gap"),
        ("t y\nNA NA\n0 1\n1 2", "line 2 .*gap"),
        ("t,y\n0,o\n0.5,1\n1,2", "line 2: 'o' in the column 'y' is not a number"),
        ("t,y\nabout 0,0\n0.5,1\n1,2", "line 2: 'about 0' in the column 't' is not a number"),
        ("t,y\n0,0,0\n0.5,1\n1,2", "line 2 has 3 col"),
        ("t,y,z\n0,0,0\n1,2,2", "line 2 has 3 col.* 1 noise"),
        ("t,y\n0,0\n\n0.5,1\n0.4,1\n1,2", "line 5: the time 0.4"),
        ("t,y\n0.1,0\n1,2", "line 2: the record starts"),
        ("t,y\n0,0\n0.9,2\n\n", "line 3: the record ends"),
        ("0\t0.5\n1,000\t0.7", "line 2: .* may have a decimal comma"),
        ("0,1\n0.5,0.1\n1.0,0.3", "line 2: the record starts at t = 0.5.* header"),
        ('t,y,note\n0,0,"a\nb"\n0.5,NA,c\n1,2,d', "line 4 .*gap"),
        ("date,y\n2024-03-01,0\n2024-03-02,1", "line 2: '2024-03-01' in the column 'date'"),
        ("t,y\n", "no row of numbers"),
    ],
)
def test_a_fault_is_refused_with_its_line(text, message, tmp_path):
    with pytest.raises(spdempi.InputError, match=f"path.record.*{message}"):
        spdempi.solve(saved(tmp_path, text))


def test_a_file_and_an_array_agree_and_leave_checksums(tmp_path):
    text = "0,0\n0.5,-0.25\n1,1.5"
    of_file, of_array = spdempi.solve(saved(tmp_path, text)), spdempi.solve(job(np.array(ROWS)))
    assert of_file.solution[-1].item() == of_array.solution[-1].item() == pytest.approx(np.exp(1.5), rel=1e-6)
    assert hashlib.sha256(text.encode()).hexdigest() in of_file.attrs["checksums"]
    assert hashlib.sha256(np.array(ROWS).tobytes()).hexdigest() in of_array.attrs["checksums"]
    problems = [read_problem(saved(tmp_path, each)) for each in (text, text + "1")]
    assert len({fingerprint(each.configuration, each.checksums) for each in problems}) == 2


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (np.ma.masked_less(ROWS, 0), "row 1 has a gap"),
        (np.array(ROWS) * 1j, "is real"),
        ([[0, 0], [1]], "rows of equal length"),
        (np.zeros(3), "column_stack"),
    ],
)
def test_a_faulty_array_is_refused(record, message):
    with pytest.raises(spdempi.InputError, match=message):
        spdempi.solve(job(record))


@pytest.mark.parametrize("strength", [0, 30, 300])
@pytest.mark.parametrize("even", [True, False])
def test_increments_are_told_from_values(strength, even):
    random = np.random.default_rng(5)
    for _ in range(20):
        steps = np.full(400, 0.005) if even else random.uniform(0.002, 0.008, 400)
        times = steps.cumsum()
        increments = strength * np.sin(3 * times) * steps + random.normal(size=400) * steps**0.5
        values = increments.cumsum()
        values[100] += 50  # an outlier
        assert looks_like_increments(times, increments)
        assert not looks_like_increments(times, values)


def test_short_brownian_records_get_no_notice():
    random = np.random.default_rng(6)
    assert not any(looks_like_increments(np.arange(21.0), random.normal(size=21).cumsum()) for _ in range(200))
