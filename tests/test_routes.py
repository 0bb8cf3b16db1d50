"""Each fast path through Step 3 against the paper's plain recursion."""

import numpy as np
import pytest

import spdempi
from benchmarks import plain_numpy
from spdempi.covariance.routes import ROUTES, advance
from spdempi.covariance.stage_map import Moments, StageMap
from tests.support import assert_same, error, example3, periodic, problem


def stage_map(method):
    drift, noises, start, _ = plain_numpy.operators(3, points=12)
    terms, weights = getattr(plain_numpy, method)(drift, noises, 3, 3, 0.004)
    raw = terms, weights
    if method == "collocation":
        mean = np.tensordot(weights, terms, 1)
        terms, weights = np.concatenate([mean[None], terms - mean]), np.append(1, weights)
    return StageMap(terms.transpose(0, 2, 1).copy(), weights), Moments.initial(start, np.sin(start)[None]), raw


@pytest.mark.parametrize("method", ["chaos", "collocation"])
@pytest.mark.parametrize("route", [*ROUTES, "compressed", "chosen"])
def test_route(method, route):
    whole, start, (terms, weights) = stage_map(method)
    counts = [37, 200, 517]
    if route == "compressed":
        smaller = whole.compressed(start.mean)
        assert len(smaller.terms) < len(whole.terms) / 2
        found = dict(ROUTES["stepping"](smaller, start, counts, 0))
    else:
        found = dict(
            advance(whole, start, counts, 0, 0.1) if route == "chosen" else ROUTES[route](whole, start, counts, 0)
        )
    moment = start.covariance + np.outer(start.mean, start.mean)
    for count in range(1, counts[-1] + 1):
        moment = np.tensordot(weights, terms @ moment @ terms.transpose(0, 2, 1), 1)
        if count in counts:
            mean, covariance = found[count]
            assert error(covariance + np.outer(mean, mean), moment) < 1e-11
            assert np.array_equal(covariance, covariance.T)


@pytest.mark.parametrize(
    "method",
    [
        {"step": 1e-4},
        {"name": "scm", "level": 3, "step": 1e-4},
        {"step": 1e-3, "storage": "lowrank"},
        {"name": "moments"},
    ],
)
def test_a_tiny_variance_keeps_its_digits(method):
    result = spdempi.solve(problem("u_xx", ["1e-10*u"], "cos(x)", method=method))
    assert error(result.variance[-1], np.exp(-2) * np.cos(result.x) ** 2 * 1e-20) < 1e-6


@pytest.mark.parametrize("method", [{"step": 1e-3}, {"name": "moments", "tolerance": 1e-5}])
def test_a_large_offset_does_not_cost_the_variance_its_digits(method):
    shifted, plain = (
        spdempi.solve(problem("0.2*u_xx", ["0.5*u_x"], start, method=method)) for start in ("1e6 + cos(x)", "cos(x)")
    )
    assert error(shifted.variance, plain.variance) < 2e-5


@pytest.mark.parametrize(
    "method", [{}, {"name": "scm"}, {"storage": "lowrank"}, {"name": "montecarlo", "samples": 100}], ids=str
)
def test_outputs_do_not_change_the_answer_at_the_end(method):
    method = {"step": 0.03, **method}
    times = [0.001, 0.002, 0.4142, 0.5, 0.999]
    few, many, listed = (spdempi.solve(example3(outputs=outputs, method=method)) for outputs in (1, 7, times))
    assert list(listed.time) == [0, *times, 1]
    assert np.allclose(many.time * 34, np.round(many.time * 34))
    for result in (many, listed):
        assert error(result.second_moment[-1], few.second_moment[-1]) < 1e-10


def test_a_time_between_stage_ends_is_hit_exactly():
    result = spdempi.solve(problem("u_xx", ["u"], "cos(x)", outputs=[0.12345, 0.6], method={"step": 1e-3}))
    exact = np.exp(-result.time[:, None]) * np.cos(result.x) ** 2
    assert error(result.second_moment, exact) < 1e-6


def test_more_time_modes_than_substeps_do_not_alias():
    few, enough = (spdempi.solve(example3(method={"step": 0.1, "order": 1, "modes": 9, "substeps": n})) for n in (2, 9))
    assert_same(few, enough)
    assert few.attrs["substeps"] == 9


def test_krylov_spaces_keep_their_digits_when_the_mean_starts_from_zero():
    """With short stages the first one makes almost no variance, which says nothing of the later ones."""
    noise, source = "0.5*cos(x)*u", "1 + sin(2*x)"
    config = problem(f"{source} - u + 3*u_x", [noise], "0", periodic(70), end=0.02, outputs=1)
    found = spdempi.solve(config | {"method": {"step": 1e-6, "order": 1, "substeps": 1, "storage": "dense"}})
    assert (
        error(found.variance, spdempi.solve(config | {"method": {"tolerance": 1e-9}}).variance) < 3e-7
    )  # the step's own error is 1e-7
