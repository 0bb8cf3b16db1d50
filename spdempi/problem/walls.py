"""The condition at each end of an axis: a named kind, or a linear equation."""

import re
from typing import Any, NamedTuple

from spdempi.errors import InputError, blaming, excerpt, suggestion
from spdempi.problem.delta import require_no_delta
from spdempi.problem.forms import affine_form, expanded
from spdempi.problem.scope import Scope
from spdempi.problem.tables import word
from spdempi.problem.tree import ZERO, Node, add, call, negate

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
    """

    kind: str
    value: Node = ZERO
    ratio: Node = ZERO
    key: str = ""


def read_wall(key: str, written: Any, axis: str, scope: Scope) -> Wall:
    if isinstance(written, str) and "=" in written:
        return _from_equation(key, written, axis, scope)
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


def _from_equation(key: str, written: str, axis: str, scope: Scope) -> Wall:
    sides = re.split("==?", written)
    if len(sides) != 2:
        raise InputError(
            f"{key}: {excerpt(written)} has {len(sides) - 1} conditions, but an equation of second order takes one at "
            'each wall. For two different walls, give a list: ["u = 0", "u_x = 0"].'
        )
    left, right = (scope.expression(key, side, (*scope.axes, "t", "u")) for side in sides)
    with blaming(key):
        form = affine_form(add(left, negate(right)))
        require_no_delta(*form.coefficients)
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
