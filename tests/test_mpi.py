"""Real ranks under mpiexec."""

import os
from importlib.metadata import distributions

import pytest

import spdempi
from spdempi.runtime.world import partition
from tests.support import JOBS, assert_same, example3, problem, run, write

pytestmark = pytest.mark.mpi
PROGRAMS = ("-m", "tests.mpi_programs")


def succeeds(folder, *arguments, ranks, **variables):
    done = run(folder, *arguments, ranks=ranks, program=PROGRAMS, **variables)
    assert done.returncode == 0, done.stderr


def test_tasks_are_shared_evenly():
    assert partition(range(3, 14), 4) == [range(3, 6), range(6, 9), range(9, 12), range(12, 14)]
    assert sorted(map(list, partition(range(2), 5))) == [[], [], [], [0], [1]]


@pytest.mark.parametrize("ranks", [1, 2, 3, 5])
def test_any_rank_count_gives_the_same_answers(tmp_path, ranks):
    succeeds(tmp_path, "same_answers", ranks=ranks)


def test_truncations_do_not_depend_on_the_rank_count(tmp_path):
    succeeds(tmp_path, "same_truncations", ranks=3)


def test_every_method_continues_from_a_checkpoint_on_any_rank_count(tmp_path):
    succeeds(tmp_path, "stop_and_continue", ranks=3)


def test_the_traffic_model_matches_counted_messages(tmp_path):
    succeeds(tmp_path, "traffic", ranks=3)


def test_threads_follow_the_ranks_at_work(tmp_path):
    succeeds(tmp_path, "threads", ranks=2, OPENBLAS_NUM_THREADS="", OMP_NUM_THREADS="")


def test_auto_distributes_when_it_must_or_when_it_pays(tmp_path):
    succeeds(tmp_path, "memory_decides_the_recursion", ranks=2)


def test_the_command_on_eight_ranks(tmp_path):
    config = JOBS / "example3_noncommuting.toml"
    done = run(tmp_path, config, "--set", "method.level=3", ranks=8)
    assert (done.returncode, done.stdout.count("wrote"), done.stderr.count("method.level is not used")) == (0, 1, 1)
    assert_same(spdempi.load(tmp_path / "example3_noncommuting.h5"), spdempi.solve(config))


@pytest.mark.parametrize(
    ("config", "options", "code"),
    [
        (problem("u*u", [], "1"), [], 2),
        (example3(), ["--nonsense"], 2),
        (example3(), ["--output", "missing/out.h5"], 2),
        (problem("900*u", [], "1", method={"step": 1e-4}), [], 3),
    ],
)
def test_an_expected_failure_gives_one_message_and_its_code(tmp_path, config, options, code):
    done = run(tmp_path, write(tmp_path, config), *options, ranks=3)
    assert (done.returncode, done.stderr.count("error:"), "Traceback" in done.stderr) == (code, 1, False)
    assert os.listdir(tmp_path) == ["job.toml"]


@pytest.mark.parametrize(
    ("how", "rank"), [("exception", 0), ("exception", 2), ("outside shared work", 1), ("death", 1)]
)
def test_a_fault_on_one_rank_ends_them_all(tmp_path, how, rank):
    write(tmp_path, example3(method={"step": 0.1}))
    done = run(tmp_path, "failing", how, rank, ranks=3, program=PROGRAMS)
    assert done.returncode != 0 and not (tmp_path / "job.h5").exists()
    assert done.stderr.count("ZeroDivisionError: planted fault") == (how != "death")


def test_a_launcher_of_another_library_is_explained(tmp_path):
    path = write(tmp_path, example3())
    done = run(tmp_path, path, SLURM_STEP_NUM_TASKS="4")
    assert done.returncode == 2 and "does not match the MPI library" in done.stderr
    assert run(tmp_path, path, SLURM_STEP_NUM_TASKS="4", SPDEMPI_INDEPENDENT="1").returncode == 0
    assert run(tmp_path, path, SLURM_NTASKS="4").returncode == 0


@pytest.mark.skipif(not any(distributions(name="mpich")), reason="needs the MPICH wheel")
def test_open_mpis_launcher_with_the_mpich_wheel_is_explained(tmp_path):
    done = run(tmp_path, write(tmp_path, example3()), OMPI_COMM_WORLD_SIZE="2", PMIX_RANK="0", PMIX_NAMESPACE="job")
    assert done.returncode == 2 and "does not match the MPI library" in done.stderr


def test_without_an_mpi_library(tmp_path):
    path, missing = write(tmp_path, example3()), {"MPI4PY_LIBMPI": str(tmp_path / "none.so")}
    alone = run(tmp_path, path, **missing)
    assert alone.returncode == 0 and "runs as one process" in alone.stderr
    launched = run(tmp_path, path, ranks=2, **missing)
    assert launched.returncode == 2 and launched.stderr.count("no MPI library was found") == 1


def test_converge_under_mpi(tmp_path):
    """Both errors are from the paper's Table 5."""
    options = ["--steps", "0.1", "0.01", "--set", "method.modes=1", "--reference", "5e-4", "--csv", "table.csv"]
    done = run(tmp_path, "converge", JOBS / "example3_noncommuting.toml", *options, ranks=2)
    assert done.stdout.count("9.4415e-05") == 1
    header, first, second = (row.split(",") for row in (tmp_path / "table.csv").read_text().splitlines())
    assert (header[1], first[4], float(second[1])) == ("error_l2", "", pytest.approx(5.5807e-06, rel=1e-3))
