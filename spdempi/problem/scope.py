"""The names that expressions may use: coordinates, u and its derivatives, constants and parameters."""

import cmath
import math
import re
from collections.abc import Iterable, Mapping
from copy import copy
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

from spdempi import limits
from spdempi.errors import InputError, blaming, excerpt, suggestion
from spdempi.problem.derivative import with_derivatives_taken
from spdempi.problem.functions import FUNCTIONS
from spdempi.problem.given import Given, given_node
from spdempi.problem.parser import parse
from spdempi.problem.tokens import normalized_name, spelled_out, tokenize
from spdempi.problem.tree import NOISE_FIELD, PI, Node, call, number, symbol, unknown

_PLAIN_NAME = re.compile(r"[A-Za-z]\w{0,99}", re.ASCII)
_DERIVATIVE_OF_U = re.compile("u_([xyz]+)")
_DERIVATIVE = re.compile(r"(\w+?)_((?:[xyz]*_?t_?)?[xyz]*)")


class Scope:
    """Turns the configuration's expressions into trees, with the parameters written out.

    `tables` are the parameters and other values so far that interpolate in a table.
    """

    def __init__(self, axes: tuple[str, ...], parameters: Mapping[str, Any]) -> None:
        if len(parameters) > limits.PARAMETERS:
            raise InputError(f"parameters: over the limit of {limits.PARAMETERS:,} entries. Use fewer.")
        self.axes = axes
        self.tables: list[Given] = []
        self._reserved = {name: symbol(name) for name in (*axes, "t")} | {"pi": PI, "u": unknown("u", axes)}
        self._definitions: dict[str, Any] = {}
        for name, value in parameters.items():
            with blaming(f"parameters.{name}"):
                self._definitions[self.new_name(name, taken=self._definitions)] = value
        self._aliases = {spelled_out(name): name for name in self._definitions}
        self._parameters: dict[str, Node] = {}
        for name in self._in_dependency_order():
            node = self.expression(f"parameters.{name}", self._definitions[name], variables=(*axes, "t"))
            self._parameters[name] = node

    def extended(self, names: Mapping[str, Node], axes: tuple[str, ...]) -> "Scope":
        """A scope in which these `names` stand in place of u, and the coordinates are those `axes`."""
        other = copy(self)
        other.axes, other._reserved = axes, {name: symbol(name) for name in (*axes, "t")} | {"pi": PI} | dict(names)
        return other

    def with_fields(self, names: Iterable[str]) -> "Scope":
        return self.extended({name: unknown(name, self.axes) for name in names}, self.axes)

    @property
    def fields(self) -> dict[str, Node]:
        return {name: node for name, node in self._reserved.items() if "u" in node.free}

    def is_parameter(self, name: str) -> bool:
        return self._parameter_called(name) is not None

    def new_name(self, written: str, taken: Iterable[str] = ()) -> str:
        """The normal spelling of a name that the user introduces."""
        name = normalized_name(written)
        if spelled_out(name) in self._reserved or _DERIVATIVE_OF_U.fullmatch(name):
            raise InputError(f"'{written}' already has a meaning in expressions. Choose another name.")
        if not _PLAIN_NAME.fullmatch(name) and tokenize(name)[:-1] != [("name", name)]:
            raise InputError(f"{excerpt(written)} is not a name. Use letters, digits and _, beginning with a letter.")
        if name in taken:
            raise InputError(f"'{written}' is defined twice, in spellings that look alike. Remove one.")
        return name

    def expression(self, key: str, value: Any, variables: Iterable[str]) -> Node:
        """The tree for the value of `key`, which may depend on `variables` alone."""
        variables = tuple(variables)
        if isinstance(value, bool | dict) or value is None:
            raise InputError(f"{key}: expected a number or an expression in quotes, found {excerpt(value)}.")
        if isinstance(value, str):
            with blaming(key):
                node = parse(value, lambda name: self._lookup(name, variables), self.axes)
                if "u" not in node.free:
                    node = with_derivatives_taken(node)
        elif isinstance(value, int | float | complex):
            node = number(value if abs(value) < 1e308 else math.inf)
        else:
            node = given_node(key, value, self.axes)
            if isinstance(value, Given) and not any(value is known for known in self.tables):
                self.tables.append(value)
        if stray := sorted(node.free.difference(variables)):
            allowed = f"may depend only on {', '.join(variables)}" if variables else "must be a constant"
            raise InputError(f"{key}: {excerpt(value)} depends on {', '.join(stray)}, but {allowed}.")
        if node.op == "number" and not cmath.isfinite(node.value):
            raise InputError(f"{key}: {excerpt(value)} is not finite. Give a finite real value.")
        return node

    def constant(self, key: str, value: Any) -> float:
        """The number that the value of `key` stands for."""
        node = self.expression(key, value, variables=())
        if not isinstance(node.value, float):
            raise InputError(f"{key}: expected a {'real ' * (node.op == 'number')}number, found {excerpt(value)}.")
        return float(node.value)

    def _parameter_called(self, name: str) -> str | None:
        """The parameter that `name` means; σ and sigma stand for each other unless both are defined."""
        return name if name in self._definitions else self._aliases.get(spelled_out(name))

    def _in_dependency_order(self) -> list[str]:
        if not any(isinstance(value, str) for value in self._definitions.values()):
            return list(self._definitions)
        graph = {}
        for name, value in self._definitions.items():
            with blaming(f"parameters.{name}"):
                tokens = tokenize(value) if isinstance(value, str) else []
            used = (token.text for token, after in pairwise(tokens) if after.text != "(")
            graph[name] = [known for word in used if (known := self._parameter_called(word))]
        try:
            return list(TopologicalSorter(graph).static_order())
        except CycleError as error:
            cycle = error.args[1][::-1]
            raise InputError(
                f"parameters.{cycle[0]}: the definitions are circular ({' -> '.join(cycle[:20])}). "
                "Give one of them a value of its own."
            ) from None

    def _lookup(self, name: str, variables: tuple[str, ...]) -> Node:
        if name in self._reserved:
            return self._reserved[name]
        if name in variables:
            return symbol(name)
        if (known := self._parameter_called(name)) in self._parameters:
            return self._parameters[known]
        if (
            (match := _DERIVATIVE.fullmatch(name))
            and (field := match[1] + "_t" * ("t" in match[2])) in self.fields
            and match[2]
        ):
            node = self._reserved[field]
            for axis in reversed(re.sub("[_t]", "", match[2])):
                self._lookup(axis, variables)
                node = call(f"d{axis}", node)
            return node
        if name in ("e", "i", "I"):
            return number(math.e if name == "e" else 1j)
        if name == "W" and NOISE_FIELD in variables:
            return unknown(name, self.axes, NOISE_FIELD)
        if name == "W" and "u" in variables:
            raise InputError('W stands only in the term of a noise field: { term = "dx(W)", correlation = "white" }.')
        if name in ("dW", "dw", "dB", "dt") and "u" in variables:
            raise InputError(
                f"unknown name '{name}'. Leave the differentials out: the drift is what multiplies dt, and each noise "
                "is what multiplies one dw."
            )
        if name in [f"{axis}2" for axis in self.axes] and "u" in variables:
            raise InputError(f"{name} stands only in a correlation, or in a kernel: kernel(exp(-(x - x2)^2), u).")
        if name in ("x", "y", "z") and self.axes:
            raise InputError(f"the domain has no axis '{name}'. Add domain.{name}, or use {', '.join(self.axes)}.")
        if name in FUNCTIONS:
            raise InputError(f"'{name}' is a function. Give it an argument in brackets: {name}(...).")
        if name in ("Δu", "u_t", "u_tt"):
            raise InputError(
                f"unknown name '{name}'. Give only the right-hand side, with laplacian(u) for Δu. For second order in "
                'time, write drift = { u_t = "u_xx - u_t" }.'
            )
        known_names = [
            *self._definitions,
            *(each for each in self._reserved if self._reserved[each].free <= {*variables}),
        ]
        known_names += [each for each in variables if each.isidentifier() and each != "u"]
        if "u" in variables:
            known_names += [
                f"{field}_{axis * order}" for field in self.fields for axis in self.axes for order in (1, 2)
            ]
        raise InputError(f"unknown name {excerpt(name)}. {suggestion(name, known_names)} Or add it to [parameters].")
