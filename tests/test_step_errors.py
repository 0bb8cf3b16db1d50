"""Fixed steps, heavy tails, faint parts and poles: a run is right or warned, and a right one is not warned."""

import re

import numpy as np
import pytest

import spdempi
from tests.support import error, example3, periodic, problem, run, walls, write

SAMPLED = {"name": "montecarlo", "samples": 2000}
METHODS = [{}, {"name": "scm"}, {"storage": "lowrank"}, SAMPLED]
PULSE = "exp(-((t - 0.3123)/1e-4)^2)/(1e-4*sqrt(pi))"


def wave(speed):
    return lambda x: np.cos(x + speed)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("drift", "initial", "mean"),
    [
        ("100*u_x", "cos(x)", wave(100)),
        ("1e5*u_x", "3 + cos(x)", lambda x: 3 + np.cos(x + 1e5)),
        (f"({PULSE})*u_x", "cos(x)", wave(1)),
        (PULSE, "1", lambda x: 2 + 0 * x),
        ("20*u", "1", lambda x: np.exp(20) + 0 * x),
    ],
)
def test_a_long_step_is_warned_about(method, drift, initial, mean):
    result = spdempi.solve(problem(drift, ["0.1*u"], initial, periodic(8), method=method | {"step": 0.1}))
    assert error(result.mean[-1], mean(result.x)) > 0.05
    assert "method.step = 0.1 is long" in result.warnings[0]


def test_a_wave_that_every_affordable_step_erases():
    matrices = {"calculus": "ito", "drift": [[0, 1e9, 0], [-1e9, 0, 0], [0, 0, -1]], "initial": [1, 0, 1]}
    result = spdempi.solve({"matrices": matrices, "time": {"end": 1}, "method": {"step": 0.1}})
    assert "is long for a wave" in result.warnings[0] and "step_error" not in result.attrs


def test_a_mode_that_rings_in_both_passes():
    result = spdempi.solve(problem("1e7*u_xx", [], "1 + cos(x)", method={"step": 0.1}))
    assert error(result.mean[-1], 1.0) > 0.5 and "is long" in result.warnings[0]


@pytest.mark.parametrize("method", [{"order": 1}, {"order": 2}, {"name": "scm"}, {"storage": "lowrank"}])
@pytest.mark.parametrize("step", [0.25, 0.1, 0.02, 0.002])
@pytest.mark.parametrize("exactly", [True, False])
def test_the_estimate_is_near_the_error(monkeypatch, method, step, exactly):
    if not exactly:
        monkeypatch.setattr("spdempi.planning.step_check.StepCheck._exact_error", lambda *_: None)
    result = spdempi.solve(
        problem("0.1*u_xx", ["1.5*u"], "cos(x)", periodic(6), outputs=1, method=method | {"step": step})
    )
    wrong_by = error(result.variance[-1], np.exp(-0.2) * np.expm1(2.25) * np.cos(result.x) ** 2)
    if "step_error" in result.attrs:
        assert wrong_by / 2 < result.attrs["step_error"] < 2 * wrong_by
    else:
        assert wrong_by < 0.01
    assert wrong_by > 0.02 if result.warnings else wrong_by < 0.04


def test_many_terms_are_checked_against_the_exact_moments():
    result = spdempi.solve(example3(method={"step": 0.1, "order": 2, "modes": 10}))
    exact = spdempi.solve(example3(method={"name": "moments"}))
    wrong_by = max(error(found, right) for found, right in zip(result.variance[1:], exact.variance[1:], strict=True))
    assert result.attrs["step_error"] == pytest.approx(wrong_by, rel=0.01)


def test_a_costly_pass_is_checked_at_twice_the_step(monkeypatch):
    monkeypatch.setattr("spdempi.planning.step_check._CHEAP_SECONDS", 0)
    result = spdempi.solve(problem("10*u_x", [], "cos(x)", method={"step": 1 / 110, "substeps": 1}))
    assert result.attrs["step_error"] == pytest.approx(error(result.mean[-1], wave(10)(result.x)), rel=0.2)


def test_sampling_with_a_step_too_long_for_the_noise():
    result = spdempi.solve(problem("-20*u", ["1"], "0", periodic(4), method=SAMPLED | {"step": 0.1}))
    assert error(result.variance[-1], 1 / 40) > 0.3 and "is long" in result.warnings[0]


@pytest.mark.parametrize("method", METHODS)
def test_a_steady_state_needs_no_short_step(method):
    config = problem("0.02*u_xx - u_x + 1", [], "0", walls(32), end=200, outputs=2, method=method | {"step": 10})
    result = spdempi.solve(config)
    assert error(result.mean[-1], result.x - np.expm1(50 * result.x) / np.expm1(50)) < 1e-4
    assert result.warnings == []


@pytest.mark.parametrize(
    "method", [{"name": "wce"}, {"name": "moments"}, *METHODS[1:], *(each | {"step": 0.01} for each in METHODS)]
)
@pytest.mark.parametrize("size", [1e-6, 1e-10])
def test_a_tiny_additive_noise_is_no_cause_for_alarm(method, size):
    result = spdempi.solve(problem("u_xx", [f"{size}*cos(x)"], "1 + cos(x)", periodic(8), method=method))
    assert error(result.variance[-1], size**2 * -np.expm1(-2) / 2 * np.cos(result.x) ** 2) < 0.1
    assert result.warnings == []


def sampled(noise, moments=(), **method):
    config = problem("0", [noise], "1", periodic(2), outputs=2, output={"moments": list(moments)})
    return spdempi.solve(config | {"method": {"name": "montecarlo", **method}})


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("noise", "moments", "name"), [("3*u", [], "variance"), ("u", [4], "moment_4"), ("12*u", [], "")]
)
def test_heavy_tails_are_warned_about(noise, moments, name, seed):
    assert re.search(f"heavy tails.*{name}", "\n".join(sampled(noise, moments, seed=seed, step=0.002).warnings))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("noise", "moments"), [("0.7*u", []), ("0.3*u", [3, 4]), ("5", [3, 8]), ("5 + 0.01*u", [3, 4])]
)
@pytest.mark.parametrize("method", [{"samples": 100, "step": 0.1}, {}])
def test_mild_tails_are_not(noise, moments, method, seed):
    assert sampled(noise, moments, seed=seed, **method).warnings == []


def test_the_exact_moments_find_a_tail_that_the_sample_hides():
    config = problem("0", ["(1 + cos(x))/2*4.5*u", "(1 - cos(x))/2"], "1e-4*(1 + cos(x))", periodic(2), outputs=1)
    result = spdempi.solve(config | {"method": {"name": "montecarlo", "samples": 1000, "step": 0.01}})
    assert error(result.variance[-1], np.array([4e-8 * np.expm1(20.25), 1])) > 0.5
    assert "from the exact one" in result.warnings[0]


def plane(drift, noise, initial, end, **method):
    method = {"storage": "lowrank", "tolerance": 1e-3, **method}
    result = spdempi.solve(problem(drift, noise, initial, periodic(48), end, y=periodic(48), outputs=2, method=method))
    return result, *np.meshgrid(result.x, result.y, indexing="ij")


@pytest.mark.parametrize(
    ("more", "initial", "faint"),
    [("", "cos(2*x) + 1e-9*cos(12*y)", np.exp(20)), (" + 1e-9*cos(12*y)", "cos(2*x)", np.expm1(20) / 4)],
)
def test_a_faint_mode_that_grows(more, initial, faint):
    result, x, y = plane(f"u_xx + 4*u{more}", [], initial, 5)
    assert error(result.mean[-1], np.cos(2 * x) + 1e-9 * faint * np.cos(12 * y)) < 1e-3


def test_a_faint_mode_that_outlasts_the_rest():
    result, x, y = plane("u_xx + 1e-9*cos(12*y)", [], "cos(2*x)", 4.5)
    assert error(result.mean[-1], np.exp(-18) * np.cos(2 * x) + 4.5e-9 * np.cos(12 * y)) < 1e-3


@pytest.mark.parametrize(("source", "initial"), [("", "300 + 1e-6*cos(12*y)"), (" + 1e-6*cos(12*y)", "300")])
def test_a_ripple_on_a_large_mean(source, initial):
    result, _, _ = plane(f"0.00125*u_yy{source}", ["0.05*u_y"], initial, 1)
    rate = 0.18  # of the ripple's decay in the mean; each path keeps it
    mean, square = (
        (np.exp(-rate), 1) if not source else (-np.expm1(-rate) / rate, 2 * (rate + np.expm1(-rate)) / rate**2)
    )
    assert result.variance[-1].mean() == pytest.approx(1e-12 * (square - mean**2) / 2, rel=1e-3, abs=0)


@pytest.mark.parametrize("rate", [1.2, 0.6 / (1 - 0.5**0.5)])
@pytest.mark.parametrize("method", [{"name": "wce"}, {"name": "scm"}, {"name": "moments"}])
def test_growth_whose_first_step_meets_a_pole(rate, method):
    method = method | {"tolerance": 1e-3}
    grid = problem(f"0.1*u_xx + {rate}*u", ["0.1*u"], "1", periodic(4), end=10, outputs=1, method=method)
    matrices = {"calculus": "ito", "drift": [[rate]], "noise": [{"matrix": [[0.1]]}], "initial": [1]}
    for config in (grid, {"matrices": matrices, "time": grid["time"], "method": method}):
        result = spdempi.solve(config)
        assert error(result.variance[-1], np.exp(20 * rate) * np.expm1(0.1)) < 1e-3 and result.warnings == []


@pytest.mark.parametrize("drift", ["0.1*(u_xx + u_yy)", "(0.1 + 0.05*cos(x))*u_xx"])
def test_a_pole_without_matrices(drift):
    result, _, _ = plane(f"{drift} + 1.2*u", [], "1", 10)
    assert error(result.mean[-1], np.exp(12)) < 1e-3 and result.warnings == []


def test_sampling_at_a_pole():
    rate = 2.4 / (1 - 0.5**0.5)
    result = spdempi.solve(
        problem(
            f"{rate}*u", [], "1", periodic(2), end=10, outputs=1, method=SAMPLED | {"samples": 2, "tolerance": 0.01}
        )
    )
    assert error(result.mean[-1], np.exp(10 * rate)) < 0.01


@pytest.mark.parametrize("storage", ["dense", "lowrank"])
@pytest.mark.parametrize("end", [1e5, 1e7])
def test_a_hopeless_end_is_refused_at_once(storage, end):
    config = problem("u_xx", ["sin(pi*x)"], "0", walls(16), end=end, method={"name": "wce", "storage": storage})
    with pytest.raises(spdempi.NumericalError, match=r'"moments", or shorten time\.end'):
        spdempi.solve(config)


def test_round_off_in_stiff_substeps():
    axis = {"interval": [0, 1e-5], "points": 32, "boundary": "neumann"}
    result = spdempi.solve(problem("1e-4*u_xx", [], "300", axis, end=1e5, method={"step": 1000}))
    assert error(result.mean[-1], 300.0) < 1e-6 or "round-off" in "".join(result.warnings)


def test_a_stop_during_the_check_keeps_the_result(tmp_path):
    program = (
        "import os, signal, sys; from spdempi.cli.main import main; from spdempi.planning.passes import Passes\n"
        "gap = Passes._gap\n"
        "Passes._gap = lambda *given: os.kill(os.getpid(), signal.SIGTERM) or gap(*given)\n"
        "sys.exit(main())"
    )
    path = write(tmp_path, problem("100*u_x", ["0.1*u"], "cos(x)", method={"step": 0.1}))
    done = run(tmp_path, path, program=("-c", program))
    assert done.returncode == 0 and "was not checked" in done.stdout + done.stderr
    assert sorted(each.name for each in tmp_path.iterdir()) == ["job.h5", "job.toml"]


def test_twice_the_step_does_not_overlook_an_early_output(monkeypatch):
    monkeypatch.setattr("spdempi.planning.step_check._CHEAP_SECONDS", 0)
    config = problem("40*u_xx", [], "1 + cos(x)", outputs=[0.05], method={"step": 0.05, "substeps": 1})
    result = spdempi.solve(config)
    assert error(result.mean[1], 1 + np.exp(-2) * np.cos(result.x)) > 0.1 and "is long" in result.warnings[0]


@pytest.mark.parametrize("method", [{}, {"name": "scm"}, SAMPLED])
def test_a_rate_whose_cube_overflows_gets_the_warning(method):
    config = problem("u_xx", ["1e60*u"], "cos(x)", periodic(6), calculus="stratonovich", method=method | {"step": 0.5})
    assert "method.step = 0.5 is long" in spdempi.solve(config).warnings[0]
