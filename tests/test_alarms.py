"""No silent nonsense."""

import re
from functools import cache

import numpy as np
import pytest

import spdempi
from benchmarks.paper_tables import example
from tests.references import second_moments
from tests.support import error, line, periodic, problem, walls

STIRRED = problem("0.001*u_xx", ["0.5*cos(x)*u_x", "0.5*sin(x)*u_x"], "cos(x)", periodic(64), 3, "stratonovich")
STIRRED_TIMES = (0.5, 0.65, 0.8, 0.95, 1.1, 1.25, 3)


@cache
def stirred_second_moments():
    """By time, from Fourier collocation on the same 64 points."""
    x, k = 2 * np.pi * np.arange(64) / 64, np.fft.fftfreq(64, 1 / 64)[:, None]
    first, second = (np.fft.ifft(symbol * np.fft.fft(np.eye(64)), axis=0).real for symbol in (1j * k, -k * k))
    noises = 0.5 * np.array([np.cos(x), np.sin(x)])[..., None] * first
    return dict(zip(STIRRED_TIMES, second_moments(0.001 * second, noises, np.cos(x), STIRRED_TIMES), strict=True))


def stirred_collocation(end, outputs=1):
    method = {"name": "scm", "step": 0.05, "level": 3}
    return spdempi.solve(STIRRED | {"method": method, "time": {"end": end, "outputs": outputs}})


@pytest.mark.parametrize(("end", "outputs"), [(1.4, 1), (1.55, 1), (1.7, 1), (1.85, 1), (3, 1), (3, 10)])
def test_unstable_collocation_is_refused(end, outputs):
    with pytest.raises(spdempi.NumericalError, match=r"unstable.*wce"):
        stirred_collocation(end, outputs)


def test_the_same_equation_is_solved_by_default():
    assert error(spdempi.solve(STIRRED).second_moment[-1], stirred_second_moments()[3]) < 1e-6


@pytest.mark.parametrize("end", [0.5, 0.65, 0.8, 0.95, 1.1])
def test_collocation_is_right_and_silent_before_it_explodes(end):
    result = stirred_collocation(end)
    assert error(result.second_moment[-1], stirred_second_moments()[end]) < 2e-3
    assert result.warnings == []


def test_collocation_that_begins_to_explode_warns_of_its_fine_modes():
    result = stirred_collocation(1.25)
    assert 0.01 < error(result.second_moment[-1], stirred_second_moments()[1.25]) < 0.03
    of_step, warning = result.warnings
    assert "a pass with a shorter one fails" in of_step
    assert "to resolve the covariance: it may be off" in warning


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
            "too coarse along x to resolve the solution.*domain.x.points",
        ),
        (problem("0", ["3*cos(x)*u"], "1", periodic(12)), "to resolve the covariance"),
        (problem("u_xx", ["u"], "cos(16*x)"), "to resolve equation.initial"),
        (problem("0.001*u_xx", ["u"], "x"), "smooth and periodic"),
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
