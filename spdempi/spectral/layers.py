"""What a grid needs for a mode that clings to a wall or to a point mass."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from spdempi.errors import InputError
from spdempi.problem.delta import delta_axes
from spdempi.problem.domain import Axis
from spdempi.problem.forms import by_derivative
from spdempi.problem.walls import conditions_of
from spdempi.spectral.examination import Surveyed
from spdempi.spectral.local_rates import value_at
from spdempi.spectral.need import NODES_ACROSS, Need
from spdempi.spectral.profiling import typical_lines


def layer_needs(surveyed: Surveyed) -> list[Need]:
    """A mode there may grow, though every wave inside the domain decays."""
    found: list[Need] = []
    for axis in surveyed.pde.axes:
        with suppress(InputError, KeyError):  # a coefficient that is an array allows no other grid anyway
            found += _at_walls(axis, surveyed)
        found += _at_point_masses(axis, surveyed)
    return found


def _at_walls(axis: Axis, surveyed: Surveyed) -> Iterator[Need]:
    """The condition a u_x + b u = 0 lets exp(-b x/a) cling to its wall, if that falls toward the inside."""
    for end, inward, wall in zip(axis.interval, (1, -1), axis.walls, strict=False):
        along_wall = typical_lines(surveyed.spans) | {axis.name: np.array([end])}
        for form in conditions_of(wall, axis.name) if math.isfinite(end) else ():
            coefficients = {name: value_at(node, along_wall) for name, node in by_derivative(form).items()}
            for (field, axes), slope in coefficients.items():
                if axes == axis.name and (field, "") in coefficients and np.all(slope):
                    steepness = float(np.max(inward * np.real(coefficients[field, ""] / slope)))
                    if steepness * np.ptp(surveyed.spans[axis.name]) > NODES_ACROSS:
                        yield _about(axis, end, 1 / steepness)


def _at_point_masses(axis: Axis, surveyed: Surveyed) -> Iterator[Need]:
    """Elements meet at every point mass that the grid reaches, so it need only reach them."""
    width = float(np.ptp(surveyed.spans[axis.name])) / NODES_ACROSS
    for profile in surveyed.along(axis.name) if "line" in axis.kind else ():
        if not profile.datum.is_load and axis.name in delta_axes(profile.datum.node):
            yield from (_about(axis, place, width) for place in profile.survey.breaks)


def _about(axis: Axis, place: float, width: float) -> Need:
    low, high = max(place - width, axis.interval[0]), min(place + width, axis.interval[1])
    return Need(axis.name, low, high, width, place, 0.0, 0.0, True)
