"""Monte Carlo, and the higher moments."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest

import spdempi
from spdempi.methods.paths import PathStepper
from tests.support import FIELDS, equation_of, error, example3, line, periodic, problem, walls

NONCOMMUTING = ["0.6*u_x", "0.9*cos(x)*u", "0.5*sin(x)"]


def deviations(sampled, exact, name):
    """The errors at T, in standard errors."""
    spread = getattr(sampled, f"{name}_standard_error")[-1]
    return np.abs(getattr(sampled, name)[-1] - getattr(exact, name)[-1]) / (spread + 1e-12)


@pytest.mark.parametrize(
    "config",
    [
        problem("0.3*u_xx", NONCOMMUTING, "cos(x)", periodic(10), end=0.5),
        problem("0.1*u_xx", NONCOMMUTING, "cos(x)", periodic(10), end=0.5, calculus="stratonovich"),
        problem(
            "0.1*u_xx + t",
            ["0.4*cos(t)*u"],
            "1",
            walls(8, ["dirichlet", "neumann"], values=[1, 0]),
            initial_noise=["x"],
        ),
        problem("0.5*u_xx", [{"term": "0.3*u", "correlation": "exp(-(x - x2)^2/8)"}], "exp(-x^2/2)", line(7)),
    ],
)
def test_sampling_converges_to_the_moment_equation(config):
    sampled = spdempi.solve(config | {"method": {"name": "montecarlo", "step": 0.025, "samples": 10000}})
    exact = spdempi.solve(config)
    for name in (*FIELDS, "energy"):
        assert deviations(sampled, exact, name).max() < 4, name
        spread = getattr(sampled, f"{name}_standard_error")[-1]
        assert spread.max() < 0.1 * np.abs(getattr(exact, name)[-1]).max(), name
    assert error(sampled.covariance, exact.covariance) < 0.1


def test_the_scheme_is_of_weak_order_two_with_noncommuting_noises():
    """A quadrature over all of one step's random numbers gives its second moment exactly, with no sampling error."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    picks = np.array(list(product(*[range(3)] * 3, *[range(2)] * 6))).T
    weights = (weights / weights.sum())[picks[:3]].prod(axis=0) / 2**6
    draws = nodes[picks[:3]][..., None], 2.0 * picks[3:].reshape(2, 3, -1, 1) - 1
    random = SimpleNamespace(
        paths=len(weights), initial=lambda count: np.zeros((len(weights), count)), step=lambda _: draws
    )
    errors = []
    for step in (0.01, 0.005):
        config = problem("0.3*u_xx", NONCOMMUTING, "cos(x)", periodic(10), end=step, method={"name": "moments"})
        system = equation_of(config)
        stepper = PathStepper(system, system.dense_dynamics())
        fields = system.readout.fields(stepper.step(0.0, step, stepper.start(random), random)[1:])
        errors.append(error(weights @ fields**2, spdempi.solve(config).second_moment[-1]))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.1)


def test_intervals_cover_the_exact_values_95_times_in_100():
    config = example3(8, outputs=1, output={"modes": 0})
    exact, covered = spdempi.solve(config), []
    for seed in range(250):
        sampled = spdempi.solve(config | {"method": {"name": "montecarlo", "step": 0.1, "samples": 400, "seed": seed}})
        covered.append([(deviations(sampled, exact, name) < 1.96).mean() for name in (*FIELDS, "energy")])
    assert np.mean(covered, axis=0) == pytest.approx(0.95, abs=0.035)


@pytest.mark.parametrize("method", [{"tolerance": 0.05}, {"samples": 4000}])
def test_sampling_chooses_its_own_step(method):
    sampled, exact = spdempi.solve(example3(8, method={"name": "montecarlo", **method})), spdempi.solve(example3(8))
    assert deviations(sampled, exact, "second_moment").max() < 4
    assert sampled.second_moment_standard_error[-1].max() < 0.02 * exact.second_moment[-1].max()
    if "tolerance" in method:
        assert (
            max(error(getattr(sampled, name), getattr(exact, name)) for name in FIELDS) < sampled.error_estimate <= 0.05
        )


def lognormal(**method):
    return problem("0", ["0.3*u"], "2 + cos(x)", periodic(6), method=method, output={"moments": [3, 4]})


@pytest.mark.parametrize(("step", "outputs"), [(1, 10), (0.5, [0.2, 0.5, 0.7])])
def test_higher_moments_by_the_direct_sparse_grid(step, outputs):
    result = spdempi.solve(
        lognormal(name="scm", step=step, level=11, substeps=600) | {"time": {"end": 1, "outputs": outputs}}
    )
    start, time = 2 + np.cos(result.x), result.time[:, None]
    assert error(result.moment_3, np.exp(0.27 * time) * start**3) < 1e-5
    assert error(result.moment_4, np.exp(0.54 * time) * start**4) < 1e-5
    assert not result.warnings


def test_higher_moments_of_a_gaussian_with_a_random_start():
    method = {"name": "scm", "step": 0.25, "level": 3}
    result = spdempi.solve(problem("0", ["1", "2"], "1", initial_noise=["1"], method=method, output={"moments": 4}))
    assert error(result.moment_4[-1], 1 + 6 * 6 + 3 * 6**2) < 1e-12


def test_higher_moments_by_sampling():
    result = spdempi.solve(lognormal(step=0.05, samples=20000))
    assert result.attrs["method"] == "montecarlo"
    assert (
        np.abs(result.moment_3[-1] - np.exp(0.27) * (2 + np.cos(result.x)) ** 3)
        < 4 * result.moment_3_standard_error[-1]
    ).all()
    assert (result.moment_3_standard_error[-1] < 0.02 * result.moment_3[-1]).all()


def test_a_direct_grid_that_is_too_large_or_too_crude_says_so():
    with pytest.raises(spdempi.InputError, match="2,002,001 nodes"):
        spdempi.solve(lognormal(name="scm", step=0.001, level=3))
    assert "Raise method.level" in spdempi.solve(lognormal(name="scm", step=0.1, level=2)).warnings[0]
