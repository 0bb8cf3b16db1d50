"""The data of a typed equation: each of its expressions, with the role that it plays."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from spdempi.problem.equation import Noise
from spdempi.problem.forms import Form, plain_data
from spdempi.problem.given import Given
from spdempi.problem.observables import differentiated, integrands, kernels
from spdempi.problem.problem import Pde
from spdempi.problem.tree import Node, call, symbol


class Datum(NamedTuple):
    """One expression. Its `role` is "start", "source", "diffusivity", "coefficient", "wall" or "kernel".

    `choices` are the values of its variables that are not coordinates of the domain or the time. It `is_envelope`
    if it is a factor of a random field in an additive noise or a start: a coefficient, which yet places the solution.
    """

    key: str
    node: Node
    role: str
    choices: Mapping[str, Sequence[float]]
    is_envelope: bool = False

    @property
    def is_load(self) -> bool:
        """Whether the solution depends on it only through its integrals with the basis."""
        return self.role in ("start", "source")

    @property
    def is_correlation(self) -> bool:
        """Any other "kernel" is that of an integral operator. As a "coefficient", this is the field's variance."""
        return self.key.endswith(".correlation")


def data_of(pde: Pde, start: float) -> Iterator[Datum]:
    equation = pde.equation
    yield from (Datum("equation.initial", node, "start", {"t": [start]}) for node in equation.starts)
    for entry in equation.random_starts:
        yield from _data_of_entry(entry, "start", {"t": [start], **entry.indices}, equation.is_plain)
    for entry in equation.entries:
        yield from _data_of_entry(entry, "source", entry.indices, equation.is_plain)
    for axis in pde.axes:
        for end, wall in zip(axis.interval, axis.walls, strict=False):
            yield from (Datum(wall.key, node, "wall", {axis.name: [end]}) for node in wall.data)
    for each in pde.observables:  # a weight need not be resolved; see `weights.py`
        yield from (Datum(each.key, node, "coefficient", {}) for node in integrands(each.node) if node.op != "weight")
        yield from (Datum(each.key, node, "coefficient", {}) for node in differentiated(each.node))
        yield from (Datum(each.key, node, "kernel", {}) for node in kernels(each.node))


def _data_of_entry(entry: Noise, load: str, choices: Mapping[str, Sequence[float]], plain: bool) -> Iterator[Datum]:
    """`load` is the role of its part without the solution, unless that multiplies a random field."""
    for form in entry.forms:
        for node in plain_data(Form(source=form.source)):
            yield Datum(entry.key, node, "coefficient" if entry.is_field else load, choices, entry.is_field)
        for term in form.terms:
            role = "diffusivity" if len(term.axes) == 2 and plain else "coefficient"
            yield from (Datum(entry.key, node, role, choices) for node in plain_data(Form((term,))))
        yield from (Datum(entry.key, node, "kernel", {}) for node in form.kernels)
    if entry.correlation is not None:
        yield Datum(f"{entry.key}.correlation", entry.correlation, "kernel", {})
        if not givens(entry.correlation):
            is_additive = not entry.form.source.equals(0)
            yield Datum(f"{entry.key}.correlation", variance_of(entry.correlation), "coefficient", {}, is_additive)


def variance_of(node: Node) -> Node:
    """A correlation at x2 = x: the variance, whose features the few lines of a kernel's survey would miss."""
    if node.op == "symbol":
        return symbol(node.value.removesuffix("2"))
    return call(node.op, *map(variance_of, node.args)) if node.args else node


def givens(node: Node) -> list[Given]:
    """The Python functions, tables and arrays in an expression."""
    return [node.value] if node.op == "given" else [each for arg in node.args for each in givens(arg)]
