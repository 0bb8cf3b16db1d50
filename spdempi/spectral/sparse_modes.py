"""Operators as sparse matrices on the modes, for periodic grids whose coefficients have few harmonics.

Multiplying by one harmonic couples each mode to two others. So for the usual stirring flows, a sparse product
replaces all the transforms.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from spdempi.arrays import Array, largest, scrambled
from spdempi.spectral.bases.basis import Basis
from spdempi.spectral.grid import Grid
from spdempi.spectral.operator import Chain, Operator

_MOST_HARMONICS, _MOST_MEMBERS, _LONGEST_AXIS = 6, 64, 1024  # beyond any, the transforms are faster
_ROUND_OFF = 3e-15


class _TooDenseError(Exception):
    pass


def sparse_matrix(grid: Grid, operators: Sequence[Operator]) -> Any:
    """The linear parts of all members, stacked to (members · unknowns, unknowns); or None if they are not sparse."""
    members = [(operator, member) for operator in operators for member in range(operator.members)]
    suitable = all(basis.banded for basis in grid.bases.values()) and max(grid.shape) <= _LONGEST_AXIS
    if not (suitable and len(grid.shape) > 1 and 0 < len(members) <= _MOST_MEMBERS):
        return None
    zero = sparse.csr_array((grid.unknowns, grid.unknowns))
    try:
        blocks = [sum((_chain(grid, chain, member) for chain in each.chains), start=zero) for each, member in members]
    except _TooDenseError:
        return None
    matrix = sparse.vstack(blocks, format="csr")
    # The few operators that the products above do not describe exactly are left to the transforms.
    probe = scrambled(1, grid.unknowns)
    fields = grid.fields(grid.from_modes(probe))
    applied = [np.broadcast_to(each.apply(fields), (each.members, 1, *grid.shape)) for each in operators]
    expected = grid.to_modes(grid.states(np.concatenate(applied))).reshape(len(members), -1)
    found = (matrix @ probe[0]).reshape(expected.shape)
    return matrix if (np.abs(found - expected).max(axis=1) <= 1e-13 * np.abs(expected).max(axis=1)).all() else None


def _chain(grid: Grid, chain: Chain, member: int) -> Any:
    matrix = _multiplication(grid, chain.outer, member)
    if chain.plain and len(chain.dims) == 2 and chain.dims[0] == chain.dims[1]:
        curvatures = grid.bases[chain.dims[0]].curvatures(chain.with_top_mode)
        return matrix @ _kronecker(grid, {chain.dims[0]: sparse.diags_array(curvatures)})
    for dim, factor in zip(chain.dims, chain.under, strict=True):
        basis = grid.bases[dim]
        matrix = matrix @ _kronecker(grid, {dim: _on_modes(basis, basis.derivative(_functions(basis), -1))})
        if factor is not None:
            matrix = matrix @ _multiplication(grid, factor, member)
    return matrix


def _multiplication(grid: Grid, coefficient: Array, member: int) -> Any:
    values = np.broadcast_to(coefficient[member % len(coefficient), 0], grid.shape)
    amplitudes = grid.to_modes(values.ravel()).reshape(grid.shape)
    present = np.argwhere(np.abs(amplitudes) > _ROUND_OFF * largest(amplitudes))
    if len(present) > _MOST_HARMONICS:
        raise _TooDenseError
    total = 0 * _kronecker(grid, {})
    for harmonic in present:
        factors = {}
        for (dim, basis), index in zip(grid.bases.items(), harmonic, strict=True):
            functions = _functions(basis)
            factors[dim] = _on_modes(basis, functions * functions[index])
        total = total + amplitudes[tuple(harmonic)] * _kronecker(grid, factors)
    return total


def _functions(basis: Basis) -> Array:
    """The modes at the nodes, one in each row."""
    return basis.from_modes(np.eye(basis.axis.points), -1)


def _on_modes(basis: Basis, images: Array) -> Any:
    """The sparse matrix of the map that takes each mode to its row of `images`."""
    matrix = basis.to_modes(images, -1).T
    return sparse.csr_array(np.where(np.abs(matrix) > 1e-12 * largest(matrix), matrix, 0))


def _kronecker(grid: Grid, factors: dict[int, Any]) -> Any:
    """The product of matrices along some dimensions."""
    matrices = (factors.get(dim, sparse.eye_array(basis.axis.points)) for dim, basis in grid.bases.items())
    return reduce(lambda left, right: sparse.kron(left, right, format="csr"), matrices)
