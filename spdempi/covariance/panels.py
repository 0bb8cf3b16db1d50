"""A symmetric matrix whose columns are spread over the ranks, in panels that fit the cache."""

import numpy as np

from spdempi.arrays import Array
from spdempi.runtime.world import World, overlap

LARGEST_WHOLE = 256  # unknowns; up to here the matrix is one panel, and not worth a message
_WIDTH = 32  # columns of a panel: enough for fast matrix products


def panel_shape(size: int, ranks: int) -> tuple[int, int]:
    """How many panels each rank has, and their width."""
    count = 1 if size <= LARGEST_WHOLE else -(-size // (_WIDTH * ranks))
    return count, -(-size // (count * ranks))


class Panels:
    """A rank's part has the `shape` (panels, height, width), padded with zeros. It has the columns `held`."""

    def __init__(self, world: World, size: int) -> None:
        self.world, self.size = world, size
        self.count, self.width = panel_shape(size, world.size)
        span = self.count * self.width
        self.shape = self.count, span * world.size, self.width
        self._own = slice(world.rank * span, (world.rank + 1) * span)
        self.held = overlap(range(self._own.start, self._own.stop), range(size))
        places = np.arange(len(self.held))
        self._on_diagonal = ..., places // self.width, places + self.held.start, places % self.width
        self._received = np.empty((world.size, self.count, self.count, self.width, self.width))

    def padded(self, states: Array) -> Array:
        """(count, size) states as the columns of a (height, count) array."""
        columns = np.zeros((self.shape[1], len(states)))
        columns[: self.size] = states.T
        return columns

    def cut(self, states: Array) -> Array:
        """The entries of (count, size) states at each panel's columns: shape (panels, count, width)."""
        return self.padded(states)[self._own].reshape(self.count, self.width, len(states)).swapaxes(1, 2)

    def product(self, left: Array, right: Array) -> Array:
        """This rank's part of leftᵀ right."""
        return self.from_rows(right[:, self.held.start : self.held.stop].T @ left)

    def to_rows(self, part: Array) -> Array:
        """The rows `held` of the matrix."""
        return part.swapaxes(1, 2).reshape(-1, self.shape[1])[: len(self.held), : self.size]

    def from_rows(self, rows: Array) -> Array:
        part = np.zeros(self.shape)
        for panel, first in zip(part, range(0, len(rows), self.width), strict=False):
            some = rows[first : first + self.width]
            panel[: self.size, : len(some)] = some.T
        return part

    def diagonal(self, parts: Array) -> Array:
        """The diagonal's entries in this rank's columns, and zeros for the others: shape (..., size)."""
        entries = np.zeros((*parts.shape[:-3], self.size))
        entries[..., self.held.start : self.held.stop] = parts[self._on_diagonal]
        return entries

    def transposed(self, part: Array) -> list[Array]:
        """The transpose of any matrix, as one view for each rank's rows, (panels, tiles, width, width).

        The views hold until the next call. `tiles` cuts a panel in the same way.
        """
        world, tiles = self.world, part.reshape(self.count, self.world.size, self.count, self.width, self.width)
        for distance in range(1, world.size):
            target, source = (world.rank + distance) % world.size, (world.rank - distance) % world.size
            world.shift(list(tiles[:, target]), list(self._received[source]), distance)
        blocks = [tiles[:, rank] if rank == world.rank else self._received[rank] for rank in range(world.size)]
        return [block.transpose(1, 0, 3, 2) for block in blocks]

    def tiles(self, panel: Array) -> Array:
        return panel.reshape(self.world.size, self.count, self.width, self.width)
