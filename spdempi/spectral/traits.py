"""Rough rates and costs of the operators on a grid, from which plans and warnings are made."""

import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from spdempi.arrays import TINY, Array, largest
from spdempi.sde.dynamics import products_pay
from spdempi.sde.equation import ERASED, Rates, Work
from spdempi.spectral.grid import Grid
from spdempi.spectral.grid_operators import GridOperators
from spdempi.spectral.operator import Operator
from spdempi.speeds import CALL, TOUCH, TRANSFORM

_GMRES_ITERATIONS = 14  # typical of a shifted solve with variable coefficients


def rates(grid: Grid, samples: Iterable[GridOperators]) -> Rates:
    """The worst rates of the operators at some times."""
    fastest, growth, noise, all_speeds, all_diffusivities = zip(*map(_rates, samples), strict=True)
    speeds, diffusivities = np.max(all_speeds, axis=0), np.min(all_diffusivities, axis=0)

    def wave_frequency(time: float) -> float:
        frequency = 0.0
        for dim, basis in grid.bases.items():
            held = np.pi * (len(basis.nodes) - 1) / (basis.nodes[-1] - basis.nodes[0])
            frequency += speeds[dim] * min(held, math.sqrt(ERASED / max(diffusivities[dim] * time, TINY)))
        return frequency

    return Rates(max(fastest), max(growth), max(noise), wave_frequency)


def _rates(operators: GridOperators) -> tuple[float, float, float, Array, Array]:
    """The first three of `Rates`; and by axis the largest advection, and the least diffusion that noise leaves."""
    bases = operators.grid.bases
    fastest, growth, speeds = 0.0, 0.0, np.zeros(len(bases))
    net: dict[tuple[int, ...], Array | float] = defaultdict(float)  # noise² for (), and a - σ²/2 for (dim,)
    for chain in operators.drift_terms.chains:
        leading = chain.leading
        fastest += largest(leading) * math.prod(bases[dim].resolved_wavenumber for dim in chain.dims)
        if not chain.dims:
            growth = max(float(leading.max()), 0.0)
        elif len(chain.dims) == 1:
            speeds[chain.dims[0]] += largest(leading)
        elif chain.dims[0] == chain.dims[1]:
            net[chain.dims[:1]] = net[chain.dims[:1]] + leading[0]
    for noise in operators.noises:
        for chain in noise.chains:
            squares = (chain.leading**2).sum(axis=0) * (noise.members / len(chain.leading))
            net[chain.dims] = net[chain.dims] + (-squares / 2 if chain.dims else squares)
    return fastest, growth, float(np.max(net[()])), speeds, np.array([np.min(net[dim,]) for dim in bases])


def constant_diffusion(drift: Operator) -> bool:
    """Whether the operator has only u, u_xx, u_yy and u_zz, with constant coefficients."""
    return all(
        chain.dims in ((), chain.dims[:1] * 2) and np.ptp(chain.leading) <= 1e-14 * largest(chain.leading)
        for chain in drift.chains
    )


def work(grid: Grid, operators: GridOperators, time_dependent: bool, blended: bool) -> Work:
    """The whole numbers count NumPy calls, and passes over an array. `blended` matrices are sums of fixed ones."""
    apply, groups = operators.size * len(grid.shape) * TRANSFORM, len(operators.noises)
    iterations = 0 if constant_diffusion(operators.drift_terms) else _GMRES_ITERATIONS
    sampling = (80 + 60 * groups) * CALL * time_dependent
    summing = 10 * CALL + 4 * operators.size**2 * TOUCH
    small = blended and products_pay(operators.size, sum(noise.members for noise in operators.noises))
    return Work(
        apply=apply,
        solve=iterations * (8 * apply + 60 * operators.size * TOUCH),
        per_batch=iterations * 150 * CALL,
        per_shift=0.0,
        per_time=summing if small else sampling,
        groups=groups,
        largest_dense=256 if not iterations else 512 if time_dependent else 4096,  # measured with `montecarlo`
        dimensions=len(grid.shape),
        blended=blended,
    )
