"""A long plan is announced, a late one gives way, and memory counts the interpreter and ulimit."""

import re
import subprocess
from dataclasses import replace
from itertools import count
from types import SimpleNamespace

import pytest

import spdempi
from spdempi.planning.execution import execute
from spdempi.planning.memory import INTERPRETER, memory_needed
from spdempi.runtime.pace import Pace
from spdempi.runtime.progress import Reporter
from spdempi.runtime.runtime import Runtime
from spdempi.runtime.world import World
from tests.support import command, environment, error, example3, run, setup_of, write

ENDLESS = example3(method={"name": "montecarlo", "samples": 10**9, "step": 1e-3})
LARGE = example3(1500, method={"step": 0.1, "order": 3, "modes": 3, "storage": "dense"})


class Listener(Reporter):
    def __init__(self):
        self.heard = []
        self.notice = self.forecast = self.heard.append


def test_a_plan_of_days_is_announced_even_when_quiet(tmp_path):
    done = run(tmp_path, write(tmp_path, ENDLESS | {"run": {"walltime": 1}}), "--quiet")
    assert done.returncode == 75
    assert re.match(r"notice: this will take about \S+ days.*lower method.samples, raise method.step", done.stderr)


def test_python_hears_of_it_through_logging(monkeypatch, caplog):
    spdempi.solve(example3())
    assert not caplog.text
    monkeypatch.setattr("spdempi.planning.advice._LONG_SECONDS", 0)
    spdempi.solve(example3())
    assert "this will take about" in caplog.text and "raise method.tolerance" in caplog.text


def test_the_forecast_names_the_memory_of_a_faster_plan():
    planning = setup_of(example3(64, method={"name": "wce"}, run={"memory": "1 GB"})).planning
    slow = replace(planning.usable[0], seconds=1e6)
    fast = replace(slow, seconds=600, memory=slow.memory._replace(root=5e9))
    assert re.search("11.6 days.*With 5.* GB.*10 min", replace(planning, offered=[fast, slow]).forecast(slow))


def slow_clock(monkeypatch, seconds):
    """Each look at the clock finds it that much later."""
    monkeypatch.setattr("spdempi.runtime.pace.time", SimpleNamespace(thread_time=count(0, seconds).__next__))


@pytest.mark.parametrize(
    ("estimate", "alternative", "gives_way", "told"),
    [(1, 10, True, False), (1, 1000, False, True), (1, float("inf"), False, True), (300, 1, False, False)],
)
def test_only_a_late_plan_gives_way_and_only_to_a_much_faster_one(monkeypatch, estimate, alternative, gives_way, told):
    slow_clock(monkeypatch, 1)
    pace, listener = Pace(estimate, alternative), Listener()
    assert any(pace.gives_way("task", done / 1000, listener) for done in range(1000)) == gives_way
    assert len(listener.heard) == told


@pytest.mark.parametrize(
    "method",
    [
        {"name": "wce", "storage": "dense"},
        {"name": "wce", "storage": "lowrank"},
        {"name": "scm"},
        {"name": "montecarlo", "step": 1e-3},
    ],
)
def test_every_method_gives_way(monkeypatch, method):
    late, exact = setup_of(example3(method=method)).planning, setup_of(example3(method={"name": "moments"})).planning
    planning, listener = replace(late, usable=[late.usable[0], replace(exact.usable[0], seconds=100)]), Listener()
    slow_clock(monkeypatch, 1000)
    outcome = execute(planning, Runtime(World(), listener))
    assert outcome.settings["method"] == "moments" and "far over its estimate" in "".join(listener.heard)
    assert error(outcome.history["variance"], spdempi.solve(example3()).variance) < 1e-6


def test_all_ranks_give_way_when_the_clock_of_the_first_says_so(tmp_path):
    program = (
        "import sys, types, itertools; from mpi4py import MPI; from spdempi.cli.main import main\n"
        "from spdempi.runtime import pace\n"
        "clock = itertools.count(0, 1000 * (MPI.COMM_WORLD.rank == 0))\n"
        "pace.time = types.SimpleNamespace(thread_time=clock.__next__)\n"
        "sys.exit(main())"
    )
    config = example3(320, method={"name": "wce", "tolerance": 1e-3})
    done = run(tmp_path, write(tmp_path, config), ranks=2, program=("-c", program))
    assert done.returncode == 0 and "far over its estimate" in done.stderr
    assert spdempi.load(tmp_path / "job.h5").attrs["storage"] == "dense"


def test_check_counts_an_interpreter_for_each_rank(tmp_path):
    done = run(tmp_path, write(tmp_path, example3()), "--check", ranks=2)
    assert re.search(r"about 14\d MB on one node.*140 MB of it for the interpreter", done.stdout)


def test_the_interpreter_steers_the_choice_but_refuses_no_budget():
    def planning(memory):
        return setup_of(example3(200, method={"name": "wce", "storage": "dense"}, run={"memory": memory})).planning

    ample = planning("9 GB")
    small, large = sorted(memory_needed(ample.job, plan) for plan in ample.usable)
    tight = planning(large - 1)
    assert [memory_needed(tight.job, plan) for plan in tight.usable] == [small, large]
    assert tight.notices(tight.usable[0]) == []
    tighter = planning(small - INTERPRETER + 1)
    assert "with the interpreter" in tighter.notices(tighter.usable[0])[0]
    with pytest.raises(spdempi.InputError, match="cannot fit"):
        planning(small - INTERPRETER - 1)


@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_ulimit_holds_whatever_the_budget(tmp_path, flag):
    def check(config):
        words = command(write(tmp_path, config | {"run": {"memory": "100 GB"}}), "--check")
        words = ["bash", "-c", f'ulimit {flag} 1500000; exec "$@"', "-", *words]
        variables = environment(OPENBLAS_NUM_THREADS="1")
        return subprocess.run(words, cwd=tmp_path, env=variables, capture_output=True, text=True, timeout=100)

    refused = check(LARGE)
    assert refused.returncode == 2 and "ulimit leaves" in refused.stderr
    assert "ulimit leaves each rank" in check(example3()).stdout
