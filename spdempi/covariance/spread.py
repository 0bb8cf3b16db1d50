"""The recursion with the tensor spread over the ranks, and the rows of the covariance too."""

from contextlib import AbstractContextManager, nullcontext

import numpy as np

from spdempi.arrays import Array
from spdempi.covariance.dense import DenseForm
from spdempi.covariance.slabs import Slabs, record_shares
from spdempi.covariance.stage_map import Moments, Progress, by_stepping
from spdempi.runtime.runtime import Runtime
from spdempi.runtime.saving import Share, State
from spdempi.runtime.world import World, overlap, partition, within
from spdempi.sde.equation import LinearSDE
from spdempi.stepping.alarms import require_finite
from spdempi.stepping.history import Recorder
from spdempi.stepping.walk import Stretch

_ROUND_ENTRIES = 2**20  # small terms are taken together up to so many numbers, to save messages


def shares(terms: int, size: int, ranks: int) -> list[range]:
    """Each rank's part of the terms × size columns of the products A_j C A_jᵀ, so few terms can busy many ranks."""
    return partition(range(terms * size), ranks)


def terms_needed(share: range, size: int) -> range:
    """The terms that a share touches. A rank needs the whole of each."""
    return range(share.start // size, -(-share.stop // size)) if share else range(0)


def rounds_needed(terms: int, size: int, ranks: int) -> int:
    """In one round, a rank takes at most a term's worth of its columns."""
    return -(-terms * size // (ranks * max(size, _ROUND_ENTRIES // size)))


class DistributedMap:
    """A stage map of which this rank holds the `terms` that its share needs. `weights` covers all terms.

    It acts on moments whose covariance is this rank's rows. In each round, the rows of every rank pass by, to give
    some columns of the w_j (C + m mᵀ) A_jᵀ. Their products with the A_j then go to the ranks that hold those rows.
    """

    def __init__(self, terms: Array, weights: Array, world: World) -> None:
        self.terms, self.weights, self.world = terms, weights, world
        size = terms.shape[1]
        self.share = shares(len(weights), size, world.size)[world.rank]
        self.held, self.slabs = terms_needed(self.share, size), Slabs(world, size)
        self.rounds = partition(self.share, rounds_needed(len(weights), size, world.size))

    def __call__(self, moments: Moments) -> Moments:
        total, mean = np.zeros_like(moments.covariance), np.zeros_like(moments.mean)
        for columns in self.rounds:
            self._add_round(columns, moments, total)
        if 0 in self.share:
            mean = moments.mean @ self.terms[0]
        self.world.add_up(mean)
        total += self.slabs.from_shares(total, len(mean)).T
        total *= 0.5
        return Moments(mean, total)

    def _add_round(self, columns: range, moments: Moments, total: Array) -> None:
        world, stretches, size = self.world, self.slabs.stretches, len(moments.mean)
        parts = []  # for each term: its number, its matrix, the columns of it, and room for the first product
        for j in terms_needed(columns, size):
            whole = range(j * size, (j + 1) * size)
            some = overlap(columns, whole)
            parts.append((j, self.terms[j - self.held.start], within(some, whole), np.empty((size, len(some)))))
        for distance in range(world.size):
            source = (world.rank - distance) % world.size
            rows = np.empty((self.slabs.widths[source], size))
            world.shift([moments.covariance], [rows], distance)
            for j, term, own, half in parts:
                np.matmul(rows, term[:, own], out=half[stretches[source]])
                half[stretches[source]] *= self.weights[j]
        pushed = [moments.mean @ term for _, term, _, _ in parts]  # before m mᵀ is formed, to keep the digits
        received = np.empty_like(total)
        for distance in range(world.size):
            target = (world.rank + distance) % world.size
            rows = np.zeros((self.slabs.widths[target], size))
            for (j, term, own, half), vector in zip(parts, pushed, strict=True):
                rows[:, own] += term[:, stretches[target]].T @ half
                if j:
                    rows[:, own] += np.outer(self.weights[j] * vector[stretches[target]], vector[own])
            world.shift([rows], [received], distance)
            total += received


class SpreadForm(DenseForm):
    """Every rank holds the mean, and its `rows` of the covariance."""

    def __init__(self, equation: LinearSDE, runtime: Runtime) -> None:
        super().__init__(equation, runtime)
        self.rows = partition(range(equation.size), runtime.world.size)[runtime.world.rank]

    def holdings(self, terms: int) -> list[range]:
        size = self.equation.size
        return [terms_needed(share, size) for share in shares(terms, size, self.runtime.world.size)]

    def at_work(self) -> AbstractContextManager[bool]:
        return nullcontext(True)

    def _route(self, tensor: Array, weights: Array, moments: Moments, stretch: Stretch) -> Progress:
        return by_stepping(DistributedMap(tensor, weights, self.runtime.world), moments, stretch.counts, stretch.first)

    def _require_finite(self, time: float, moments: Moments) -> None:
        with self.runtime.world.together():
            require_finite(time, moments.mean, moments.covariance.diagonal(self.rows.start))

    def start(self) -> Moments:
        factor = self.equation.initial_factor
        return Moments(self.equation.initial_mean, factor[:, self.rows.start : self.rows.stop].T @ factor)

    def record(self, state: Moments, recorder: Recorder) -> None:
        record_shares(recorder, self.runtime.world, *state, self.rows)

    def saved(self, state: Moments) -> State:
        return {"mean": state.mean, "covariance": Share(state.covariance)}
