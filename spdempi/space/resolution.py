"""Judge whether the grid resolves the data and the solution, from the decay of their coefficients."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spdempi import limits
from spdempi.arrays import Array
from spdempi.errors import InputError
from spdempi.problem.forms import Form
from spdempi.problem.tree import Node
from spdempi.space.bases.basis import Basis
from spdempi.space.grid import Grid
from spdempi.space.sampling import sample
from spdempi.space.system import System

COARSE = 1e-3  # a tail above this gets a warning


def _amplitudes(basis: Basis, fields: Array, dim: int) -> Array:
    """For (groups, ..., *grid.shape) fields, the size of each group's coefficients by degree: (groups, degrees)."""
    power = np.moveaxis(np.abs(basis.spectrum(fields, dim)) ** 2, dim, 1)
    return np.sqrt(power.reshape(*power.shape[:2], -1).sum(axis=2))


def solution_tails(grid: Grid, fields: Array, floor: float) -> dict[int, float]:
    """By dimension, the highest coefficients of any group of `fields` relative to its largest.

    `fields` is (groups, ..., *grid.shape). A group no larger than `floor` is round-off, and is passed over.
    """
    sizes = np.abs(fields).max(axis=tuple(range(1, fields.ndim)))
    fields = fields[sizes > floor] / sizes[sizes > floor].reshape(-1, *[1] * (fields.ndim - 1))
    tails = dict.fromkeys(grid.bases, 0.0)
    for dim, basis in grid.bases.items() if len(fields) else ():
        amplitudes = _amplitudes(basis, fields, dim)
        degrees = amplitudes.shape[1]
        # Two at least, since a symmetric solution lacks every other coefficient.
        first = max(min(2, degrees - 1), degrees - max(2, degrees // 6))
        tails[dim] = float((amplitudes[:, first:].max(axis=1) / amplitudes.max(axis=1)).max())
    return tails


def data_tails(system: System) -> Iterator[tuple[str, int, float]]:
    """The key, dimension and relative size of what the grid cuts off from each expression.

    Aliasing hides this from the grid itself (cos(20*x) is constant on 20 points), so a finer one is asked.
    """
    grid = system.grid
    for dim, basis in grid.bases.items():
        points = basis.axis.points
        finer_points = min(2 * points + 3, max(points + 7, limits.NONPERIODIC_AXIS_POINTS // 4))
        finer = None
        for key, node, indices in _expressions(system, include_coefficients=not basis.decaying):
            if basis.axis.name not in node.free and not (basis.decaying and not node.equals(0)):
                continue
            finer = finer or Grid([replace(a, points=finer_points) if a == basis.axis else a for a in grid.axes])
            try:
                values = sample(key, node, finer, t=0.0, **indices)
            except InputError:  # an array has no finer form, and a pole between the nodes shows in the solution
                continue
            values = values * np.ones((finer_points, *[1] * (-1 - dim)))
            amplitudes = _amplitudes(finer.bases[dim], values[None], dim)[0]
            held = basis.spectrum(np.zeros(points), -1).size
            if amplitudes.any():
                yield key, dim, float(amplitudes[held:].max() / amplitudes.max())


def _expressions(system: System, include_coefficients: bool) -> Iterator[tuple[str, Node, dict[str, float]]]:
    """Each expression that the grid must resolve; of a family, the member with the largest indices."""
    equation = system.problem.equation
    yield "equation.initial", equation.initial, {}
    for position, node in enumerate(equation.initial_noise):
        yield f"equation.initial_noise[{position}]", node, {}
    forms: list[tuple[str, Form, dict[str, float]]] = [("equation.drift", equation.drift, {})]
    for noise in system.noises:
        if include_coefficients or noise.key not in system.profiles:
            forms.append(
                (noise.key, noise.form, {name: max(values, key=abs) for name, values in noise.indices.items()})
            )
    for key, form, indices in forms:
        for node in form.coefficients if include_coefficients else [form.source]:
            yield key, node, indices
