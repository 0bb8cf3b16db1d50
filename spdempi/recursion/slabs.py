"""A tall stack of long rows, spread over the ranks in two ways.

In a *slab*, a rank has every row but only each P-th entry of it: right for inner products between rows.
In *shares*, it has some whole rows: right for solving the equation from them.
"""

import numpy as np

from spdempi.arrays import Array
from spdempi.parallel.world import World, partition


class Slabs:
    """Moves rows of length `size` between the two layouts."""

    def __init__(self, world: World, size: int) -> None:
        self.world, self.size = world, size
        self._entries = [slice(rank, None, world.size) for rank in range(world.size)]
        self._widths = [len(range(size)[entries]) for entries in self._entries]
        self.width = self._widths[world.rank]

    def of(self, rows: Array) -> Array:
        """This rank's slab of rows that every rank has."""
        return rows[:, self._entries[self.world.rank]].copy()

    def to_shares(self, slab: Array) -> Array:
        """This rank's share of the whole rows, as `partition` deals them."""
        if self.world.size == 1:
            return slab
        dealt = partition(range(len(slab)), self.world.size)
        count = len(dealt[self.world.rank])
        incoming = [[np.empty((count, width))] for width in self._widths]
        self.world.exchange([[slab[part.start : part.stop]] for part in dealt], incoming)
        rows = np.empty((count, self.size))
        for entries, (piece,) in zip(self._entries, incoming, strict=True):
            rows[:, entries] = piece
        return rows

    def from_shares(self, rows: Array, slab: Array) -> None:
        """Fill the (count, ..., width) `slab` from each rank's share, (share, ..., size), of the `count` rows."""
        dealt = partition(range(len(slab)), self.world.size)
        self.world.exchange(
            [[rows[..., entries]] for entries in self._entries], [[slab[p.start : p.stop]] for p in dealt]
        )
