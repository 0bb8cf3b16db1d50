"""The Zakai equation along a record, against Kalman and Bucy's filter along the same broken line."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import norm

import spdempi
from tests.kalman_bucy import line, plane
from tests.support import problem

WHOLE_LINE = {"interval": [-np.inf, np.inf], "points": 48, "scale": 0.55}
TIMES = np.linspace(0, 0.3, 31)


def solved(model, record, **axis):
    """The result, and its largest error in the mean, the variance and the log-likelihood."""
    config = model.config(**axis) | {"time": {"end": record[-1, 0], "outputs": 2}}
    config["path"]["record"] = record
    result = spdempi.solve(config)
    found = [result.position[-1, 0], result.spread[-1, 0], result.log_mass[-1, 0]]
    return result, np.abs(found - model.filtered(record)).max()


def with_outlier(model, deviations):
    record = model.record(TIMES)
    record[20:, 1] += deviations * TIMES[1] ** 0.5
    return record


@pytest.mark.parametrize("shared", [0, 0.5])
@pytest.mark.parametrize("times", [TIMES, 0.3 * np.linspace(0, 1, 21) ** 1.5], ids=["even", "uneven"])
def test_one_dimension(shared, times):
    result, error = solved(line(shared), line(shared).record(times), **WHOLE_LINE)
    assert error < 1e-7
    assert result.warnings == []


@pytest.mark.parametrize("shared", [0, 0.5])
def test_two_dimensions(shared):
    result, error = solved(plane(shared), plane(shared).record(TIMES[:11]), **WHOLE_LINE | {"points": 22})
    assert error < 1e-7
    assert result.warnings == []


@pytest.mark.parametrize(("shared", "deviations"), [(0, 10), (0, 30), (0.5, -20), (0.5, 30)])
def test_an_outlier_stays_accurate(shared, deviations):
    result, error = solved(line(shared), with_outlier(line(shared), deviations), **WHOLE_LINE)
    assert error < 1e-6
    assert result.warnings == []


def test_an_outlier_that_the_grid_cannot_hold_is_reported():
    result, error = solved(line(0.5), with_outlier(line(0.5), 30), interval=[-6, 6], points=56, boundary="dirichlet")
    assert error > 1e-3
    assert any("turns negative" in each for each in result.warnings)


def test_a_chosen_grid():
    result, error = solved(line(), line().record(TIMES), interval=[-np.inf, np.inf])
    assert error < 1e-6
    assert result.warnings == []


def test_an_outlier_does_not_refine_a_chosen_grid_without_end():
    result, error = solved(line(), with_outlier(line(), 22)[18:23] - [0.18, 0], interval=[-np.inf, np.inf])
    assert error < max(result.attrs["error_estimate"], 1e-6)
    assert len(result.x) < 200


def test_a_density_that_leaves_the_grid_is_reported():
    record = np.column_stack([TIMES, 25 * TIMES])
    result, _ = solved(line(), record, interval=[-3, 3], points=48, boundary="dirichlet")
    assert any("edge of the grid" in each for each in result.warnings)


@pytest.mark.parametrize("rate", [-3000, -60000, 60000])
def test_a_likelihood_far_from_one_keeps_its_digits(rate):
    model, record = line(), line().record(TIMES)
    config = model.config(**WHOLE_LINE)
    config["equation"]["drift"] += f" + ({rate})*u"
    stepper = spdempi.Stepper(config, 0.01)
    for increment in np.diff(record[:4, 1]):
        stepper.advance(increment)
    mean, _, likelihood = model.filtered(record[:4])
    assert stepper.observe("position") == pytest.approx(mean, abs=1e-8)
    assert stepper.log_mass == pytest.approx(likelihood + rate * 0.03, abs=1e-8)


def sampled_filter(times, record):
    """The exact filter of dX = -X dt + dW, dY = 2 X dt + dV at these samples: its last variance and
    log-likelihood, from Kalman's filter on the pair (X, Y).
    """
    drift, mean, variance, log_likelihood = np.array([[-1.0, 0], [2, 0]]), 0.0, 0.5, 0.0
    for step, rise in zip(np.diff(times), np.diff(record), strict=True):
        both = expm(step * np.block([[-drift, np.eye(2)], [np.zeros((2, 2)), drift.T]]))
        carry = both[2:, 2:].T
        ahead, spread = carry[:, 0] * mean, variance * np.outer(carry[:, 0], carry[:, 0]) + carry @ both[:2, 2:]
        log_likelihood += norm.logpdf(rise, ahead[1], spread[1, 1] ** 0.5) - norm.logpdf(rise, 0, step**0.5)
        gain = spread[0, 1] / spread[1, 1]
        mean, variance = ahead[0] + gain * (rise - ahead[1]), spread[0, 0] - gain * spread[0, 1]
    return variance, log_likelihood


def along_samples(times, normalize=True):
    record = np.cumsum(np.diff(times, prepend=0) ** 0.5 * np.random.default_rng(1).standard_normal(len(times)))
    tables = {
        "path": {"record": np.column_stack([times, record]), "normalize": normalize},
        "observables": {"spread": "integral(x^2*u) - integral(x*u)^2"},
    }
    config = problem("u_xx/2 + dx(x*u)", ["2*x*u"], "exp(-x^2)/sqrt(pi)", WHOLE_LINE, times[-1], **tables)
    return config, sampled_filter(times, record)


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("times", [np.arange(5.0), np.r_[0:2:201j, 5, 5.01]], ids=["coarse", "gap"])
def test_samples_too_far_apart_for_the_filter_get_a_warning(times, normalize):
    (warning,) = spdempi.solve(along_samples(times, normalize)[0]).warnings
    assert "too far for a straight line" in warning


@pytest.mark.parametrize("step", [0.01, 0.05])
def test_the_bias_of_a_fine_record_is_estimated(step):
    config, (variance, log_likelihood) = along_samples(np.arange(0, 4.001, step))
    result = spdempi.solve(config)
    assert not result.warnings and result.spread[-1, 0] == pytest.approx(variance, rel=2e-3)
    assert result.attrs["record_bias"] == pytest.approx(abs(result.log_mass[-1, 0] - log_likelihood), rel=0.5)


def test_small_biases_that_add_up_in_the_likelihood_get_a_warning():
    config, (_, log_likelihood) = along_samples(np.arange(0, 60.001, 0.05))
    result = spdempi.solve(config)
    assert abs(result.log_mass[-1, 0] - log_likelihood) > 0.5
    assert "biases add up" in result.warnings[0]


def test_live_data_that_are_too_far_apart_get_the_warning_too():
    stepper = spdempi.Stepper(along_samples(np.arange(5.0))[0], 1.0)
    stepper.advance([0.3])
    assert "too far for a straight line" in stepper.warnings[0]
