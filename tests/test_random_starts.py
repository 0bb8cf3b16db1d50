"""`initial_noise` takes families and random fields, as `noise` does."""

import numpy as np
import pytest
from numpy import cos, exp, pi, sin
from scipy.special import ive

import spdempi
from tests.support import assert_same, error, periodic, problem, setup_of, walls

WHITE = {"term": "1", "correlation": "white"}
SMOOTH = {"term": "1", "correlation": "exp(cos(x - x2) - 1)"}
WAVES = np.arange(-12, 13)
SPECTRA = {
    "white": (WHITE, 1 / (2 * pi)),
    "smooth": (SMOOTH, ive(WAVES, 1)),
    "derivative": (WHITE | {"term": "3*dx(W)"}, 9 * WAVES**2 / (2 * pi)),
}
BLOCKS, DENSE = {"storage": "blocks", "tolerance": 1e-10}, {"storage": "dense", "tolerance": 1e-10}


@pytest.mark.parametrize("method", [BLOCKS, DENSE], ids=["blocks", "dense"])
@pytest.mark.parametrize("name", SPECTRA)
def test_each_wave_of_a_field_decays_at_its_own_rate(name, method):
    start, spectrum = SPECTRA[name]
    result = spdempi.solve(problem("u_xx", ["u"], "0", periodic(25), initial_noise=[start], outputs=1, method=method))
    exact = cos(np.subtract.outer(result.x, result.x)[..., None] * WAVES) @ (spectrum * exp(1 - 2 * WAVES**2))
    assert error(result.covariance[-1], exact) < 1e-8
    assert error(result.variance[0], np.sum(spectrum + 0 * WAVES)) < 1e-8
    assert result.warnings == []


@pytest.mark.parametrize("drift", ["u_xx", {"u": "u_xx"}], ids=["plain", "system"])
def test_a_white_start_between_walls_on_a_chosen_grid(drift):
    x, k = {"interval": [0, 1], "boundary": "dirichlet"}, pi * np.arange(1, 20)
    result = spdempi.solve(problem(drift, [], "0", x, 0.05, initial_noise=[WHITE], outputs=1))
    assert error(result.variance[-1], 2 * sin(np.outer(result.x, k)) ** 2 @ exp(-0.1 * k**2)) < 1e-6
    assert result.warnings == []


@pytest.mark.parametrize("indices", ["1..3", [1, 2, 3], np.arange(1, 4)], ids=["range", "list", "array"])
def test_a_family_is_its_members(indices):
    family = {"term": "sin(k*pi*x)*x^m", "k": indices, "m": [0, 1]}
    members = [{"u": f"sin({k}*pi*x)*x^{m}"} for k in (1, 2, 3) for m in (0, 1)]
    found, expected = (
        spdempi.solve(problem("u_xx + 1", ["x*u"], "x", walls(20), 0.01, initial_noise=starts, outputs=1))
        for starts in ([family], members)
    )
    assert_same(found, expected)


def test_a_family_of_jumps_is_projected():
    config = problem("u_xx", [], "0", walls(12, "neumann"), np.inf)
    config["equation"]["initial_noise"] = [{"term": "heaviside(a - x)", "a": [0.3, 0.4]}]
    assert error(spdempi.solve(config).variance[-1], 0.25) < 1e-8


def test_fields_of_a_system_share_a_start():
    starts = [SMOOTH | {"term": {"u": "1", "v": "2*i"}}, {"term": {"v": "cos(k*x)"}, "k": [0]}]
    config = problem({"u": "-u", "v": "0"}, [], 0, periodic(24), initial_noise=starts, outputs=1)
    result = spdempi.solve(config | {"observables": {"uv": "at(u*conj(v), x = 1)", "vv": "at(abs(v)^2, x = 1)"}})
    assert (result.uv_mean[-1], result.vv_mean[-1]) == pytest.approx((-2j / np.e, 5))


@pytest.mark.parametrize("drift", ["u_xx + u_yy", {"u": "u_xx + u_yy"}], ids=["plain", "system"])
@pytest.mark.parametrize("end", [0.1, np.inf])
def test_blocks_take_homogeneous_starts_beside_others(drift, end):
    starts = [WHITE | {"term": "1 + y"}, "cos(x)*y", SMOOTH | {"term": "sin(x)"}, SMOOTH]
    axes = {"x": periodic(5), "y": walls(8, "neumann", breaks=[0.4])}
    config = problem(drift, [], "1", end=end, initial_noise=starts, outputs=1, **axes)
    assert setup_of(config | {"method": BLOCKS}).discretization.equation.shifted_starts
    assert_same(spdempi.solve(config | {"method": BLOCKS}), spdempi.solve(config | {"method": DENSE}), 1e-8)


def test_a_homogeneous_start_is_not_expanded():
    config = problem("u_xx + u_yy", [], "0", periodic(64), 0.1, y=periodic(64), initial_noise=[WHITE], outputs=1)
    result = spdempi.solve(config | {"run": {"memory": "100 MB"}, "output": {"modes": 0}})
    assert error(result.variance[-1], 1 / (0.8 * pi)) < 1e-10
    config["equation"]["initial_noise"] = [WHITE | {"term": "sin(x)"}]
    with pytest.raises(spdempi.InputError, match=r"cannot fit.*shorten equation\.initial_noise"):
        spdempi.solve(config | {"run": {"memory": "100 MB"}})


@pytest.mark.parametrize("key", ["noise", "initial_noise"])
def test_a_field_far_out_on_the_line_is_found(key):
    config = problem("0", [], "0", {"interval": [-np.inf, np.inf]}, outputs=1, method={"tolerance": 1e-3})
    config["equation"][key] = [{"term": "exp(-(x - 50)^2)", "correlation": "exp(-(x - x2)^2)"}]
    assert spdempi.solve(config).energy[-1] == pytest.approx((pi / 2) ** 0.5, rel=1e-3)


def test_a_white_start_that_stays_rough_is_named():
    (warning,) = spdempi.solve(problem("-u", [], "0", initial_noise=[WHITE])).warnings
    assert "does not smooth the white equation.initial_noise[0]" in warning


def test_the_start_as_understood():
    starts = ["x", {"term": "sin(k*x)", "k": "1..3"}, WHITE | {"term": "dx(W)"}]
    lines = dict(setup_of(problem("u_xx", [], "1", initial_noise=starts)).discretization.as_understood())
    assert lines["start"] == "u = 1 + (x) xi1 + sum[k = 1..3] (sin(k*x)) xi2[k] + (dx(xi3)), xi3 is white in space"


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("x*u", r"\[0\]: a random start cannot depend on the solution"),
        (WHITE | {"term": "u_x"}, r"\[0\]: a random start cannot depend on the solution"),
        (WHITE | {"term": "delta(x - 1)"}, r"\[0\]: a white field has no value at a point"),
        ("W", r"\[0\]: W stands only in the term of a noise field"),
        ({"term": "x", "k": "1..2"}, r"\[0\]\.k: the term does not use this index"),
        ({"term": "k*m", "k": "1..999", "m": "1..999"}, ": 998,001 noises are over the limit"),
        (SMOOTH | {"correlation": "-1"}, r"\[0\]\.correlation: the kernel is not positive"),
    ],
)
def test_refusals(start, message):
    with pytest.raises(spdempi.InputError, match=rf"equation\.initial_noise{message}"):
        spdempi.solve(problem("u_xx", [], "0", initial_noise=[start]))


def test_every_jump_of_a_large_family_is_found():
    boxes = {"term": "heaviside(x - k/61)*heaviside(k/61 + 0.002 - x)", "k": "1..60"}
    result = spdempi.solve(problem("u_xx", [], "0", walls(8, "neumann"), np.inf, initial_noise=[boxes]))
    assert error(result.variance[-1], 60 * 0.002**2) < 1e-8
    assert result.warnings == []


@pytest.mark.parametrize(("term", "count"), [("exp(-(1e4*(x - k/21))^2)", 20), ("heaviside(x - k/301)", 300)])
def test_a_family_with_too_many_features_is_named(term, count):
    starts = [{"term": term, "k": f"1..{count}"}]
    (warning,) = spdempi.solve(problem("u_xx", [], "0", walls(8, "neumann"), np.inf, initial_noise=starts)).warnings
    assert "split it into several entries" in warning


def test_a_jump_in_a_correlation_is_found():
    starts = [{"term": "1", "correlation": "heaviside(0.02 - abs(x - 0.37))*heaviside(0.02 - abs(x2 - 0.37))"}]
    config = problem("u_xx", [], "0", {"interval": [0, 1]}, initial_noise=starts, outputs=1)
    assert error(spdempi.solve(config).variance[-1], 0.04**2) < 1e-6
    config["domain"]["x"]["points"] = 8
    (warning,) = spdempi.solve(config).warnings
    assert "equation.initial_noise[0].correlation near x = 0.3" in warning


def test_a_correlation_far_out_on_the_line_is_found():
    starts = [{"term": "1", "correlation": "exp(-(x - 50)^2 - (x2 - 50)^2)"}]
    config = problem("0", [], "0", {"interval": [-np.inf, np.inf]}, initial_noise=starts, method={"tolerance": 1e-3})
    assert spdempi.solve(config).energy[-1] == pytest.approx((pi / 2) ** 0.5, rel=1e-3)


def test_a_thin_layer_at_a_wall_is_no_pole():
    x, starts = {"interval": [0, 1], "boundary": "neumann"}, [{"term": "exp(-400*x)", "correlation": "1"}]
    result = spdempi.solve(problem("u_xx", [], "0", x, 3, initial_noise=starts, outputs=1))
    assert error(result.variance[-1], 1 / 400**2) < 1e-6


def test_an_array_of_patches_is_projected():
    patches = {"term": "heaviside(0.005 - abs(x - k/9))*heaviside(0.005 - abs(y - m/9))", "k": "1..8", "m": "1..8"}
    x = walls(6, "neumann")
    result = spdempi.solve(problem("u_xx + u_yy", [], "0", x, np.inf, y=x, initial_noise=[patches]))
    assert error(result.variance[-1], 64e-8) < 1e-8


@pytest.mark.parametrize("storage", ["dense", "blocks"])
def test_faint_waves_of_a_field_are_kept_since_the_equation_may_magnify_them(storage):
    """The constant holds nearly all the variance at first, and dies out."""
    start = SMOOTH | {"correlation": f"1e6 + {SMOOTH['correlation']}"}
    drift, method = "-u - 2*integral(u)", {"storage": storage}
    result = spdempi.solve(problem(drift, [], "0", periodic(25), 2, initial_noise=[start], outputs=1, method=method))
    assert error(result.variance[-1], (1 - ive(0, 1)) * exp(-4)) < 1e-6
