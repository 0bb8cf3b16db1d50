"""No silent nonsense."""

import re

import numpy as np
import pytest

import spdempi
from benchmarks.paper_tables import example
from tests.support import error, line, periodic, problem, walls

STIRRED = problem("0.001*u_xx", ["0.5*cos(x)*u_x", "0.5*sin(x)*u_x"], "cos(x)", periodic(64), 3, "stratonovich")


@pytest.mark.parametrize("outputs", [1, 10])
def test_unstable_collocation_is_refused(outputs):
    config = STIRRED | {"method": {"name": "scm", "step": 0.05, "level": 3}, "time": {"end": 3, "outputs": outputs}}
    with pytest.raises(spdempi.NumericalError, match=r"unstable.*wce"):
        spdempi.solve(config)


def test_the_same_equation_is_solved_by_default():
    assert np.sqrt(2 * np.pi * np.mean(spdempi.solve(STIRRED).second_moment[-1] ** 2)) == pytest.approx(
        1.2579206, rel=1e-6
    )


@pytest.mark.parametrize("end", np.arange(0.5, 2.0, 0.15))
def test_collocation_on_the_way_to_exploding_is_right_or_says_so(end):
    config = STIRRED | {"time": {"end": round(end, 2), "outputs": 1}}
    try:
        result = spdempi.solve(config | {"method": {"name": "scm", "step": 0.05, "level": 3}})
    except spdempi.NumericalError as refusal:
        assert "unstable" in str(refusal)
    else:
        assert result.warnings or error(result.second_moment, spdempi.solve(config).second_moment) < 0.01


@pytest.mark.parametrize("method", [{"step": 1e-3}, {"name": "moments"}, {"step": 0.01, "storage": "lowrank"}, {}])
def test_overflow_is_refused(method):
    with pytest.raises(spdempi.NumericalError, match="not finite"):
        spdempi.solve(problem("500*u", ["u"], "1", periodic(4), method=method))


@pytest.mark.parametrize("drift", ["u_xx + 3*u_xy + u_yy", "u_xy", "cos(y)*u_xx"])
def test_ill_posed_in_two_dimensions(drift):
    with pytest.raises(spdempi.InputError, match="ill-posed"):
        spdempi.solve(problem(drift, [], "1", periodic(4), y=periodic(4)))


def test_the_degenerate_case_is_allowed():
    result = spdempi.solve(
        problem("0.045*(u_xx + 2*u_xy + u_yy)", ["0.3*(u_x + u_y)"], "cos(x)", periodic(4), y=periodic(4))
    )
    assert error(result.energy, result.energy[0]) < 1e-6


@pytest.mark.parametrize("number", [1, 2, 3])
def test_the_papers_examples_get_no_warning(number):
    assert spdempi.solve(example(number)).warnings == []


@pytest.mark.parametrize(
    ("config", "warning"),
    [
        (
            problem("0.001*u_xx + sin(x)*u_x", [], "cos(x)", end=3),
            "too coarse along x to resolve the mean.*domain.x.points",
        ),
        (problem("0", ["3*cos(x)*u"], "1", periodic(12)), "to resolve the covariance"),
        (problem("u_xx", ["u"], "cos(16*x)"), "to resolve equation.initial"),
        (problem("u_xx", ["u"], "x"), "smooth and periodic"),
        (problem("u_xx", [{"term": "cos(k*x)", "k": [1, 17]}], "0"), r"equation.noise\[0\]"),
        (problem("0.001*u_xx + u_x", [], "sin(pi*x)", walls(12)), "too coarse"),
        (problem("u_xx", [], "1", line(20)), "must vanish far away"),
        (problem("u_xx", ["4*u"], "cos(x)", method={"step": 0.1}), "method.step = 0.1 is long"),
        (
            problem("u_xx + u_yy", [{"term": "1", "correlation": "white"}], "0", periodic(4), y=periodic(4)),
            "without bound",
        ),
    ],
)
def test_warnings(config, warning):
    assert re.search(warning, "\n".join(spdempi.solve(config).warnings))


def test_the_advice_for_an_outgrown_basis_cures_it():
    axis = line(24)
    for _ in range(3):
        result = spdempi.solve(problem("u_xx - 4*u_x", ["0.3*u"], "exp(-x^2/2)", axis, end=2, method={"step": 0.01}))
        if not result.warnings:
            break
        axis = axis | {
            key: float(number) for key, number in re.findall(r"domain.x.(\w+) = (-?\d+\.?\d*)", result.warnings[0])
        }
    assert axis["center"] > 2 and not result.warnings
    assert error(result.mean[-1], np.exp(-((result.x - 8) ** 2) / 10) / 5**0.5) < 1e-3
