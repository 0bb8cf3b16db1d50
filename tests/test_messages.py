"""What the program says must be true, and what it leaves out must be said."""

import numpy as np
import pytest
from scipy import sparse

import spdempi
from spdempi.matrices import mass
from spdempi.runtime import console
from tests.support import example3, line, periodic, problem, setup_of, walls


@pytest.mark.parametrize("asked", [{"moments": [3]}, {"propagator": True}])
def test_an_output_that_the_method_drops_is_among_the_warnings(asked):
    (warning,) = spdempi.solve(example3(32, end=0.1, method={"name": "moments"}, output=asked)).warnings
    assert f"output.{next(iter(asked))} is left out" in warning


@pytest.mark.parametrize(("storage", "end", "unused"), [("blocks", 1, 0), ("lowrank", np.inf, 0), ("lowrank", 1, 1)])
def test_a_storage_is_called_unused_only_if_it_is(storage, end, unused):
    config = problem("u_xx - u", ["cos(x)"], "0", end=end, method={"name": "moments", "storage": storage})
    planning = setup_of(config).planning
    assert sum("method.storage is not used" in notice for notice in planning.notices(planning.usable[0])) == unused


def test_a_mass_whose_factors_do_not_fit_is_not_called_indefinite(monkeypatch):
    def fail(*arguments, **keywords):
        raise RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc() at line 173")

    monkeypatch.setattr(mass, "splu", fail)
    matrices = {"calculus": "ito", "drift": -np.eye(3), "mass": sparse.csr_array(np.eye(3) + 0.1)}
    with pytest.raises(spdempi.InputError, match=r"matrices\.mass: its sparse factors do not fit in memory"):
        spdempi.solve({"matrices": matrices, "time": {"end": 1}})


@pytest.mark.parametrize("fraction", [-0.0, -0.003, np.nan])
def test_progress_is_never_below_zero(fraction, monkeypatch, capsys):
    monkeypatch.setattr(console, "_FIRST_LINE_DELAY", 0.0)
    monkeypatch.setattr(console, "_on_terminal", lambda: False)
    console.Console().progress("steady state", fraction)
    assert capsys.readouterr().err.startswith("steady state: 0% ")


@pytest.mark.parametrize(
    "dark", ["heaviside(2 - abs(u)^2)", "floor(0.5 + u*conj(u))", "min(1, 3*sqrt(1.5 - abs(u)^2) + imag(u)^2)"]
)
def test_a_squared_modulus_can_be_compared(dark):
    tables = {
        "method": {"name": "montecarlo", "samples": 10, "step": 0.01},
        "observables": {"dark": f"at({dark}, x=1)"},
    }
    config = problem("i/2*u_xx", ["0.1*i*u"], "1", periodic(8), 0.1, "stratonovich", **tables)
    assert spdempi.solve(config).dark_mean[-1] == 1


@pytest.mark.parametrize(
    ("drift", "start", "x"),
    [
        ("u_xx", "1/x", periodic(20)),
        ("u_xx", "tan(x)", periodic(20)),
        ("u_xx", "1/(x - 0.3)", {"interval": [0, 1], "boundary": "dirichlet"}),
        ("u_xx", "exp(-x^2)/(x - 1)^2", line(20)),
        ("u_xx + 1/(x - 1)", "0", periodic(20)),
        ({"u": "u_xx"}, {"u": "1/x"}, walls(12, "neumann")),
    ],
)
def test_a_pole_without_an_integral_is_refused(drift, start, x):
    with pytest.raises(spdempi.InputError, match=r"equation\.(initial|drift): it has a pole at x = "):
        spdempi.solve(problem(drift, [], start, x))


def test_the_round_off_of_a_removable_singularity_is_no_pole():
    result = spdempi.solve(problem("u_xx", [], "(exp(x) - 1 - x)/x^2", walls(24, "neumann", interval=[-1, 1.3])))
    assert result.mean[-1] @ result.x_weights == pytest.approx(1.2572340, rel=1e-5)


@pytest.mark.parametrize(
    ("start", "integral"), [("1/sqrt(abs(x - 0.5))", 8**0.5), ("1/(1e-12 + (x - 0.5)^2)", 1e6 * np.pi)]
)
def test_a_peak_with_an_integral_is_not(start, integral):
    result = spdempi.solve(problem("u_xx", [], start, walls(16, "neumann")))
    assert result.mean[-1] @ result.x_weights == pytest.approx(integral, rel=1e-3)
