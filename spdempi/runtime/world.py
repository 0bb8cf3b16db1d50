"""What the program asks of a group of ranks, and the answer for a group of one."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import TypeVar

import numpy as np

from spdempi.arrays import Array
from spdempi.runtime import machine
from spdempi.runtime.threads import Cores

T = TypeVar("T")


def partition(tasks: range, ranks: int) -> list[range]:
    """Consecutive parts of `tasks`, one for each rank, whose lengths differ by at most one."""
    bounds = [tasks.start + -(-len(tasks) * rank // ranks) for rank in range(ranks + 1)]
    return [range(start, stop) for start, stop in pairwise(bounds)]


def overlap(first: range, second: range) -> range:
    start = max(first.start, second.start)
    return range(start, max(start, min(first.stop, second.stop)))


def within(part: range, whole: range) -> slice:
    """Where `part` lies in an array that holds `whole`."""
    return slice(part.start - whole.start, part.stop - whole.start) if part else slice(0)


class World:
    """One process, without MPI. `MpiWorld` has the same methods; every rank must call them in the same order."""

    rank = 0
    size = 1
    nodes = 1
    ranks_per_node = 1
    bytes_sent = 0
    messages_sent = 0

    def __init__(self, cores: Cores | None = None) -> None:
        self.cores = cores or Cores([machine.own_cores()], 0)

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def free_memory(self) -> float:
        """This rank's share of the bytes that are free on its node."""
        return machine.free_memory() / self.ranks_per_node

    def broadcast(self, value: T | None) -> T:
        """Rank 0's value."""
        return value  # type: ignore[return-value]

    def gather_everywhere(self, value: T) -> list[T]:
        return [value]

    def add_up(self, array: Array) -> None:
        """Replace the contiguous `array` by its sum over the ranks."""

    def exchange(self, outgoing: Sequence[Sequence[Array]], incoming: Sequence[Sequence[Array]]) -> None:
        """Send the arrays `outgoing[r]` to each rank r, and fill the arrays `incoming[r]` from it."""
        for source, target in zip(outgoing[self.rank], incoming[self.rank], strict=True):
            target[...] = source

    def shift(self, outgoing: Sequence[Array], incoming: Sequence[Array], distance: int) -> None:
        """Send `outgoing` to the rank that much further round the ring, and fill `incoming` from that much before."""
        for source, target in zip(outgoing, incoming, strict=True):
            target[...] = source

    @contextmanager
    def together(self) -> Iterator[None]:
        """Around each rank's own work: if it fails on one rank, it fails on all."""
        yield

    def on_root(self, work: Callable[[], T]) -> T:
        """What `work` gives on rank 0, which has all the node's cores while the others sleep."""
        value = None
        with self.together():
            if self.is_root:
                with self.cores.whole_node():
                    value = work()
        return self.broadcast(value)

    def stream(self, share: Array, piece_bytes: int = 2**26) -> Iterator[Array]:
        """On rank 0, the rows of every rank's `share` in order, a piece at a time. The others must iterate too."""
        rows = max(1, piece_bytes // max(share[:1].nbytes, 1))
        for first in range(0, len(share), rows):
            yield share[first : first + rows]

    def joined(self, share: Array, count: int) -> Array:
        """On rank 0, the `count` rows of all the shares. On the others, none."""
        if self.size == 1:
            return share
        whole, first = np.empty((count * self.is_root, *share.shape[1:])), 0
        for piece in self.stream(share):
            whole[first : first + len(piece)] = piece
            first += len(piece)
        return whole

    def any_flag(self) -> bool:
        """On rank 0: whether another rank has passed on its flag."""
        return False

    def watch_flag(self, flag: Callable[[], bool]) -> None:
        """Have this rank tell rank 0, even while it sleeps, once `flag()` is true."""

    def all_arrive(self, seconds: float) -> bool:
        """After a failure: whether every rank gets here in time."""
        return True

    def abort(self, code: int) -> None:
        """End every other rank too."""

    def close(self) -> None:
        """Release the communicators."""
