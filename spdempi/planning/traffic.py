"""A model of one stage on many ranks, each with one core: time, memory and bytes sent, for each rank.

A sum over the ranks counts as one message of the array's size. MPI moves about twice that to carry it out.
"""

import math
from typing import NamedTuple

from spdempi.covariance.lowrank import PROBES, SPECIAL_ROWS, rows_per_group
from spdempi.covariance.routes import stage_seconds
from spdempi.speeds import BYTE, FLOP, LATENCY, TOUCH, eigh_seconds

_SPARSE_ROW = 12 * TOUCH  # one number of one term, through the propagator with sparse operators


class StageModel(NamedTuple):
    seconds: float
    memory: float
    sent: float


def _summing_seconds(count: float, ranks: int) -> float:
    return 2 * math.log2(ranks) * LATENCY + 2 * (1 - 1 / ranks) * count * BYTE


def distributed_stage(size: int, terms: int, ranks: int) -> StageModel:
    """Its share of the products, and one sum of the covariance and the mean."""
    sent = 8.0 * size * (size + 1)
    seconds = stage_seconds(size, terms) / ranks + 6 * size**2 * TOUCH + _summing_seconds(sent, ranks)
    return StageModel(seconds, 8.0 * size**2 * (math.ceil(terms / ranks) + 1 + 5), sent)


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
