"""A model of one stage on many ranks, each with one core: time, memory and bytes sent, for each rank.

A sum over the ranks counts as one message of the array's size. MPI moves about twice that to carry it out.
"""

import math
from typing import NamedTuple

from spdempi.covariance.lowrank import PROBES, SPECIAL_ROWS, rows_per_group
from spdempi.covariance.panels import panel_shape
from spdempi.covariance.routes import stage_seconds
from spdempi.covariance.spread import rounds_needed
from spdempi.methods.exponential import LARGEST_DIMENSION
from spdempi.sde.lines import LONGEST_LINE
from spdempi.speeds import BYTE, CALL, FLOP, LATENCY, TOUCH, eigh_seconds

_SPARSE_ROW = 12 * TOUCH  # one number of one term, through the propagator with sparse operators
_MEAN_VECTORS = 15  # that stand for m mᵀ in a typical term of the series


class StageModel(NamedTuple):
    seconds: float
    memory: float
    sent: float


def _summing_seconds(count: float, ranks: int) -> float:
    return 2 * math.log2(ranks) * LATENCY + 2 * (1 - 1 / ranks) * count * BYTE


def distributed_stage(size: int, terms: int, ranks: int) -> StageModel:
    """Its share of the products. In each round the rows go round and sums come back; then a transposition."""
    rounds, matrix, others = rounds_needed(terms, size, ranks), 8.0 * size**2, 1 - 1 / ranks
    moved = matrix * others * (2 * rounds + 1 / ranks)
    messages = (2 * rounds + 1) * (ranks - 1) * LATENCY + moved * BYTE + _summing_seconds(8.0 * size, ranks)
    seconds = stage_seconds(size, terms) / ranks + 4 * rounds * size**2 * TOUCH + messages
    memory = matrix * (math.ceil(terms / ranks) + 1 + (terms / rounds + 5) / ranks)
    return StageModel(seconds, memory, moved + 8.0 * size)


def moment_product(layout: tuple[int, ...], transport: int, ranks: int) -> StageModel:
    """One product of the moment equation: a transposition, one more for each `transport` noise, and a small sum."""
    size = math.prod(layout)
    count, width = panel_shape(size, ranks)
    entries = (count * width) ** 2 * ranks
    lines = sum(min(points, LONGEST_LINE) for points in layout)
    flops, touches = 2 * (lines + _MEAN_VECTORS) + transport * 2 * (2 * lines + _MEAN_VECTORS), 12 + 8 * transport
    moved, summed = 8.0 * (1 + transport) * entries * (1 - 1 / ranks), 8.0 * (3 * size + ranks) * (ranks > 1)
    messages = (1 + transport) * (ranks - 1) * count * LATENCY + moved * BYTE + _summing_seconds(summed, ranks)
    seconds = entries * (flops * FLOP + touches * TOUCH) + (120 + count * 25) * (1 + transport) * CALL + messages
    return StageModel(seconds, 8.0 * entries * (8 + bool(transport)), moved + summed)


def block_run(count: int, inner: int, blocks: int, outputs: int, seconds_each: float, ranks: int) -> StageModel:
    """A whole run by blocks. The first is solved alone; the others need no message until the outputs are summed."""
    summed = 8.0 * outputs * (6 * count * inner + 1)  # complex diagonals, two complex sections, and the error
    seconds = (1 + math.ceil((blocks - 1) / ranks)) * seconds_each + _summing_seconds(summed, ranks)
    return StageModel(seconds, 2 * summed + 16.0 * (LARGEST_DIMENSION + 20) * count * inner**2, summed)


def lowrank_stage(size: int, terms: int, rank: int, ranks: int) -> StageModel:
    """Rows go out to be propagated and their terms come back; each truncation sums a Gram matrix for rank 0."""
    rows, group = rank + SPECIAL_ROWS, rows_per_group(rank, terms)
    stacks = [min(group, rank - first) * terms + (rank if first else terms - 1) for first in range(0, rank, group)]
    moved, summed = 8.0 * rows * (1 + terms) * size / ranks * (1 - 1 / ranks), sum(8.0 * stack**2 for stack in stacks)
    propagating = len(stacks) * math.ceil(rows / len(stacks) / ranks) * terms * size * _SPARSE_ROW
    truncating = sum(2 * stack * (rank + PROBES) * size / ranks * FLOP + eigh_seconds(stack) for stack in stacks)
    messages = (
        2 * len(stacks) * (ranks - 1) * LATENCY
        + moved * BYTE
        + len(stacks) * _summing_seconds(summed / len(stacks), ranks)
    )
    memory = 8.0 * ((max(stacks) + SPECIAL_ROWS * terms + 3 * rank) * size / ranks + 6 * terms * size)
    return StageModel(propagating + truncating + messages, memory, moved + summed)
