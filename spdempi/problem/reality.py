"""Whether an observable is real by construction, whatever the solution and the grid."""

from collections import defaultdict

import numpy as np

from spdempi.arrays import Array
from spdempi.errors import InputError
from spdempi.problem.functions import OPERATIONS
from spdempi.problem.printing import text
from spdempi.problem.tree import REDUCED, Node, call, is_complex

_POINTS = 12
_ROUND_OFF = 1e-13
_ORDERING = ("heaviside", "floor", "ceil", "mod", "atan2", "min", "max")


def may_be_complex(node: Node, complex_fields: bool) -> bool:
    """Whether its values are held as complex numbers."""
    if not node.args:
        return complex_fields if "u" in node.free else is_complex(node)
    return node.op not in ("real", "imag", "abs") and any(may_be_complex(arg, complex_fields) for arg in node.args)


def require_ordered(node: Node, complex_fields: bool) -> None:
    """Complex numbers are not larger or smaller than one another."""
    if node.op in _ORDERING and may_be_complex(node, complex_fields):
        raise InputError(f"{node.op}(...) needs real values. Put real(...), imag(...) or abs(...) inside it.")
    for arg in node.args:
        require_ordered(arg, complex_fields)


def with_real_orderings(node: Node) -> Node:
    """The node with real(...) around each part that is compared and real by construction, as u conj(u) is."""

    def as_real(part: Node) -> Node:
        if not may_be_complex(part, complex_fields=True):
            return part
        if is_real(part, complex_fields=True):
            return call("real", part)
        return call(part.op, *map(as_real, part.args)) if part.op in OPERATIONS else part

    if "u" not in node.free or not node.args:
        return node
    args = [with_real_orderings(arg) for arg in node.args]
    if node.op in _ORDERING:
        args = [as_real(arg) for arg in args]
    return node if all(new is old for new, old in zip(args, node.args, strict=True)) else call(node.op, *args)


def is_real(node: Node, complex_fields: bool) -> bool:
    """The node is evaluated with random vectors for its fields and data, and random real matrices for its derivatives
    and nonlocal operations. An imaginary part that cancels then, as in i*(u*conj(u_x) - conj(u)*u_x), always does.
    """
    if not may_be_complex(node, complex_fields):
        return True
    generator = np.random.default_rng(0)
    drawn = defaultdict[object, Array](lambda: generator.uniform(-1, 1, (_POINTS, _POINTS)))

    def value(part: Node) -> Array:
        if part.op == "number":
            return np.full(_POINTS, part.value)
        if not (part.args and (is_complex(part) or not part.free.isdisjoint(("u", REDUCED)))):
            real, imaginary = drawn[text(part)][:2]
            return np.asarray(real + 1j * imaginary if may_be_complex(part, complex_fields) else real)
        if part.op in OPERATIONS:
            return np.asarray(OPERATIONS[part.op].evaluate(*map(value, part.args)))
        operand = value(part.args[0]) * (value(part.args[1]) if part.op == "kernel" else 1)
        return operand if part.op == "weight" else drawn[part.op, *map(text, part.args[1:])] @ operand

    with np.errstate(all="ignore"):
        values = value(node)
    return bool(np.isfinite(values).all() and np.abs(values.imag).max() <= _ROUND_OFF * np.abs(values).max())
