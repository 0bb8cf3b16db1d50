"""Any input gives a result or a clean error. For a longer fuzzing run, set SPDEMPI_FUZZ to a number of examples."""

import os
from contextlib import suppress

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import spdempi
from spdempi.cli.check import check_text
from spdempi.problem.files import apply_overrides, read_file
from spdempi.problem.functions import FUNCTIONS
from spdempi.problem.problem import read_problem
from spdempi.problem.settings import Method, Output, Run, Time
from tests.support import JOBS, line, periodic, problem, setup_of, walls

FUZZ = int(os.environ.get("SPDEMPI_FUZZ", 0))
seeded = settings(
    max_examples=FUZZ or 150,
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


def result_or_clean_error(config):
    with suppress(spdempi.InputError, spdempi.NumericalError):
        setup = setup_of(config)
        assert "Stratonovich" in check_text(setup)
        if setup.planning.usable[0].seconds < 0.02:
            result = spdempi.solve(config)
            assert np.isfinite(result.second_moment).all()
            assert np.isfinite(result.attrs["resolution"])


@seeded
@given(axes, methods, st.sampled_from(["drift", "noise", "initial", "initial_noise"]), expressions, st.booleans())
def test_any_expression(axis, method, key, written, times_u):
    config = problem("u_xx", ["0.5*u"], "cos(x)", axis, calculus="stratonovich", parameters={"a": 0.5}, method=method)
    config["equation"][key] = f"({written})*u" if times_u else written
    result_or_clean_error(config)


@seeded
@given(axes, methods | st.builds(dict), st.dictionaries(st.sampled_from(KEYS), values, min_size=1, max_size=2))
def test_any_value_for_any_key(axis, method, changes):
    config = problem("u_xx", ["a*u"], "cos(x)", axis, parameters={"a": 0.5}, method=method)
    for key, value in sorted(changes.items(), reverse=True):
        *tables, last = key.split(".")
        holder = config
        for name in tables:
            holder = holder.setdefault(name, {})
        holder[last] = value
    result_or_clean_error(config)


@seeded
@given(
    st.lists(st.tuples(st.integers(0, 700), st.integers(0, 4), st.binary(max_size=4)), max_size=3),
    st.sampled_from(KEYS),
    expressions,
)
def test_any_bytes_in_a_file(tmp_path, edits, key, assigned):
    data = bytearray((JOBS / "example3_noncommuting.toml").read_bytes())
    for position, length, replacement in edits:
        data[position : position + length] = replacement
    (tmp_path / "job.toml").write_bytes(data)
    with suppress(spdempi.InputError):
        config = read_file(tmp_path / "job.toml")
        apply_overrides(config, [f"{key}={assigned}"])
        assert read_problem(config).time.end > 0
