"""Unknowns that a huge diagonal entry holds at a value, as finite-element programs impose a Dirichlet wall.

Beside such a *penalty*, every other rate is round-off. So each held unknown is cut off from the others, which take its
value as a source, and it keeps that value at an ordinary rate.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from spdempi.arrays import Array, largest
from spdempi.matrices.mass import Mass
from spdempi.problem.matrices import Matrices, MatrixNoise

_FAST = 10  # times a bound on the other rates, which a full mass may exceed a few times
_FAVOURED = 1e2  # times the largest entry of the others; ordinary loads on a wall are about as large as those
_NEGLIGIBLE = 1e-3  # of the tolerance
_HUGE = 1e13  # times every other rate: the limit then differs from the equation by less than the finest tolerance


def held_unknowns(matrices: Matrices, earliest: float, tolerance: float) -> Array:
    """The indices of the unknowns that a penalty holds, from long before the `earliest` output on."""
    masses = np.ones(matrices.unknowns) if matrices.mass is None else matrices.mass.diagonal()
    own = -matrices.drift.diagonal() / masses
    others = abs(matrices.drift - sparse.diags_array(matrices.drift.diagonal())).sum(axis=1) / masses
    for matrix in [noise.matrix for noise in matrices.noises if noise.matrix is not None]:
        others = others + (abs(matrix).sum(axis=1) / masses) ** 2
    least = max(largest(others), largest(own.clip(max=0)), 1 / earliest)
    rates = np.append(least, np.sort(own[own > least]))
    # A full mass spreads a penalty's round-off over all unknowns, so there the limit is the better answer far sooner.
    is_full = matrices.mass is not None and matrices.mass.count_nonzero() > matrices.unknowns
    huge = min(_HUGE, 1 / (_NEGLIGIBLE * tolerance)) if is_full else _HUGE
    gaps = np.flatnonzero((rates[1:] > huge * rates[:-1]) & (rates[:-1] > 0))
    if not len(gaps) or (held := own > rates[gaps[-1]]).all():
        return np.empty(0, int)
    vectors = [*matrices.forcing, *(noise.vector for noise in matrices.noises if noise.vector is not None)]
    for rows in (np.reshape(vectors, (-1, matrices.unknowns)) / masses**0.5, matrices.outputs):
        # A noise or an output that favours the held unknowns so much would show what the limit leaves out.
        if rows is not None and largest(rows[:, held]) > _FAVOURED * largest(rows[:, ~held]):
            return np.empty(0, int)
    return np.flatnonzero(held)


def without_penalties(matrices: Matrices, held: Array) -> Matrices:
    """The limit of the equation for infinite penalties on the `held` unknowns."""
    free = np.ones(matrices.unknowns)
    free[held] = 0
    keep = sparse.diags_array(free)
    mass = sparse.eye_array(matrices.unknowns, format="csr") if matrices.mass is None else matrices.mass
    source = np.zeros(matrices.unknowns) if matrices.source is None else matrices.source
    values = np.zeros(matrices.unknowns)
    values[held] = -source[held] / matrices.drift.diagonal()[held]

    def among_free(matrix: Any, diagonal: Array | float = 0.0) -> Any:
        return sparse.csr_array(keep @ matrix @ keep + sparse.diags_array((1 - free) * diagonal))

    def with_values(noise: MatrixNoise) -> MatrixNoise:
        vector = free * (0.0 if noise.vector is None else noise.vector)
        if noise.matrix is None:
            return MatrixNoise(None, vector)
        return MatrixNoise(among_free(noise.matrix), vector + free * (noise.matrix @ values))

    # Faster than every other mode, so that the held unknowns decide no growth rate.
    rate = _FAST * largest(abs(among_free(matrices.drift)).sum(axis=1) / mass.diagonal()) or 1.0
    free_mass = among_free(mass, mass.diagonal())
    solver = Mass(free_mass, matrices.unknowns)

    def settled(starts: Array, final: Array | float) -> Array:
        """The held unknowns jump to their `final` values at once, and the mass passes that jump on to the others."""
        jumps = (1 - free) * (final - starts)
        return np.asarray(starts + jumps - solver.solve(free * (mass @ jumps.T).T)) if jumps.any() else starts

    return replace(
        matrices,
        mass=free_mass,
        drift=among_free(matrices.drift, -rate * mass.diagonal()),
        noises=tuple(map(with_values, matrices.noises)),
        forcing=free * matrices.forcing,
        source=free * (source + matrices.drift @ values) + rate * mass.diagonal() * values,
        initial=settled(matrices.initial, values),
        initial_noise=settled(matrices.initial_noise, 0.0),
    )
