"""The whole problem: a checked, immutable value with no numerics in it."""

import datetime
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spdempi.errors import InputError, blaming
from spdempi.problem.data_files import DataFiles, FreeMemory
from spdempi.problem.domain import Axis, BasisFor, axis_names, read_domain, read_end
from spdempi.problem.equation import Equation
from spdempi.problem.equation_table import read_equation
from spdempi.problem.files import is_labelled, is_sparse
from spdempi.problem.forms import plain_data
from spdempi.problem.observables import Observable, read_observables
from spdempi.problem.parameter_files import require_coverage, with_files_read
from spdempi.problem.path import Paths, read_paths
from spdempi.problem.printing import text
from spdempi.problem.scope import Scope
from spdempi.problem.settings import Method, Output, Run, Time
from spdempi.problem.tables import listed, seconds, settings, size_in_bytes, table, word
from spdempi.problem.tree import Node, is_complex, unknown

if TYPE_CHECKING:
    from spdempi.problem.matrices import Matrices

_TABLES = ("domain", "parameters", "equation", "matrices", "time", "method", "path", "observables", "output", "run")


@dataclass(frozen=True)
class Pde:
    """A typed equation on its domain."""

    axes: tuple[Axis, ...]
    equation: Equation
    observables: tuple[Observable, ...] = ()
    longest_lag: float = 0.0

    @property
    def time_dependent_coefficients(self) -> list[tuple[Node, Mapping[str, Any]]]:
        """The coefficients, sources and wall values that depend on t, each with its family's indices."""
        found: list[tuple[Node, Mapping[str, Any]]] = [
            (node, entry.indices)
            for entry in self.equation.entries
            for form in entry.forms
            for node in plain_data(form)
        ]
        found += [(node, {}) for axis in self.axes for wall in axis.walls for node in wall.data]
        return [(node, indices) for node, indices in found if "t" in node.free]


@dataclass(frozen=True)
class Problem:
    """What to solve and how. `configuration` is the input from which it was read.

    `time.end` and `time.outputs` count from `time.start`. `checksums` has the SHA-256 of each file that the
    configuration names. A `steady` problem asks for the limit after its `time`; if it lists no finite outputs, that
    is a nominal span of 1 without any.
    """

    model: "Pde | Matrices"
    time: Time
    method: Method
    output: Output
    run: Run
    configuration: Mapping[str, Any]
    checksums: Mapping[str, str]
    steady: bool = False
    observables: tuple[Observable, ...] = ()
    paths: Paths | None = None
    table_ends: tuple[tuple[float, str], ...] = ()
    """The last t of each parameter file that has one, and its key."""
    warnings: tuple[str, ...] = ()
    """About data that could also have been read in another way."""

    def sets(self, key: str) -> bool:
        """Whether the user gave `method.<key>`, instead of leaving it to its default."""
        return key in self.configuration.get("method", {})


def read_problem(
    source: Any, folder: Path = Path(), basis_for: BasisFor | None = None, free_memory: FreeMemory | None = None
) -> Problem:
    """Check a configuration, given as nested tables, and build its problem. The files it names are in `folder`.

    `basis_for` shows whether the labels of an array from pandas or xarray are the nodes of the grid.
    `free_memory` gives the bytes that this process may still take; data that need more are refused unread.
    """
    configuration, files = table("", _plain(source), _TABLES), DataFiles(folder, free_memory)
    if isinstance(path := configuration.get("path"), dict) and is_labelled(path.get("record")):
        from spdempi.problem.record_file import labelled_rows  # the readers stay off the path of other runs

        with blaming("path.record"):
            path["record"] = labelled_rows(path["record"])
    model, scope = _read_model(configuration, files, basis_for)
    time, steady = _read_time(configuration["time"], scope)
    method = settings("method", configuration.get("method", {}), Method, scope, name=_word_if_text)
    readers: dict[str, Any] = dict.fromkeys(("moments", "lags", "frequencies"), listed)
    readers |= dict.fromkeys(("propagator", "growth_rate", "power_spectrum"), _word_if_text)
    output = settings("output", configuration.get("output", {}), Output, scope, **readers)
    if isinstance(model, Pde):
        last = time.start + time.end + max(output.lags, default=0)
        ranges = {axis.name: axis.interval for axis in model.axes} | {"t": (time.start, last)}
        require_coverage(scope, ranges, periodic=[axis.name for axis in model.axes if axis.kind == "periodic"])
    clock = {"checkpoint_every": seconds, "walltime": seconds, "memory": size_in_bytes}
    run = settings("run", configuration.get("run", {}), Run, scope, **clock)
    observables = _read_observables(configuration.get("observables", {}), model, scope)
    if isinstance(model, Pde) and observables:
        model = replace(model, observables=observables, longest_lag=max(output.lags, default=0.0))
    if "path" in configuration:
        _require_only_paths(output, steady, observables)
    paths = read_paths(configuration["path"], scope, files, time) if "path" in configuration else None
    ends = tuple((float(given.extent["t"][1]), given.key) for given in scope.tables if "t" in given.arguments)
    doubts = tuple(dict.fromkeys(files.warnings))
    problem = Problem(
        model, time, method, output, run, configuration, files.checksums, steady, observables, paths, ends, doubts
    )
    _require_answerable(problem)
    return problem


def _read_observables(value: Any, model: "Pde | Matrices", scope: Scope) -> tuple[Observable, ...]:
    """Those of a user's matrices are made from their `outputs`, which count as the first."""
    if isinstance(model, Pde):
        return read_observables(value, scope, {axis.name: axis.interval for axis in model.axes})
    if model.outputs is None:
        if table("observables", value, None):
            raise InputError('observables: with [matrices], these are made from "output". Add matrices.outputs.')
        return ()
    first = Observable("output", "matrices.outputs", unknown("u", ("row",)), 1, ("row",))
    return first, *read_observables(
        value, scope.extended({"output": first.node}, ("row",)), {"row": (0, len(model.outputs) - 1)}
    )


def _require_only_paths(output: Output, steady: bool, observables: tuple[Observable, ...]) -> None:
    for name in sorted({"noise", "field"} & {each.name for each in observables}):
        raise InputError(f"observables.{name}: with [path], this is the name of a dimension. Choose another.")
    asked = [
        f"output.{key}"
        for key in ("lags", "frequencies", "growth_rate", "moments", "propagator")
        if getattr(output, key)
    ]
    for key in asked + ["time.end = inf"] * steady:
        raise InputError(f"{key}: this asks for statistics, but [path] solves for single realisations. Remove one.")


def _require_answerable(problem: Problem) -> None:
    model, output = problem.model, problem.output
    if isinstance(model, Pde) and model.time_dependent_coefficients:
        asked = {"time.end = inf": problem.steady, "output.growth_rate": output.growth_rate}
        for key in [key for key in asked if asked[key]]:
            raise InputError(
                f"{key}: this needs coefficients, sources and wall values without t, but one of them is "
                f"{text(model.time_dependent_coefficients[0][0])}. Remove the t, or ask for a finite time instead."
            )
    for key in [key for key in ("lags", "frequencies") if getattr(output, key)]:
        if all(each.degree != 1 for each in problem.observables):
            example = (
                '[observables] mass = "integral(u)", or field = "u"' if isinstance(model, Pde) else "matrices.outputs"
            )
            raise InputError(f"output.{key}: this needs an observable that is linear in u. Add one, such as {example}.")
    for each in [each for each in problem.observables if problem.steady and "t" in each.node.free]:
        raise InputError(f"{each.key}: with time.end = inf, an observable cannot depend on t. Remove the t.")
    if output.frequencies and not problem.steady:
        raise InputError(
            "output.frequencies: a spectrum needs the steady state. Set time.end = inf, or use output.lags."
        )
    if output.power_spectrum and not (isinstance(model, Pde) and any(axis.kind == "periodic" for axis in model.axes)):
        raise InputError("output.power_spectrum: this needs a periodic axis, and the problem has none. Remove the key.")


def _read_time(value: Any, scope: Scope) -> tuple[Time, bool]:
    """The finite times, and whether the steady state is to follow them."""
    entry = table("time", value, None, required=["end"])
    if not (isinstance(entry["end"], str | float) and read_end("time.end", entry["end"], scope) == math.inf):
        return _elapsed(settings("time", entry, Time, scope)), False
    if isinstance(outputs := entry.get("outputs"), list):
        entry["outputs"] = [each for each in outputs if read_end("time.outputs", each, scope) != math.inf]
    time = settings("time", entry | {"end": 0}, Time, scope)
    if not isinstance(time.outputs, tuple) or set(time.outputs) <= {time.start}:
        return Time(1.0, (), time.start), True
    return _elapsed(Time(max(time.outputs), time.outputs, time.start)), True


def _read_model(
    configuration: dict[str, Any], files: DataFiles, basis_for: BasisFor | None
) -> tuple["Pde | Matrices", Scope]:
    """The equation, and the names that the other tables may use. Labelled arrays are replaced by what they mean."""
    typed = ("domain", "equation")
    table("", configuration, _TABLES, required=["time"] if "matrices" in configuration else [*typed, "time"])
    parameters = table("parameters", configuration.get("parameters", {}), known=None)
    if "matrices" not in configuration:
        tables = {name: configuration[name] for name in ("parameters", *typed) if name in configuration}
        configuration |= _with_fields(tables, files, basis_for)
        return _read_pde(configuration, files)
    if rivals := " and ".join(f"[{name}]" for name in typed if name in configuration):
        raise InputError(f"matrices: this table stands in place of [domain] and [equation]. Remove it, or {rivals}.")
    from spdempi.problem.matrices import read_matrices  # SciPy stays off the path of a typed equation

    scope = Scope((), parameters)
    return read_matrices(configuration["matrices"], files), scope


def _read_pde(tables: dict[str, Any], files: DataFiles) -> tuple[Pde, Scope]:
    axes = axis_names(tables["domain"])
    scope = Scope(axes, with_files_read(tables.get("parameters", {}), axes, files))
    equation = read_equation(tables["equation"], scope)
    scope = scope.with_fields(equation.fields)
    domain = read_domain(tables["domain"], scope, equation)
    if any(is_complex(node) for axis in domain for wall in axis.walls for node in wall.data):
        equation = replace(equation, is_complex=True)
        domain = read_domain(tables["domain"], scope, equation)
    return Pde(domain, equation), scope


def _with_fields(tables: dict[str, Any], files: DataFiles, basis_for: BasisFor | None) -> dict[str, Any]:
    """The meaning of labels depends on the grid, so that is read first, with a stand-in for each labelled array."""

    @cache
    def axes() -> tuple[Axis, ...]:
        return _read_pde(_with_labelled_replaced(tables, lambda key, value: np.ones(1)), files)[0].axes

    def field(key: str, value: Any) -> Any:
        from spdempi.problem.labelled_fields import field_of  # the readers stay off the path of other runs

        domain = axes()
        with blaming(key):
            return field_of(key, value, domain, basis_for, files.warner(key))

    return _with_labelled_replaced(tables, field)


def _with_labelled_replaced(value: Any, replacement: Callable[[str, Any], Any], key: str = "") -> Any:
    """A copy of the tables and lists, with the `replacement` for each labelled array and its key."""
    if isinstance(value, Mapping):
        prefix = f"{key}." if key else ""
        return {name: _with_labelled_replaced(item, replacement, prefix + name) for name, item in value.items()}
    if isinstance(value, list):
        return [_with_labelled_replaced(item, replacement, key) for item in value]
    return replacement(key, value) if is_labelled(value) else value


def _elapsed(time: Time) -> Time:
    """The same times, counted from the start."""
    span, outputs = time.end - time.start, time.outputs
    if span <= 0:
        raise InputError(f"time.end: expected a positive length of time after {time.start:g}, found {time.end:g}.")
    if not max(1e-100, 1e-9 * abs(time.start)) < span < 1e100:
        raise InputError(
            f"time.end: a span of {span:g} is too near the ends of floating point. Change the unit of time."
        )
    if isinstance(outputs, tuple):
        outputs = tuple(each - time.start for each in outputs)
        if not all(0 <= each <= span * (1 + 1e-12) for each in outputs):
            raise InputError(f"time.outputs: every time must lie between {time.start:g} and time.end = {time.end:g}.")
    return Time(span, outputs, time.start)


def _word_if_text(value: Any) -> Any:
    return word(value) if isinstance(value, str) else value


def _plain(value: Any, key: str = "", depth: int = 0) -> Any:
    """A copy of `value` in the types that TOML has. Functions stay, and so do matrices and arrays on the grid."""
    if depth > 8:
        raise InputError(f"{key}: the tables and lists are nested too deeply. Remove the extra brackets.")
    if type(value) in (str, int, float, complex):
        return value
    if key.startswith("matrices.") and (is_sparse(value) or (isinstance(value, np.ndarray) and value.ndim)):
        return value
    if isinstance(value, Mapping):
        items = ((str(name), item) for name, item in value.items() if item is not None)
        return {name: _plain(item, f"{key}.{name}".lstrip("."), depth + 1) for name, item in items}
    if isinstance(value, np.ndarray | np.generic):
        on_grid = value.ndim and key.startswith(("parameters.", "equation.initial", "path.record"))
        return value.copy() if on_grid else value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(item, key, depth + 1) for item in value]
    if isinstance(value, datetime.time):  # how TOML reads 01:30:00 without quotes
        return value.isoformat()
    return os.fspath(value) if isinstance(value, os.PathLike) else value
