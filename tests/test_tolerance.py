"""The error estimate is honest."""

import numpy as np
import pytest

import spdempi
from tests.random_problems import KINDS, random_problem, reference
from tests.references import example_norm, l2
from tests.support import FIELDS, error, example3, periodic, problem


def assert_honest(seed, **method):
    config, restarts = random_problem(seed)
    config["method"] |= method
    result = spdempi.solve(config)
    assert result.error_estimate <= config["method"]["tolerance"]
    for name, exact in zip(FIELDS, reference(config, restarts, list(result.time)), strict=True):
        for found, wanted in zip(getattr(result, name)[1:], exact[1:], strict=True):
            assert error(found, wanted) <= config["method"]["tolerance"], name


@pytest.mark.parametrize("seed", range(100), ids=lambda seed: f"{seed}-{KINDS[seed % len(KINDS)]}")
def test_auto_on_random_problems(seed):
    assert_honest(seed)


@pytest.mark.parametrize("seed", range(100, 110), ids=lambda seed: KINDS[seed % len(KINDS)])
@pytest.mark.parametrize("name", ["wce", "scm", "moments"])
def test_each_named_method(name, seed):
    assert_honest(seed + 10 * len(name), name=name, tolerance=1e-3)


@pytest.mark.parametrize("seed", [0, 1, 3, 8, 10, 13])
def test_low_rank(seed):
    assert_honest(seed, name="wce", storage="lowrank", tolerance=1e-4)


@pytest.mark.parametrize(("seed", "tolerance"), [(354, 1e-4), (739, 1e-4), (652, 1e-4), (312, 1e-3), (1324, 3e-5)])
@pytest.mark.parametrize("name", ["wce", "scm"])
def test_an_error_that_changes_sign_between_passes_is_not_taken_for_convergence(name, seed, tolerance):
    assert_honest(seed, name=name, tolerance=tolerance)


def test_a_fast_mode_that_no_coarse_stage_resolves_is_not_missed():
    config = problem("10*u_xx", ["1", "2*cos(15*x)"], "0", periodic(32), method={"name": "wce", "tolerance": 1e-4})
    result = spdempi.solve(config)
    assert error(result.variance[-1], 1 + 4 * np.cos(15 * result.x) ** 2 / 4500) < 1e-4


def test_variance_that_is_truncated_early_and_matters_late_is_not_lost():
    method = {"storage": "lowrank", "tolerance": 1e-3}
    result = spdempi.solve(problem("u_xx", [], "0", initial_noise=["cos(3*x)", "1e-4"], method=method))
    assert error(result.variance[-1], np.exp(-18) * np.cos(3 * result.x) ** 2 + 1e-8) < 1e-3


@pytest.mark.parametrize("name", ["wce", "moments"])
@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        ("1e4*(heaviside(t - 0.31231) - heaviside(t - 0.31236))", 0.5),
        ("floor(3.3*t)/3", (3 + 3 * 0.3) / 9.9),
        ("sin(80*pi*t)^2", 0.5),
        (lambda t: 1.0 if t < 0.4999 else 0.0, 0.4999),
    ],
)
def test_coefficients_that_fixed_steps_would_miss(name, rate, integral):
    config = problem(
        "0", ["sqrt(r)*u"], "1", periodic(2), parameters={"r": rate}, method={"name": name, "tolerance": 1e-4}
    )
    assert error(spdempi.solve(config).variance[-1], np.expm1(integral)) < 1e-4


@pytest.mark.parametrize("name", ["wce", "scm", "moments", "montecarlo", "auto"])
def test_an_unreachable_tolerance_gives_the_best_estimate(name):
    with pytest.raises(spdempi.NumericalError, match=r"out of reach.*estimate.*\de-\d"):
        spdempi.solve(example3(8, method={"name": name, "tolerance": 1e-16}))


@pytest.mark.parametrize("name", ["wce", "moments"])
def test_fields_that_vanish_do_not_put_the_tolerance_out_of_reach(name):
    constant = spdempi.solve(problem("u_xx", ["u_x"], "1", periodic(15), method={"name": name}))
    assert constant.variance.max() < 1e-22
    decayed = spdempi.solve(problem("u_xx", ["1"], "cos(2*x)", periodic(9), end=20, method={"name": name}))
    assert error(decayed.variance[-1], 20) < 1e-6 and np.abs(decayed.mean[-1]).max() < 1e-12
    assert "round-off" in decayed.warnings[0]


@pytest.mark.parametrize("name", ["wce", "moments"])
@pytest.mark.parametrize("end", [3, 5.5, 6, 6.5])
def test_a_mean_that_nears_round_off_is_right_or_comes_with_a_warning(name, end):
    result = spdempi.solve(problem("u_xx", ["1"], "cos(2*x)", periodic(9), end=end, method={"name": name}))
    if end == 3:
        assert error(result.mean[-1], np.exp(-4 * end) * np.cos(2 * result.x)) < 1e-6 and not result.warnings
    else:
        assert len(result.warnings) == 1 and "round-off" in result.warnings[0]


def test_round_off_that_decays_with_the_solution_gives_no_warning():
    result = spdempi.solve(problem("u_xx - 5*u", ["0.5*u"], "1 + cos(x)", periodic(9), end=6))
    assert error(result.mean[-1], np.exp(-30) * (1 + np.exp(-6) * np.cos(result.x))) < 1e-6 and not result.warnings


def test_a_stiff_fine_grid():
    result = spdempi.solve(example3(256, method={"tolerance": 1e-8}))
    assert l2(result.second_moment[-1]) == pytest.approx(example_norm(3, points=32), rel=1e-8)
    assert result.attrs["resolution"] < 1e-8
