"""Write an expression as a short sum of f(t) times something that does not depend on t."""

from collections.abc import Hashable, Iterable
from functools import reduce
from itertools import product
from typing import TypeVar

from spdempi.problem.forms import Form, Term, total
from spdempi.problem.tree import ONE, Node, add, call, multiply, negate

T = TypeVar("T")
Products = list[tuple[Node, Node]]

_MOST_PRODUCTS = 64  # in one expression; a longer sum is no cheaper than sampling it anew
_HIGHEST_POWER = 4  # of a sum that is multiplied out; the terms of higher ones cancel too much


class InseparableError(Exception):
    """There is no such sum."""


def _structure(node: Node) -> Hashable:
    parts = [_structure(arg) for arg in node.args]
    return repr((node.op, id(node.value) if node.op == "given" else node.value)), *(
        sorted(parts, key=repr) if node.op == "*" else parts
    )


def grouped(pairs: Iterable[tuple[Node, T]]) -> list[tuple[Node, list[T]]]:
    """Each distinct factor, with all that it multiplies."""
    groups: dict[Hashable, tuple[Node, list[T]]] = {}
    for factor, item in pairs:
        groups.setdefault(_structure(factor), (factor, []))[1].append(item)
    if len(groups) > _MOST_PRODUCTS:
        raise InseparableError
    return list(groups.values())


def _sum(pairs: Iterable[tuple[Node, Node]]) -> Products:
    return [(factor, add(*rest)) for factor, rest in grouped(pairs)]


def _times(first: Products, second: Products) -> Products:
    return _sum((multiply(f, g), multiply(a, b)) for f, a in first for g, b in second)


def separated(node: Node) -> Products:
    """Pairs (f, g) with node = Σ f g, where f depends on t alone, and g not on t."""
    if "t" not in node.free:
        return [(ONE, node)]
    if node.free == {"t"}:
        return [(node, ONE)]
    if node.op not in ("+", "*", "/", "^", "exp", "sin", "cos"):
        raise InseparableError
    first, *others = parts = [separated(arg) for arg in node.args]
    if node.op == "+":
        return _sum(pair for part in parts for pair in part)
    if node.op == "*":
        return reduce(_times, parts)
    if node.op == "/" and len(others[0]) == 1:
        return _times(first, [(call("/", ONE, f), call("/", ONE, g)) for f, g in others[0]])
    if node.op == "^" and node.args[1].value in range(1, _HIGHEST_POWER + 1):
        return reduce(_times, [first] * int(node.args[1].value))
    if others or any(not f.equals(1) and g.free for f, g in first):
        raise InseparableError
    phase = add(*(multiply(f, g) for f, g in first if not f.equals(1)))
    rest = add(*(g for f, g in first if f.equals(1)))
    if node.op == "exp":
        return [(call("exp", phase), call("exp", rest))]
    slope = call("cos", rest) if node.op == "sin" else negate(call("sin", rest))
    return [(call("cos", phase), call(node.op, rest)), (call("sin", phase), slope)]


def separated_form(form: Form) -> list[tuple[Node, Form]]:
    """The same for a form."""
    pairs = [(factor, Form(source=rest)) for factor, rest in separated(form.source)]
    for term in form.terms:
        for choice in product(*map(separated, term.coefficients)):
            factors, rests = zip(*choice, strict=True)
            pairs.append((multiply(*factors), Form((Term(rests, term.axes, term.conservative),))))
    return [(factor, total(forms)) for factor, forms in grouped(pairs)]
