"""From states to *fields*: the solution's values at the points of a grid, or at a user's unknowns."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from spdempi.arrays import Array


class Components(NamedTuple):
    """The first dimension of a field that has several: for each of the `names`, or for one field without a name, its
    values; or if it `is_complex`, its real and then its imaginary part.
    """

    names: tuple[str, ...]
    is_complex: bool


class Readout(ABC):
    """A field has this `shape`. `coordinates` are the datasets that label its dimensions.

    States may come with or without the last entry of an affine equation.
    """

    shape: tuple[int, ...]
    coordinates: dict[str, Array]
    components: Components | None = None
    weights: Array | None = None
    """The quadrature weights as a field, if there is a grid."""
    unknowns_by_field: tuple[int, ...] = ()
    """For a system, how many entries of a state each field takes in turn."""
    layout: tuple[int, ...] = ()
    """The unknowns as an array of this shape, if each is a multiple of the field at one point."""

    @abstractmethod
    def fields(self, states: Array) -> Array:
        """The linear map from (..., size) states to (..., *shape) fields."""

    @abstractmethod
    def states(self, fields: Array) -> Array:
        """Its inverse, with the shape (..., unknowns)."""

    @abstractmethod
    def energy(self, fields: Array) -> Array:
        """The squared L² norm of each of the (..., *shape) fields."""

    def solution(self, states: Array, time: float) -> Array:
        """The fields, with the values that the equation prescribes, such as those on a Dirichlet wall."""
        return self.fields(states)

    @property
    def is_complex(self) -> bool:
        return bool(self.components and self.components.is_complex)

    @property
    def names(self) -> tuple[str, ...]:
        return self.components.names if self.components else ()

    @property
    def joined_shape(self) -> tuple[int, ...]:
        return (len(self.names),) * bool(self.names) + self.shape[bool(self.components) :]

    def complex_coefficients(self, states: Array) -> Array:
        """Of a complex problem: the coefficients of (batch, size) states in orthonormal complex functions."""
        raise NotImplementedError

    def complex_fields(self, coefficients: Array) -> Array:
        """The `joined` fields with such coefficients."""
        raise NotImplementedError

    def joined(self, fields: Array) -> Array:
        """(..., *shape) fields as a result holds them: complex if they are, and by field only if those have names."""
        if not self.components:
            return fields
        parts = np.moveaxis(fields, -len(self.shape), 0)
        whole = parts[::2] + 1j * parts[1::2] if self.is_complex else parts
        return np.moveaxis(whole, 0, -len(self.shape)) if self.names else whole[0]

    def joined_squares(self, squares: Array) -> Array:
        """The same for second moments, in which the real and the imaginary part add up."""
        whole = self.joined(squares)
        return whole.real + whole.imag if self.is_complex else whole

    def raised(self, fields: Array, power: int) -> Array:
        """u^power for the joined fields, or |u|^power if they are complex: what a higher moment is the mean of."""
        return np.asarray((np.abs(self.joined(fields)) if self.is_complex else self.joined(fields)) ** power)

    def sum_of_squares(self, states: Array) -> Array:
        """Σ_r fields(states[r])²: the variance for a factor of the covariance."""
        return np.asarray((self.fields(states) ** 2).sum(axis=0))

    def from_diagonal(self, diagonal: Array) -> Array:
        """The variance from the diagonal of the covariance alone, if each entry of a state belongs to one point."""
        raise NotImplementedError

    def two_point(self, covariance: Array) -> Array:
        """A (size, size) covariance as one between the flattened points of a field."""
        half = self.fields(covariance).reshape(len(covariance), -1)
        return self.fields(half.T).reshape(half.shape[1], -1)

    def variance(self, covariance: Array) -> Array:
        """The diagonal of that, as a field."""
        return self.two_point(covariance).diagonal().reshape(self.shape).copy()
