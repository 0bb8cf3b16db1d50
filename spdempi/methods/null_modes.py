"""The integrals that a dense drift conserves, and the states that it leaves at rest."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from spdempi.arrays import EPSILON, Array, adjoint, largest, scrambled
from spdempi.methods.lyapunov import balancing_units

_NULL = 300 * EPSILON  # a singular value of the equilibrated L below this is the round-off of its entries
_NUDGE = 13 * EPSILON  # makes an exactly singular matrix invertible
_LARGEST_INVERSE = 1e3 / _NUDGE  # a larger one comes from a Jordan block, which drowns the other null modes
_FIRST_BLOCK = 4
_DEFECTIVE = 1e-7  # the cosine between the two null spaces; round-off opens a Jordan block by less


class NullModes(NamedTuple):
    """Rows w of `integrals` have w L = 0 and are orthonormal. Rows v of `states` have L v = 0. Both are (count, n).

    They are paired, integrals @ states.T = I, so s @ integrals.T @ states is the part of s that L never moves.
    If L is `defective`, a Jordan block makes the solution grow like t, and there is no pairing.
    """

    integrals: Array
    states: Array
    defective: bool


def null_modes(matrix: Array) -> NullModes:
    """Of L itself, not its transpose: for an equation, `drift_matrix[:unknowns, :unknowns].T`.

    Rows and columns are first scaled to like sizes. So a slow mode of a stiff L counts as null only if the round-off
    of the entries that it touches could account for its rate.
    """
    matrix = _without_round_off(_without_round_off(matrix).T).T
    units = balancing_units(matrix)  # in other units, a wave's stiffness would hide its damping
    states, integrals = _found_in(units, matrix)
    if len(states) and (units != 1).any():  # but in these, a state at rest keeps a velocity far above round-off
        stiller = _found_in(np.ones(len(matrix)), matrix)[0]
        states = stiller if len(stiller) == len(states) else states
    pairing = states @ integrals.T
    if _cosine(pairing) < _DEFECTIVE:
        return NullModes(integrals, states, True)
    return NullModes(integrals, np.linalg.solve(pairing, states), False)


def _found_in(units: Array, matrix: Array) -> tuple[Array, Array]:
    """The states and the integrals, as orthonormal rows, if the unknowns are taken to have these typical sizes."""
    rows = _sums(matrix * units, axis=1)
    scaled = matrix / rows[:, None]
    columns = _sums(scaled, axis=0)
    right, left, inverse = _null_spaces(scaled / columns)
    return _unscaled(right, columns, inverse), _unscaled(left.conj(), rows, inverse.T)


def _cosine(pairing: Array) -> float:
    """Of the largest angle between two spaces, from the products of their orthonormal bases."""
    return float(np.linalg.svd(pairing, compute_uv=False).min(initial=1.0))


def _without_round_off(matrix: Array) -> Array:
    """With zero for each row that is many scraps beside its column. Scaling would blow it up.

    A wave's positions have such rows too, but only by their units. Those are no scraps beside the fastest rate.
    """
    sizes = np.abs(matrix)
    sums = sizes.sum(axis=1)
    fastest = largest(sizes @ sums) ** 0.5  # in two steps, the units of positions and velocities cancel
    scraps = (sums < _NUDGE * np.minimum(sizes.sum(axis=0), fastest)) & (np.count_nonzero(sizes, axis=1) > 1)
    return matrix * ~scraps[:, None]


def _sums(matrix: Array, axis: int) -> Array:
    sums = np.abs(matrix).sum(axis=axis)
    return np.where(sums > 0, sums, 1.0)


def _null_spaces(matrix: Array) -> tuple[Array, Array, Array]:
    """Columns that span those of the matrix and of its adjoint, and a map that brings vectors nearer to the first.

    One inverse takes a tenth of the time of an SVD.
    """
    with suppress(np.linalg.LinAlgError):
        inverse = np.linalg.inv(matrix - _NUDGE * np.eye(len(matrix)))
        if largest(inverse) < _LARGEST_INVERSE:
            right, left = _null_space(matrix, inverse), _null_space(adjoint(matrix), adjoint(inverse))
            if right.shape == left.shape and _cosine(adjoint(left) @ right) > _DEFECTIVE**0.5:
                return right, left, inverse
    left, values, right = np.linalg.svd(matrix)
    return adjoint(right[values <= _NULL]), left[:, values <= _NULL], np.eye(len(matrix))


def _unscaled(vectors: Array, scales: Array, inverse: Array) -> Array:
    """Orthonormal rows. Unscaling magnifies the round-off in the entries of slow modes, which one more step removes."""
    scales = scales[:, None]
    return np.linalg.qr(inverse @ (np.linalg.qr(vectors / scales)[0] * scales) / scales)[0].T


def _null_space(matrix: Array, inverse: Array) -> Array:
    """Orthonormal columns, by inverse iteration on a block that grows to hold them."""
    size, block = len(matrix), _FIRST_BLOCK
    while True:
        vectors = scrambled(size, min(block, size))
        for factor in (inverse, adjoint(inverse), inverse):
            vectors = np.linalg.qr(factor @ vectors)[0]
        _, values, mixtures = np.linalg.svd(matrix @ vectors, full_matrices=False)
        if values[0] > _NULL or block >= size:
            return vectors @ adjoint(mixtures[values <= _NULL])
        block *= 4
