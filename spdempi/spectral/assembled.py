"""The operators of a grid as sparse matrices on its states, for direct solves and for projections."""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from spdempi.arrays import Array
from spdempi.matrices.equation import MatrixSDE
from spdempi.matrices.mass import Mass
from spdempi.matrices.operators import MatrixOperators
from spdempi.matrices.subspace import Subspace, worth_projecting
from spdempi.problem.matrices import Matrices, MatrixNoise
from spdempi.runtime.world import World
from spdempi.sde.equation import LinearSDE
from spdempi.spectral.bases.basis import spread
from spdempi.spectral.grid_operators import GridOperators
from spdempi.spectral.operator import Chain, Operator
from spdempi.spectral.readout import GridReadout, ProjectedReadout

_BATCH_ENTRIES = 2**20
_CANCELLED = 1e-14  # of a row's largest entry: what is left of terms that cancel


def assembled(equation: LinearSDE, operators: GridOperators) -> MatrixOperators:
    grid, unknowns = operators.grid, equation.unknowns
    splits = (
        sparse.csr_array(basis.split(np.eye(len(basis.nodes)), -2)[:, basis.free]) for basis in grid.bases.values()
    )
    split, roots = reduce(sparse.kron, splits).tocsr(), grid.states(np.ones(grid.shape))
    shares = grid.site_weights
    shares = (shares if operators.capacity is None else shares * operators.capacity).ravel()
    to_sites = split @ sparse.diags_array(1 / roots)
    to_states = sparse.diags_array(roots / (shares @ split)) @ split.T @ sparse.diags_array(shares)

    def matrix(operator: Operator, member: int) -> Any:
        parts = (_on_sites(operator, _member(chain, member)) for chain in operator.chains)
        return _pruned(to_states @ sum(parts, start=sparse.csr_array((len(shares), len(shares)))) @ to_sites)

    noises = tuple(
        MatrixNoise(matrix(noise, member) if noise.chains else None, vector)
        for noise in operators.noises
        for member, vector in enumerate(operators.offset(noise)[:, 0])
    )
    matrices = Matrices(
        stratonovich=False,
        mass=None,
        drift=matrix(operators.drift_terms, 0),
        noises=noises,
        forcing=np.empty((0, unknowns)),
        source=operators.offset(operators.drift_terms)[0, 0],
        initial=equation.initial_mean[:unknowns],
        initial_noise=equation.initial_factor[:, :unknowns],
    )
    return MatrixOperators(matrices, Mass(None, unknowns), equation.affine)


def projection(
    whole: LinearSDE, earliest: float, leak: float, basis: Array | None, world: World
) -> tuple[LinearSDE, Array] | None:
    """The equation in a subspace with that leak, or with a known `basis`, and the basis. None if that gains nothing."""
    operators, readout = whole.at(0.0), whole.readout
    assert isinstance(operators, GridOperators) and isinstance(readout, GridReadout)
    if not worth_projecting(whole.unknowns, whole.noise_count + len(whole.initial_factor)):
        return None
    subspace = Subspace(assembled(whole, operators), whole.end, earliest)

    def grown() -> Array | None:
        subspace.seed()
        return None if subspace.grown(leak) is None else subspace.basis

    if (basis := world.on_root(grown) if basis is None else basis) is None:
        return None
    subspace.extend(basis[len(subspace.basis) :])
    small = MatrixOperators(subspace.projected(), Mass(None, len(basis)))
    return MatrixSDE(small, whole.end, ProjectedReadout(readout.grid, readout.start, basis)), basis


def _member(chain: Chain, member: int) -> Chain:
    under = tuple(None if factor is None else factor[None, member % len(factor)] for factor in chain.under)
    return chain._replace(outer=chain.outer[None, member % len(chain.outer)], under=under)


def _on_sites(operator: Operator, chain: Chain) -> Any:
    """One chain's matrix. Along a single axis, applying it to each site of that axis gives all lines at once."""
    shape, dims = operator.grid.site_shape, chain.dims
    if not dims:
        return sparse.diags_array(np.broadcast_to(chain.outer[0, 0], shape).ravel())
    if dims[0] != dims[-1]:
        plain, one = replace(operator, upwind=False), np.ones_like(chain.outer)
        first, second = Chain(chain.outer, dims[:1], chain.under[:1]), Chain(one, dims[1:], chain.under[1:])
        return _on_sites(plain, first) @ _on_sites(plain, second)
    dim, index, found = dims[0], np.arange(np.prod(shape)).reshape(shape), []
    for sites in np.array_split(np.arange(shape[dim]), min(1 + shape[dim] * index.size // _BATCH_ENTRIES, shape[dim])):
        units = 1.0 * (spread(np.arange(shape[dim]), dim) == spread(sites, -1 - len(shape)))
        images = replace(operator, chains=(chain,)).apply(np.broadcast_to(units, (len(sites), *shape)))[0]
        which, *place = np.nonzero(images)
        rows = index[tuple(place)]
        place[dim] = sites[which]
        found.append((images[images != 0], rows, index[tuple(place)]))
    values, rows, columns = map(np.concatenate, zip(*found, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=(index.size, index.size))


def _pruned(matrix: Any) -> Any:
    entries = sparse.coo_array(matrix)
    entries.sum_duplicates()  # which reorders them; SciPy would do that in the middle of the next line
    kept = np.abs(entries.data) > _CANCELLED * abs(entries).max(axis=1).toarray().ravel()[entries.row]
    return sparse.csr_array((entries.data[kept], (entries.row[kept], entries.col[kept])), shape=matrix.shape)
