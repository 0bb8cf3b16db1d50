"""The variables of a netCDF or HDF5 file. SciPy and h5py find them, and the library netCDF4 applies its conventions."""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from spdempi.arrays import Array
from spdempi.errors import InputError, excerpt
from spdempi.problem.variables import COORDINATE, NUMBERS, TEXT, Variable

_CLASSIC = (b"CDF\1", b"CDF\2", b"CDF\5")
_LIMITS = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")  # compared with the stored numbers
_CONVENTIONS = (*_LIMITS, "scale_factor", "add_offset", "_Unsigned")


def is_netcdf_or_hdf5(data: bytes) -> bool:
    return data[:4] in _CLASSIC or b"\x89HDF" in (data[:4], data[512:516])  # MATLAB puts a header of its own first


@contextmanager
def netcdf_variables(data: bytes) -> Iterator[dict[str, Variable]]:
    """By their paths, such as "group/name". They can be read as long as the context lasts."""
    if data[:4] not in _CLASSIC:
        import h5py

        with h5py.File(io.BytesIO(data), "r") as file:
            yield _of_hdf5(file)
        return
    from scipy.io import netcdf_file

    if data[3] > 2:
        raise InputError("the format CDF-5 is not supported. Convert the file: nccopy -k nc4 OLD NEW.")
    with netcdf_file(io.BytesIO(data), mmap=False) as file:
        items = file.variables.items()
        yield {name: _variable(name, item.data, item.dimensions, item._attributes, True) for name, item in items}


def _of_hdf5(file: Any) -> dict[str, Variable]:
    import h5py

    from spdempi.problem.matlab_files import matlab_variable

    paths: list[str] = []
    file.visit_links(paths.append)
    items = {path: file.get(path) for path in paths if not path.startswith("#")}  # MATLAB keeps contents in #refs#
    items = {path: item for path, item in items.items() if item is not None}
    if any("OCTAVE_NEW_FORMAT" in item.attrs for item in items.values()):
        raise InputError("Octave's own layout of HDF5 is not read. Save the file with -v7, or without -hdf5.")
    is_netcdf = "_NCProperties" in file.attrs or any("_Netcdf4Dimid" in item.attrs for item in items.values())
    of_matlab = {path for path, item in items.items() if "MATLAB_class" in item.attrs or "MATLAB_sparse" in item.attrs}
    variables = {}
    for path, item in items.items():
        if "/" in path and path.partition("/")[0] in of_matlab:  # a part of a sparse matrix, or of a struct
            continue
        if path in of_matlab:
            variables[path] = matlab_variable(item)
        elif isinstance(item, h5py.Dataset) and "not a netCDF variable" not in str(item.attrs.get("NAME")):
            axes = item.dims if item.shape else ()
            dimensions = tuple(axis[0].name[1:] if len(axis) else axis.label for axis in axes)
            variables[path] = _variable(path, item, (path,) if item.is_scale else dimensions, item.attrs, is_netcdf)
    return variables


def _variable(name: str, data: Any, dimensions: tuple[str, ...], attributes: Any, is_netcdf: bool) -> Variable:
    kind = TEXT if data.dtype.kind in "OSU" else COORDINATE if dimensions == (name,) else NUMBERS
    units = attributes.get("units", "") if kind == COORDINATE else ""
    units = units.decode(errors="replace") if isinstance(units, bytes) else str(units).strip("[']")
    read = partial(_values, name, data, attributes, is_netcdf)
    return Variable(kind, data.shape or (), read, dimensions=dimensions, units=units)


def _values(name: str, data: Any, attributes: Mapping[str, Any], is_netcdf: bool) -> Array:
    from spdempi.problem.matlab_files import joined

    stored = joined(np.asarray(data[...]))
    conventions = {key: attributes[key] for key in _CONVENTIONS if key in attributes}
    if stored.dtype.kind not in "fiu" or not (conventions or is_netcdf):
        return stored
    values = _decoded(stored, conventions)
    if (missing := np.ma.getmaskarray(values)).any():
        raise InputError(
            f"{excerpt(name)} has {missing.sum():,} fill value(s), NaN or value(s) outside its valid range, the first "
            f"at the index {np.argwhere(missing)[0].tolist()}. Fill the gaps, or cut them off."
        )
    return np.asarray(values)


def _decoded(stored: Array, conventions: dict[str, Any]) -> Any:
    """The unpacked values, masked where they are missing or not valid.

    They pass through a file in memory, since netCDF4 cannot open every HDF5 file, nor a small one from memory.
    """
    import netCDF4

    kind = np.promote_types(stored.dtype, "f4") if stored.dtype.kind == "f" else stored.dtype.newbyteorder("=")
    conventions = {key: _as_applied(key, conventions, kind) for key in conventions}
    # Every value of a byte may be data, so none stands for a gap unless the file says so.
    fill = conventions.pop("_FillValue", False if kind.itemsize == 1 else None)
    with netCDF4.Dataset("values", "w", memory=0) as file:
        file.createDimension("entry", stored.size)
        variable = file.createVariable("values", kind, ("entry",), fill_value=fill)
        variable[:] = stored.ravel()
        variable.setncatts(conventions)
        return variable[:].reshape(stored.shape)


def _as_applied(key: str, conventions: dict[str, Any], kind: np.dtype[Any]) -> Any:
    """An attribute in the form that netCDF4 applies. It passes over a limit whose type is not the stored `kind`."""
    value = np.asarray(conventions[key])
    if key == "_Unsigned":
        return "true" if "true" in str(value).lower() else "false"
    if key not in _LIMITS:
        return value.astype(float)  # or single precision would round the unpacked values
    if key.startswith("valid") and kind.kind != "f" and "_Unsigned" not in conventions:
        if value.dtype.kind == "f":  # such limits are meant for the unpacked values
            packed = (value - conventions.get("add_offset", 0)) / conventions.get("scale_factor", 1)
            value = np.sort(packed.round(), axis=None)
        value = np.clip(value, np.iinfo(kind).min, np.iinfo(kind).max)
    return value.astype(kind)
