"""Where a point mass delta(x - a) has a meaning."""

from spdempi.errors import InputError
from spdempi.problem.derivative import differentiate
from spdempi.problem.tree import Node

AXES = ("x", "y", "z")


def axis_of(delta: Node) -> str:
    """The coordinate that a delta(...) fixes. Its argument must be linear in that."""
    for axis in AXES:
        if axis in delta.args[0].free and axis not in differentiate(delta.args[0], axis).free:
            return axis
    if delta.args[0].free == {"t"}:
        raise InputError("delta(...) is a point in space. For a kick in time, use a short pulse, or time.start.")
    raise InputError("the argument of delta(...) must be linear in a coordinate, as in delta(x - 1).")


def delta_axes(node: Node) -> set[str]:
    """The axes of the point masses in an expression, which must be linear in each."""
    if node.op == "delta":
        require_no_delta(*node.args)
        return {axis_of(node)}
    if not node.args or not any(found := [delta_axes(arg) for arg in node.args]):
        return set()
    axes = set[str]().union(*found)
    is_linear = {"+": True, "*": len(axes) == sum(map(len, found)), "/": not any(found[1:])}
    if not is_linear.get(node.op):
        raise InputError("delta(...) may be added, and multiplied by functions, but not by itself or put inside one.")
    return axes


def require_no_delta(*nodes: Node) -> None:
    if any(map(delta_axes, nodes)):
        raise InputError(
            "delta(...) may stand in a start, a source or a noise, or multiply u itself. "
            'For a noise field with no correlation, write correlation = "white".'
        )
