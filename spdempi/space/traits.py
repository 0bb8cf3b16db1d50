"""Rough properties of a system, from which plans and warnings are made."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spdempi.arrays import Array, largest, scrambled
from spdempi.space.grid import Grid
from spdempi.space.operator import Operator
from spdempi.space.system import System


class Rates(NamedTuple):
    """The rates of the grid's `fastest` mode, of `growth` by reaction, and of the `noise` acting on u itself.

    Along each axis, `speeds` is the largest advection and `diffusivities` the least diffusion that noise does not undo.
    """

    fastest: float
    growth: float
    noise: float
    speeds: Array
    diffusivities: Array

    @classmethod
    def worst(cls, samples: Sequence["Rates"]) -> "Rates":
        fastest, growth, noise, speeds, diffusivities = zip(*samples, strict=True)
        return cls(max(fastest), max(growth), max(noise), np.max(speeds, axis=0), np.min(diffusivities, axis=0))

    def wave_frequency(self, grid: Grid, time: float) -> float:
        """The highest frequency of a travelling wave that the grid holds and diffusion has not erased by `time`."""
        frequency = 0.0
        for dim, basis in grid.bases.items():
            held = np.pi * (len(basis.nodes) - 1) / (basis.nodes[-1] - basis.nodes[0])
            surviving = math.sqrt(20 / max(self.diffusivities[dim] * time, 1e-300))
            frequency += self.speeds[dim] * min(held, surviving)
        return frequency


def rates(system: System, time: float) -> Rates:
    operators, bases = system.at(time), system.grid.bases
    fastest, growth, speeds = 0.0, 0.0, np.zeros(len(bases))
    net: dict[tuple[int, ...], Array | float] = defaultdict(float)  # noise² for (), and a - σ²/2 for (dim,)
    for chain in operators.drift.chains:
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
    return Rates(fastest, growth, float(np.max(net[()])), speeds, np.array([np.min(net[dim,]) for dim in bases]))


def leading_growth_rate(system: System) -> float:
    """The largest real part of an eigenvalue of L at mid-time: how fast the least stable mode grows."""
    unknowns = system.grid.unknowns
    drift = system.at(system.problem.time.end / 2).drift_matrix[:unknowns, :unknowns]
    return float(np.linalg.eigvals(drift).real.max())


def constant_diffusion(drift: Operator) -> bool:
    """Whether the operator has only u, u_xx, u_yy and u_zz, with constant coefficients."""
    return all(
        chain.dims in ((), chain.dims[:1] * 2) and np.ptp(chain.leading) <= 1e-14 * largest(chain.leading)
        for chain in drift.chains
    )


def noises_commute(system: System) -> bool:
    """Whether M_j M_k = M_k M_j, tested with two mixtures of the noises on a smooth state, at a few times."""
    if system.noise_count < 2:
        return True
    grid = system.grid
    smoothness = np.zeros(grid.free_shape)
    for dim, basis in grid.bases.items():
        degrees = np.argsort(np.argsort(-basis.curvatures()))
        smoothness += degrees.reshape(-1, *[1] * (-1 - dim))
    state = system.extended(grid.from_modes((smoothness.ravel() <= 3) * scrambled(1, grid.unknowns)), 1.0)
    mixtures = scrambled(2, system.noise_count)
    for time in np.array([0.137, 0.519, 0.883] if system.time_dependent else [0]) * system.problem.time.end:
        operators = system.at(time)
        once = operators.apply(operators.noises, state)
        forward, backward = (
            operators.apply_each(outer[:, None, None] * np.tensordot(inner, once, 1))
            for outer, inner in (mixtures, mixtures[::-1])
        )
        if largest(forward - backward) > 1e-6 * largest(forward):
            return False
    return True


def energy_growth_bound(system: System, time: float) -> float:
    """γ with d E|s|²/dt ≤ γ E|s|²: the top eigenvalue of L + Lᵀ + Σ M_kᵀM_k."""
    operators = system.at(time)
    matrix = operators.drift_matrix + operators.drift_matrix.T
    for noise in operators.noises:
        for member in operators.matrices([noise]):
            matrix += member @ member.T
    return float(np.linalg.eigvalsh(matrix)[-1])
