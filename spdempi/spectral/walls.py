"""What the walls prescribe on a grid."""

from typing import NamedTuple

import numpy as np

from spdempi.arrays import Array
from spdempi.problem.walls import Wall
from spdempi.spectral.bases.basis import spread
from spdempi.spectral.grid import Grid
from spdempi.spectral.sampling import sample


class WallValues(NamedTuple):
    """`lift` is a field that is u on Dirichlet walls and zero elsewhere. `slopes` are the values of the other walls'
    conditions, at the sites, by dimension.
    """

    lift: Array
    slopes: dict[int, Array]


def _on_walls(grid: Grid, kind: str, part: str, time: float) -> dict[int, tuple[Array, Array]]:
    """By dimension, that `part` of the `Wall`s of one kind, at the sites and zero off them; and where they are."""
    found: dict[int, tuple[Array, Array]] = {}
    for dim, basis in grid.bases.items():
        for end, wall in [(end, wall) for end, wall in enumerate(basis.axis.walls) if wall.kind == kind]:
            on_wall = spread(1.0 * (np.arange(len(basis.sites)) == end * (len(basis.sites) - 1)), dim)
            at_end = {basis.axis.name: np.float64(basis.axis.interval[end])}
            values, where = found.get(dim, (np.zeros(1), np.zeros(1)))
            found[dim] = (
                values + on_wall * sample(wall.key, getattr(wall, part), grid, t=time, **at_end),
                where + on_wall,
            )
    return found


def _walls(grid: Grid) -> list[Wall]:
    return [wall for axis in grid.axes for wall in axis.walls]


def wall_values(grid: Grid, time: float) -> WallValues | None:
    """None if they are all zero. Where Dirichlet walls meet, their values are averaged."""
    if all(wall.value.equals(0) for wall in _walls(grid)):
        return None
    lift, meeting = np.zeros((2, *grid.site_shape))
    for values, where in _on_walls(grid, "dirichlet", "value", time).values():
        lift, meeting = lift + values, meeting + where
    slopes = {dim: values for dim, (values, _) in _on_walls(grid, "neumann", "value", time).items()}
    return WallValues(grid.join(lift / np.maximum(meeting, 1)), slopes)


def wall_ratios(grid: Grid, time: float) -> dict[int, Array]:
    """The r of the walls on which u' + r u is given, by dimension."""
    if all(wall.ratio.equals(0) for wall in _walls(grid)):
        return {}
    return {dim: values for dim, (values, _) in _on_walls(grid, "neumann", "ratio", time).items()}
