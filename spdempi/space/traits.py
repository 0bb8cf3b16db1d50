"""Rough properties of a system, from which plans and warnings are made."""

import math
from typing import NamedTuple

import numpy as np

from spdempi.arrays import largest, scrambled
from spdempi.space.operator import Operator
from spdempi.space.system import System


class Rates(NamedTuple):
    """The rates of the grid's `fastest` mode, of `growth` by reaction, and of the `noise` acting on u itself."""

    fastest: float
    growth: float
    noise: float


def rates(system: System, time: float) -> Rates:
    operators = system.at(time)
    wavenumbers = {dim: basis.resolved_wavenumber for dim, basis in system.grid.bases.items()}
    fastest = sum(
        largest(chain.leading) * math.prod(wavenumbers[dim] for dim in chain.dims) for chain in operators.drift.chains
    )
    growth = sum(float(chain.outer.max()) for chain in operators.drift.chains if not chain.dims)
    squares = (
        (chain.outer**2).mean(axis=0) * noise.members
        for noise in operators.noises
        for chain in noise.chains
        if not chain.dims
    )
    return Rates(fastest, max(growth, 0.0), largest(sum(squares, start=np.zeros(1))))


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
