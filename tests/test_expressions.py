import math

import pytest

from spdempi import InputError
from spdempi.problem.derivative import differentiate
from spdempi.problem.forms import affine_form
from spdempi.problem.functions import FUNCTIONS
from spdempi.problem.printing import equation_text, form_text, text
from spdempi.problem.problem import read_problem
from spdempi.problem.scope import Scope
from spdempi.problem.tree import evaluate
from tests.support import problem

SCOPE = Scope(("x", "y"), {"lambda": 3, "σ": "lambda/2", "mu": 0.25, "gamma": 2, "a": "sin(x)*b", "b": 2})


def tree(written):
    return SCOPE.expression("key", written, ("x", "y", "t", "u"))


def value(node, x=0.3):
    return evaluate(node, {"x": x, "y": 0.7, "t": 2.0})


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("2^3^2", 512),
        ("-2**2", -4),
        ("2^-1", 0.5),
        ("-x^2", -0.09),
        ("8/2/2*3", 6),
        ("1/x*y", 0.7 / 0.3),
        ("1 - 2 - x", -1.3),
        ("1e-2 + .5 + 2.", 2.51),
        ("lambda*σ + sigma + μ + µ", 6.5),
        ("gamma*a", 4 * math.sin(0.3)),
        ("−2×π·x²", -2 * math.pi * 0.09),
        ("x⁻¹ + ½ + √(4)", 1 / 0.3 + 2.5),
        ("max(x, y, 0.5) + min(t, 1) + heaviside(x - y) + erf(y) + ln(e)", 2.7 + math.erf(0.7)),
        ("dx(dy(sin(x*y)))", math.cos(0.21) - 0.21 * math.sin(0.21)),
    ],
)
def test_values_and_their_printed_form(written, expected):
    assert value(tree(written)) == pytest.approx(expected, rel=1e-14)
    assert value(tree(text(tree(written)))) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("name", [name for name, function in FUNCTIONS.items() if function.slopes])
def test_each_derivative_matches_a_difference_quotient(name):
    first = "1 + x" if name == "acosh" else "x^x/2"
    node = tree(f"{name}({first}{', 1/(2 + x)' * (FUNCTIONS[name].arguments - 1)})")
    quotient = (value(node, 0.3 + 1e-6) - value(node, 0.3 - 1e-6)) / 2e-6
    assert value(differentiate(node, "x")) == pytest.approx(quotient, rel=1e-7)


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        ("u*u_x", "non-linear"),
        ("sin(u)", "non-linear"),
        ("1/u", "non-linear"),
        ("u^2", "non-linear"),
        ("dx(u*u)", "non-linear"),
        ("2x", r"2\*x"),
        ("0,5*u", "decimal comma"),
        ("lamda*u", "Did you mean 'lambda'"),
        ("u_z", "no axis 'z'"),
        ("dz(u)", "no axis 'z'"),
        ("sine(x)", "Did you mean 'sin'"),
        ("(x", "not closed"),
        ("x +", "ends after"),
        ("", "empty"),
        ("dx(heaviside(x))*u", "jumps"),
        ("__import__('os').system('true')", "not code"),
        ("x.__class__", "not code"),
        ("(" * 200 + "x" + ")" * 200, "deeper than the limit"),
        ("x+" * 6000 + "x", "over the limit"),
    ],
    ids=lambda each: each[:20],
)
def test_refusals_name_the_cause(written, cause):
    with pytest.raises(InputError, match=cause):
        affine_form(tree(written))


def test_divergence_form_is_printed_by_the_product_rule():
    assert form_text(affine_form(tree("dx(x^2*u_x) - (u - 1)/2"))) == "x^2*u_xx + 2*x*u_x - 0.5*u + 0.5"


def test_the_other_calculus_is_printed_with_its_correction():
    equation = read_problem(problem("0.02*u_xx", ["0.5*u_x", "0.2*u"], "1", calculus="stratonovich")).model.equation
    assert equation_text(equation, stratonovich=False) == "du = (0.145*u_xx + 0.02*u) dt + (0.5*u_x) dw1 + (0.2*u) dw2"


def test_parameters_that_double_at_each_step_are_refused_before_they_are_expanded():
    chain = {"p0": "sin(x)"} | {f"p{i}": f"sin(p{i - 1})*cos(p{i - 1})" for i in range(1, 80)}
    with pytest.raises(InputError, match=r"parameters\.p\d+.*limit"):
        Scope(("x",), chain)
    expected = math.sin(0.3)
    for _ in range(7):
        expected = math.sin(2 * expected) / 2
    short = Scope(("x",), dict(list(chain.items())[:8]))
    assert value(short.expression("key", "p7", ["x"])) == pytest.approx(expected, rel=1e-13)
