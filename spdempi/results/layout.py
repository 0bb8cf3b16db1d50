"""The names and dimensions of a result's datasets."""

from collections.abc import Mapping

from spdempi.arrays import Array

AXES = ("x", "y", "z")
_SPATIAL = (*AXES, "unknown")

_DESCRIPTIONS = {
    "mean": "mean, E u",
    "second_moment": "second moment, E u^2",
    "variance": "variance",
    "energy": "integral of E u^2 over the domain",
    "covariance": "central covariance",
    "modes": "leading eigenfunctions of the final covariance, orthonormal in L2",
    "mode_variance": "leading eigenvalues of the final covariance",
}
_WITHOUT_GRID = {
    "unknown": "index of the unknown",
    "energy": "E u^T mass u",
    "modes": "leading eigenvectors of the final covariance, orthonormal in the mass",
}

_PROPAGATOR_DIMENSIONS = {
    "q": ("term", "start", "end"),
    "h": ("term", "start", "end"),
    "weights": ("term",),
    "multi_indices": ("term", "noise", "time_mode"),
    "nodes": ("term", "noise", "time_mode"),
    "basis": ("start",),
}


def spatial_dimensions(datasets: Mapping[str, Array]) -> tuple[str, ...]:
    """The dimensions of the solution at one time: the axes of a grid, or the index of a matrix's unknowns."""
    return tuple(name for name in _SPATIAL if name in datasets)


def has_grid(datasets: Mapping[str, Array]) -> bool:
    """Whether the spatial dimensions are coordinates, with quadrature weights."""
    return "unknown" not in datasets


def description(name: str, datasets: Mapping[str, Array]) -> str:
    if name in _WITHOUT_GRID and not has_grid(datasets):
        return _WITHOUT_GRID[name]
    if name.endswith("_standard_error"):
        return f"standard error of {name.removesuffix('_standard_error')}"
    if name.endswith("_weights"):
        return "quadrature weights"
    return f"raw moment, E u^{name[7:]}" if name.startswith("moment_") else _DESCRIPTIONS.get(name, name)


def dimensions(name: str, datasets: Mapping[str, Array]) -> tuple[str, ...]:
    """The dimensions of one of a result's `datasets`. A coordinate is its own dimension."""
    axes = spatial_dimensions(datasets)
    if name.startswith("propagator/"):
        short = name.removeprefix("propagator/")
        return _PROPAGATOR_DIMENSIONS[short] + (axes if short == "basis" else ())
    if name in ("time", "covariance_time", "mode") or name.removesuffix("2") in axes:
        return (name,)
    if name.endswith("_weights"):
        return (name[0],)
    special = {
        "covariance": ("covariance_time", *axes, *(f"{axis}2" for axis in axes)),
        "modes": ("mode", *axes),
        "mode_variance": ("mode",),
    }
    return special.get(name, ("time",) if name.startswith("energy") else ("time", *axes))
