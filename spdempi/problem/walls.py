"""The condition at each end of an axis: a named kind, or a linear equation."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from spdempi.errors import InputError, blaming, excerpt, suggestion
from spdempi.problem.delta import require_no_delta
from spdempi.problem.forms import Form, Term, affine_form, by_derivative, expanded, total
from spdempi.problem.scope import Scope
from spdempi.problem.tables import word
from spdempi.problem.tree import ONE, ZERO, Node, add, call, is_complex, negate

_KINDS = ("periodic", "dirichlet", "neumann", "none")
_ZERO_FLUX = 'the flux: for the drift dx(k*u_{x} - v*u), write "k*u_{x} - v*u = 0"; with no flow, "neumann"'
_TO_WRITE = {
    "robin|mixed|convect|newton|radiat|third": 'the condition itself, such as "u_{x} + 2*u = 1"',
    "reflect|no.?flux|zero.?flux|insulat|imperm|closed|sealed": _ZERO_FLUX,
    "absorb|fixed": '"dirichlet", or an equation such as "u = 1"',
    "outflow|open|free|natural|regular": '"none" where the flow leaves or the equation degenerates, or else "neumann"',
}


class Wall(NamedTuple):
    """At a "dirichlet" wall u = value, and at a "neumann" wall u' + ratio u = value; `key` is where that was typed.

    The other kinds are "periodic", "none", "far" for an end at infinity, and "open" for "none" with singular data.
    An equation that is not plain has walls of the kind "general", whose `conditions` are forms that vanish there.
    """

    kind: str
    value: Node = ZERO
    ratio: Node = ZERO
    key: str = ""
    conditions: tuple[Form, ...] = ()

    @property
    def data(self) -> list[Node]:
        return [self.value, self.ratio, *(node for form in self.conditions for node in form.coefficients)]


def generalized(wall: Wall, axis: str, needy: Sequence[str]) -> Wall:
    """A named wall as one condition for each of the `needy` fields."""
    if wall.kind not in ("dirichlet", "neumann"):
        return wall
    forms = [Form((Term((ONE,), (), field=name),)) for name in needy]
    forms = [form.differentiated(axis) if wall.kind == "neumann" else form for form in forms]
    source = ZERO if wall.value.equals(0) else negate(wall.value)
    return Wall("general", key=f"domain.{axis}.boundary", conditions=tuple(Form(form.terms, source) for form in forms))


def conditions_of(wall: Wall, axis: str) -> tuple[Form, ...]:
    """The forms that vanish at a wall of any kind."""
    if wall.kind == "general":
        return wall.conditions
    forms = generalized(wall, axis, ["u"]).conditions
    if wall.ratio.equals(0):
        return forms
    return (total([*forms, Form((Term((wall.ratio,), ()),))]),)


def read_wall(key: str, written: Any, axis: str, scope: Scope, plain: bool) -> Wall:
    if isinstance(written, str) and "=" in written:
        conditions = tuple(_condition(key, each, scope) for each in _split_at_commas(written))
        if not plain or any(is_complex(node) for form in conditions for node in form.coefficients):
            return Wall("general", key=key, conditions=conditions)
        if len(conditions) > 1:
            raise InputError(
                f"{key}: {excerpt(written)} has {len(conditions)} conditions, but an equation of second order takes "
                'one at each wall. For two different walls, give a list: ["u = 0", "u_x = 0"].'
            )
        return _of_second_order(key, written, axis, conditions[0])
    name = word(written) if isinstance(written, str) else ""
    if name in _KINDS:
        return Wall(name)
    for pattern, remedy in _TO_WRITE.items():
        if re.match(pattern, name):
            raise InputError(f"{key}: {excerpt(written)} is not a named wall. Give {remedy.format(x=axis)}.")
    hint = suggestion(name, _KINDS)
    raise InputError(
        f'{key}: expected "periodic", "dirichlet", "neumann", "none" or an equation such as "u_{axis} + u = 0", '
        f"found {excerpt(written)}. {hint if '?' in hint else ''}".rstrip()
    )


def _split_at_commas(written: str) -> Iterator[str]:
    """Those outside brackets, where an equation follows."""
    depth = start = 0
    for position, mark in enumerate(written):
        depth += (mark == "(") - (mark == ")")
        if mark in ",;" and not depth and "=" in written[start:position] and "=" in written[position:]:
            yield written[start:position]
            start = position + 1
    yield written[start:]


def _condition(key: str, written: str, scope: Scope) -> Form:
    if len(sides := re.split("==?", written)) != 2:
        raise InputError(
            f"{key}: {excerpt(written)} has {len(sides) - 1} conditions in one. Separate them by commas, as in "
            '"u = 0, u_x = 0". For two different walls, give a list: ["u = 0", "u_x = 0"].'
        )
    left, right = (scope.expression(key, side, (*scope.axes, "t", "u")) for side in sides)
    with blaming(key):
        form = affine_form(add(left, negate(right)))
        require_no_delta(*form.coefficients)
        if all(factor.equals(0) for factor in by_derivative(form).values()):
            raise InputError(
                f'{excerpt(written)} must hold u or u_{scope.axes[0]} or the like, as in "u_{scope.axes[0]} + 2*u = 1".'
            )
    return form


def _of_second_order(key: str, written: str, axis: str, form: Form) -> Wall:
    factors = {name: factor for name, factor in expanded(form).items() if not factor.equals(0)}
    of_slope, of_value = factors.pop(f"u_{axis}", None), factors.pop("u", None)
    leading = of_slope or of_value
    if factors or leading is None:
        raise InputError(
            f'{key}: {excerpt(written)} must hold u or u_{axis}, and no other derivative, as in "u_{axis} + 2*u = 1".'
        )
    value = ZERO if form.source.equals(0) else call("/", negate(form.source), leading)
    if of_slope is None:
        return Wall("dirichlet", value, key=key)
    return Wall("neumann", value, ZERO if of_value is None else call("/", of_value, of_slope), key)
