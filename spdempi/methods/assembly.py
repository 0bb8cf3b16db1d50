"""Share out the tasks of Step 1, and send each part of the tensor to the ranks that need it."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from spdempi.arrays import Array
from spdempi.methods.expansion import Expansion
from spdempi.runtime.runtime import Runtime
from spdempi.runtime.saving import Share, State
from spdempi.runtime.world import World, overlap, partition, within
from spdempi.stepping.stage import Scheme, Stage
from spdempi.stepping.walk import Stretch, Walk

_SMALL_TENSOR = 2**17  # entries; ranks share the stages of such tensors, since they could not usefully share one
_SOLVES_PER_ROUND, _ENTRIES_PER_SOLVE = 120, 8192  # enough work on each rank to hide the cost of meeting


class Assembly:
    """The tensors of some `stages`, of which rank r comes to hold the terms `holdings[r]`.

    A term that several ranks hold is *owned* by the first of them, so that it counts once in sums and checkpoints.
    `pause` is told the share that is done, after each round.
    """

    def __init__(self, world: World, expansion: Expansion, stages: Sequence[Stage], holdings: Sequence[range]) -> None:
        self.world, self.expansion, self.stages, self.holdings = world, expansion, stages, holdings
        self.held, size = holdings[world.rank], expansion.equation.size
        self.tensors = np.zeros((len(stages), len(self.held), size, size))
        self.done, self.tasks = 0, len(stages) * expansion.tasks
        self.pause: Callable[[float], None] = lambda _share: None
        first_owned = max((holding.stop for holding in holdings[: world.rank]), default=0)
        self.owned = overlap(self.held, range(first_owned, len(expansion.weights)))

    def rounds(self) -> Iterator[list[tuple[range, range]]]:
        """For a single stage: this rank's blocks in each round, as terms and starts. `collect` must follow each."""
        per_round = self.world.size * self.expansion.tasks_per_batch
        while self.done < self.tasks:
            tasks = range(self.done, min(self.done + per_round, self.tasks))
            self._blocks = [self.expansion.blocks(part) if part else [] for part in partition(tasks, self.world.size)]
            yield self._blocks[self.world.rank]
            self._reach(tasks.stop)

    def collect(self, solutions: list[Array]) -> None:
        solved = [(terms, part) for (terms, _), part in zip(self._blocks[self.world.rank], solutions, strict=True)]
        outgoing = [[part[within(overlap(terms, held), terms)] for terms, part in solved] for held in self.holdings]
        incoming = [
            [
                self.tensors[0, within(overlap(terms, self.held), self.held), starts.start : starts.stop]
                for terms, starts in theirs
            ]
            for theirs in self._blocks
        ]
        self.world.exchange(outgoing, incoming)

    def solve_by_stages(self) -> None:
        """For several stages, whose tensors rank 0 holds: each rank solves some of them whole."""
        shares, size = partition(range(len(self.stages)), self.world.size), self.expansion.equation.size
        own, root = shares[self.world.rank], self.world.is_root
        solved = self.tensors[: len(own)] if root else np.empty((len(own), len(self.expansion.weights), size, size))
        with self.world.together():
            if own:
                self.expansion.solve_whole(self.stages[own.start : own.stop], solved)
        if self.world.size > 1:
            outgoing = [[solved] if rank == 0 and not root else [] for rank in range(self.world.size)]
            incoming = [[self.tensors[s.start : s.stop]] if root and rank else [] for rank, s in enumerate(shares)]
            self.world.exchange(outgoing, incoming)
        self._reach(self.tasks)

    def _reach(self, done: int) -> None:
        self.done = done
        if done == self.tasks and self.expansion.mean_weights is not None:
            self._shift(self.expansion.mean_weights)
        self.pause(done / self.tasks)

    def _shift(self, mean_weights: Array) -> None:
        """Make term 0 the mean's map, and the others deviations from it."""
        first_deviation = int(0 in self.held)
        for tensor in self.tensors:
            shift = np.tensordot(
                mean_weights[self.owned.start : self.owned.stop], tensor[within(self.owned, self.held)], 1
            )
            if any(self.holdings[1:]):
                self.world.add_up(shift)
            tensor[:first_deviation] += shift
            tensor[first_deviation:] -= shift

    def serving(self, stretch: Stretch) -> list[tuple[Array, Stretch]]:
        """Each tensor, with the part of the stretch that it serves."""
        if len(self.stages) == 1:
            return [(self.tensors[0], stretch)]
        return [(each, Stretch(stretch.leg, i, i + 1)) for i, each in enumerate(self.tensors, start=stretch.first)]


class Assemblies:
    """The assembly for each stretch of a walk: new, from the checkpoint, or that of an earlier leg with its step."""

    def __init__(
        self, expansion: Expansion, scheme: Scheme, holdings: Sequence[range], walk: Walk[Any], runtime: Runtime
    ) -> None:
        self.expansion, self.scheme, self.holdings, self.walk, self.runtime = expansion, scheme, holdings, walk, runtime
        self._reusable: Assembly | None = None
        entries = len(expansion.weights) * expansion.equation.size**2
        self.longest_stretch = 1 if expansion.equation.time_dependent else math.inf
        if expansion.equation.time_dependent and entries <= _SMALL_TENSOR and not any(holdings[1:]):
            per_rank = max(1, _SOLVES_PER_ROUND // scheme.solves // (1 + entries // _ENTRIES_PER_SOLVE))
            self.longest_stretch = runtime.world.size * per_rank

    @contextmanager
    def of(self, stretch: Stretch) -> Iterator[Assembly]:
        """Inside, checkpoints hold a single tensor until the walk has used it up."""
        leg, changing, saving = stretch.leg, self.expansion.equation.time_dependent, self.runtime.saving
        assembly = self._reusable
        if assembly is None or assembly.stages[0].length != leg.step:
            self._reusable = assembly = self._reusable if leg.detour else None  # frees its memory first
            stages = [
                self.scheme.stage(leg, i) for i in range(stretch.first, stretch.stop if changing else stretch.first + 1)
            ]
            assembly = Assembly(self.runtime.world, self.expansion, stages, self.holdings)
            assembly.pause = lambda share: self.runtime.tick("Step 1", share) if len(stages) == 1 else None
            if (saved := saving.recall("step1")) and len(stages) == 1:
                assembly.done = int(saved["done"])
                saving.recall_rows("step1/tensor", assembly.held, assembly.tensors[0])

        def state() -> State:
            if len(assembly.stages) > 1 or self.walk.done == stretch.stop:
                return {}
            return {"done": assembly.done, "tensor": Share(assembly.tensors[0, within(assembly.owned, assembly.held)])}

        with saving.keeping("step1", state):
            yield assembly
        if not (leg.detour or changing):
            self._reusable = assembly
