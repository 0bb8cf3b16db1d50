"""The tensor product of the axes' bases, and the map between fields and states.

A *field* holds values at all nodes: shape (..., *grid.shape). A *state* holds the values at the free nodes,
each times the square root of its weight: shape (..., grid.unknowns). So the Euclidean inner product of
states is the L² inner product of fields, and the unit vectors are the paper's orthonormal functions e_m.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from spdempi.arrays import Array
from spdempi.problem.domain import Axis
from spdempi.spectral.bases import basis_for
from spdempi.spectral.bases.basis import Basis, spread


class Grid:
    """`bases` maps each axis's dimension in a field, counted from the end, to its basis."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes = tuple(axes)
        self.dims = {axis.name: position - len(axes) for position, axis in enumerate(axes)}
        self.bases: dict[int, Basis] = {self.dims[axis.name]: basis_for(axis) for axis in axes}
        self.shape = tuple(axis.points for axis in axes)
        self.points = math.prod(self.shape)
        self.free: Any = (..., *(basis.free for basis in self.bases.values()))  # indexes fields
        self.free_shape = tuple(len(basis.nodes[basis.free]) for basis in self.bases.values())
        self.unknowns = math.prod(self.free_shape)
        self.coordinates = {basis.axis.name: spread(basis.sites, dim) for dim, basis in self.bases.items()}
        self.site_shape = tuple(len(basis.sites) for basis in self.bases.values())
        self.broken = self.site_shape != self.shape
        self.stiff = any(basis.stiff for basis in self.bases.values())
        self.keys = ", ".join(f"domain.{axis.name}.points" for axis in axes)

    @property
    def degrees(self) -> list[Array]:
        """For each axis, the place of each of its modes among them, from the smoothest."""
        return [np.argsort(np.argsort(-basis.curvatures(), kind="stable")) for basis in self.bases.values()]

    @cached_property
    def weights(self) -> Array:
        """The quadrature weights, as a field."""
        return reduce(np.multiply.outer, (basis.weights for basis in self.bases.values()))

    @cached_property
    def site_weights(self) -> Array:
        return reduce(np.multiply.outer, (basis.site_weights for basis in self.bases.values()))

    @cached_property
    def _root_weights(self) -> Array:
        return np.sqrt(self.weights[self.free])

    def states(self, fields: Array) -> Array:
        """The states of fields, whose dimensions of length one stand for constants."""
        batch = fields.shape[: -len(self.shape)]
        if self.unknowns < self.points:
            fields = np.broadcast_to(fields, (*batch, *self.shape))[self.free]
        return (fields * self._root_weights).reshape(*batch, self.unknowns)

    def fields(self, states: Array, power: int = 1) -> Array:
        """The fields of states, zero on Dirichlet walls. `power` is 2 for squares of states, such as variances."""
        scale = self._root_weights if power == 1 else self._root_weights**power
        inner: Array = states.reshape(*states.shape[:-1], *self.free_shape) / scale
        if self.unknowns == self.points:
            return inner
        fields = np.zeros((*states.shape[:-1], *self.shape))
        fields[self.free] = inner
        return fields

    def split(self, fields: Array) -> Array:
        """Fields at the sites, where operators work; see `Basis`."""
        for dim, basis in self.bases.items() if self.broken else ():
            fields = basis.split(fields, dim)
        return fields

    def join(self, values: Array, capacity: Array | None = None) -> Array:
        """From the sites to the nodes, where each site counts by its weight and its `capacity`."""
        if capacity is not None:
            return np.asarray(self.join(values * capacity) / self.join(capacity))
        for dim, basis in self.bases.items() if self.broken else ():
            values = basis.join(values, dim)
        return values

    def to_modes(self, states: Array) -> Array:
        """States in the eigenfunctions of the Laplacian: an orthogonal map."""
        return self._along_each_axis(states, lambda basis: basis.to_modes)

    def from_modes(self, modes: Array) -> Array:
        return self._along_each_axis(modes, lambda basis: basis.from_modes)

    def _along_each_axis(self, rows: Array, transform: Callable[[Basis], Callable[[Array, int], Array]]) -> Array:
        if not rows.size:
            return rows
        values = rows.reshape(*rows.shape[:-1], *self.free_shape)
        for dim, basis in self.bases.items():
            values = transform(basis)(values, dim)
        return values.reshape(rows.shape)
