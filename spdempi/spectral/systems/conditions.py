"""Sort the conditions on the walls of one axis into those that the basis obeys, and those that enter as fluxes.

For a field with derivatives up to the order 2m, a condition on a derivative below the m-th is *essential*, and a higher
one is *natural*, as in the weak form. For an odd order, a condition is essential unless it couples several fields.
"""

from typing import NamedTuple

from spdempi.errors import InputError, blaming
from spdempi.problem.derivative import differentiate
from spdempi.problem.domain import Axis
from spdempi.problem.equation import Equation
from spdempi.problem.forms import by_derivative, derivative_name
from spdempi.problem.tree import ONE, ZERO, Node, call, multiply, number


class Condition(NamedTuple):
    """Σ coefficient ∂_axes field + source = 0 at that `end`, with `terms` by (field, axes), typed at `key`.

    It is solved for the derivative of that `order` of the `field`, across the wall.
    """

    key: str
    end: int
    terms: dict[tuple[str, str], Node]
    source: Node
    field: str
    order: int
    natural: bool


def field_orders(equation: Equation, axis: str) -> dict[str, int]:
    """The highest derivative of each field along the axis."""
    orders = equation.orders(axis)
    return {
        name: max((order for pair, order in orders.items() if pair[1] == name.removesuffix("_t")), default=0)
        for name in equation.fields
    }


def conditions_on(axis: Axis, equation: Equation) -> list[Condition]:
    """With those that a velocity takes over from its field."""
    orders, found = field_orders(equation, axis.name), list[Condition]()
    for end, wall in enumerate(axis.walls):
        here = list[Condition]()
        typed = [
            ({name: c for name, c in by_derivative(form).items() if not c.equals(0)}, form.source)
            for form in wall.conditions
        ]
        for terms, source in sorted(
            typed,
            key=lambda each: (len({name for name, _ in each[0]}), max(axes.count(axis.name) for _, axes in each[0])),
        ):
            with blaming(wall.key):
                here.append(_sorted(Condition(wall.key, end, terms, source, "", 0, False), axis.name, orders, here))
        for each in list(here):
            names = {name for name, _ in each.terms}
            if (
                names == {each.field}
                and (velocity := f"{each.field}_t") in orders
                and not any(other.field == velocity and other.order == each.order for other in here)
            ):
                # The field's rate is the velocity, but for their units.
                ratio = number(equation.units.get(each.field, 1.0) / equation.units.get(velocity, 1.0))
                terms = {(velocity, axes): coefficient for (_, axes), coefficient in each.terms.items()}
                changing = {term: c for term, c in each.terms.items() if "t" in c.free}
                terms |= {term: multiply(ratio, rate_of(each.key, c)) for term, c in changing.items()}  # product rule
                rate = rate_of(each.key, each.source)
                source = rate if rate.equals(0) else multiply(ratio, rate)
                here.append(each._replace(terms=terms, source=source, field=velocity))
        _require_whole_fluxes(here, axis.name, equation)
        found += here
    return found


def _require_whole_fluxes(conditions: list[Condition], axis: str, equation: Equation) -> None:
    """A viscous term such as u_txx has a flux of its own. If no condition gives that, short waves may grow."""
    for each in [each for each in conditions if each.natural and f"{each.field}_t" in equation.fields]:
        velocity, derivative = f"{each.field}_t", axis * each.order
        viscous = any(term.field == velocity and term.axes.count(axis) > each.order for term in equation.drift.terms)
        if viscous and not any((velocity, derivative) in other.terms for other in conditions):
            raise InputError(
                f"{each.key}: the drift has derivatives of {velocity}, so this condition must give the whole flux. "
                f"Add its term in {derivative_name(velocity, derivative)}."
            )


def rate_of(key: str, value: Node) -> Node:
    """The time derivative of a wall's value."""
    if _has_changing_table(value):
        raise InputError(f"{key}: this equation needs the wall's rate of change, so give its value as a formula in t.")
    try:
        return differentiate(value, "t")
    except InputError:
        raise InputError(
            f"{key}: this equation needs the wall's rate of change, and a jump in t has none. Smooth it with tanh."
        ) from None


def _has_changing_table(node: Node) -> bool:
    return "t" in node.free and (node.op == "given" or any(map(_has_changing_table, node.args)))


def _sorted(condition: Condition, axis: str, orders: dict[str, int], before: list[Condition]) -> Condition:
    terms = condition.terms
    across = sorted(((len(axes), name) for name, axes in terms if set(axes) <= {axis}), key=lambda each: -each[0])
    free = [
        (order, name) for order, name in across if all((each.field, each.order) != (name, order) for each in before)
    ]
    alone = len({name for name, _ in terms}) == 1 and len(across) == len(terms)
    for order, name in sorted(
        free, key=lambda each: sum(other.field == each[1] for other in before) * 2 >= orders[each[1]]
    ):
        if orders[name] // 2 <= order < orders[name] and not (orders[name] % 2 and alone):
            return condition._replace(field=name, order=order, natural=True)
    if not alone or not free:
        raise InputError(
            "a condition on a low derivative may hold only one field, and no derivative along the wall. If it couples "
            "fields, take their combination as a new field. If it repeats another condition, remove it."
        )
    order, name = free[0]
    if order >= orders[name] >= 2:
        raise InputError(
            f"the equation has derivatives of {name} up to the order {orders[name]} along {axis}, so a condition "
            "may hold only lower ones. Use the equation itself to replace the others."
        )
    leading = terms[name, axis * order]
    ratios = {
        each: call("/", coefficient, leading) for each, coefficient in terms.items() if each != (name, axis * order)
    }
    if any(ratio.free - {axis} or isinstance(ratio.value, complex) for ratio in ratios.values()):
        raise InputError("a condition that mixes low derivatives needs real, constant coefficients. Simplify it.")
    source = ZERO if condition.source.equals(0) else call("/", condition.source, leading)
    return condition._replace(terms=ratios | {(name, axis * order): ONE}, source=source, field=name, order=order)
