"""Homogeneous problems, whose covariance falls into blocks of wavevectors."""

import numpy as np
import pytest
from scipy.special import ive

import spdempi
from tests.support import SHEARS, assert_same, equation_of, error, line, periodic, problem, walls

FIELD = "exp(cos(x - x2) - 1)"
PLANE = {"y": periodic(5), "calculus": "stratonovich"}
CASES = {
    "shears": problem("0.05*(u_xx + u_yy) + 0.3*u_x", SHEARS, "exp(cos(x - 1)*sin(y))", periodic(6), **PLANE),
    "a mean gradient": problem(
        "0.05*(u_xx + u_yy)", ["sin(y)*(u_x + 1)", "cos(y)*(u_x + 1)"], "cos(x)", periodic(6), **PLANE
    ),
    "a compressible flow": problem(
        "u_xx/9", ["dx(sin(x)*u)/2", "dx(cos(x)*u)/2"], "1 + sin(2*x)", calculus="stratonovich"
    ),
    "a field, with sources": problem(
        "u_xx/5 + exp(sin(x))",
        [{"term": "0.5*u + 1", "correlation": FIELD}, "cos(3*x + 1)"],
        "0",
        periodic(15),
        initial_noise=["sin(x)"],
    ),
    "a velocity field": problem(
        "0.1*(u_xx + u_yy)", [{"term": "0.4*u_y", "correlation": FIELD}], "cos(x + y)", periodic(8), **PLANE
    ),
    "white noise": problem("u_xx - u", [{"term": "u/2", "correlation": "white"}], "1 + cos(x)", periodic(8)),
    "a forced channel": problem(
        "0.1*(u_xx + u_yy) - y*u_x",
        [{"term": "y", "correlation": f"{FIELD}*exp(-(y - y2)^2)"}, "y*cos(x)", {"term": "1", "correlation": "white"}],
        "cos(x)",
        periodic(6),
        y=walls(6, ["dirichlet", "u_y + u = 1"], values=["cos(x)", 0]),
        initial_noise=["sin(2*x)*y"],
    ),
    "a stirred channel": problem(
        "0.2*u_xx + dy((1 + heaviside(y - 0.4))*u_y) - y*u_x",
        [{"term": "cos(x + k*pi/2)*(y*u + y*(1 - y)*u_y + 0.3*u_x)", "k": [0, 1]}],
        "1 + y*cos(x)",
        periodic(5),
        y=walls(7, ["neumann", "dirichlet"], values=[0, 1], breaks=[0.4]),
        calculus="stratonovich",
    ),
    "the middle axis of three": problem(
        "(2 + cos(x))*u_xx/9 + u_yy + u_zz",
        ["sin(y)*u", "cos(y)*u"],
        "cos(x + y)*exp(-z^2/2)",
        periodic(3),
        y=periodic(4),
        z=line(3),
    ),
    "a faint noise on an offset": problem("u_xx", ["1e-9*sin(x)*u_x", "1e-9*cos(x)*u_x"], "300 + cos(x)", periodic(8)),
}


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_blocks_agree_with_the_dense_covariance(case, implicit, monkeypatch):
    monkeypatch.setattr("spdempi.planning.blocks._cost_of_one", lambda job, blocks: (1e-3, implicit, 0))
    config = CASES[case] | {"time": {"end": 0.7, "outputs": [0.01, 0.4]}, "output": {"covariance": "all"}}
    blocks, dense = (
        spdempi.solve(config | {"method": {"name": "moments", "storage": storage, "tolerance": tolerance}})
        for storage, tolerance in (("blocks", 1e-8), ("dense", 1e-10))
    )
    assert_same(blocks, dense, 1e-8)
    assert max(map(error, blocks.variance[1:], dense.variance[1:])) <= blocks.error_estimate + 1e-10 <= 1.01e-8
    assert error(blocks.mode_variance, dense.mode_variance) < 1e-8 and blocks.attrs["storage"] == "blocks"
    assert blocks.attrs["resolution"] == pytest.approx(dense.attrs["resolution"], rel=1e-3, abs=1e-7)


@pytest.mark.parametrize(
    ("drift", "noise"),
    [
        ("u_xx + 1e-11*cos(x)*u", ["sin(x)*u", "cos(x)*u"]),
        ("u_xx", ["sin(x)*u", "(1 + 1e-10)*cos(x)*u"]),
        ("u_xx", ["sin(x)*u + 1", "cos(x)*u"]),
        ("u_xx", [{"term": "u", "correlation": f"{FIELD} + 1e-9*exp(-1e3*((x - pi)^2 + (x2 - pi)^2))"}]),
        ("u_xx", [{"term": "u", "correlation": "exp(-(x - x2)^2)"}]),
        ("u_xx", [{"term": "(1 + 1e-10*sin(x))*u", "correlation": FIELD}]),
        ("(1 + 1e-9*t)*u_xx", ["u"]),
    ],
)
def test_a_nearly_homogeneous_problem_is_not_taken_for_one(drift, noise):
    with pytest.raises(spdempi.InputError, match=r'method.storage: "blocks" needs'):
        spdempi.solve(problem(drift, noise, "1", method={"storage": "blocks"}))


def test_a_short_correlation_is_never_expanded():
    """Each wavevector is an Ornstein-Uhlenbeck process. The modes are the waves with most variance."""
    noise = [{"term": "1", "correlation": "exp(100*(cos(x - x2) + cos(y - y2) - 2))"}]
    config = problem("u_xx + u_yy - u", noise, "0", periodic(128), y=periodic(128), output={"covariance": "final"})
    result = spdempi.solve(config | {"run": {"memory": "1 GB"}})
    k = np.arange(-64, 64)
    rates = 2 * (1 + k[:, None] ** 2 + k**2)
    variances = np.sort((-np.outer(ive(k, 100), ive(k, 100)) * np.expm1(-rates) / rates).ravel())[::-1]
    assert equation_of(config).only_waves and not hasattr(result, "covariance")
    assert error(result.variance[-1], variances.sum()) < 1e-9
    assert error(result.mode_variance, (2 * np.pi) ** 2 * variances[:10]) < 1e-9


def test_the_modes_of_several_blocks(monkeypatch):
    config = problem(
        "0.1*(u_xx + u_yy)", SHEARS, "cos(x)*cos(y)", periodic(12), y=periodic(12), calculus="stratonovich"
    )
    dense = spdempi.solve(config | {"method": {"storage": "dense", "tolerance": 1e-9}})
    monkeypatch.setattr("spdempi.planning.blocks._LARGEST_DENSE_MODES", 0)
    blocks = spdempi.solve(config | {"method": {"storage": "blocks"}, "output": {"covariance": "none"}})
    modes, covariance = blocks.modes.reshape(10, -1), dense.covariance[-1].reshape(144, 144)
    assert error(blocks.mode_variance, dense.mode_variance) < 1e-6
    assert error(modes @ covariance * (np.pi / 6) ** 2, blocks.mode_variance[:, None] * modes) < 1e-5


TRAPS = {
    "a correlation that is homogeneous only along the diagonal": problem(
        "0.2*(u_xx + u_yy)",
        [{"term": "1", "correlation": "exp(-(sin(x - y) - sin(x2 - y2))^2/4)"}],
        "0",
        periodic(12),
        y=periodic(12),
    ),
    "a velocity whose variance touches zero": problem(
        "0.2*(u_xx + u_yy)",
        [{"term": "0.5*u_y", "correlation": "(2 + cos(x - x2))*sin(y)*sin(y2)/3"}],
        "sin(y)",
        periodic(6),
        y=periodic(24),
        calculus="stratonovich",
    ),
}


@pytest.mark.parametrize("case", TRAPS)
def test_a_field_is_expanded_where_its_variance_does_not_tell_enough(case):
    dense = spdempi.solve(TRAPS[case] | {"method": {"name": "moments", "storage": "dense", "tolerance": 1e-7}})
    assert error(spdempi.solve(TRAPS[case]).variance[-1], dense.variance[-1]) < 1e-6


@pytest.mark.parametrize("random", [False, True])
def test_a_faint_wave_that_outlasts_the_others_has_its_block(random):
    waves, method = ["cos(5*x)", "1e-8*cos(x)"], {"storage": "blocks", "tolerance": 1e-5}
    noise, start, keys = ([], "0", {"initial_noise": waves}) if random else (["u/2"], " + ".join(waves), {})
    result = spdempi.solve(problem("u_xx + 20*u", noise, start, periodic(12), method=method, **keys))
    fast, slow = np.exp(-5) * np.cos(5 * result.x), 1e-8 * np.exp(19) * np.cos(result.x)
    assert error(result.variance[-1], fast**2 + slow**2 if random else np.expm1(0.25) * (fast + slow) ** 2) < 1e-5


def test_a_weak_source_meets_a_decaying_start():
    config = problem("u_xx + 1e-4*cos(x)", ["u"], "cos(5*x)", periodic(12))
    blocks, dense = (
        spdempi.solve(config | {"method": {"name": "moments", "storage": storage, "tolerance": 1e-4}})
        for storage in ("blocks", "dense")
    )
    assert error(blocks.variance[-1], dense.variance[-1]) < 2e-4


@pytest.mark.parametrize("plateau", [2e3, 2e5, 2e6])
def test_a_ripple_on_a_plateau_is_within_its_estimate(plateau):
    config = problem("0.02*u_xx", ["0.1*u_x"], f"{plateau} + 1e-4*sin(3*x)", periodic(16), outputs=1)
    result = spdempi.solve(config | {"method": {"storage": "blocks", "tolerance": 1e-5}})
    spread = (np.exp(0.09) - np.exp(-0.09) * np.cos(6 * result.x)) / 2 - np.sin(3 * result.x) ** 2
    assert error(result.variance[-1], 1e-8 * np.exp(-0.36) * spread) < result.error_estimate < 1e-3
    assert result.error_estimate <= 1e-5 or "Subtract the large constant" in result.warnings[0]
