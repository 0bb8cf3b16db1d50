"""The names and dimensions of a result's datasets."""

from collections.abc import Mapping

from spdempi.arrays import Array

AXES = ("x", "y", "z")

_DESCRIPTIONS = {
    "mean": "mean, E u",
    "second_moment": "second moment, E u^2",
    "variance": "variance",
    "energy": "integral of E u^2 over the domain",
    "covariance": "central covariance",
    "modes": "leading eigenfunctions of the final covariance, orthonormal in L2",
    "mode_variance": "leading eigenvalues of the final covariance",
}

_PROPAGATOR_DIMENSIONS = {
    "q": ("term", "start", "end"),
    "h": ("term", "start", "end"),
    "weights": ("term",),
    "multi_indices": ("term", "noise", "time_mode"),
    "nodes": ("term", "noise", "time_mode"),
    "basis": ("start",),
}


def description(name: str) -> str:
    if name.endswith("_standard_error"):
        return f"standard error of {name.removesuffix('_standard_error')}"
    if name.endswith("_weights"):
        return "quadrature weights"
    return f"raw moment, E u^{name[7:]}" if name.startswith("moment_") else _DESCRIPTIONS.get(name, name)


def dimensions(name: str, datasets: Mapping[str, Array]) -> tuple[str, ...]:
    """The dimensions of one of a result's `datasets`. A coordinate is its own dimension."""
    axes = tuple(axis for axis in AXES if axis in datasets)
    if name.startswith("propagator/"):
        short = name.removeprefix("propagator/")
        return _PROPAGATOR_DIMENSIONS[short] + (axes if short == "basis" else ())
    if name in ("time", "covariance_time", "mode") or name.removesuffix("2") in AXES:
        return (name,)
    if name.endswith("_weights"):
        return (name[0],)
    special = {
        "covariance": ("covariance_time", *axes, *(f"{axis}2" for axis in axes)),
        "modes": ("mode", *axes),
        "mode_variance": ("mode",),
    }
    return special.get(name, ("time",) if name.startswith("energy") else ("time", *axes))
