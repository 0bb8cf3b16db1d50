"""The operations of observables on the fields of a system."""

from collections.abc import Callable, Mapping
from copy import copy
from functools import lru_cache

import numpy as np

from spdempi.arrays import Array
from spdempi.problem.equation import Equation
from spdempi.problem.tree import Node
from spdempi.sde.space import Space
from spdempi.spectral.space import GridOperations, Quadrature
from spdempi.spectral.systems.readout import SystemReadout


class SystemSpace(GridOperations):
    """It shows the first field, and `field` gives the same space for another."""

    def __init__(
        self,
        readout: SystemReadout,
        equation: Equation,
        keys: Mapping[Node, str],
        quadrature: Callable[[Node, float], Quadrature],
    ) -> None:
        super().__init__(readout.grid, equation, keys, quadrature, readout.spaces)
        self.spaces, self._index, self._lifts = readout.spaces, 0, lru_cache(1)(readout.lifts)
        self.names, self.is_complex = equation.fields if equation.named else (), equation.is_complex

    def field(self, name: str) -> Space:
        other = copy(self)
        other._index = self.spaces.names.index(name)
        return other

    def values(self, states: Array) -> Array:
        return self.spaces.field_values(self.spaces.coefficients(states, self._index), self._index)

    def functionals(self, values: Array) -> Array:
        spaces, index = self.spaces, self._index
        own = spaces.projected(values / self.grid.site_weights, index).reshape(len(values), -1)
        own = np.hstack([own, 1j * own]) if self.is_complex else own
        return np.pad(own, [(0, 0), (spaces.starts[index], spaces.unknowns - spaces.starts[index + 1])])

    def prescribed(self, time: float) -> Array:
        return self._lifts(time)[self._index]
