"""Split the operators of an equation in time into Σ_j f_j(t) A_j, with A_j that are built once."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spdempi.arrays import Array, largest
from spdempi.problem.equation import Noise
from spdempi.problem.forms import Form
from spdempi.problem.tree import ZERO, Node, multiply
from spdempi.spectral.bases.basis import spread
from spdempi.spectral.grid import Grid
from spdempi.spectral.operator import Operator, combined
from spdempi.spectral.separation import InseparableError, grouped, separated, separated_form
from spdempi.spectral.walls import WallValues, wall_ratios, wall_values

Parts = list[tuple[Node, Operator]]

_AT_REST = 1e-14  # of the largest speed: what round-off leaves on a wall of a flow that vanishes there


class FixedParts(NamedTuple):
    """The parts of L and of each family of noises, with the walls' values in their sources.

    `diffusion` has the parts of a - σσᵀ/2, each as a (sites, axes, axes) array.
    """

    drift: Parts
    noises: list[Parts]
    diffusion: list[tuple[Node, Array]]


def fixed_parts(
    grid: Grid, drift: Noise, noises: Sequence[Noise], stratonovich: bool, build: Callable[[Noise, Form], Operator]
) -> FixedParts:
    """`build` samples one part of an entry. Raises `InseparableError` if there is no such sum."""
    if any("t" in wall.ratio.free for axis in grid.axes for wall in axis.walls):
        raise InseparableError
    own, *families = ([(f, build(each, form)) for f, form in separated_form(each.form)] for each in (drift, *noises))
    squares = [
        (multiply(f, g), outer.half_square(inner))
        for family in families
        for f, outer in family
        for g, inner in family
        if stratonovich or (outer.order and inner.order)
    ]
    diffusion = own if stratonovich else own + [(f, each.scaled(-np.ones(1))) for f, each in squares]
    ratios, walls = wall_ratios(grid, 0.0), _wall_parts(grid)
    whole = [(f, replace(each, upwind=True, ratios=ratios)) for f, each in _merged(own + squares * stratonovich)]
    _require_linear(grid, whole)
    return FixedParts(
        _with_walls(whole, walls),
        [_with_walls(family, walls) for family in families],
        [(f, _diffusivities(each)) for f, each in _merged(diffusion) if each.order == 2],
    )


def _merged(parts: Iterable[tuple[Node, Operator]]) -> Parts:
    return [
        (factor, combined(group[0].grid, 1, (c for each in group for c in each.chains), (e.source for e in group)))
        for factor, group in grouped(parts)
    ]


def _require_linear(grid: Grid, drift: Parts) -> None:
    """Upwinding on a wall, and the capacity at a break, are not linear in the coefficients. They must not change."""
    changing = [chain for factor, part in drift if factor.free for chain in part.chains]
    for chain in [chain for chain in changing if len(chain.dims) == 1]:
        penalty = grid.bases[chain.dims[0]].wall_penalty
        on_walls = 0.0 if penalty is None else largest(chain.leading * spread(penalty != 0, chain.dims[0]))
        if on_walls > _AT_REST * largest(chain.leading):
            raise InseparableError
    outer_varies = any(np.ptp(chain.outer) for _, part in drift for chain in part.chains if len(chain.dims) == 2)
    if grid.broken and outer_varies and any(len(chain.dims) == 2 for chain in changing):
        raise InseparableError


def _wall_parts(grid: Grid) -> list[tuple[Node, WallValues]]:
    def keeping(values: Mapping[tuple[str, int], Node]) -> WallValues | None:
        walls = (
            tuple(wall._replace(value=values.get((axis.name, end), ZERO)) for end, wall in enumerate(axis.walls))
            for axis in grid.axes
        )
        return wall_values(Grid([replace(axis, walls=own) for axis, own in zip(grid.axes, walls, strict=True)]), 0.0)

    pairs = (
        (factor, ((axis.name, end), rest))
        for axis in grid.axes
        for end, wall in enumerate(axis.walls)
        if not wall.value.equals(0)
        for factor, rest in separated(wall.value)
    )
    return [(factor, values) for factor, group in grouped(pairs) if (values := keeping(dict(group)))]


def _with_walls(parts: Parts, walls: Sequence[tuple[Node, WallValues]]) -> Parts:
    """What each part makes of the walls' values is one more source."""
    sources = (
        (multiply(f, g), replace(part, chains=(), source=part.apply(part.grid.split(lift)[None], slopes=slopes)))
        for f, part in parts
        for g, (lift, slopes) in walls
        if part.chains
    )
    return [*parts, *sources]


def _diffusivities(operator: Operator) -> Array:
    axes = len(operator.grid.shape)
    matrix = np.zeros((*operator.grid.site_shape, axes, axes))
    for chain in [chain for chain in operator.chains if len(chain.dims) == 2]:
        matrix[..., chain.dims[0], chain.dims[1]] += chain.leading[0, 0]
    return np.reshape(matrix + matrix.swapaxes(-1, -2), (-1, axes, axes)) / 2
