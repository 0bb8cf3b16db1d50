"""Evaluate expressions on a grid."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spdempi.arrays import Array, largest
from spdempi.errors import InputError
from spdempi.limits import LARGEST_COEFFICIENT
from spdempi.problem.functions import DERIVATIVES
from spdempi.problem.tree import Node, evaluate
from spdempi.spectral.grid import Grid


def array_values(node: Node, grid: Grid) -> Array:
    """The values of a parameter that was given as an array."""
    given = node.value
    shape = given.content.shape
    if len(shape) != len(grid.shape) or any(
        found not in (1, wanted) for found, wanted in zip(shape, grid.shape, strict=True)
    ):
        raise InputError(
            f"{given.key}: the array has shape {shape}, but the grid has shape {grid.shape}, walls included. "
            "Give one value for each grid point. (A number with a decimal comma is written with a point.)"
        )
    return np.asarray(given.content)


def sample(key: str, node: Node, grid: Grid, **others: Any) -> Array:
    """The finite values of `node` on the grid, with the variables `others` (t, indices of a family).

    The result broadcasts against fields: it has length one along each axis on which it does not depend.
    """
    if node.op == "number" and abs(node.value) < LARGEST_COEFFICIENT:
        return np.full((1,) * len(grid.shape), node.value)
    variables = grid.coordinates | others

    def on_grid(leaf: Node) -> Any:
        if leaf.op == "given":
            return array_values(leaf, grid)
        dim = grid.dims[DERIVATIVES[leaf.op]]
        if grid.bases[dim].decaying:
            raise InputError(
                f"{key}: a Python function or array cannot be differentiated on the whole line. "
                "Give its derivative as another parameter."
            )
        inner = evaluate(leaf.args[0], variables, on_grid)
        return grid.bases[dim].derivative(inner * np.ones(grid.shape), dim)

    with np.errstate(all="ignore"):
        values = np.array(evaluate(node, variables, on_grid), dtype=float, ndmin=len(grid.shape), copy=None)
    require_finite(key, values, {name: variables[name] for name in sorted(node.free)})
    return values


def require_finite(key: str, values: Array, variables: Mapping[str, Any]) -> None:
    """Refuse values that are not finite, or so large that their products would not be."""
    if not largest(values) < LARGEST_COEFFICIENT:
        bad = ~(np.abs(values) < LARGEST_COEFFICIENT)
        raise InputError(
            f"{key}: the value is not finite (or over 1e100){place_of(bad, variables)}. "
            "Look for a division by zero, or a root or logarithm of a negative number."
        )


def place_of(marked: Array, variables: Mapping[str, Any]) -> str:
    """The words " at x = 0, t = 1" for the first point that is `marked`."""
    marked, *spread = np.broadcast_arrays(marked, *variables.values())
    first = np.unravel_index(marked.argmax(), marked.shape)
    where = ", ".join(f"{name} = {values[first]:.6g}" for name, values in zip(variables, spread, strict=True))
    return f" at {where}" if where else ""
