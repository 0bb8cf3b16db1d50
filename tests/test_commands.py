"""The command line and the public names, on one rank."""

import os
import pty
import subprocess

import pytest

import spdempi
from spdempi.cli.main import main
from tests.support import JOBS, command, environment, example3, problem, run, write

LONG = problem("(1 + t)*u_xx", ["u"], "cos(x)", method={"step": 1e-7}, run={"walltime": 30})


def test_the_public_names_and_a_light_import(tmp_path):
    assert spdempi.__all__ == ["InputError", "NumericalError", "Result", "Stepper", "load", "solve"]
    code = f"import spdempi, sys; spdempi.solve({str(JOBS / 'example1_single_noise.toml')!r}); print(*sys.modules)"
    done = run(tmp_path, program=("-c", code))
    assert not {"mpi4py", "scipy", "matplotlib", "tqdm", "h5py"} & set(done.stdout.split())
    assert (done.returncode, done.stderr, os.listdir(tmp_path)) == (0, "", [])


def test_the_word_run_may_be_typed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["run", str(write(tmp_path, example3())), "--check"]) == 0
    write(tmp_path, example3(), "run")
    assert main(["run", "--check"]) == 0


def test_check_solves_nothing_and_says_what_it_understood(tmp_path):
    done = run(tmp_path, JOBS / "example3_noncommuting.toml", "--check")
    for expected in (
        "0.145*u_xx",
        "(0.02*u_xx + 0.1*sin(x)*u_x) dt",
        "do not commute",
        "1 in the step",
        "900,",
        "MB",
        "(chosen)",
    ):
        assert expected in done.stdout
    assert os.listdir(tmp_path) == []


def test_notices_and_quiet(tmp_path):
    path = write(tmp_path, example3(6, method={"name": "scm", "step": 0.3, "order": 1}, output={"file": "named.h5"}))
    done = run(tmp_path, path)
    assert (
        "shortened to 0.25" in done.stderr and "method.order is not used" in done.stderr and "named.h5" in done.stdout
    )
    quiet = run(tmp_path, path, "--quiet", "--output", "other.h5")
    assert (
        quiet.stdout == ""
        and quiet.stderr.startswith("warning: the grid is too coarse")
        and "notice" not in quiet.stderr
    )
    assert sorted(os.listdir(tmp_path)) == ["job.toml", "named.h5", "other.h5"]


@pytest.mark.parametrize("output", ["job.toml", ".", "job.toml/out.h5"])
def test_an_output_that_cannot_be_written_is_found_before_solving(tmp_path, output):
    done = run(tmp_path, write(tmp_path, LONG), "--output", output)
    assert done.returncode == 2 and "output.file" in done.stderr


def test_a_log_gets_plain_lines(tmp_path):
    words, stderr = command(write(tmp_path, LONG)), ""
    with subprocess.Popen(words, cwd=tmp_path, env=environment(), stderr=subprocess.PIPE, text=True) as process:
        for line in process.stderr:
            stderr += line
            if "% after" in line:
                process.terminate()
    assert "% after" in stderr and "|" not in stderr and len(stderr.splitlines()) < 4


@pytest.mark.mpi
def test_a_terminal_gets_a_bar_even_through_the_launcher(tmp_path):
    screen, terminal = pty.openpty()
    words = command(write(tmp_path, LONG), ranks=1)
    with subprocess.Popen(words, cwd=tmp_path, env=environment(), stdin=subprocess.DEVNULL, stderr=terminal) as job:
        shown = b""
        while b"%|" not in shown and b"stopped" not in shown:
            shown += os.read(screen, 4096)
        job.terminate()
    os.close(screen)
    os.close(terminal)
    assert b"%|" in shown


def test_show_and_plot(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spdempi.solve(example3(method={"tolerance": 1e-4})).save("result.h5")
    assert main(["show", "result.h5"]) == 0
    assert "relative error estimated" in capsys.readouterr().out
    for name, start in [("a.pdf", b"%PDF"), ("a.svg", b"<?xml")]:
        assert main(["plot", "result.h5", "--output", name]) == 0 and (tmp_path / name).read_bytes().startswith(start)
    assert main(["plot", "result.h5", "--output", "a.txt"]) == main(["show", "missing.h5"]) == 2


def test_converge_observes_the_expected_order(tmp_path):
    done = run(
        tmp_path, "converge", JOBS / "example1_single_noise.toml", "--steps", "0.01", "0.005", "--plot", "order.png"
    )
    *_, order, expected, _ = done.stdout.splitlines()[3].split()
    assert (float(order), expected) == (pytest.approx(2, abs=0.1), "2")
    assert (tmp_path / "order.png").exists()
