"""The recursion on a factor Z of the covariance, C = ZᵀZ: the paper's remark on cutting M⁴ to M².

A stage replaces each row z of Z by the rows √w_j A_j z, adds √w_j A_j m for j ≥ 1, and drops the directions of least
variance. What is dropped is not forgotten: a few random samples of it, the *probes*, go through the later stages too,
and their mean square estimates the variance that is missing.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spdempi.arrays import Array
from spdempi.covariance.slabs import Slabs
from spdempi.covariance.truncation import Truncation
from spdempi.errors import NumericalError
from spdempi.runtime.world import World

PROBES = 6  # enough to give the missing variance within a factor of two
SPECIAL_ROWS = 1 + PROBES
_BATCH_ENTRIES, _ROUND_ENTRIES = 2**18, 2**22  # numbers solved for at once, in the cache; and sent at once
_STACK_RANKS, _SMALL_STACK = 3, 400  # a taller stack makes the eigenproblem of its truncation the main cost

Propagate = Callable[[Array], Array]
"""From (batch, size) rows to their terms A_j z, shape (terms, batch, size)."""


class Limits(NamedTuple):
    """`loss` is the share of the variance that one stage may drop. `entries` is how many numbers fit in memory.

    Beyond the `rank`, another plan would be faster.
    """

    loss: float
    entries: float
    rank: float


def rows_per_group(rank: int, terms: int) -> int:
    """How many rows of Z are propagated between truncations. It does not depend on the number of ranks."""
    groups = -(-rank * terms // max(_STACK_RANKS * rank, _SMALL_STACK))
    return max(1, -(-rank // max(groups, 1)))


def first_rows(mean: Array, factor: Array) -> Array:
    """The mean, the probes and Z at the start."""
    return np.concatenate([mean[None], np.zeros((PROBES, len(mean))), factor])


class LowRankRecursion:
    """Advances a slab whose rows are the mean, the probes and then Z. All ranks call `pause` between batches."""

    def __init__(self, world: World, size: int, weights: Array, limits: Limits, pause: Callable[[], None]) -> None:
        self.world, self.limits, self.pause = world, limits, pause
        self.slabs = Slabs(world, size)
        self.truncation = Truncation(self.slabs)
        self.roots = np.sqrt(weights)
        self._buffers: dict[object, Array] = {}

    def stage(self, slab: Array, propagate: Propagate, seed: tuple[int, ...]) -> Array:
        """The slab one stage later. Each stage needs its own `seed` for the probes."""
        random = np.random.default_rng(seed)
        terms, rank = len(self.roots), len(slab) - SPECIAL_ROWS
        signs = 2.0 * (random.random((PROBES, 1, terms)) < 0.5) - 1
        group = rows_per_group(rank, terms)
        firsts = range(SPECIAL_ROWS, max(len(slab), SPECIAL_ROWS + 1), group)
        kept = slab[:0]
        for first in firsts:
            rows = slab[0 if first == SPECIAL_ROWS else first : first + group]
            self._require_room(2 * len(slab) + 2 * len(kept) + len(rows) * terms, rank)
            stack = self._room("stack", len(kept) + len(rows) * terms, self.slabs.width)
            stack[: len(kept)] = kept
            pushed = stack[len(kept) :].reshape(len(rows), terms, self.slabs.width)
            self._push(rows, propagate, pushed)
            if first == SPECIAL_ROWS:
                special = np.concatenate([pushed[0, :1], (signs @ pushed[1:SPECIAL_ROWS])[:, 0]])
                pushed[PROBES, 1:] = pushed[0, 1:]  # the mean's noise terms join the factor
                stack = stack[PROBES * terms + 1 :]
            following = self._truncated(special, stack, self.limits.loss / len(firsts), random)
            special, kept = following[:SPECIAL_ROWS], following[SPECIAL_ROWS:]
        return following

    def additive_stage(self, slab: Array, propagate: Propagate, drift: Propagate, seed: tuple[int, ...]) -> Array:
        """The same for purely additive noise, which acts on the mean alone. `drift` moves rows without noise."""
        terms = len(self.roots)
        self._require_room(3 * len(slab) + 2 * terms, len(slab) - SPECIAL_ROWS)
        stack = self._room("stack", len(slab) - 1 + terms, self.slabs.width)
        self._push(slab[1:], lambda rows: drift(rows)[None], stack[: len(slab) - 1, None])
        self._push(slab[:1], propagate, stack[None, len(slab) - 1 :])
        special = stack[[len(slab) - 1, *range(PROBES)]]
        stack[len(slab) - 1] = 0
        return self._truncated(special, stack[PROBES:], self.limits.loss, np.random.default_rng(seed))

    def mean_stage(self, slab: Array, drift: Propagate) -> Array:
        """The same without any randomness."""
        following = np.zeros_like(slab)
        self._push(slab[:1], lambda rows: drift(rows)[None], following[:1, None])
        return following

    def _truncated(self, special: Array, stack: Array, loss: float, random: np.random.Generator) -> Array:
        """The slab of the `special` rows and what is kept of `stack`; samples of the rest join the probes."""
        kept = self.truncation.mixtures(stack, loss)
        normals = random.standard_normal((PROBES, len(stack)))
        for _ in range(2):  # once would leave round-off from the largest rows
            normals -= normals @ kept.T @ kept
        mixtures = np.concatenate([normals, kept])
        slab = np.empty((1 + len(mixtures), self.slabs.width))
        np.matmul(mixtures, stack, out=slab[1:])
        slab[0] = 0
        slab[:SPECIAL_ROWS] += special
        return slab

    def _room(self, purpose: object, *shape: int) -> Array:
        """An array that is reused for one purpose, since fresh memory costs as much as the arithmetic."""
        entries = math.prod(shape)
        if purpose not in self._buffers or len(self._buffers[purpose]) < entries:
            self._buffers[purpose] = np.empty(entries + entries // 8)
        return self._buffers[purpose][:entries].reshape(shape)

    def _push(self, rows: Array, propagate: Propagate, pushed: Array) -> None:
        """Fill `pushed`, (rows, terms, width), with √w_j A_j z for each row z of a slab."""
        roots = self.roots[: pushed.shape[1], None]
        entries = len(roots) * self.slabs.size
        batch = max(1, _BATCH_ENTRIES // entries)
        per_rank = max(1, _ROUND_ENTRIES // entries)

        def solve(share: Array, parcels: list[Array]) -> None:
            for first in range(0, len(share), batch):
                terms = propagate(share[first : first + batch]).swapaxes(0, 1)
                for parcel, stretch in zip(parcels, slabs.stretches, strict=True):
                    np.multiply(terms[..., stretch], roots, out=parcel[first : first + batch])

        world, slabs = self.world, self.slabs
        for first in range(0, len(rows), per_rank * world.size):
            these = slice(first, first + per_rank * world.size)
            share, places = slabs.to_shares(rows[these]), slabs.dealt(pushed[these])
            parcels = [
                places[rank] if rank == world.rank else self._room(rank, len(share), len(roots), width)
                for rank, width in enumerate(slabs.widths)
            ]
            with world.together():
                solve(share, parcels)
            others = [rank != world.rank for rank in range(world.size)]
            world.exchange(
                *([[each] * other for each, other in zip(side, others, strict=True)] for side in (parcels, places))
            )
            self.pause()

    def _require_room(self, rows: int, rank: int) -> None:
        if rank > self.limits.rank:
            raise NumericalError(f"the covariance's rank has grown to {rank:,}, where dense storage is faster.")
        if rows * self.slabs.size > self.limits.entries:
            raise NumericalError(
                f"the covariance's rank has grown to {rank:,}, and the next stage does not fit in memory. "
                "Use more nodes, "
                "raise run.memory, or lower the rank with a larger method.tolerance (or method.truncation, "
                "with a step)."
            )
