"""A DataArray, a DataFrame or a Series in place of an expression: an array on the grid, or else a table."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from spdempi.arrays import Array
from spdempi.errors import InputError, excerpt
from spdempi.problem.column_tables import read_columns
from spdempi.problem.data_files import Warn
from spdempi.problem.domain import Axis, BasisFor
from spdempi.problem.given import Given
from spdempi.problem.labelled import Dimension, Frame, Labelled, counts, labelled
from spdempi.problem.parameter_files import given_table
from spdempi.problem.tabulated import coordinate_called, in_rising_order

_SAME_NODE = 1e-6  # of the grid's length: a position in single precision is still that of its node


def field_of(key: str, value: Any, axes: Sequence[Axis], basis_for: BasisFor | None, warn: Warn) -> Any:
    """A number, an array in the order of the `axes`, or a `Given` that interpolates between the labels."""
    array, coordinates = labelled(value), (*(axis.name for axis in axes), "t")
    if not array.dimensions or not array.values.size:
        return array.values.tolist()
    if _is_table(array):
        frame = Frame(array, with_index=coordinate_called(array.dimensions[0].name) in coordinates)
        return given_table(key, read_columns(frame, None, coordinates), coordinates)
    if not any(coordinate_called(name) for name, _ in array.dimensions):
        for _, labels in array.dimensions:
            if labels is not None and not counts(labels):
                warn(
                    f"the labels {excerpt(labels.tolist())} are ignored, and the values are taken at the grid's nodes. "
                    f"Name the index or dimension after its coordinate ({', '.join(coordinates)}), or give an array."
                )
        return array.values
    values, positions = _by_coordinate(array, coordinates)
    by_name = {axis.name: axis for axis in axes}
    is_unlabelled = any(labels is None for labels in positions.values())
    if (is_unlabelled or all(axis.points for axis in axes)) and all(
        name in by_name and (labels is None or _are_nodes(labels, by_name[name], basis_for))
        for name, labels in positions.items()
    ):
        return values.reshape(
            [values.shape[list(positions).index(name)] if name in positions else 1 for name in by_name]
        )
    for axis in axes:
        labels = positions.get(axis.name)
        if labels is not None and counts(labels) and axis.points == len(labels) > axis.interval[1] + 1:
            warn(f"the labels 0, 1, ... are taken as positions along {axis.name}. If they only count, remove them.")
    return _interpolated(key, values, positions, coordinates)


def _is_table(array: Labelled) -> bool:
    """Whether some columns are coordinates, or the only column is a function of the index."""
    if array.values.ndim != 2 or (names := array.dimensions[1].labels) is None:
        return False
    is_named = [isinstance(name, str) for name in names]
    return all(is_named) and any(coordinate_called(name) for name in (array.dimensions[0].name, *names))


def _by_coordinate(array: Labelled, coordinates: tuple[str, ...]) -> tuple[Array, dict[str, Array | None]]:
    """The values and their positions, in the order of the `coordinates`. A dimension of one entry is left out."""
    dimensions = [dimension for dimension, size in zip(array.dimensions, array.values.shape, strict=True) if size > 1]
    names = [coordinate_called(name) for name, _ in dimensions]
    spare = [name for name in coordinates[:-1] if name not in names]
    if names.count(None) == len(spare) == 1:  # only one axis is left for the dimension without a name
        place = names.index(None)
        names[place], labels = spare[0], dimensions[place].labels
        dimensions[place] = Dimension(spare[0], None if labels is None or counts(labels) else labels)
    if not set(names) <= set(coordinates) or len(set(names)) < len(names):
        raise InputError(
            f"the dimensions {excerpt([name for name, _ in array.dimensions])} are not those of the problem. "
            f"Name each after one of {', '.join(coordinates)}, or select one slice."
        )
    order = {name: names.index(name) for name in coordinates if name in names}
    positions = {name: dimensions[place].labels for name, place in order.items()}
    return array.values.squeeze().transpose(list(order.values())), positions


def _are_nodes(labels: Array, axis: Axis, basis_for: BasisFor | None) -> bool:
    if basis_for is None or len(labels) != axis.points or labels.dtype.kind not in "fiu":
        return False
    # The grid stops short of a wall without a condition if some coefficient is not finite there.
    choices = [(wall, wall._replace(kind="open")) if wall.kind == "none" else (wall,) for wall in axis.walls]
    grids = (basis_for(replace(axis, walls=walls)).nodes for walls in product(*choices))
    return any(np.abs(labels - nodes).max() <= _SAME_NODE * np.ptp(nodes) for nodes in grids)


def _interpolated(key: str, values: Array, labels: dict[str, Array | None], coordinates: tuple[str, ...]) -> Given:
    positions = {}
    for name, places in labels.items():
        if places is None or places.dtype.kind not in "fiu":
            found = "no positions" if places is None else f"positions of the type {places.dtype}"
            raise InputError(f"the dimension {name} has {found}. Give them as plain numbers, in the equation's unit.")
        positions[name] = places.astype(float)
    if values.dtype.kind not in "fiub":
        raise InputError(f"values of the type {values.dtype} cannot be interpolated. Give real numbers.")
    return given_table(key, in_rising_order("the array", positions, values.astype(float)), coordinates)
