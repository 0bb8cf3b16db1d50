"""Parameters given as { file = ... }: read them, and check that they cover the domain."""

from collections.abc import Collection, Mapping
from typing import Any, Literal

import numpy as np

from spdempi.errors import InputError, blaming, excerpt
from spdempi.problem.data_files import DataFiles, Warn
from spdempi.problem.files import decoded
from spdempi.problem.given import Given
from spdempi.problem.scope import Scope
from spdempi.problem.tables import converted, table
from spdempi.problem.tabulated import Tabulated

_ROUNDING = 1e-6  # of a range: an end written with seven digits, or in single precision, still covers it
_ONE_SPACING = 1.5  # of the table's widest spacing: a gap that lacks no more than a periodic end, even if rounded


def with_files_read(parameters: Mapping[str, Any], axes: tuple[str, ...], files: DataFiles) -> dict[str, Any]:
    """The `parameters`, with a `Given` for each that names a file."""
    return {
        name: _read(f"parameters.{name}", value, (*axes, "t"), files) if isinstance(value, dict) else value
        for name, value in parameters.items()
    }


def require_coverage(scope: Scope, ranges: Mapping[str, tuple[float, float]], periodic: Collection[str]) -> None:
    """Refuse a table that does not cover the `ranges`. One that lacks only a `periodic` end is made to wrap around."""
    for given in scope.tables:
        interpolant: Any = given.content
        for name in (name for name in given.arguments if name in ranges):
            (first, last), (low, high) = given.extent[name], ranges[name]
            slack = _ROUNDING * (high - low) if np.isfinite(high - low) else 0
            covered = first <= low + slack and last >= high - slack
            if name in periodic and first >= low - slack and last <= high + slack:
                gap, spacing = (high - low) - (last - first), np.diff(interpolant.positions[name]).max()
                # A table with both ends wraps too if they agree, so that its spline has no kink there.
                if interpolant.closes(name) if covered else 0 < gap <= _ONE_SPACING * spacing:
                    interpolant.wrap(name, low, high, closed=covered)
                    continue
            if covered:
                continue
            remedy = "Extend the table, and check its units" if slack else f"Give {name} a finite range"
            raise InputError(
                f"{given.key}: the table covers {name} from {first:.9g} to {last:.9g}, "
                f"but the problem needs {low:.9g} to {high:.9g}. {remedy}."
            )


def _read(key: str, value: dict[str, Any], coordinates: tuple[str, ...], files: DataFiles) -> Given:
    entry = table(key, value, ("file", "variable", "interpolation"), required=["file"])
    for name, item in entry.items():
        if not isinstance(item, str):
            raise InputError(f"{key}.{name}: expected a name in quotes, found {excerpt(item)}.")
    kinds = Literal["linear", "cubic"]
    kind = converted(f"{key}.interpolation", entry.get("interpolation", "linear"), kinds, Scope((), {}))
    with blaming(key), files.opened(entry["file"], "CSV or netCDF") as data:
        warn = files.warner(key, entry["file"])
        tabulated = _parsed(data, entry.get("variable"), coordinates, warn)
        return given_table(key, tabulated, coordinates, 3 if kind == "cubic" else 1)


def given_table(key: str, found: Tabulated, coordinates: tuple[str, ...], degree: int = 1) -> Given:
    """The spline of that `degree` through a table, as a function of those `coordinates` along which it varies."""
    from spdempi.problem.interpolant import Interpolant  # SciPy stays off the path of a run without tables

    tabulated = _along(coordinates, found)
    interpolant = Interpolant(tabulated, degree)
    return Given(key, interpolant, tuple(tabulated.positions), interpolant.knots, interpolant.extent)


def _parsed(data: bytes, variable: str | None, coordinates: tuple[str, ...], warn: Warn) -> Tabulated:
    # The readers stay off the path of a run without such files.
    from spdempi.problem.column_tables import coordinate_table, read_columns
    from spdempi.problem.netcdf_files import is_netcdf_or_hdf5, netcdf_variables
    from spdempi.problem.netcdf_tables import tabulated_variable

    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x93NUMPY", b"MATLAB ", b"# Created by Octave")):
        raise InputError("this is a workbook, an archive or a bare array. Save the table as CSV or netCDF.")
    if is_netcdf_or_hdf5(data):
        with netcdf_variables(data) as variables:
            return tabulated_variable(variables, variable, warn)
    return read_columns(coordinate_table(decoded(data), coordinates), variable, coordinates)


def _along(coordinates: tuple[str, ...], found: Tabulated) -> Tabulated:
    """The table with its dimensions in the order of the `coordinates`. A snapshot or a slice loses its dimension."""
    positions = {}
    for name, places in found.positions.items():
        if len(places) > 1:
            if name not in coordinates:
                raise InputError(f"the values vary along {name}, but the domain has no such axis. Save one slice.")
            positions[name] = places
        elif name in coordinates and name != "t":
            raise InputError(f"there are values at {name} = {places[0]:.9g} alone. Add more, or leave {name} out.")
    if not positions:
        raise InputError("there is only one value. Give it as a number, or add more.")
    names = [name for name in coordinates if name in positions]
    values = found.values.squeeze().transpose([list(positions).index(name) for name in names])
    return Tabulated({name: positions[name] for name in names}, values)
