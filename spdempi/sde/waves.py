"""An equation that a shift along some periodic axes leaves unchanged in law, in terms of its wavevectors k.

There are `count` wavevectors, in the order of an FFT of that `shape`. Each has `inner` unknowns, from the other axes.
Matrices here act on columns.
"""

from abc import ABC, abstractmethod
from copy import copy
from typing import NamedTuple

import numpy as np

from spdempi.arrays import Array


class Factor(NamedTuple):
    """A linear map that takes the wavevector k to itself, as symbol[k] times one real matrix; or, where it has no such
    form, times matrix[k].
    """

    symbol: Array
    matrix: Array


class Coupling(NamedTuple):
    """One part of Σ M Q Mᵀ:  after (kernel ∘ (before Q beforeᴴ)) afterᴴ,  with a pair of factors for the two sides.

    The product with the `kernel`, (count, sites, sites), is taken between points and not wavevectors; it depends on
    the difference of the two points. The matrices `before` have one more column, for a field that is 1 everywhere.
    """

    before: tuple[Factor, Factor]
    kernel: Array
    after: tuple[Factor, Factor]


class Waves(ABC):
    """`transport` says whether a noise has a derivative. `forcing` holds, as states, the additive noises that no
    coupling covers: they need not be homogeneous, and nor need the start or the drift's `source`.
    """

    shape: tuple[int, ...]
    dims: tuple[int, ...]
    """The homogeneous axes, as dimensions of a field, counted from the end."""
    count: int
    inner: int
    transport: bool
    forcing: Array
    source: Array
    to_nodes: Array | None = None
    """The (nodes, inner) matrix from the unknowns at one point of the homogeneous axes to the field's values there.
    None if the readout finds the variance from the diagonal of the covariance.
    """

    @abstractmethod
    def to_waves(self, states: Array) -> Array:
        """The unitary map from (..., unknowns) states to (..., count, inner)."""

    @abstractmethod
    def from_waves(self, waves: Array) -> Array:
        """Its inverse. The states are complex, unless the waves are those of real ones."""

    @property
    @abstractmethod
    def drift(self) -> Array:
        """L(k), shape (count, inner, inner)."""

    def with_drift(self, drift: Array) -> "Waves":
        """A copy with another L(k), which takes the place of the cached one."""
        other = copy(self)
        vars(other)["drift"] = drift
        return other

    @property
    @abstractmethod
    def couplings(self) -> list[Coupling]: ...

    def field_of(self, values: Array) -> Array:
        """(count, nodes) values as a field, if there is `to_nodes`."""
        raise NotImplementedError

    def moved(self, by: int, sign: int = 1) -> Array:
        """For each k, the position of sign·k + d, where d is the wavevector at the position `by`."""
        steps = np.unravel_index(by, self.shape)
        along = np.ix_(*((sign * np.arange(size) + step) % size for size, step in zip(self.shape, steps, strict=True)))
        return np.asarray(np.ravel_multi_index(along, self.shape)).ravel()

    def mirrors(self, difference: int) -> Array:
        """For each k, the position of -k - d. The block d of a real field holds there the transpose of its X(k)."""
        return self.moved(int(self.moved(0, -1)[difference]), -1)

    def half(self, difference: int) -> Array:
        """One wavevector of each pair of `mirrors`."""
        return np.flatnonzero(np.arange(self.count) <= self.mirrors(difference))

    def transform(self, values: Array, inverse: bool = False) -> Array:
        """The plain FFT over the first dimension of (count, ...) values."""
        from scipy import fft

        spread, axes = values.reshape(*self.shape, *values.shape[1:]), tuple(range(len(self.shape)))
        return np.reshape((fft.ifftn if inverse else fft.fftn)(spread, axes=axes), values.shape)
