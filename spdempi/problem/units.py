"""Rewrite a problem for its fields divided by their *units*, so that every state has a norm of about 1.

The solvers measure errors in one norm over all fields, beside an entry that stays 1. In these units, no answer depends
on those that the user chose. A unit is a power of two, so the change itself has no round-off.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from spdempi.problem.equation import Noise
from spdempi.problem.forms import Form
from spdempi.problem.functions import DERIVATIVES
from spdempi.problem.observables import Observable
from spdempi.problem.problem import Pde
from spdempi.problem.tree import NONLOCAL, Node, call, multiply, number
from spdempi.problem.walls import Wall

Units = Mapping[str, float]
"""By the name of each field. It is empty if the problem is solved as it was typed."""

_NEAR_ONE, _ALIKE = 2.0**12, 2.0**6  # norms so near to 1, and to each other, cost the solvers no digit that counts


def units_for(norms: Mapping[str, float]) -> Units:
    """The units for fields with about these L² norms."""
    low, high = min(norms.values()), max(norms.values())
    if not 0 < low <= high < math.inf or (low * _NEAR_ONE > 1 > high / _NEAR_ONE and high < _ALIKE * low):
        return {}
    return {name: 2.0 ** round(math.log2(norm)) for name, norm in norms.items()}


def pde_in_units(pde: Pde, units: Units) -> Pde:
    """The same equation and walls for the fields over their `units`. Its observables stay as they were typed."""
    equation = pde.equation
    row_units = [units[name] for name in equation.fields]

    def rows(forms: Sequence[Form]) -> tuple[Form, ...]:
        return tuple(_form_in_units(form, units, unit) for form, unit in zip(forms, row_units, strict=False))

    def entries(noises: Sequence[Noise]) -> tuple[Noise, ...]:
        return tuple(replace(noise, forms=rows(noise.forms)) for noise in noises)

    def wall_in_units(wall: Wall) -> Wall:
        conditions = (_form_in_units(form, units, units[form.terms[0].field]) for form in wall.conditions)
        return wall._replace(value=_times(1 / row_units[0], wall.value), conditions=tuple(conditions))

    scaled = replace(
        equation,
        drifts=rows(equation.drifts),
        masses=rows(equation.masses),
        noises=entries(equation.noises),
        random_starts=entries(equation.random_starts),
        starts=tuple(_times(1 / unit, start) for start, unit in zip(equation.starts, row_units, strict=True)),
        units=dict(zip(equation.fields, row_units, strict=True)),
    )
    axes = tuple(replace(axis, walls=tuple(map(wall_in_units, axis.walls))) for axis in pde.axes)
    return replace(pde, axes=axes, equation=scaled)


def observables_in_units(observables: Sequence[Observable], units: Units) -> Sequence[Observable]:
    """Observables with the same values, as expressions in the fields over their `units`."""

    def in_units(node: Node) -> Node:
        if "u" not in node.free:
            return node
        inner = node
        while inner.op in (*DERIVATIVES, *NONLOCAL):  # these stand directly on the field in the normal form
            inner = inner.args[0]
        if inner.op == "symbol":
            return call("*", number(units[inner.value]), node)
        args = {arg: in_units(arg) for arg in node.args}  # the two factors of a square stay one node
        return call(node.op, *(args[arg] for arg in node.args))

    if not units:
        return observables
    return [observable._replace(node=in_units(observable.node)) for observable in observables]


def _form_in_units(form: Form, units: Units, divisor: float) -> Form:
    terms = []
    for term in form.terms:
        outer, *inner = term.coefficients
        terms.append(replace(term, coefficients=(_times(units[term.field] / divisor, outer), *inner)))
    return Form(tuple(terms), _times(1 / divisor, form.source))


def _times(factor: float, node: Node) -> Node:
    return node if factor == 1 or node.equals(0) else multiply(number(factor), node)
