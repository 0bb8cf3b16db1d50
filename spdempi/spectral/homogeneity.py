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

from spdempi.arrays import Array, largest, scrambled
from spdempi.errors import InputError
from spdempi.problem.equation import Noise
from spdempi.sde.waves import Coupling, Factor, Waves
from spdempi.spectral.bases.basis import spread
from spdempi.spectral.grid import Grid
from spdempi.spectral.grid_operators import GridOperators
from spdempi.spectral.operator import Operator
from spdempi.spectral.random_fields import indefinite, kernel_of

_ROUND_OFF = 1e-13  # of a coefficient; a problem that departs from homogeneity by more is not homogeneous
_OFFSETS = 6  # between two points, at which a correlation is compared over the whole grid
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
    dims = [dim for dim, basis in grid.bases.items() if basis.banded and all(_constant(c, dim) for c in coefficients)]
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
    dims = [dim for dim in dims if _sums_are_homogeneous(groups, dim) and _fields_are_homogeneous(grid, groups, dim)]
    return GridWaves(operators, dims, groups, np.concatenate(forcing)) if dims else None


def _constant(values: Array, dim: int) -> bool:
    return (
        values.ndim < -dim
        or values.shape[dim] == 1
        or largest(np.ptp(values, axis=dim)) <= _ROUND_OFF * largest(values)
    )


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


def _sums_are_homogeneous(groups: Sequence[Group], dim: int) -> bool:
    """Whether each K_tu of the single noises commutes with a shift, tried on a random field."""
    sums: dict[tuple[Term, Term], Array] = {}
    for terms in [group.terms for group in groups if not group.field]:
        probe = scrambled(*next(iter(terms.values())).shape[1:])
        for (first, left), (second, right) in product(terms.items(), repeat=2):
            images = [
                np.tensordot(np.tensordot(right, each, each.ndim), left, 1) for each in (probe, np.roll(probe, 1, dim))
            ]
            size = np.full_like(probe, largest(left) * largest(right) * (len(left) * probe.size) ** 0.5)
            sums[first, second] = sums.get((first, second), 0) + np.array(
                [np.roll(images[0], 1, dim) - images[1], size]
            )
    return all(largest(difference) <= _ROUND_OFF * largest(size) for difference, size in sums.values())


def _fields_are_homogeneous(grid: Grid, groups: Sequence[Group], dim: int) -> bool:
    index = np.arange(math.prod(grid.site_shape)).reshape(grid.site_shape)
    for terms, field in [group for group in groups if group.field]:
        assert field is not None
        if not all(_constant(each, dim) for each in terms.values()):
            return False
        if field.white:
            continue
        kernel = kernel_of(f"{field.key}.correlation", field, grid)
        scale = largest(kernel(index, index))
        for offset in (0, 1, 2, *(3 + abs(scrambled(_OFFSETS - 3)) * index.shape[dim] / 7).astype(int)):
            values = kernel(index, np.roll(index, offset, tuple(range(index.ndim))))
            if largest(np.ptp(values, axis=dim)) > 100 * _ROUND_OFF * scale:  # a narrow kernel magnifies round-off
                return False
        for partners in np.argsort(scrambled(_OFFSETS, index.size)).reshape(-1, *index.shape):  # in every direction
            moved = np.roll(index, 1, dim)
            if largest(kernel(index, partners) - kernel(moved, moved.ravel()[partners])) > 100 * _ROUND_OFF * scale:
                return False
    return True


class GridWaves(Waves):
    """Along the dimensions `dims`."""

    def __init__(self, operators: GridOperators, dims: Sequence[int], groups: Sequence[Group], forcing: Array) -> None:
        self.operators, self.grid, self.dims, self.groups = operators, operators.grid, tuple(dims), groups
        self.others = tuple(dim for dim in self.grid.bases if dim not in dims)
        self.shape = tuple(self.grid.shape[dim] for dim in dims)
        self.count = math.prod(self.shape)
        self.inner = self.grid.unknowns // self.count
        self.transport = any(term not in ((None, None), _CONSTANT) for group in groups for term in group.terms)
        self.forcing, self.source = forcing, operators.offset(operators.drift_terms)[0, 0]

    def _by_wave(self, fields: Array) -> Array:
        """From (..., *shape) to (count, ..., the rest)."""
        moved = np.moveaxis(fields, self.dims, range(len(self.dims)))
        return moved.reshape(
            self.count, *fields.shape[: -len(self.grid.shape)], math.prod(fields.shape[d] for d in self.others)
        )

    def to_waves(self, states: Array) -> Array:
        fields = states.reshape(*states.shape[:-1], *self.grid.free_shape)
        return np.moveaxis(self.transform(self._by_wave(fields)), 0, -2) / self.count**0.5

    def from_waves(self, waves: Array) -> Array:
        values = self.transform(np.moveaxis(waves, -2, 0), inverse=True) * self.count**0.5
        values = values.reshape(*self.shape, *waves.shape[:-2], *(self.grid.free_shape[dim] for dim in self.others))
        return np.moveaxis(values, range(len(self.dims)), self.dims).reshape(*waves.shape[:-2], self.grid.unknowns)

    @cached_property
    def drift(self) -> Array:
        """The transform of the response to a unit at the origin."""
        units = np.zeros((self.inner, self.operators.size))
        units[np.arange(self.inner), self._by_wave(np.arange(self.grid.unknowns).reshape(self.grid.free_shape))[0]] = 1
        images = self.to_waves(self.operators.drift(units)[:, : self.grid.unknowns]) * self.count**0.5
        return np.ascontiguousarray(images.transpose(1, 2, 0))

    @cached_property
    def correlations(self) -> dict[str, Array]:
        """Of each field between a point and the origin, (count, sites, sites). Refuses one that is no covariance."""
        index, found = self._by_wave(np.arange(math.prod(self.grid.site_shape)).reshape(self.grid.site_shape)), {}
        for field in [group.field for group in self.groups if group.field]:
            key = f"{field.key}.correlation"
            if field.white:
                found[field.key] = np.zeros((self.count, *index.shape[1:] * 2))
                found[field.key][0] = self._to_sites @ self._to_sites.T
                continue
            found[field.key] = kernel_of(key, field, self.grid)(index[:, :, None], index[0])
            spectrum = self.transform(found[field.key])
            if largest(spectrum - spectrum.conj().swapaxes(1, 2)) > 1e-11 * largest(spectrum):
                raise InputError(f"{key}: the kernel is not symmetric. It must not change when x and x2 change places.")
            if np.linalg.eigvalsh(spectrum).min() < -1e-11 * largest(spectrum):
                raise indefinite(key)
        return found

    @cached_property
    def couplings(self) -> list[Coupling]:
        kernels: dict[tuple[Term, Term], Array] = {}
        for terms, field in self.groups:
            for (first, left), (second, right) in product(terms.items(), repeat=2):
                kernel = self._by_wave(left).swapaxes(1, 2) @ self._by_wave(right)[0]
                kernels[first, second] = kernels.get((first, second), 0) + kernel * (
                    self.correlations[field.key] if field else 1
                )
        sizes = {first: largest(kernel) for (first, second), kernel in kernels.items() if first == second}
        return [
            Coupling(
                (self._before(first[1]), self._before(second[1])),
                kernel,
                (self._after(first[0]), self._after(second[0])),
            )
            for (first, second), kernel in kernels.items()
            if largest(kernel) > _ROUND_OFF * (sizes[first] * sizes[second]) ** 0.5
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
        weights = reduce(np.multiply.outer, (basis.site_weights for basis in self.grid.bases.values()))
        capacity = np.ones(1) if self.operators.capacity is None else self.operators.capacity
        shares = self._to_sites.T * self._by_wave(weights * capacity)[0]
        symbol, matrix = self._derivative(dim)
        return Factor(symbol, shares / (shares * self._to_sites.T).sum(axis=1, keepdims=True) @ matrix)
