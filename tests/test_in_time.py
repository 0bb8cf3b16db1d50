"""Coefficients in time."""

import json
import re

import numpy as np
import pytest

import spdempi
from spdempi.problem.problem import read_problem
from spdempi.sde import dynamics
from spdempi.spectral import equation
from spdempi.spectral.grid import Grid
from tests.support import assert_same, equation_of, error, line, periodic, problem, walls

PULSE = "exp(-((t - 0.3)/0.001)^2)"  # zero at the times when the sum is checked
FIELD = {"term": "cos(t)*u + t", "correlation": "exp(cos(x - x2))"}
SEPARABLE = {
    "waves": problem("u_xx + cos(x + 3*t)^2*u_x + exp(x - t)", ["sin(2*t - x)*u + t", "0.3*cos(t)*u_x"], "1"),
    "quotient": problem("dx((2 + t*sin(x))*u_x)/(1 + t)", ["dx(cos(x - t)*u)", FIELD], "1"),
    "walls": problem(
        f"dx((1 + x*{PULSE})*u_x) + u_x + t*sin(pi*x)*u_x + t*heaviside(x - 0.4)",
        ["t*x*u + 1"],
        "1",
        walls(9, ["u = 1 + t", "u_x + u = cos(t)"]),
    ),
    "breaks": problem("(1 + heaviside(x - 0.5))*u_xx + t*u", ["t"], "1", walls(13, breaks=[0.5])),
    "line": problem(f"dx((1 + {PULSE}*exp(-x^2))*u_x)", [f"(1 + {PULSE}/(1 + x^2))*u_x"], "exp(-x^2)", line(12)),
    "plane": problem("u_xx + u_yy + t*u_xy", ["0.3*sin(y + t)*u_x"], "1", periodic(6), y=periodic(5)),
}
INSEPARABLE = {
    "moving": problem("u_xx + exp(-(x - t)^2)", ["u"], "1"),
    "tide": problem(f"u_xx + (1 - 3*{PULSE})*u_x", ["u"], "1", walls(9, "neumann")),
    "capacity": problem(f"(1 + {PULSE}*heaviside(x - 0.5))*u_xx", ["u"], "1", walls(13, breaks=[0.5])),
}


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("name", [*SEPARABLE, *INSEPARABLE])
def test_the_operators_are_those_of_the_equation_frozen_at_that_time(name, calculus):
    config = (SEPARABLE | INSEPARABLE)[name]
    config = config | {"equation": config["equation"] | {"calculus": calculus}}
    changing = equation_of(config)
    assert changing.work.blended == (name in SEPARABLE)
    for time in (0.3, 0.77):
        frozen = equation_of(json.loads(re.sub(r"\bt\b", str(time), json.dumps(config)))).at(0.0)
        found, wanted = (
            (each.drift_matrix, each.noise_matrices, *each.split_noises()) for each in (changing.at(time), frozen)
        )
        for own, exact in zip(found, wanted, strict=True):
            assert own.shape == exact.shape and (not own.size or error(own, exact) < 1e-12)


@pytest.mark.parametrize("name", ["wce", "scm", "moments"])
def test_a_closed_form(name):
    """u = cos(x + sin(9t)/9 + ∫ t dw)."""
    method = {"name": name, "tolerance": 1e-7}
    result = spdempi.solve(problem("cos(9*t)*u_x", ["t*u_x"], "cos(x)", periodic(7), 1, "stratonovich", method=method))
    phase = result.x + np.sin(9) / 9
    assert error(result.mean[-1], np.exp(-1 / 6) * np.cos(phase)) < 1e-7
    assert error(result.second_moment[-1], (1 + np.exp(-2 / 3) * np.cos(2 * phase)) / 2) < 1e-7


@pytest.mark.parametrize("method", [{"name": "wce", "order": 2, "modes": 2}, {"name": "scm"}], ids=["wce", "scm"])
@pytest.mark.parametrize("name", ["waves", "walls"])
def test_the_shortcuts_leave_a_fixed_step_as_it_is(name, method, monkeypatch):
    config = SEPARABLE[name] | {"method": method | {"step": 0.02, "substeps": 2, "storage": "dense"}}
    fast = spdempi.solve(config)
    monkeypatch.setattr(equation, "_MOST_BLENDED", 0)
    monkeypatch.setattr(dynamics, "_SMALL_SIZE", 0)
    assert_same(fast, spdempi.solve(config))


@pytest.mark.parametrize(
    ("drift", "noise"), [("3*p*u_xy", "u"), ("-2*p*u_yy", "u"), ("log(0.5 - p)*u", "u"), ("0", "(1 + p*sin(x))*u_x")]
)
def test_a_short_spell_of_bad_coefficients_is_refused_even_if_no_survey_found_it(drift, noise):
    x = periodic(4)
    read = read_problem(problem(f"u_xx + u_yy + ({drift})", [noise], "1", x, y=x, parameters={"p": PULSE}))
    changing = equation.SpectralSDE(read.model, read.time, Grid(read.model.axes), {}, {})
    assert changing.work.blended
    for ask in (lambda: changing.at(0.3), lambda: changing.matrices(np.array([0.2, 0.3]))):
        with pytest.raises(spdempi.InputError, match=r"(ill-posed|not finite).*t = 0\.3"):
            ask()


@pytest.mark.parametrize("kind", ["dense", "large"])
def test_moving_loads_keep_the_inverse_or_the_factors(kind, monkeypatch):
    x = walls(13, breaks=[0.5], values=["t", 1])
    changing = equation_of(problem("(1 + heaviside(x - 0.5))*u_xx + exp(-(x - t)^2)", ["t*u"], "1", x))
    solver = changing.dense_dynamics() if kind == "dense" else changing.large_dynamics(1e-2)
    states = np.cos(np.arange(2.0 * changing.size)).reshape(2, -1)
    solver.resolve(0.0, 0.1, solver.rows(states))
    monkeypatch.delattr(np.linalg, "inv")
    found = solver.states(solver.resolve(0.6, 0.1, solver.rows(states)))
    assert error(found - 0.1 * changing.at(0.6).drift(found), states) < 1e-12
