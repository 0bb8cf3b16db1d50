"""What a shift along a periodic axis leaves unchanged, tested to round-off; and fields laid out by wavevector."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import product as all_pairs
from typing import TypeVar

import numpy as np

from spdempi.arrays import Array, adjoint, largest, product, scrambled
from spdempi.errors import InputError
from spdempi.problem.equation import Noise
from spdempi.sde.waves import Waves
from spdempi.spectral.grid import Grid
from spdempi.spectral.random_fields import indefinite, kernel_of

ROUND_OFF = 1e-13  # of a coefficient; a problem that departs from homogeneity by more is not homogeneous
KERNEL_ROUND_OFF = 100 * ROUND_OFF  # a narrow kernel magnifies round-off
ABSENT = 1e-15  # of the largest: what a transform leaves where a symbol or a spectrum is zero
_OFFSETS = 6  # between two points, at which a correlation is compared over the whole grid

Key = TypeVar("Key", bound=Hashable)


def constant(values: Array, dim: int) -> bool:
    if values.ndim < -dim or values.shape[dim] == 1:
        return True
    return largest(values - values.take([0], axis=dim)) <= ROUND_OFF * largest(values)


def is_shift_of(values: Array, others: Array, dim: int, allowed: float = ROUND_OFF) -> bool:
    """Whether the `others` are the `values`, moved on by one point."""
    return largest(np.roll(values, 1, dim) - others) <= allowed * largest(values)


def sums_are_homogeneous(noises: Iterable[Mapping[Key, Array]], dim: int) -> bool:
    """Whether each K_tu(x, x2) = Σ c_t(x) c_u(x2) commutes with a shift, tried on a random field.

    A noise gives the coefficients c_t of its terms, with the shape (members, *site_shape).
    """
    sums: dict[tuple[Key, Key], Array] = {}
    sizes: dict[tuple[Key, Key], float] = {}
    for terms in filter(None, noises):
        probe = scrambled(*next(iter(terms.values())).shape[1:])
        probes, tops = np.array([probe, np.roll(probe, 1, dim)]), {term: largest(c) for term, c in terms.items()}
        shares = {term: probes.reshape(2, -1) @ each.reshape(len(each), -1).T for term, each in terms.items()}
        for pair in all_pairs(terms, terms):
            images = np.tensordot(shares[pair[1]], left := terms[pair[0]], 1)
            sums[pair] = sums.get(pair, 0) + np.roll(images[0], 1, dim) - images[1]
            sizes[pair] = sizes.get(pair, 0) + tops[pair[0]] * tops[pair[1]] * (len(left) * probe.size) ** 0.5
    return all(largest(sums[pair]) <= ROUND_OFF * sizes[pair] for pair in sums)


def field_is_homogeneous(grid: Grid, field: Noise, dim: int) -> bool:
    if field.white:
        return True
    index, kernel = site_index(grid), kernel_of(f"{field.key}.correlation", field, grid)
    allowed = KERNEL_ROUND_OFF * largest(kernel(index, index))
    for offset in (0, 1, 2, *(3 + abs(scrambled(_OFFSETS - 3)) * index.shape[dim] / 7).astype(int)):
        if largest(np.ptp(kernel(index, np.roll(index, offset, tuple(range(index.ndim)))), axis=dim)) > allowed:
            return False
    moved = np.roll(index, 1, dim)
    return all(  # in every direction
        largest(kernel(index, partners) - kernel(moved, moved.ravel()[partners])) <= allowed
        for partners in np.argsort(scrambled(_OFFSETS, index.size)).reshape(-1, *index.shape)
    )


def site_index(grid: Grid) -> Array:
    return np.arange(math.prod(grid.site_shape)).reshape(grid.site_shape)


def units(index: Array) -> Array:
    """For a (count, width) index of a flat array: the `width` arrays with a 1 at the origin."""
    found = np.zeros((index.shape[1], index.size))
    found[np.arange(index.shape[1]), index[0]] = 1
    return found


class WavesOnGrid(Waves):
    """Along the dimensions `dims` of a grid. At each point of those, the `others` have some *sites*."""

    def __init__(self, grid: Grid, dims: Sequence[int]) -> None:
        self.grid, self.dims = grid, tuple(dims)
        self.others = tuple(dim for dim in grid.bases if dim not in dims)
        self.shape = tuple(grid.shape[dim] for dim in dims)
        self.count = math.prod(self.shape)

    def by_wave(self, fields: Array) -> Array:
        """From (..., *shape) to (count, ..., the rest)."""
        moved = np.moveaxis(fields, self.dims, range(len(self.dims)))
        return moved.reshape(
            self.count, *fields.shape[: -len(self.grid.shape)], math.prod(fields.shape[d] for d in self.others)
        )

    def by_point(self, values: Array, shape: Sequence[int]) -> Array:
        """Its inverse, for fields of that shape."""
        spread = values.reshape(*self.shape, *values.shape[1:-1], *(shape[dim] for dim in self.others))
        return np.moveaxis(spread, range(len(self.dims)), self.dims)

    def correlation(self, field: Noise) -> Array:
        """Of a field that is not white, between a point and the origin: shape (count, sites, sites)."""
        index, key = self.by_wave(site_index(self.grid)), f"{field.key}.correlation"
        found = kernel_of(key, field, self.grid)(index[:, :, None], index[0])
        spectrum = self.transform(found)
        if largest(spectrum - adjoint(spectrum)) > KERNEL_ROUND_OFF * largest(spectrum):
            raise InputError(f"{key}: the kernel is not symmetric. It must not change when x and x2 change places.")
        if np.linalg.eigvalsh(spectrum).min() < -KERNEL_ROUND_OFF * largest(spectrum):
            raise indefinite(key)
        return found

    @property
    def unit_values(self) -> Array:
        """A 1 at each site of the origin: shape (sites, *site_shape)."""
        return units(self.by_wave(site_index(self.grid))).reshape(-1, *self.grid.site_shape)

    def root(self, field: Noise) -> Array:
        """Profiles, one for each site, whose shifts together are an expansion of the field."""
        if field.white:
            return np.asarray(self.unit_values / self.grid.site_weights**0.5)
        variances, vectors = np.linalg.eigh(self.transform(self.correlation(field)))
        deviations = np.sqrt(variances * (variances > ABSENT * variances.max()))
        root = self.transform(product(vectors * deviations[:, None], adjoint(vectors)), inverse=True).real
        return self.by_point(root.swapaxes(1, 2), self.grid.site_shape)
