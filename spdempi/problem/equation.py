"""The [equation] table: drift, noises and the initial condition."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from spdempi import limits
from spdempi.errors import InputError, blaming, excerpt, suggestion
from spdempi.problem.delta import delta_axes, require_no_delta
from spdempi.problem.forms import Form, affine_form
from spdempi.problem.scope import Scope
from spdempi.problem.tables import converted, listed, table, word
from spdempi.problem.tree import Node

_KEYS = ("calculus", "drift", "noise", "initial", "initial_noise")


@dataclass(frozen=True)
class Noise:
    """One entry of `equation.noise`, found at `key`.

    A family has one noise for each combination of the values in `indices`.
    A field multiplies `form` by a Wiener field that is `white`, or has the covariance `correlation`.
    """

    key: str
    form: Form
    indices: dict[str, Sequence[float]] = field(default_factory=dict)
    correlation: Node | None = None
    white: bool = False

    @property
    def family_size(self) -> int:
        return math.prod(len(values) for values in self.indices.values())


@dataclass(frozen=True)
class Equation:
    """du = drift dt + Σ noise_k dw_k, with u(0) = initial + Σ initial_noise_j ξ_j."""

    stratonovich: bool
    drift: Form
    noises: tuple[Noise, ...]
    initial: Node
    initial_noise: tuple[Node, ...]

    @property
    def drift_entry(self) -> Noise:
        """The drift in the shape of a noise, for code that treats them alike."""
        return Noise("equation.drift", self.drift)


def read_equation(value: Any, scope: Scope) -> Equation:
    entry = table("equation", value, _KEYS, required=("drift", "initial"))
    stratonovich = is_stratonovich("equation", entry)
    drift = _form("equation.drift", entry["drift"], scope, highest_order=2)
    noises = tuple(_noise(key, item, scope) for key, item in _entries("noise", entry))
    if (count := sum(noise.family_size for noise in noises)) > limits.NOISES:
        raise InputError(
            f"equation.noise: {count:,} noises are over the limit of {limits.NOISES:,}. Shorten the index ranges."
        )
    for noise in noises:
        if noise.white and noise.form.terms and (stratonovich or noise.form.order):
            raise InputError(
                f"{noise.key}: the equation is ill-posed. White noise may multiply u only in Itô form, and never a "
                "derivative of u. Change the calculus or the term, or give a smooth correlation."
            )
    initial = _start("equation.initial", entry["initial"], scope)
    random_parts = tuple(_start(key, item, scope) for key, item in _entries("initial_noise", entry))
    return Equation(stratonovich, drift, noises, initial, random_parts)


def is_stratonovich(key: str, entry: dict[str, Any]) -> bool:
    """The calculus of the table `entry`, found at `key`."""
    if "calculus" not in entry:
        raise InputError(
            f'{key}.calculus: this key is required, since it changes the answer. Add "ito" or "stratonovich".'
        )
    return converted(f"{key}.calculus", entry["calculus"], Literal["ito", "stratonovich"], Scope((), {})) != "ito"


def _start(key: str, value: Any, scope: Scope) -> Node:
    node = scope.expression(key, value, (*scope.axes, "t"))
    with blaming(key):
        delta_axes(node)
    return node


def _entries(name: str, entry: dict[str, Any]) -> list[tuple[str, Any]]:
    items = listed(entry.get(name, []))
    if len(items) > limits.NOISE_ENTRIES:
        raise InputError(
            f"equation.{name}: over the limit of {limits.NOISE_ENTRIES:,} entries. Use fewer, or a family."
        )
    return [(f"equation.{name}[{position}]", item) for position, item in enumerate(items)]


def _form(key: str, value: Any, scope: Scope, highest_order: int, indices: tuple[str, ...] = ()) -> Form:
    node = scope.expression(key, value, (*scope.axes, "t", "u", *indices))
    with blaming(key):
        form = affine_form(node)
        require_no_delta(*(each for term in form.terms if term.axes for each in term.coefficients))
        for each in form.coefficients:
            delta_axes(each)
    if form.order > highest_order:
        raise InputError(
            f"{key}: {excerpt(value)} has a derivative of u of order {form.order}. "
            "The drift may be of order two at most, and a noise of order one."
        )
    return form


def _noise(key: str, value: Any, scope: Scope) -> Noise:
    if not isinstance(value, dict):
        return Noise(key, _form(key, value, scope, highest_order=1))
    if "correlation" in value:
        return _field(key, table(key, value, ("term", "correlation"), required=["term"]), scope)
    entry = table(key, value, None, required=["term"])
    term = entry.pop("term")
    indices: dict[str, Sequence[float]] = {}
    for written, values in entry.items():
        with blaming(f"{key}.{written}"):
            name = scope.new_name(written, taken=indices)
        indices[name] = _index_values(f"{key}.{written}", values, scope)
    form = _form(f"{key}.term", term, scope, highest_order=1, indices=tuple(indices))
    for name in indices.keys() - form.free:
        raise InputError(f"{key}.{name}: the term does not use this index. Use it in the term, or remove it.")
    return Noise(key, form, indices)


def _field(key: str, entry: dict[str, Any], scope: Scope) -> Noise:
    form = _form(f"{key}.term", entry["term"], scope, highest_order=1)
    kernel = entry["correlation"]
    if isinstance(kernel, str) and word(kernel) == "white":
        return Noise(key, form, white=True)
    both_points = (*scope.axes, *(f"{axis}2" for axis in scope.axes))
    correlation = scope.expression(f"{key}.correlation", kernel, both_points)
    with blaming(f"{key}.correlation"):
        require_no_delta(correlation)
    return Noise(key, form, correlation=correlation)


def _index_values(key: str, value: Any, scope: Scope) -> Sequence[float]:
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
