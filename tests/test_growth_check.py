"""The growth rates of a grid that the user gave are compared with those of another."""

import time

import numpy as np
import pytest

import spdempi
from spdempi import limits
from spdempi.analyses.evolution import evolve
from spdempi.analyses.growth_check import growth_warnings
from spdempi.errors import NumericalError, Stopped
from spdempi.runtime.progress import Reporter
from spdempi.runtime.runtime import Runtime
from spdempi.runtime.world import World
from tests.support import periodic, problem, setup_of, walls

ASKED = {"end": 0.01, "outputs": 1, "output": {"growth_rate": True}}


def fifth_wave_grows(points):
    """At the rate 1/2, though the solution holds only the first."""
    return problem("-(u_xxxx + 50*u_xx + 625*u)/100 + u/2", [], "cos(x)", periodic(points), **ASKED)


def test_a_grid_that_misses_the_growing_mode_gets_a_warning():
    (warning,) = spdempi.solve(fifth_wave_grows(8)).warnings
    assert "growth_rate is -0.62 here, and 1 with more points" in warning


def test_one_that_holds_it_gets_none():
    result = spdempi.solve(fifth_wave_grows(12))
    assert result.growth_rate == pytest.approx(1) and not result.warnings


def test_at_the_limit_of_the_points_fewer_are_tried(monkeypatch):
    monkeypatch.setattr(limits, "HALF_LINE_POINTS", 6)
    half_line = {"interval": [0, np.inf], "points": 6, "boundary": "dirichlet"}
    result = spdempi.solve(problem("u_xx - x^2*u", [], "x*exp(-x)", half_line, **ASKED))
    assert any("with fewer points" in each for each in result.warnings)


def test_an_array_allows_no_other_grid():
    result = spdempi.solve(problem("u_xx - a*u", ["u"], "1", periodic(4), parameters={"a": np.ones(4)}, **ASKED))
    assert result.growth_rate == pytest.approx(-1) and not result.warnings


@pytest.mark.parametrize(("drift", "doubted"), [("0.04*u_xx - 2*u_x + 20*u", True), ("u_xx + 20*u", False)])
def test_a_refusal_says_if_it_depends_on_the_grid(drift, doubted):
    """The first has the growth rate -10.79, and the second 20.26."""
    with pytest.raises(NumericalError, match="no steady state") as refusal:
        spdempi.solve(problem(drift, ["1"], "0", walls(16)) | {"time": {"end": np.inf}})
    assert ("grid" in str(refusal.value)) == doubted


def test_a_stop_during_the_check_keeps_the_result(monkeypatch):
    def stop(*arguments, **keywords):
        raise Stopped("stopped by SIGTERM.")

    setup = setup_of(problem("u_xx", ["u"], "sin(pi*x)", walls(12), **ASKED))
    runtime = Runtime(World(), Reporter())
    evolve(setup, runtime, time.monotonic())
    monkeypatch.setattr(runtime, "tick", stop)
    (warning,) = growth_warnings(setup, runtime)
    assert "asked to stop" in warning
