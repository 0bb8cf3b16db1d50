"""Judge whether the grid resolves the data and the solution, from the decay of their coefficients."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spdempi import limits
from spdempi.arrays import Array
from spdempi.errors import InputError
from spdempi.problem.tree import Node
from spdempi.sde.traits import ODD_FRACTIONS
from spdempi.spectral.bases.basis import Basis, spread
from spdempi.spectral.equation import SpectralSDE
from spdempi.spectral.grid import Grid
from spdempi.spectral.sampling import sample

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


def data_tails(system: SpectralSDE) -> Iterator[tuple[str, int, float]]:
    """The key, dimension and relative size of what the grid cuts off from each expression.

    Aliasing hides this from the grid itself (cos(20*x) is constant on 20 points), so a finer one is asked.
    """
    grid = system.grid
    for dim, basis in grid.bases.items():
        points = basis.axis.points
        finer_points = min(2 * points + 3, max(points + 7, limits.NONPERIODIC_AXIS_POINTS // 4))
        finer = None
        for key, node, variables in _expressions(system, basis):
            if basis.axis.name not in node.free and not (basis.decaying and not node.equals(0)):
                continue
            finer = finer or Grid([replace(a, points=finer_points) if a == basis.axis else a for a in grid.axes])
            try:
                values = sample(key, node, finer, **variables)
            except InputError:  # an array has no finer form, and a pole between the nodes shows in the solution
                continue
            values = values * np.ones((finer_points, *[1] * (-1 - dim)))
            amplitudes = _amplitudes(finer.bases[dim], values[None], dim)[0]
            held = basis.spectrum(np.zeros(points), -1).size
            if amplitudes.any():
                yield key, dim, float(amplitudes[held:].max() / amplitudes.max())


def inflow_tails(system: SpectralSDE) -> Iterator[tuple[str, int, float]]:
    """The like for each Neumann wall through which the drift flows in.

    The value there is set within a layer of width diffusivity/speed. It does not show in the solution, but a grid that
    misses it gets the value wrong. Without diffusion there is no layer, and the value is exact again.
    """
    grid = system.grid
    for dim, basis in grid.bases.items():
        if basis.wall_penalty is None:
            continue
        chains = system.at(system.end / 2).drift_terms.chains
        speed, diffusivity = (
            sum((chain.leading[0, 0] for chain in chains if chain.dims == dims), start=np.zeros(grid.shape))
            for dims in ((dim,), (dim, dim))
        )
        inflow = speed * spread(basis.wall_penalty, dim) < 0
        if inflow.any():
            cells = np.abs(diffusivity[inflow] / speed[inflow]) * np.abs(basis.wall_penalty).max()
            yield "the layer at its Neumann inflow wall", dim, float(np.minimum(np.exp(-cells), cells).max()) / 5


def _expressions(system: SpectralSDE, basis: Basis) -> Iterator[tuple[str, Node, dict[str, float]]]:
    """Each expression that `basis` must resolve, at a few times; of a family, the member with the largest indices."""
    problem, equation = system.pde, system.pde.equation
    yield "equation.initial", equation.initial, {"t": 0.0}
    for position, node in enumerate(equation.initial_noise):
        yield f"equation.initial_noise[{position}]", node, {"t": 0.0}
    found: list[tuple[str, Node, dict[str, float]]] = [
        (f"domain.{axis.name}.values", value, {axis.name: end})
        for axis in problem.axes
        if axis != basis.axis
        for end, value in zip(axis.interval, axis.values, strict=False)
    ]
    for entry in (equation.drift_entry, *system.noises):
        indices = {name: max(values, key=abs) for name, values in entry.indices.items()}
        # On the line a coefficient need not decay, and a field's own expansion brings its source into the basis.
        nodes = [entry.form.source] * (entry.key not in system.profiles) if basis.decaying else entry.form.coefficients
        found += [(entry.key, node, indices) for node in nodes]
    for key, node, variables in found:
        for fraction in ODD_FRACTIONS if "t" in node.free else (0.0,):
            yield key, node, variables | {"t": fraction * system.end}
