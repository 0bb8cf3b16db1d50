"""From the states of a system to values at the nodes of its grid."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from spdempi.arrays import Array
from spdempi.sde.readout import Components, Readout
from spdempi.spectral.systems.spaces import Spaces
from spdempi.spectral.systems.walls import Walls
from spdempi.stepping.schedule import SHARPNESS


class SystemReadout(Readout):
    """A field has the shape (components, *grid.shape)."""

    def __init__(self, spaces: Spaces, start: float, named: bool) -> None:
        self.spaces, self.grid, self.start, self.weights = spaces, spaces.grid, start, spaces.grid.weights
        self.components = Components(spaces.names if named else (), spaces.parts == 2)
        self.shape = (len(spaces.names) * spaces.parts, *self.grid.shape)
        self.unknowns_by_field = tuple(stop - start for start, stop in pairwise(spaces.starts))
        if spaces.nodal:
            self.layout = (self.shape[0], *spaces.shapes[0]) if len(set(spaces.shapes)) == 1 else (spaces.unknowns,)
        self.coordinates = {}
        for basis in self.grid.bases.values():
            self.coordinates |= {basis.axis.name: basis.nodes, f"{basis.axis.name}_weights": basis.weights}

    def _stacked(self, values: list[Array]) -> Array:
        parts = [part for each in values for part in (each.real, each.imag)[: self.spaces.parts]]
        return self.grid.join(np.stack(parts, axis=-len(self.shape)))

    def fields(self, states: Array) -> Array:
        return self._stacked(self.spaces.values(states))

    def states(self, fields: Array) -> Array:
        parts = np.moveaxis(self.grid.split(fields), -len(self.shape), 0)
        return self.spaces.states(
            list(parts[::2] + 1j * parts[1::2] if self.spaces.parts == 2 else parts),
            parts.shape[1 : 1 - len(self.shape)],
        )

    @cached_property
    def _pairs(self) -> Array:
        """The entries of a state that hold real parts, and those of their imaginary parts: (2, unknowns / 2)."""
        return np.concatenate([np.arange(*ends).reshape(2, -1) for ends in pairwise(self.spaces.starts)], axis=1)

    def complex_coefficients(self, states: Array) -> Array:
        return np.asarray(states[:, self._pairs[0]] + 1j * states[:, self._pairs[1]])

    def complex_fields(self, coefficients: Array) -> Array:
        states = np.empty((len(coefficients), self.spaces.unknowns))
        states[:, self._pairs[0]], states[:, self._pairs[1]] = coefficients.real, coefficients.imag
        return self.joined(self.fields(states))

    def energy(self, fields: Array) -> Array:
        return np.asarray((fields**2 * self.grid.weights).sum(axis=tuple(range(-len(self.shape), 0))))

    def solution(self, states: Array, time: float) -> Array:
        return self.fields(states) + self._stacked(self.lifts(time))

    def lifts(self, time: float) -> list[Array]:
        """What the essential conditions add to each field's values."""
        # Where a wall's value jumps, the solution inside still belongs to the value before.
        return Walls(self.spaces, self.start + time - (SHARPNESS * (abs(self.start) + time) if time else 0)).lifts()

    def variance(self, covariance: Array) -> Array:
        return self.from_diagonal(covariance.diagonal()) if self.layout else super().variance(covariance)

    def from_diagonal(self, diagonal: Array) -> Array:
        return np.asarray(self.fields(diagonal) * self.fields(np.ones_like(diagonal)))
