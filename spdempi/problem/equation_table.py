"""Read the [equation] table."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from spdempi import limits
from spdempi.errors import InputError, blaming, excerpt, suggestion
from spdempi.problem.delta import delta_axes, require_no_delta
from spdempi.problem.equation import Equation, Noise
from spdempi.problem.forms import Form, affine_form, plain_data, require_local_data
from spdempi.problem.scope import Scope
from spdempi.problem.tables import converted, listed, table, word
from spdempi.problem.tokens import normalized_name
from spdempi.problem.tree import NOISE_FIELD, REDUCED, REDUCTIONS, Node, is_complex

_KEYS = ("calculus", "drift", "noise", "initial", "initial_noise", "mass")


def read_equation(value: Any, outer: Scope) -> Equation:
    entry = table("equation", value, _KEYS, required=("drift", "initial"))
    stratonovich, reader = is_stratonovich("equation", entry), _Reader(entry["drift"], outer)
    velocities = {name: f"{name}_t" for name in reader.names if f"{name}_t" in reader.names}
    drifts = reader.forms("equation.drift", entry["drift"], velocities)
    masses = reader.masses(entry["mass"]) if "mass" in entry else ()
    noises = tuple(reader.noise(key, item) for key, item in _entries("noise", entry))
    _require_few("equation.noise", noises)
    starts = reader.starts("equation.initial", entry["initial"])
    random_starts = tuple(reader.random_start(key, item) for key, item in _entries("initial_noise", entry))
    _require_few("equation.initial_noise", random_starts)
    equation = Equation(
        stratonovich, drifts, noises, starts, random_starts, reader.names, reader.named, masses, reader.is_complex
    )
    for noise in noises if equation.is_plain else ():
        if noise.white and noise.form.terms and (stratonovich or noise.form.order):
            raise InputError(
                f"{noise.key}: the equation is ill-posed. White noise may multiply u only in Itô form, and never a "
                "derivative of u. Change the calculus or the term, or give a smooth correlation."
            )
    return equation


def is_stratonovich(key: str, entry: dict[str, Any]) -> bool:
    """The calculus of the table `entry`, found at `key`."""
    if "calculus" not in entry:
        raise InputError(
            f'{key}.calculus: this key is required, since it changes the answer. Add "ito" or "stratonovich".'
        )
    return converted(f"{key}.calculus", entry["calculus"], Literal["ito", "stratonovich"], Scope((), {})) != "ito"


def _entries(name: str, entry: dict[str, Any]) -> list[tuple[str, Any]]:
    items = listed(entry.get(name, []))
    if len(items) > limits.NOISE_ENTRIES:
        raise InputError(
            f"equation.{name}: over the limit of {limits.NOISE_ENTRIES:,} entries. Use fewer, or a family."
        )
    return [(f"equation.{name}[{position}]", item) for position, item in enumerate(items)]


def _require_few(key: str, noises: Sequence[Noise]) -> None:
    if (count := sum(noise.family_size for noise in noises)) > limits.NOISES:
        raise InputError(f"{key}: {count:,} noises are over the limit of {limits.NOISES:,}. Shorten the index ranges.")


class _Reader:
    """Reads values that have an expression for each field, and notes whether any of them `is_complex`."""

    def __init__(self, drift: Any, scope: Scope) -> None:
        self.named, self.is_complex = isinstance(drift, dict), False
        self.names = _field_names(drift, scope) if self.named else ("u",)
        self.scope = scope.with_fields(self.names)

    def _by_field(self, key: str, value: Any, defaults: Mapping[str, str]) -> Iterator[tuple[str, Any]]:
        """The key and the expression of each field. One that is left out gets its default, or 0."""
        if isinstance(value, dict):
            given = table(key, {normalized_name(name): each for name, each in value.items()}, self.names)
        elif len(self.names) == 1 or (isinstance(value, str | int | float) and value in (0, "0")):
            given = dict.fromkeys(self.names, value)
        else:
            example = ", ".join(f'{name} = "..."' for name in self.names[-2:])
            raise InputError(f"{key}: there are several fields, so name them, as in {{ {example} }}.")
        for name in self.names:
            yield f"{key}.{name}" if isinstance(value, dict) else key, given.get(name, defaults.get(name, 0))

    def _expression(self, key: str, value: Any, *variables: str) -> Node:
        node = self.scope.expression(key, value, (*self.scope.axes, "t", *variables))
        self.is_complex |= is_complex(node)
        return node

    def starts(self, key: str, value: Any) -> tuple[Node, ...]:
        nodes = tuple(self._expression(*each) for each in self._by_field(key, value, {}))
        with blaming(key):
            for node in nodes:
                delta_axes(node)
        return nodes

    def forms(self, key: str, value: Any, defaults: Mapping[str, str], *variables: str) -> tuple[Form, ...]:
        return tuple(self._form(*each, variables) for each in self._by_field(key, value, defaults))

    def _form(self, key: str, value: Any, variables: Sequence[str]) -> Form:
        node = self._expression(key, value, "u", REDUCED, *variables)
        with blaming(key):
            form = affine_form(node)
            for term in form.terms:
                read_elsewhere = any(step.op in REDUCTIONS for step in term.operations)
                require_no_delta(*(term.coefficients if term.axes and not read_elsewhere else ()))
            for each in plain_data(form):
                require_local_data(each)
                delta_axes(each)
            require_no_delta(*form.kernels)
            if any("t" in kernel.free or not kernel.free.isdisjoint(variables) for kernel in form.kernels):
                raise InputError("a kernel may depend only on the two points. Put any other factor in front of it.")
        if form.order > limits.DERIVATIVE_ORDER:
            raise InputError(
                f"{key}: a derivative of order {form.order} is over the limit of {limits.DERIVATIVE_ORDER}. Lower it."
            )
        return form

    def masses(self, value: Any) -> tuple[Form, ...]:
        masses = self.forms("equation.mass", value, {name: name for name in self.names})
        for name, form in zip(self.names, masses, strict=True):
            if not form.terms or not form.source.equals(0) or "t" in form.free:
                raise InputError(
                    f"equation.mass: that of {name} must be linear in the solution, with no constant part and no t, "
                    f'as in "{name} - laplacian({name})". Eliminate a field that has no time derivative.'
                )
        return masses

    def noise(self, key: str, value: Any) -> Noise:
        extras = value.keys() - {*self.names} if self.named and isinstance(value, dict) and "term" not in value else ()
        if any(name == "correlation" or isinstance(value[name], list) or ".." in str(value[name]) for name in extras):
            raise InputError(
                f"{key}: with an index or a correlation, the fields go in a table of their own. Write "
                f'{{ term = {{ {self.names[0]} = "..." }}, {min(extras)} = ... }}.'
            )
        if not isinstance(value, dict) or (self.named and value.keys().isdisjoint(("term", "correlation"))):
            return Noise(key, self.forms(key, value, {}))
        if "correlation" in value:
            return self._field(key, table(key, value, ("term", "correlation"), required=["term"]))
        entry = table(key, value, None, required=["term"])
        term = entry.pop("term")
        indices: dict[str, Sequence[float]] = {}
        for written, values in entry.items():
            with blaming(f"{key}.{written}"):
                name = self.scope.new_name(written, taken=indices)
            indices[name] = _index_values(f"{key}.{written}", values, self.scope)
        noise = Noise(key, self.forms(f"{key}.term", term, {}, *indices), indices)
        for name in indices.keys() - noise.form.free:
            raise InputError(f"{key}.{name}: the term does not use this index. Use it in the term, or remove it.")
        return noise

    def random_start(self, key: str, value: Any) -> Noise:
        if isinstance(value, dict) and value.keys() <= {*self.names}:  # as in `initial`, even a lone u may be named
            start = Noise(key, self.forms(key, value, {}))
        else:
            start = self.noise(key, value)
        if terms := start.form.terms:
            raise InputError(
                f"{key}: a random start cannot depend on the solution, but this holds {terms[0].field}. "
                "Write out the expression of equation.initial in its place."
            )
        return start

    def _field(self, key: str, entry: dict[str, Any]) -> Noise:
        forms, kernel = self.forms(f"{key}.term", entry["term"], {}, NOISE_FIELD), entry["correlation"]
        for form in [form for form in forms if NOISE_FIELD in form.free]:
            for factors in (
                *(term.coefficients for term in form.terms),
                *[(form.source,)] * (not form.source.equals(0)),
            ):
                holding = [affine_form(each, NOISE_FIELD) for each in factors if NOISE_FIELD in each.free]
                if len(holding) != 1 or not holding[0].source.equals(0):
                    raise InputError(
                        f"{key}.term: if it holds W, each of its summands must hold it once. Multiply the others by W."
                    )
        if isinstance(kernel, str) and word(kernel) == "white":
            if any(delta_axes(node) and REDUCED not in node.free for form in forms for node in form.coefficients):
                raise InputError(
                    f"{key}: a white field has no value at a point, so delta(...) cannot multiply it. "
                    "For one random amount at that place, give the term alone, without a correlation."
                )
            return Noise(key, forms, white=True)
        both_points = (*self.scope.axes, *(f"{axis}2" for axis in self.scope.axes))
        correlation = self.scope.expression(f"{key}.correlation", kernel, both_points)
        with blaming(f"{key}.correlation"):
            require_no_delta(correlation)
            if is_complex(correlation):
                raise InputError("a noise field is real, and so is its correlation. Put any factor i in the term.")
        return Noise(key, forms, correlation=correlation)


def _field_names(drift: dict[str, Any], scope: Scope) -> tuple[str, ...]:
    """From the keys of the drift. That of a velocity, u_t, stands for u and u_t."""
    names: list[str] = []
    for written in drift:
        with blaming(f"equation.drift.{written}"):
            if written.endswith("_tt"):
                raise InputError(
                    f'a key names what is differentiated once, so write {written[:-1]} = "..." for {written}.'
                )
            base = written.removesuffix("_t")
            name = base if base == "u" else scope.new_name(base)
            if scope.is_parameter(name) or name in ("term", "correlation", "W") or re.search("_[txyz]+$", name):
                raise InputError(
                    f"'{name}' already has a meaning, as a parameter, a key or a derivative. Choose another name."
                )
            if name in names:
                raise InputError(f"{name}_t is the velocity of {name}, so give the drift of only one of them.")
        names += [name, f"{name}_t"] if base != written else [name]
    if not 0 < len(names) <= limits.FIELDS:
        raise InputError(f'equation.drift: give from 1 to the limit of {limits.FIELDS} fields, as in {{ u = "u_xx" }}.')
    return tuple(names)


def _index_values(key: str, value: Any, scope: Scope) -> Sequence[float]:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(value, list) and value:
        return tuple(scope.constant(key, item) for item in value)
    ends = re.split(r"\.{2,3}|…", value) if isinstance(value, str) else []
    if len(ends) != 2:
        nearest = suggestion(key.rsplit(".", 1)[1], ["term", "correlation"])
        raise InputError(f'{key}: an index takes a range such as "1..20" or a list, found {excerpt(value)}. {nearest}')
    first, last = (scope.constant(key, end) for end in ends)
    if not (first.is_integer() and last.is_integer() and first <= last):
        raise InputError(f'{key}: the range {excerpt(value)} must rise between whole numbers, as in "1..20".')
    if last - first >= limits.NOISES:
        raise InputError(
            f"{key}: the range {excerpt(value)} is over the limit of {limits.NOISES:,} noises. Shorten it."
        )
    return range(int(first), int(last) + 1)
