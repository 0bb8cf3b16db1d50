"""The values that the walls prescribe."""

from typing import NamedTuple

import numpy as np

from spdempi.arrays import Array
from spdempi.spectral.bases.basis import spread
from spdempi.spectral.grid import Grid
from spdempi.spectral.sampling import sample


class WallValues(NamedTuple):
    """`lift` is a field that is u on Dirichlet walls and zero elsewhere. `slopes` are u's on Neumann walls, by axis."""

    lift: Array
    slopes: dict[int, Array]


def wall_values(grid: Grid, time: float) -> WallValues | None:
    """None if they are all zero."""
    if all(value.equals(0) for axis in grid.axes for value in axis.values):
        return None
    lift, meeting = np.zeros((2, *grid.shape))
    slopes: dict[int, Array] = {}
    for dim, basis in grid.bases.items():
        axis = basis.axis
        for end, wall, value in zip((0, axis.points - 1), axis.walls, axis.values, strict=False):
            on_wall = spread(np.arange(axis.points) == end, dim)
            at_end = {axis.name: np.float64(basis.nodes[end])}
            values = on_wall * sample(f"domain.{axis.name}.values", value, grid, t=time, **at_end)
            if wall == "dirichlet":
                lift, meeting = lift + values, meeting + on_wall
            else:
                slopes[dim] = slopes.get(dim, 0.0) + values
    return WallValues(lift / np.maximum(meeting, 1), slopes)
