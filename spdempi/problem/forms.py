"""Expressions that are affine in u, brought into a normal form."""

from dataclasses import dataclass

from spdempi.errors import InputError
from spdempi.problem.derivative import differentiate, with_derivatives_taken
from spdempi.problem.functions import DERIVATIVES
from spdempi.problem.tree import ONE, ZERO, Node, add, call, multiply


@dataclass(frozen=True)
class Term:
    """c0 ∂_a (c1 ∂_b (c2 u)), with `coefficients` (c0, c1, c2) and `axes` (a, b); shorter for a lower order.

    Divergence form is kept as written, so that a coefficient under a derivative may jump. A term is
    `conservative` if it was written so, as in dx(v*u) or dx(u_x - u).
    """

    coefficients: tuple[Node, ...]
    axes: tuple[str, ...]
    conservative: bool = False


@dataclass(frozen=True)
class Form:
    """The sum of `terms`, which are linear in u, and a `source`, which is free of u."""

    terms: tuple[Term, ...] = ()
    source: Node = ZERO

    @property
    def order(self) -> int:
        return max((len(term.axes) for term in self.terms), default=0)

    @property
    def coefficients(self) -> list[Node]:
        """Every coefficient, and the source."""
        return [*(node for term in self.terms for node in term.coefficients), self.source]

    @property
    def free(self) -> frozenset[str]:
        return frozenset().union(*(node.free for node in self.coefficients))

    def scaled(self, factor: Node) -> "Form":
        terms = (
            Term((multiply(factor, term.coefficients[0]), *term.coefficients[1:]), term.axes, term.conservative)
            for term in self.terms
        )
        return Form(tuple(terms), ZERO if self.source.equals(0) else multiply(factor, self.source))

    def differentiated(self, axis: str, conservative: bool = False) -> "Form":
        terms = (
            Term((ONE, *term.coefficients), (axis, *term.axes), conservative or term.conservative)
            for term in self.terms
        )
        return Form(tuple(terms), differentiate(self.source, axis))


def total(forms: list[Form]) -> Form:
    return Form(tuple(term for form in forms for term in form.terms), add(*(form.source for form in forms)))


def affine_form(node: Node) -> Form:
    """The normal form of an expression; refuses one that is not affine in u."""
    if "u" not in node.free:
        return Form(source=with_derivatives_taken(node))
    if node.op == "symbol":
        return Form((Term((ONE,), ()),))
    if node.op == "+":
        return total([affine_form(arg) for arg in node.args])
    if node.op in DERIVATIVES:
        return affine_form(node.args[0]).differentiated(DERIVATIVES[node.op], node.args[0].op in ("+", "*", "/"))
    with_u = [arg for arg in node.args if "u" in arg.free]
    others = [with_derivatives_taken(arg) for arg in node.args if "u" not in arg.free]
    if node.op == "*" and len(with_u) == 1:
        return affine_form(with_u[0]).scaled(multiply(*others))
    if node.op == "/" and "u" not in node.args[1].free:
        return affine_form(with_u[0]).scaled(call("/", ONE, others[0]))
    place = {"*": "is multiplied by itself", "/": "is in a denominator", "^": "is in a power"}
    raise InputError(
        f"the equation is non-linear: u {place.get(node.op, f'is inside {node.op}(...)')}. "
        "Only linear equations are solved: each term may hold u or one of its derivatives once, as a factor."
    )


def expanded(form: Form) -> dict[str, Node]:
    """The coefficient of each derivative of u, by the product rule; the highest derivative first."""
    collected: dict[str, Node] = {}
    for term in form.terms:
        parts = [("", term.coefficients[-1])]
        for factor, axis in zip(term.coefficients[-2::-1], term.axes[::-1], strict=True):
            parts = [(axes + axis, c) for axes, c in parts] + [(axes, differentiate(c, axis)) for axes, c in parts]
            parts = [(axes, multiply(factor, c)) for axes, c in parts if not c.equals(0)]
        for axes, coefficient in parts:
            name = f"u_{''.join(sorted(axes))}" if axes else "u"
            collected[name] = add(collected.get(name, ZERO), coefficient)
    return dict(sorted(collected.items(), key=lambda item: -len(item[0])))
