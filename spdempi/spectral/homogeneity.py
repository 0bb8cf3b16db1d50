"""Find the periodic axes along which an equation is homogeneous, and give it by wavevector.

The drift's coefficients must be constant along such an axis. No single noise need be: written as Σ_t after_t c_t
before_t with fixed derivatives, it is the sums K_tu(x, x2) = Σ_noises c_t(x) c_u(x2) that may depend only on x - x2.
"""

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from spdempi.arrays import Array, largest
from spdempi.problem.equation import Noise
from spdempi.sde.waves import Coupling, Factor
from spdempi.spectral.bases.basis import spread
from spdempi.spectral.grid import Grid
from spdempi.spectral.grid_operators import GridOperators
from spdempi.spectral.operator import Operator
from spdempi.spectral.shifts import ROUND_OFF, WavesOnGrid, constant, field_is_homogeneous, sums_are_homogeneous

_CONSTANT = (None, "constant")

Term = tuple[int | None, int | str | None]
"""The dimension of the derivative after the coefficient, and of the one before it; or `_CONSTANT` for a source."""


class Group(NamedTuple):
    """One entry of the noises: each term's coefficients (members, *site_shape), and its `field` if not expanded."""

    terms: dict[Term, Array]
    field: Noise | None


def waves_of(
    operators: GridOperators, drift: Operator, noises: Sequence[tuple[Operator, Noise | None]]
) -> "GridWaves | None":
    """`drift` is as typed, without Itô's correction. A noise comes with its entry if it is a field not yet expanded."""
    grid = operators.grid
    coefficients = [each for chain in drift.chains for each in (chain.outer, *chain.under) if each is not None]
    coefficients += operators.drift_terms.ratios.values()
    dims = [dim for dim, basis in grid.bases.items() if basis.banded and all(constant(c, dim) for c in coefficients)]
    if not dims:
        return None
    groups, forcing = [], [np.empty((0, grid.unknowns))]
    for operator, field in noises:
        if not (operator.chains or field):
            forcing.append(operators.offset(operator)[:, 0])
        elif (terms := _terms(operators, operator, bool(field))) is not None:
            groups.append(Group(terms, field))
        else:
            return None
    dims = [dim for dim in dims if _is_homogeneous(grid, groups, dim)]
    return GridWaves(operators, dims, groups, np.concatenate(forcing)) if dims else None


def _terms(operators: GridOperators, noise: Operator, is_field: bool) -> dict[Term, Array] | None:
    """None if a coefficient varies on both sides of a derivative."""
    grid, terms = operators.grid, dict[Term, Array]()
    for chain in noise.chains:
        if not chain.plain and (is_field or np.ptp(chain.outer.reshape(len(chain.outer), -1), axis=1).any()):
            return None
        term = (None, None) if not chain.dims else (None, chain.dims[0]) if chain.plain else (chain.dims[0], None)
        terms[term] = terms.get(term, 0) + chain.leading[:, 0]
    if (offsets := operators.offset(noise)[:, 0]).any():
        terms[_CONSTANT] = grid.split(grid.fields(offsets))
    return {term: np.broadcast_to(each, (noise.members, *grid.site_shape)) for term, each in terms.items()}


def _is_homogeneous(grid: Grid, groups: Sequence[Group], dim: int) -> bool:
    return sums_are_homogeneous((terms for terms, field in groups if not field), dim) and all(
        all(constant(each, dim) for each in terms.values()) and field_is_homogeneous(grid, field, dim)
        for terms, field in groups
        if field
    )


class GridWaves(WavesOnGrid):
    def __init__(self, operators: GridOperators, dims: Sequence[int], groups: Sequence[Group], forcing: Array) -> None:
        super().__init__(operators.grid, dims)
        self.operators, self.groups = operators, groups
        self.inner = self.grid.unknowns // self.count
        self.transport = any(term not in ((None, None), _CONSTANT) for group in groups for term in group.terms)
        self.forcing, self.source = forcing, operators.offset(operators.drift_terms)[0, 0]

    def to_waves(self, states: Array) -> Array:
        fields = states.reshape(*states.shape[:-1], *self.grid.free_shape)
        return np.moveaxis(self.transform(self.by_wave(fields)), 0, -2) / self.count**0.5

    def from_waves(self, waves: Array) -> Array:
        values = self.transform(np.moveaxis(waves, -2, 0), inverse=True) * self.count**0.5
        return self.by_point(values, self.grid.free_shape).reshape(*waves.shape[:-2], self.grid.unknowns)

    @cached_property
    def drift(self) -> Array:
        """The transform of the response to a unit at the origin."""
        units = np.zeros((self.inner, self.operators.size))
        units[np.arange(self.inner), self.by_wave(np.arange(self.grid.unknowns).reshape(self.grid.free_shape))[0]] = 1
        images = self.to_waves(self.operators.drift(units)[:, : self.grid.unknowns]) * self.count**0.5
        return np.ascontiguousarray(images.transpose(1, 2, 0))

    def correlation(self, field: Noise) -> Array:
        if not field.white:
            return super().correlation(field)
        return np.eye(self.count, 1)[:, :, None] * (self._to_sites @ self._to_sites.T)

    @cached_property
    def couplings(self) -> list[Coupling]:
        kernels: dict[tuple[Term, Term], Array] = {}
        for terms, field in self.groups:
            correlation = self.correlation(field) if field else 1
            for (first, left), (second, right) in product(terms.items(), repeat=2):
                kernel = self.by_wave(left).swapaxes(1, 2) @ self.by_wave(right)[0]
                kernels[first, second] = kernels.get((first, second), 0) + kernel * correlation
        sizes = {first: largest(kernel) for (first, second), kernel in kernels.items() if first == second}
        return [
            Coupling(
                (self._before(first[1]), self._before(second[1])),
                kernel,
                (self._after(first[0]), self._after(second[0])),
            )
            for (first, second), kernel in kernels.items()
            if largest(kernel) > ROUND_OFF * (sizes[first] * sizes[second]) ** 0.5
        ]

    def _along_others(self, matrices: dict[int, Array]) -> Array:
        parts = (matrices.get(dim, np.eye(len(self.grid.bases[dim].sites))) for dim in self.others)
        return reduce(np.kron, parts, np.ones((1, 1)))

    @cached_property
    def _to_sites(self) -> Array:
        """From the state's entries at one point of the homogeneous axes to the values at the sites there."""
        bases, cell = self.grid.bases, math.prod(self.grid.bases[dim].weights[0] for dim in self.dims)
        parts = {
            dim: bases[dim].split(np.diag(bases[dim].weights ** -0.5), -2)[:, bases[dim].free] for dim in self.others
        }
        return np.asarray(self._along_others(parts) / cell**0.5)

    def _derivative(self, dim: int | None) -> Factor:
        """At the sites."""
        symbol, matrices = np.ones(self.shape), {}
        if dim in self.dims:
            symbol = symbol * spread(self.grid.bases[dim].symbol(), self.dims.index(dim) - len(self.dims))
        elif dim is not None:
            matrices[dim] = self.grid.bases[dim].derivative(np.eye(len(self.grid.bases[dim].sites)), -2)
        return Factor(symbol.ravel(), self._along_others(matrices))

    def _before(self, dim: int | str | None) -> Factor:
        if isinstance(dim, str):
            return Factor(np.ones(self.count), np.pad(np.ones((len(self._to_sites), 1)), ((0, 0), (self.inner, 0))))
        symbol, matrix = self._derivative(dim)
        return Factor(symbol, np.pad(matrix @ self._to_sites, ((0, 0), (0, 1))))

    def _after(self, dim: int | None) -> Factor:
        capacity = np.ones(1) if self.operators.capacity is None else self.operators.capacity
        shares = self._to_sites.T * self.by_wave(self.grid.site_weights * capacity)[0]
        symbol, matrix = self._derivative(dim)
        return Factor(symbol, shares / (shares * self._to_sites.T).sum(axis=1, keepdims=True) @ matrix)
