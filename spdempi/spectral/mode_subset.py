"""Transforms between states and some of the Laplacian's eigenfunctions, which skip the modes that are left out."""

import math
from functools import cached_property

import numpy as np

from spdempi.arrays import Array
from spdempi.spectral.bases.basis import along
from spdempi.spectral.grid import Grid

_MOST_BY_MATRIX = 128  # modes along an axis; with more, the basis's own transform is as fast


class ModeSubset:
    """The modes at the rising flat positions `kept`.

    They lie in a *box*, which along each axis has the modes in use if those are few, and otherwise all.
    """

    def __init__(self, grid: Grid, kept: Array) -> None:
        self.grid, self.kept = grid, kept
        self._used: dict[int, Array] = {}
        indices = list(np.unravel_index(kept, grid.free_shape))
        for dim in grid.bases:
            used, positions = np.unique(indices[dim], return_inverse=True)
            if len(used) <= _MOST_BY_MATRIX:
                self._used[dim], indices[dim] = used, positions
        self._box = tuple(len(self._used[dim]) if dim in self._used else grid.free_shape[dim] for dim in grid.bases)
        self._in_box = np.ravel_multi_index(indices, self._box)

    @cached_property
    def _functions(self) -> dict[int, Array]:
        """For each short side of the box, its modes as states of that axis: shape (modes, free nodes)."""
        return {
            dim: self.grid.bases[dim].from_modes(1.0 * (used[:, None] == np.arange(self.grid.free_shape[dim])), -1)
            for dim, used in self._used.items()
        }

    def to_modes(self, states: Array) -> Array:
        """From (..., unknowns) to (..., len(kept))."""
        batch = states.shape[:-1]
        if not states.size:
            return np.empty((*batch, len(self.kept)))
        values = states.reshape(*batch, *self.grid.free_shape)
        for dim, basis in reversed(self.grid.bases.items()):
            values = along(self._functions[dim], values, dim) if dim in self._used else basis.to_modes(values, dim)
        return values.reshape(*batch, -1).take(self._in_box, axis=-1)

    def from_modes(self, modes: Array) -> Array:
        batch = modes.shape[:-1]
        if not modes.size:
            return np.empty((*batch, self.grid.unknowns))
        values = np.zeros((*batch, math.prod(self._box)))
        values[..., self._in_box] = modes
        values = values.reshape(*batch, *self._box)
        for dim, basis in self.grid.bases.items():
            values = along(self._functions[dim].T, values, dim) if dim in self._used else basis.from_modes(values, dim)
        return values.reshape(*batch, -1)
