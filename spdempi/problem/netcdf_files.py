"""One variable of a netCDF or HDF5 file, with its coordinates."""

import io
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from spdempi import limits
from spdempi.arrays import Array
from spdempi.errors import InputError, excerpt
from spdempi.problem.tabulated import Tabulated, chosen, coordinate_called

# What netCDF puts where nothing was written, unless the variable says otherwise.
_DEFAULT_FILLS = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i2": -32767, "i4": -2147483647}
_DEFAULT_FILLS |= {"u2": 65535, "u4": 4294967295, "i8": -9223372036854775806}


class _Variable(NamedTuple):
    """`data` is read only when it is sliced. `dimensions` are names of other variables, or empty if unknown."""

    data: Any
    dimensions: tuple[str, ...]
    attributes: Mapping[str, Any]


def read_classic(data: bytes, variable: str | None) -> Tabulated:
    from scipy.io import netcdf_file

    if data[3] > 2:
        raise InputError("the format CDF-5 is not supported. Convert the file: nccopy -k nc4 OLD NEW.")
    with netcdf_file(io.BytesIO(data), mmap=False) as file:
        found = {name: _Variable(item.data, item.dimensions, item._attributes) for name, item in file.variables.items()}
        return _tabulated(found, variable)


def read_hdf5(data: bytes, variable: str | None) -> Tabulated:
    import h5py

    found = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and "not a netCDF variable" not in str(item.attrs.get("NAME")):
            dimensions = tuple(each[0].name[1:] if len(each) else each.label for each in item.dims)
            found[name] = _Variable(item, (name,) if item.is_scale else dimensions, item.attrs)

    with h5py.File(io.BytesIO(data), "r") as file:
        file.visititems(note)
        return _tabulated(found, variable)


def _coordinate(path: str) -> str | None:
    return coordinate_called(path.rpartition("/")[2])


def _tabulated(found: Mapping[str, _Variable], variable: str | None) -> Tabulated:
    fields = [name for name, item in found.items() if item.data.shape and item.dimensions != (name,)]
    # Where the dimensions have no names, only its own name tells a coordinate from a field.
    fields = [name for name in fields if all(found[name].dimensions) or name == "T" or not _coordinate(name)]
    name = fields[chosen(variable, fields)]
    values = _unpacked(name, found[name])
    positions: dict[str, Array] = {}
    for size, dimension in zip(values.shape, found[name].dimensions, strict=True):
        if size == 1 and not (_coordinate(dimension) and dimension in found):
            values = values.take(0, axis=len(positions))
            continue
        if not dimension:
            fitting = [
                each for each in found if each != name and _coordinate(each) and found[each].data.shape == (size,)
            ]
            dimension = fitting[0] if len(fitting) == 1 else ""
        coordinate = _coordinate(dimension)
        if (
            not coordinate
            or coordinate in positions
            or dimension not in found
            or found[dimension].data.shape != (size,)
        ):
            raise InputError(
                f"cannot tell the positions along the dimension {excerpt(dimension or size)} of {excerpt(name)}. "
                "Name each dimension x, y, z, t or time, and save its positions as a variable of that name."
            )
        places, order = np.unique(_unpacked(dimension, found[dimension]), return_index=True)
        if len(places) < size:
            raise InputError(f"the coordinate {excerpt(dimension)} repeats a position. Give each only once.")
        values = values.take(order, axis=len(positions))
        positions[coordinate] = places
    return Tabulated(positions, values)


def _unpacked(name: str, variable: _Variable) -> Array:
    data, _, attributes = variable
    if data.dtype.kind not in "fiub" or not 0 < math.prod(data.shape) <= limits.GRID_POINTS:
        raise InputError(f"{excerpt(name)} must hold from 1 to {limits.GRID_POINTS:,} real numbers. Save it as such.")
    raw = np.asarray(data[...])
    fills = [
        attributes.get("_FillValue", _DEFAULT_FILLS.get(raw.dtype.str[1:], [])),
        attributes.get("missing_value", []),
    ]
    missing = np.isin(raw, np.concatenate([np.ravel(fill).astype(raw.dtype) for fill in fills]))
    if "true" in str(attributes.get("_Unsigned")).lower():  # the classic format has only signed integers
        raw = raw.view(raw.dtype.str.replace("i", "u"))
    values = raw.astype(float) * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
    if (missing := missing | ~np.isfinite(values)).any():
        raise InputError(
            f"{excerpt(name)} has {missing.sum():,} fill value(s) or NaN, the first at the index "
            f"{np.argwhere(missing)[0].tolist()}. Fill the gaps, or cut them off."
        )
    return values
