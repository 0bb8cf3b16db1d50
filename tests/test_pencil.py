"""Shifted solves and the test of dissipation for large equations, against dense matrices."""

import numpy as np
import pytest
from scipy import sparse

from tests.support import equation_of, error, periodic, problem, walls


def chain(size, calculus, mass, seed=0, noise=0.5, **more):
    """Diffusion and transport on a chain, with a seeded random noise between neighbours."""
    random = np.random.default_rng(seed)

    def band(*values):
        return sparse.diags_array(values, offsets=[-1, 0, 1], shape=(size, size), format="csr")

    matrices = {
        "calculus": calculus,
        "drift": band(11.0, -20 - random.uniform(0.5, 1.5, size), 9.0),
        "noise": [{"matrix": noise * band(0.3, random.uniform(0, 1, size), -0.1), "vector": np.linspace(0, 1, size)}],
        **({"mass": band(0.2, random.uniform(0.8, 1.2, size), 0.2)} if mass else {}),
    }
    return {"matrices": matrices | more, "time": {"end": 1}}


EQUATIONS = {
    "small": problem("u_xx + sin(x)*u_x - u + 1", ["0.3*u_x"], "cos(x)", calculus="stratonovich"),
    "mass": chain(520, "stratonovich", mass=True),
    "elements": problem("u_xx + u_yy + u_x", ["u"], "0", walls(14, breaks=[0.5]), y=walls(24)),
    "filled": problem("u_xx + u_yy + sin(y)*u_x - u", ["1"], "0", periodic(24), y=periodic(24)),
    "diagonal": problem("u_xx + u_yy - u", ["1"], "0", periodic(24), y=periodic(24)),
    "iterative": problem("u_xx + u_yy + sin(y)*u_x - (2 + cos(x))*u", ["1"], "0", periodic(52), y=periodic(52)),
}


@pytest.mark.parametrize("name", EQUATIONS)
@pytest.mark.parametrize("shift", [0.0, 3j])
def test_the_resolvent_inverts_the_shifted_drift(name, shift):
    equation = equation_of(EQUATIONS[name])
    real, imaginary = np.random.default_rng(1).standard_normal((2, 2, equation.unknowns))

    def drift(states):
        return equation.at(0.0).drift(equation.extended(states, 0.0))[:, : equation.unknowns]

    solve = equation.resolvent(shift)
    for states in (real, real + 1j * imaginary):
        found = solve(states)
        assert error(shift * found - drift(found.real) - 1j * drift(found.imag), states) < 1e-8


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("mass", [False, True])
def test_dissipation_is_decided_at_the_top_of_the_energy_form(calculus, mass):
    equation = equation_of(chain(40, calculus, mass, noise=2.0))
    drift, noise = equation.at(0.0).drift_matrix[:40, :40], equation.at(0.0).noise_matrices[0, :40, :40]
    top = np.linalg.eigvalsh(drift + drift.T + noise.T @ noise)[-1]
    assert equation.pencil.dissipation(top + 1e-6) and not equation.pencil.dissipation(top - 1e-6)


@pytest.mark.parametrize("points", [8, 9, 32])
def test_the_sparse_drift_with_a_mixed_derivative_is_the_dense_one(points):
    drift = "u_xx + u_yy - u_xy + (cos(x) + cos(y) - 2)*u"
    equation = equation_of(problem(drift, [], "1", periodic(points), y=periodic(points)))
    assert error(equation.pencil.drift(np.eye(equation.unknowns)), equation.at(0.0).drift_matrix) < 1e-13
