"""One variable of a netCDF or HDF5 file, as a function of its coordinates."""

import math
import re
from collections.abc import Mapping

import numpy as np

from spdempi import limits
from spdempi.arrays import Array
from spdempi.errors import InputError, excerpt
from spdempi.problem.data_files import Warn
from spdempi.problem.tabulated import Tabulated, chosen, coordinate_called, in_rising_order
from spdempi.problem.variables import NUMBERS, Variable, paths_to

_NOT_SECONDS = re.compile(
    r"\s*((?:nano|micro|milli)sec(?:ond)?|[nuµm]s|msec|min(?:ute)?|h(?:ou)?r|h|day|d|week|month|y(?:ea)?r)s?\b",
    re.IGNORECASE,
)


def tabulated_variable(variables: Mapping[str, Variable], wanted: str | None, warn: Warn) -> Tabulated:
    name = _field(variables, wanted)
    values = _read(name, variables[name])
    positions: dict[str, Array] = {}
    for size, dimension in zip(values.shape, variables[name].dimensions, strict=True):
        if size == 1 and not (_coordinate(dimension) and dimension in variables):
            values = values.take(0, axis=len(positions))
            continue
        if not dimension:
            fitting = [path for path in variables if path != name and _coordinate(path)]
            fitting = [path for path in fitting if variables[path].shape == (size,)]
            dimension = fitting[0] if len(fitting) == 1 else ""
        coordinate = _coordinate(dimension)
        is_known = dimension in variables and variables[dimension].shape == (size,)
        if not coordinate or coordinate in positions or not is_known:
            raise InputError(
                f"cannot tell the positions along the dimension {excerpt(dimension or size)} of {excerpt(name)}. "
                "Name each dimension x, y, z, t or time, and save its positions as a variable of that name."
            )
        places = _read(dimension, variables[dimension])
        if coordinate == "t" and places[-1] == math.inf:
            if size > 2:  # the start is always stored
                warn(f"{excerpt(name)} is taken at t = inf alone. To use its finite times, save them without that one.")
            values = values.take(-1, axis=len(positions))
            continue
        if coordinate == "t" and size > 1 and _NOT_SECONDS.match(units := variables[dimension].units):
            warn(
                f"the times are in {excerpt(units)}, and their numbers, {places.min():g} to {places.max():g}, are "
                "taken as t. Save them as plain numbers in the equation's unit of time, without the attribute `units`."
            )
        positions[coordinate] = places
    return in_rising_order(name, positions, values)


def _coordinate(path: str) -> str | None:
    return coordinate_called(path.rpartition("/")[2])


def _field(variables: Mapping[str, Variable], wanted: str | None) -> str:
    fields = [name for name, variable in variables.items() if variable.kind == NUMBERS and variable.shape]
    # Where the dimensions have no names, only its own name tells a coordinate from a field.
    fields = [name for name in fields if all(variables[name].dimensions) or name == "T" or not _coordinate(name)]
    paths = paths_to(wanted, fields) if wanted else []
    return paths[0] if len(paths) == 1 else fields[chosen(wanted, fields)]


def _read(name: str, variable: Variable) -> Array:
    if not 0 < math.prod(variable.shape) <= limits.GRID_POINTS or (values := variable.read()).dtype.kind not in "fiub":
        raise InputError(f"{excerpt(name)} must hold from 1 to {limits.GRID_POINTS:,} real numbers. Save it as such.")
    return np.asarray(values, float)
