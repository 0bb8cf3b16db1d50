"""Evaluate expressions on a grid."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from spdempi.arrays import Array, largest
from spdempi.errors import InputError
from spdempi.limits import LARGEST_COEFFICIENT
from spdempi.problem.delta import axis_of
from spdempi.problem.derivative import differentiate
from spdempi.problem.equation import Noise
from spdempi.problem.functions import DERIVATIVES
from spdempi.problem.tree import Node, evaluate
from spdempi.sde.pencil import by_parts
from spdempi.spectral.bases.basis import Basis, along, spread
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


def family_variables(entry: Noise, grid: Grid) -> dict[str, Array]:
    """Each index's value for every member of the family: shape (members, 1, *ones), with a one for each axis."""
    if not entry.indices:
        return {}
    combinations = np.meshgrid(*(np.array(each, float) for each in entry.indices.values()), indexing="ij")
    members = (spread(values.ravel(), -2 - len(grid.shape)) for values in combinations)
    return dict(zip(entry.indices, members, strict=True))


def sample(key: str, node: Node, grid: Grid, **others: Any) -> Array:
    """The finite values of `node` at the sites, with the variables `others` (t, indices of a family).

    The result broadcasts against fields: it has length one along each axis on which it does not depend.
    """
    if node.op == "number" and abs(node.value) < LARGEST_COEFFICIENT:
        return np.full((1,) * len(grid.shape), node.value)
    variables = grid.coordinates | others

    def on_grid(leaf: Node) -> Any:
        if leaf.op == "given":
            return grid.split(array_values(leaf, grid))
        if leaf.op == "delta":
            return _point_mass(leaf, grid, variables)
        dim = grid.dims[DERIVATIVES[leaf.op]]
        if grid.bases[dim].decaying:
            raise InputError(
                f"{key}: a Python function or array cannot be differentiated on the whole line. "
                "Give its derivative as another parameter."
            )
        inner = evaluate(leaf.args[0], variables, on_grid)
        return by_parts(lambda part: grid.bases[dim].derivative(part, dim), inner * np.ones(grid.site_shape))

    with np.errstate(all="ignore"):
        found = evaluate(node, variables, on_grid)
        values = np.array(found, complex if np.iscomplexobj(found) else float, ndmin=len(grid.shape), copy=None)
    require_finite(key, values, {name: variables[name] for name in sorted(node.free)})
    return values


def _point_mass(delta: Node, grid: Grid, variables: Mapping[str, Any]) -> Array:
    """The values whose quadrature with any function of the basis gives that function's value at the point."""
    name = axis_of(delta)
    dim, slope = grid.dims[name], evaluate(differentiate(delta.args[0], name), variables)
    places = np.array(-evaluate(delta.args[0], {**variables, name: 0.0}) / slope, ndmin=-dim)
    basis, (left, right) = grid.bases[dim], grid.axes[dim].interval
    flat = left + (places.ravel() - left) % (right - left) if basis.axis.kind == "periodic" else places.ravel()
    for edge in filter(math.isfinite, basis.axis.edges):  # round-off must not put it outside a wall, or beside a break
        flat = np.where(np.abs(flat - edge) <= 16 * np.spacing(abs(edge)), edge, flat)
    values = np.where(np.isfinite(flat)[:, None], basis.site_cardinals(np.nan_to_num(flat)), np.nan)
    on_edge = np.isin(flat, basis.axis.edges)[:, None]
    values = np.where(on_edge, (values + basis.across(values, -1)) / 2, values) / basis.site_weights
    return np.asarray(np.moveaxis(values.reshape(*places.squeeze(dim).shape, -1), -1, dim) / np.abs(slope))


def projected(values: Array, fine: Grid, grid: Grid) -> Array:
    """The L² projection of values at the sites of a `fine` grid, as values at the sites of `grid`."""
    for dim, basis in grid.bases.items():
        if fine.axes[dim] is not grid.axes[dim] and (values.shape[dim] > 1 or basis.decaying):
            values = along(
                _projector(fine.bases[dim], basis), values * np.ones_like(fine.coordinates[basis.axis.name]), dim
            )
    return values


@lru_cache(maxsize=8)
def _projector(fine: Basis, basis: Basis) -> Array:
    return np.asarray(basis.site_cardinals(fine.sites).T * fine.site_weights / basis.site_weights[:, None])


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
