"""Any input gives a result or a clean error, and valid input gives a result.

For a longer fuzzing run, set SPDEMPI_FUZZ to a number of examples.
"""

import os
from collections import Counter

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import spdempi
from spdempi.cli.check import check_text
from spdempi.problem.files import apply_overrides, read_file
from spdempi.problem.functions import FUNCTIONS
from spdempi.problem.problem import read_problem
from spdempi.problem.settings import Method, Output, Run, Time
from tests.support import JOBS, error, line, periodic, problem, setup_of, walls

FUZZ = int(os.environ.get("SPDEMPI_FUZZ", 0))
seeded = settings(
    derandomize=not FUZZ,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)

ATOMS = ["u", "u_x", "u_xx", "x", "t", "a", "pi", "0", "1", "0.5", "-2", "1e308", "1e-320", "1e60", "x2", "k"]
MARKS = [*"+-*/^(),. ", "**", "dx(", "sin(", "max(", "π", "²", "−", "σ", "'", "\0", "٣"]
UNARY = [name for name, function in FUNCTIONS.items() if function.arguments == 1] + ["dx", "-"]

grammatical = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: (
        st.builds("({}{}{})".format, inner, st.sampled_from("+-**/^"), inner)
        | st.builds("{}({})".format, st.sampled_from(UNARY), inner)
    ),
    max_leaves=6,
)
expressions = grammatical | st.lists(st.sampled_from(ATOMS + MARKS), max_size=12).map("".join) | st.text(max_size=8)
WORDS = [
    "auto",
    "all",
    "none",
    "white",
    "scm",
    "moments",
    "montecarlo",
    "lowrank",
    "neumann",
    "1..3",
    "1 GB",
    "0:00:05",
    "inf",
]
values = st.recursive(
    st.booleans() | st.integers() | st.integers(0, 6) | st.floats() | st.dates() | st.sampled_from(WORDS) | expressions,
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["term", "correlation", "k", "x", ""]), inner)
    ),
    max_leaves=4,
)
KEYS = [
    *("domain", "domain.x", "domain.y", "parameters", "parameters.a", "method"),
    *(f"domain.x.{key}" for key in ("interval", "points", "boundary", "values", "center", "scale")),
    *(f"equation.{key}" for key in ("calculus", "drift", "noise", "initial", "initial_noise")),
    *(f"{table.__name__.lower()}.{key}" for table in (Time, Method, Output, Run) for key in table.__struct_fields__),
]
axes = st.sampled_from([periodic(6), walls(5), walls(4, "neumann"), line(5)]).map(dict)
methods = st.sampled_from(
    [
        {"step": 0.5},
        {"name": "scm", "step": 0.5},
        {"step": 0.5, "storage": "lowrank"},
        {"name": "montecarlo", "step": 0.5, "samples": 8},
    ]
).map(dict)


smooth = st.recursive(
    st.sampled_from(["sin(x)", "cos(2*x)", "cos(t)", "a", "0.5", "-1", "0"]),
    lambda inner: (
        st.builds("(({}) {} ({}))/2".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("{}({})".format, st.sampled_from(["sin", "cos", "tanh", "-"]), inner)
    ),
    max_leaves=3,
)
VALID = {
    "parameters.a": st.floats(-1, 1) | st.sampled_from(["1/2", "sin(x)", "cos(t)"]),
    "domain.x.points": st.integers(4, 9),
    "equation.calculus": st.sampled_from(["ito", "stratonovich"]),
    "equation.drift": st.builds("u_xx + ({})*u_x + ({})*u + ({})".format, smooth, smooth, smooth),
    "equation.noise": st.lists(st.builds("0.3*({})*{}".format, smooth, st.sampled_from(["1", "u", "u_x"])), max_size=2),
    "equation.initial": smooth.filter(lambda written: "(t)" not in written),
    "equation.initial_noise": st.lists(st.sampled_from(["1", "sin(x)"]), max_size=2),
    "time.end": st.floats(0.01, 2),
    "time.outputs": st.integers(1, 6),
    "method.step": st.floats(0.2, 0.5),
    "output.covariance": st.sampled_from(["final", "all", "none"]),
    "output.modes": st.integers(0, 3) | st.just("all"),
    "run.memory": st.just("1 GB"),
}
valid_changes = st.fixed_dictionaries({}, optional=VALID)


def changed(axis, method, changes):
    config = problem("u_xx", ["a*u"], "cos(x)", axis, parameters={"a": 0.5}, method=method)
    for key, value in sorted(changes.items(), reverse=True):
        *tables, last = key.split(".")
        holder = config
        for name in tables:
            holder = holder.setdefault(name, {})
        holder[last] = value
    return config


def assert_sound(result):
    assert np.isfinite(result.second_moment).all() and np.isfinite(result.attrs["resolution"])


def outcome_of(config):
    """Any failure but a clean refusal is raised."""
    try:
        setup = setup_of(config)
        assert "Stratonovich" in check_text(setup)
        if setup.planning.usable[0].seconds >= 0.02:
            return "too long to solve"
        assert_sound(spdempi.solve(config))
    except (spdempi.InputError, spdempi.NumericalError):
        return "refused"
    return "accepted"


def fuzz(outcome, *strategies, least_share, examples=150):
    """Both outcomes must be common, or the inputs have tried only one side of the program."""
    counts = Counter()

    @settings(seeded, max_examples=FUZZ or examples)
    @given(st.tuples(*strategies))
    def count(arguments):
        counts[outcome(*arguments)] += 1

    count()
    assert min(counts["accepted"], counts["refused"]) >= least_share * counts.total(), counts


@pytest.mark.parametrize("outcome", ["refused", "accepted", "too long to solve"])
def test_fuzzing_fails_if_every_input_has_the_same_outcome(outcome):
    with pytest.raises(AssertionError, match=outcome):
        fuzz(lambda _: outcome, st.booleans(), least_share=0.1)


@settings(seeded, max_examples=FUZZ or 40)
@given(axes, methods, valid_changes)
def test_valid_input_is_never_refused(axis, method, changes):
    result = spdempi.solve(changed(axis, method, changes))
    assert_sound(result)
    assert result.time[-1] == pytest.approx(changes.get("time.end", 1), rel=1e-12)
    assert len(result.x) == changes.get("domain.x.points", axis["points"])
    if method.get("name") != "montecarlo":  # a sample's variance is scaled to be unbiased
        assert error(result.mean**2 + result.variance, result.second_moment) < 1e-12


def test_any_expression():
    def outcome(axis, method, key, written, times_u):
        config = problem(
            "u_xx", ["0.5*u"], "cos(x)", axis, calculus="stratonovich", parameters={"a": 0.5}, method=method
        )
        config["equation"][key] = f"({written})*u" if times_u else written
        return outcome_of(config)

    keys = st.sampled_from(["drift", "noise", "initial", "initial_noise"])
    fuzz(outcome, axes, methods, keys, expressions, st.booleans(), least_share=0.08)


def test_any_value_for_any_key():
    """Few arbitrary values suit their key, so ordinary numbers are tried on the keys that take one as well."""
    numeric = ["parameters.a", "domain.x.points", "time.end", "time.outputs", "output.modes"]
    numeric += [f"method.{key}" for key in ("step", "order", "level", "modes", "substeps", "samples", "seed")]
    arbitrary = st.dictionaries(st.sampled_from(KEYS), values, min_size=1, max_size=2)
    ordinary = st.dictionaries(st.sampled_from(numeric), st.integers(0, 4), min_size=1, max_size=2)

    def outcome(*arguments):
        return outcome_of(changed(*arguments))

    fuzz(outcome, axes, methods | st.builds(dict), arbitrary | ordinary, least_share=0.08, examples=250)


def test_any_bytes_in_a_file(tmp_path):
    original = (JOBS / "example3_noncommuting.toml").read_bytes()

    def outcome(edits, assignment):
        data = bytearray(original)
        for position, length, replacement in edits:
            data[position : position + length] = replacement
        (tmp_path / "job.toml").write_bytes(data)
        try:
            config = read_file(tmp_path / "job.toml")
            apply_overrides(config, [assignment])
            assert read_problem(config).time.end > 0
        except spdempi.InputError:
            assert edits or assignment != "time.end=2", "a valid file was refused"
            return "refused"
        return "accepted"

    edits = st.lists(st.tuples(st.integers(0, 700), st.integers(0, 4), st.binary(max_size=4)), max_size=3)
    assignments = st.just("time.end=2") | st.builds("{}={}".format, st.sampled_from(KEYS), expressions)
    fuzz(outcome, edits, assignments, least_share=0.08, examples=250)
