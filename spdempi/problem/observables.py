"""The [observables] table: named expressions in the solution, brought into a normal form.

In that form, derivatives and at(...) stand directly on the solution or on a *datum*, which is a part without the
solution or a reduction. A square is a product, and |a|² is a conj(a).
Under an integral, the data that multiply a term are gathered in one "weight", with the arguments (datum, *axes), so
that a grid can integrate it exactly even if it jumps.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from spdempi import limits
from spdempi.errors import InputError, blaming, excerpt
from spdempi.problem.delta import AXES, delta_axes
from spdempi.problem.derivative import with_derivatives_taken
from spdempi.problem.functions import DERIVATIVES, OPERATIONS, PARTS
from spdempi.problem.reality import with_real_orderings
from spdempi.problem.scope import Scope
from spdempi.problem.tables import table
from spdempi.problem.tree import NONLOCAL, ONE, REDUCED, REDUCTIONS, Node, add, call, is_complex, multiply, number

Intervals = Mapping[str, tuple[float, float]]
_PAST_A_JUMP = 64  # units of round-off, by which a point moves right, so that all its factors are on one side of a jump
_FAR = 1e15  # beyond any basis; what has not underflowed there has a tail that no basis integrates
_ANY = np.array([0.37, 0.81, 1.9, 7.3, -0.59])  # values for the other variables


class Observable(NamedTuple):
    """Its `node` is in normal form, and a polynomial of that `degree` in the solution, or else of infinite degree."""

    name: str
    text: str
    node: Node
    degree: float
    axes: tuple[str, ...]

    @property
    def key(self) -> str:
        return "matrices.outputs" if self.text == "matrices.outputs" else f"observables.{self.name}"


def read_observables(value: Any, scope: Scope, intervals: Intervals) -> tuple[Observable, ...]:
    """They observe the fields of the `scope`, which have an axis for each of the `intervals`."""
    axes, found = tuple(intervals), list[Observable]()
    names, solution = scope.fields, next(iter(scope.fields))
    if len(entries := table("observables", value, None)) > limits.OBSERVABLES:
        raise InputError(f"observables: over the limit of {limits.OBSERVABLES:,} entries. Use fewer.")
    for written, expression in entries.items():
        key, known = f"observables.{written}", scope.extended(names, axes)
        if not isinstance(expression, str):
            raise InputError(f'{key}: expected an expression in quotes, such as "integral({solution})".')
        tree = known.expression(key, expression, (*axes, "t", "u", REDUCED))
        with blaming(key):
            if scope.is_parameter(name := known.new_name(written)):
                raise InputError(f"'{written}' is a parameter too. Choose another name.")
            if "u" not in tree.free:
                raise InputError(
                    f'{excerpt(expression)} does not use the solution. Write, say, "integral({solution})".'
                )
            node = with_real_orderings(_normal(with_derivatives_taken(tree), intervals))
        left = tuple(axis for axis in axes if axis in tree.free)
        names[name] = tree
        found.append(Observable(name, " ".join(expression.split()), node, degree(node), left))
    return tuple(found)


def with_exact_moments(observables: Sequence[Observable]) -> tuple[Observable, ...]:
    """The observables of degree one or two, and in the place of each other one, its parts of such a degree.

    A grid that holds at(u_x, x = 1) also holds any function of it. The solution itself needs no such stand-in.
    """

    def parts(node: Node) -> Iterator[Node]:
        if node.op in (*DERIVATIVES, *NONLOCAL) and 0 < degree(node) <= 2:
            yield node
        elif "u" in node.free:
            for arg in node.args:
                yield from parts(arg)

    found = [observable for observable in observables if observable.degree <= 2]
    for whole in [observable for observable in observables if observable.degree > 2]:
        for position, part in enumerate(dict.fromkeys(parts(whole.node)), start=1):
            axes = tuple(axis for axis in AXES if axis in part.free)
            found.append(Observable(f"part {position} of {whole.name}", whole.text, part, degree(part), axes))
    return tuple(found)


def is_datum(node: Node) -> bool:
    return node.free.isdisjoint(("u", REDUCED))


def degree(node: Node) -> float:
    if "u" not in node.free:
        return 0
    if node.op == "symbol":
        return 1
    first, *others = map(degree, node.args)
    if node.op in ("+", "*"):
        return max(first, *others) if node.op == "+" else first + sum(others)
    if node.op == "^" and node.args[1].op == "number" and node.args[1].value > 0 and node.args[1].value % 1 == 0:
        return first * node.args[1].value
    return first if node.op in (*DERIVATIVES, *NONLOCAL, *PARTS, "smoothed") else math.inf


def integrands(node: Node, axes: frozenset[str] = frozenset()) -> Iterator[Node]:
    """The weights, and the data that the grid's own quadrature must follow along the `axes` of the integrals around."""
    own = frozenset[str]().union(*(axis.free for axis in node.args[1:]))
    if node.op == "weight":
        yield node
        yield from () if delta_axes(node.args[0]) else integrands(node.args[0], axes - own)
    elif is_datum(node):
        yield from [node] * (not axes.isdisjoint(node.free))
    elif node.op in REDUCTIONS:
        yield from integrands(node.args[0], axes - own if node.op == "at" else axes | own)
    else:
        for arg in node.args[:1] if node.op in NONLOCAL else node.args:
            yield from integrands(arg, axes)


def differentiated(node: Node) -> Iterator[Node]:
    """The tables and Python functions whose derivative the grid takes, for an observable that is a field."""
    if node.op in DERIVATIVES and is_datum(node):
        yield node.args[0]
    elif node.op not in REDUCTIONS:
        for arg in node.args:
            yield from differentiated(arg)


def kernels(node: Node) -> Iterator[Node]:
    yield from node.args[1:2] if node.op == "kernel" else ()
    for arg in node.args:
        yield from kernels(arg)


def _normal(node: Node, intervals: Intervals, point_mass: bool = False) -> Node:
    """`point_mass` says whether the node is a term of an integrand, where delta(...) has a meaning."""
    if is_datum(node) and delta_axes(node) and not point_mass:
        raise InputError("delta(...) must be a factor under an integral. For a point, write at(u, x = 1).")
    if is_datum(node) or node.op == "symbol":
        return node
    if node.op in ("fractional", "kernel", *DERIVATIVES):
        if node.op == "kernel" and "t" in node.args[1].free:
            raise InputError("a kernel may depend only on the two points. Put any other factor in front of it.")
        if node.op == "fractional" and not intervals.keys() <= node.args[0].free:
            raise InputError("fractional(...) needs a field on all the axes. Put integral(...) or at(...) around it.")
        return call(node.op, _normal(node.args[0], intervals), *node.args[1:])
    if node.op == "delta":
        raise InputError("delta(...) cannot hold the solution. For a point, write at(u, x = 1).")
    if node.op == "at":
        place = _inside(node.args[1].value, node.args[2].value, intervals)
        return _pinned(_normal(node.args[0], intervals), node.args[1], number(place))
    if node.op == "integral":
        operand, *axes = _merged(node).args
        operand = _normal(operand, intervals, True)
        for axis in axes:
            _require_decay(operand, axis.value, intervals[axis.value])
        return call("integral", _weighted(operand, tuple(axes)), *axes)
    args = [_normal(arg, intervals, point_mass and node.op in ("+", "*", "/", *PARTS)) for arg in node.args]
    if node.op == "^" and args[1].equals(2) and "u" in args[0].free:
        if args[0].op == "abs":
            return call("*", args[0].args[0], conjugated(args[0].args[0]))
        return call("*", args[0], args[0])
    if node.op == "conj":
        return conjugated(args[0])
    if node.op == "/" and "u" not in args[1].free:
        return multiply(args[0], call("/", ONE, args[1]))
    return call(node.op, *args)


def conjugated(node: Node) -> Node:
    """Term by term and factor by factor, so that data stay apart from the solution."""
    if is_datum(node):
        return call("conj", node) if is_complex(node) else node
    if node.op in ("+", "*"):
        return call(node.op, *map(conjugated, node.args))
    return node.args[0] if node.op == "conj" else call("conj", node)


def _merged(integral: Node) -> Node:
    """An integral of data times an integral is one over the axes of both, so that all the data make one weight."""
    operand, *axes = integral.args
    data, rest = _split(operand)
    if len(rest) != 1 or rest[0].op != "integral":
        return integral
    inner, *others = rest[0].args
    if not data.free.union(axis.value for axis in axes).isdisjoint(axis.value for axis in others):
        return integral
    return _merged(call("integral", multiply(data, inner), *axes, *others))


def _split(node: Node) -> tuple[Node, list[Node]]:
    """The product of the factors that are data, and the other factors."""
    if is_datum(node):
        return node, []
    if node.op != "*":
        return ONE, [node]
    data, rests = zip(*map(_split, node.args), strict=True)
    return multiply(*data), [each for rest in rests for each in rest]


def _require_decay(integrand: Node, axis: str, interval: tuple[float, float]) -> None:
    for end in filter(math.isinf, interval):
        with np.errstate(all="ignore"):
            values = _far_away(integrand, axis, math.copysign(_FAR, end))
        if (np.abs(values) > 0).any():
            raise InputError(
                f"where the solution is 0, the integrand does not vanish quickly toward {axis} = {end}, so its "
                "integral is infinite or out of the grid's reach. Leave out the part without the solution."
            )


def _far_away(node: Node, axis: str, place: float) -> Any:
    """Some values of the node at a place where the solution vanishes. NaN stands for one that is not known."""
    if node.op == "number":
        return node.value
    if node.op in OPERATIONS:
        return OPERATIONS[node.op].evaluate(*(_far_away(arg, axis, place) for arg in node.args))
    if axis not in node.free:
        return _ANY
    if node.op in ("weight", *REDUCTIONS):
        return _far_away(node.args[0], axis, place)
    return 0.0 if "u" in node.free else place if node.op == "symbol" else math.nan


def _inside(axis: str, place: float, intervals: Intervals) -> float:
    left, right = intervals[axis]
    slack = _PAST_A_JUMP * math.ulp(max(abs(each) for each in (left, right, place, 0) if math.isfinite(each)))
    if not (math.isfinite(place) and left - slack <= place <= right + slack):
        raise InputError(
            f"the point {axis} = {place:.16g} is outside the domain. Give one from {left:.16g} to {right:.16g}."
        )
    return left if place <= left + slack else min(place + slack, right)


def _pinned(node: Node, axis: Node, place: Node) -> Node:
    """The value of a product at a point is the product of the values; its interpolant is less exact."""
    if axis.value not in node.free:
        return node
    if node.op == "weight":
        return call("weight", _pinned(node.args[0], axis, place), *node.args[1:])
    if is_datum(node) or node.op in ("symbol", "at", "fractional", "kernel", *DERIVATIVES):
        return call("at", node, axis, place)
    return call(node.op, *(_pinned(arg, axis, place) for arg in node.args))


def _weighted(node: Node, axes: tuple[Node, ...]) -> Node:
    if node.op == "+" and not is_datum(node):
        return add(*(_weighted(term, axes) for term in node.args))
    datum, rest = _split(node)
    if len(rest) == 1 and rest[0].op == "+":
        return add(*(_weighted(multiply(datum, term), axes) for term in rest[0].args))
    if len(rest) == 1 and rest[0].op in ("real", "imag") and not is_complex(datum):
        return call(rest[0].op, _weighted(multiply(datum, rest[0].args[0]), axes))
    if datum.free.isdisjoint(axis.value for axis in axes):
        return node
    if not delta_axes(datum) <= {axis.value for axis in axes}:
        raise InputError("delta(...) must be integrated along its own axis. For a point, write at(u, x = 1).")
    return reduce(lambda left, right: call("*", left, right), rest, call("weight", datum, *axes))
