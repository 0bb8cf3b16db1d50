"""The recursion with the tensor spread over the ranks. Each holds the covariance; one sum ends a stage."""

from contextlib import AbstractContextManager, nullcontext

import numpy as np

from spdempi.arrays import Array, symmetrized
from spdempi.covariance.dense import DenseForm
from spdempi.covariance.stage_map import Moments, Progress, by_stepping, noise_source, sandwich
from spdempi.runtime.runtime import Runtime
from spdempi.runtime.world import World, partition
from spdempi.sde.equation import LinearSDE
from spdempi.stepping.walk import Stretch


def shares(terms: int, size: int, ranks: int) -> list[range]:
    """Each rank's part of the terms × size columns of the products A_j C A_jᵀ, so few terms can busy many ranks."""
    return partition(range(terms * size), ranks)


def terms_needed(share: range, size: int) -> range:
    """The terms that a share touches. A rank needs the whole of each."""
    return range(share.start // size, -(-share.stop // size)) if share else range(0)


class DistributedMap:
    """A stage map of which this rank holds the `terms` that its share needs. `weights` covers all terms."""

    def __init__(self, terms: Array, weights: Array, world: World) -> None:
        self.terms, self.world = terms, world
        size = terms.shape[1]
        self.share = shares(len(weights), size, world.size)[world.rank]
        self.held = terms_needed(self.share, size)
        self.weights = weights[self.held.start : self.held.stop]

    def __call__(self, moments: Moments) -> Moments:
        size, count = len(moments.mean), len(self.terms)
        total = np.zeros((size + 1, size))
        first_column, last_column = self.share.start % size, (self.share.stop - 1) % size + 1
        for start, stop in {(0, min(1, count)), (1, count - 1), (max(count - 1, 0), count)}:
            if start < stop:
                columns = slice(first_column if start == 0 else 0, last_column if stop == count else size)
                total[:size, columns] += sandwich(
                    self.terms[start:stop], self.weights[start:stop], moments.covariance, columns
                )
        # The mean's part of a term falls to the rank that has its first column.
        skipped = int(first_column > 0 or self.held.start == 0)
        total[:size] += noise_source(self.terms[skipped:], self.weights[skipped:], moments.mean)
        if 0 in self.share:
            total[size] = moments.mean @ self.terms[0]
        self.world.add_up(total)
        return Moments(total[size].copy(), symmetrized(total[:size]))


class SpreadForm(DenseForm):
    def __init__(self, equation: LinearSDE, runtime: Runtime) -> None:
        super().__init__(equation, runtime)
        self.holds_moments = True

    def holdings(self, terms: int) -> list[range]:
        size = self.equation.size
        return [terms_needed(share, size) for share in shares(terms, size, self.runtime.world.size)]

    def at_work(self) -> AbstractContextManager[bool]:
        return nullcontext(True)

    def _route(self, tensor: Array, weights: Array, moments: Moments, stretch: Stretch) -> Progress:
        return by_stepping(DistributedMap(tensor, weights, self.runtime.world), moments, stretch.counts, stretch.first)
