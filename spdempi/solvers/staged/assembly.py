"""Steps 1 and 2 over the ranks: share out the tasks, and send each part of the tensor to the ranks that need it."""

from collections.abc import Sequence

import numpy as np

from spdempi.arrays import Array
from spdempi.methods.stage import Stage, StageMethod
from spdempi.parallel.world import World, overlap, partition, within
from spdempi.running.run import Run, Share, State


def all_on_root(method: StageMethod, world: World) -> list[range]:
    """Which terms each rank holds when the tensor is gathered to rank 0."""
    return [range(len(method.weights)), *[range(0)] * (world.size - 1)]


class Assembly:
    """The tensor of one stage, of which rank r comes to hold the terms `holdings[r]`.

    A term that several ranks hold is *owned* by the first of them, so that it counts once in sums and checkpoints.
    """

    def __init__(self, world: World, method: StageMethod, size: int, stage: Stage, holdings: Sequence[range]) -> None:
        self.world, self.method, self.stage, self.holdings = world, method, stage, holdings
        self.held = holdings[world.rank]
        self.tensor = np.zeros((len(self.held), size, size))
        self.done = 0
        first_owned = max((holding.stop for holding in holdings[: world.rank]), default=0)
        self._owned = overlap(self.held, range(first_owned, len(method.weights)))

    def state(self) -> State:
        return {"done": self.done, "tensor": Share(self.tensor[within(self._owned, self.held)])}

    def resume(self, run: Run) -> None:
        if saved := run.recall("step1"):
            self.done = int(saved["done"])
            run.recall_rows("step1/tensor", self.held, self.tensor)

    def complete(self, run: Run, ticking: bool = True) -> Array:
        """Do the remaining tasks, and return this rank's terms."""
        with run.timed("step1"):
            while self.done < self.method.tasks:
                self.next_round()
                if ticking:
                    run.tick("Step 1", self.done / self.method.tasks)
        return self.tensor

    def next_round(self) -> None:
        """One batch of tasks on each rank."""
        world, method = self.world, self.method
        tasks = range(self.done, min(self.done + world.size * method.tasks_per_batch, method.tasks))
        blocks = [method.blocks(part) for part in partition(tasks, world.size)]
        solved = world.together(lambda: [(block, method.solve(self.stage, block)) for block in blocks[world.rank]])
        outgoing = [
            [part[within(overlap(b.terms, holding), b.terms)] for b, part in solved] for holding in self.holdings
        ]
        incoming = [
            [
                self.tensor[within(overlap(b.terms, self.held), self.held), b.starts.start : b.starts.stop]
                for b in theirs
            ]
            for theirs in blocks
        ]
        world.exchange(outgoing, incoming)
        self.done = tasks.stop
        if self.done == method.tasks and method.mean_weights is not None:
            self._shift(method.mean_weights)

    def _shift(self, mean_weights: Array) -> None:
        """Make term 0 the mean's map, and the others deviations from it."""
        owned = self._owned
        shift = np.tensordot(mean_weights[owned.start : owned.stop], self.tensor[within(owned, self.held)], 1)
        if any(self.holdings[1:]):
            self.world.add_up(shift)
        first_deviation = int(0 in self.held)
        self.tensor[:first_deviation] += shift
        self.tensor[first_deviation:] -= shift


def whole_tensor(world: World, method: StageMethod, size: int, stage: Stage) -> Array:
    """The tensor of one stage, solved by this process alone."""
    alone = World(world.cores)
    assembly = Assembly(alone, method, size, stage, all_on_root(method, alone))
    while assembly.done < method.tasks:
        assembly.next_round()
    return assembly.tensor
