"""What a grid needs along one axis to hold a mode."""

from typing import NamedTuple

NODES_ACROSS = 6  # the place where a mode lies: enough to show its rate roughly, and then finer grids follow it


class Need(NamedTuple):
    """Along the `axis`, a mode may lie from `low` to `high`, where nodes must be no more than `spacing` apart.

    Its local rate is `height` above the given one at the `place`, for the `wavenumber`. It `is_confined` if shorter
    waves decay faster.
    """

    axis: str
    low: float
    high: float
    spacing: float
    place: float
    wavenumber: float
    height: float
    is_confined: bool
