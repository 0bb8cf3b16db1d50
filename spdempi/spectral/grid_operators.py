"""L and the M_k on a grid at one time."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from spdempi.arrays import Array
from spdempi.spectral.family_operators import FamilyOperators
from spdempi.spectral.grid import Grid
from spdempi.spectral.operator import Derivatives, Operator, combined
from spdempi.spectral.walls import WallValues


class GridOperators(FamilyOperators[Operator]):
    """`noises` holds one operator for each family. `walls` is None if all values on walls are zero."""

    def __init__(
        self, grid: Grid, size: int, drift: Operator, noises: list[Operator], walls: WallValues | None
    ) -> None:
        super().__init__(size, grid.unknowns, noises)
        self.grid, self.drift_terms, self._walls = grid, drift, walls
        self.capacity = drift.capacity() if grid.broken else None
        self._offsets: dict[int, Array] = {}

    def is_pointwise(self, noise: Operator) -> bool:
        return not noise.order

    def states(self, values: Array) -> Array:
        """The states, without the last entry of an affine equation, for values at the sites."""
        return self.grid.states(self.grid.join(values, self.capacity))

    def drift(self, states: Array) -> Array:
        return self._apply([self.drift_terms], states)[0]

    def stratonovich_drift(self, states: Array) -> Array:
        return self._apply([self._stratonovich_terms], states)[0]

    @cached_property
    def _stratonovich_terms(self) -> Operator:
        """As in Itô's correction, M u keeps its values on the walls."""
        parts = [self.drift_terms, *(noise.half_square().scaled(-np.ones(1)) for noise in self.noises if noise.chains)]
        whole = combined(self.grid, 1, (c for part in parts for c in part.chains), (part.source for part in parts))
        return replace(whole, upwind=True, ratios=self.drift_terms.ratios)

    def offset(self, operator: Operator) -> Array:
        """What the operator gives for the zero state, from its source and the walls: shape (members, 1, unknowns)."""
        if id(operator) not in self._offsets:
            fields = np.zeros((operator.members, 1, *self.grid.site_shape))
            if operator.source is not None:
                fields += operator.source
            if self._walls is not None:
                fields += operator.apply(self.grid.split(self._walls.lift)[None], slopes=self._walls.slopes)
            self._offsets[id(operator)] = self.states(fields)
        return self._offsets[id(operator)]

    def _apply(self, families: Sequence[Operator], states: Array) -> Array:
        grid, unknowns = self.grid, self.grid.unknowns
        fields = grid.split(grid.fields(states[..., :unknowns])) if families else states
        known: Derivatives = {}
        results = np.empty((sum(operator.members for operator in families), *states.shape[-2:]))
        results[..., unknowns:] = 0
        first = 0
        for operator in families:
            share = results[first : first + operator.members, :, :unknowns]
            share[...] = self.states(operator.apply(fields, known))
            if self.size > unknowns:
                share += states[..., -1:] * self.offset(operator)
            first += operator.members
        return results
