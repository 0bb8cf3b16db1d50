"""Unknowns that huge entries of the drift hold at a value, as finite-element programs impose a Dirichlet wall.

Beside such a *penalty*, every other rate is round-off. So each held unknown is cut off from the others, which take its
value as a source, and it keeps that value at an ordinary rate.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from spdempi.arrays import Array, largest
from spdempi.errors import InputError
from spdempi.matrices.mass import Mass, factored
from spdempi.matrices.operators import PIVOTING
from spdempi.problem.matrices import Matrices, MatrixNoise
from spdempi.stepping.accuracy import ROUND_OFF_VARIANCE

_FAST = 10  # times a bound on the other rates, which a full mass may exceed a few times
_FAVOURED = 1e2  # times the largest entry of the others; ordinary loads on a wall are about as large as those
_NEGLIGIBLE = 1e-3  # of the tolerance
_HUGE = 1e13  # times every other rate: the limit then differs from the equation by less than the finest tolerance
_FIRM = 1e-3  # of the penalties' diagonal: a mixture of unknowns that feels less of it is only tied together


class Penalized(NamedTuple):
    """The unknowns whose rates are `gap` times all others. If they `are_held`, each has a fixed value."""

    indices: Array
    gap: float
    are_held: bool

    @property
    def warnings(self) -> list[str]:
        if self.are_held or self.gap < _HUGE:
            return []
        return [
            f"matrices.drift: {len(self.indices):,} unknown(s) have rates {self.gap:.0e} times those of the others, so "
            "round-off may swamp the result, whatever its error estimate. If that is a penalty, eliminate them instead."
        ]


def penalized(matrices: Matrices, earliest: float, tolerance: float) -> Penalized:
    """The unknowns that settle long before the `earliest` output, and long before any other changes."""
    masses = matrices.masses
    own = -matrices.drift.diagonal() / masses
    # A full mass spreads a penalty's round-off over all unknowns, so there the limit is the better answer far sooner.
    is_full = matrices.mass is not None and matrices.mass.count_nonzero() > matrices.unknowns
    huge = min(_HUGE, 1 / (_NEGLIGIBLE * tolerance)) if is_full else _HUGE
    rates = np.sort(own.clip(min=0))
    for above in rates[1:][rates[1:] > huge * rates[:-1]][::-1]:
        fast = own >= above
        ordinary = max(_fastest_other_rate(matrices, masses, fast), 1 / earliest)
        if 0 < huge * ordinary < above:
            gap = above / ordinary
            is_unseen = not _is_favoured(matrices, fast, gap, _FAVOURED * (gap / huge) ** 0.5)
            return Penalized(np.flatnonzero(fast), gap, is_unseen and _is_firm(-matrices.drift[fast][:, fast]))
    return _oscillating(matrices.drift, masses)


def _oscillating(drift: Any, masses: Array) -> Penalized:
    """The penalty of a wave equation makes a position and its velocity oscillate, and nothing settles."""
    roots = abs(sparse.diags_array(1 / masses) @ drift).sqrt()
    frequencies = np.asarray(roots.multiply(roots.T).sum(axis=1))
    rates = np.sort(frequencies[frequencies > 0])
    if len(rates) < 2:
        return Penalized(np.empty(0, int), 1.0, False)
    below = int(np.argmax(rates[1:] / rates[:-1]))
    return Penalized(np.flatnonzero(frequencies > rates[below]), float(rates[below + 1] / rates[below]), False)


def _fastest_other_rate(matrices: Matrices, masses: Array, fast: Array) -> float:
    """Gershgorin's bound for the noises, and for the drift without its entries among the `fast` unknowns."""
    entries = sparse.coo_array(matrices.drift)
    sizes = np.abs(entries.data) * ~(fast[entries.row] & fast[entries.col])
    rates = np.bincount(entries.row, sizes, matrices.unknowns) / masses
    for matrix in [noise.matrix for noise in matrices.noises if noise.matrix is not None]:
        rates = rates + (abs(matrix).sum(axis=1) / masses) ** 2
    return largest(rates)


def _is_favoured(matrices: Matrices, fast: Array, gap: float, factor: float) -> bool:
    """Whether a noise or an output favours the `fast` unknowns by that factor, and so shows what a limit leaves out."""
    pushes = matrices.additive_loads / matrices.masses**0.5
    outputs = np.empty((0, matrices.unknowns)) if matrices.outputs is None else matrices.outputs
    # An output of the fast unknowns alone has a variance of about 1/gap of the others', which may count as zero.
    outputs = outputs[None] if gap * ROUND_OFF_VARIANCE > 1 else outputs
    return any(largest(rows[..., fast]) > factor * largest(rows[..., ~fast]) for rows in (pushes, *outputs))


def _is_firm(penalties: Any) -> bool:
    """Whether the square block of penalties holds every mixture of its unknowns, as a wall's own mass matrix does."""
    try:
        Mass((penalties + penalties.T) / 2 - _FIRM * sparse.diags_array(penalties.diagonal()), penalties.shape[0])
    except InputError:  # which says that it is not positive definite
        return False
    return True


def without_penalties(matrices: Matrices, held: Array) -> Matrices:
    """The limit of the equation for infinite penalties on the `held` unknowns."""
    free = np.ones(matrices.unknowns)
    free[held] = 0
    keep = sparse.diags_array(free)
    mass = sparse.eye_array(matrices.unknowns, format="csr") if matrices.mass is None else matrices.mass
    source = np.zeros(matrices.unknowns) if matrices.source is None else matrices.source
    values = np.zeros(matrices.unknowns)
    values[held] = -factored(matrices.drift[held][:, held], PIVOTING).solve(source[held])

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
