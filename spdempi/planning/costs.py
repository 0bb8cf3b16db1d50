"""The cost model of the staged methods: seconds on one core, and bytes.

The whole numbers in these formulas count NumPy calls, passes over an array, or arrays held at once.
"""

import math
from typing import NamedTuple

from spdempi.covariance.krylov import LARGEST_DIMENSION
from spdempi.covariance.lowrank import SPECIAL_ROWS, rows_per_group
from spdempi.covariance.routes import LARGEST_FOR_KRYLOV, route_seconds, stage_seconds
from spdempi.methods.chaos import stages_side_by_side
from spdempi.planning.job import Job
from spdempi.planning.plan import Memory
from spdempi.planning.traffic import distributed_stage
from spdempi.sde.equation import LinearSDE
from spdempi.speeds import CALL, FLOP, TOUCH, eigh_seconds, inverse_seconds
from spdempi.stepping.schedule import Schedule


class Shape(NamedTuple):
    """A stage has its `terms`, its applications of one M_k to one term in a substep, and its chaos `order`."""

    terms: int
    couplings: int
    order: int


def inverting_seconds(equation: LinearSDE) -> float:
    """Forming the matrix of L, and inverting I - δt L/2."""
    forming = 0.0 if equation.work.blended else 40 * CALL + 4 * equation.size * equation.work.apply
    return forming + inverse_seconds(equation.size)


def chaos_seconds(job: Job, shape: Shape, rows: float, dense: bool, together: int = 1) -> float:
    """One stage of the propagator from that many rows, without the matrices that it may need once.

    That many stages are solved `together`, and share their NumPy calls.
    """
    size, work = job.equation.size, job.equation.work
    if dense:
        solve, couple = 2 * size**2 * FLOP, min(2 * size * (size * FLOP + TOUCH), work.apply + 8 * size * TOUCH)
    else:
        solve, couple = work.solve + work.per_batch / max(rows, 1), 2 * work.apply + 8 * size * TOUCH
    calls = (10 + shape.order * (25 + 15 * work.groups * (not dense or size > 64))) * CALL
    per_row = shape.terms * (solve + size * (6 + 5 * shape.order) * TOUCH) + shape.couplings * couple
    changing = work.per_time / (together if work.blended else 1) + job.equation.time_dependent * (
        inverting_seconds(job.equation) if dense else work.per_shift
    )
    return job.scheme.solves * (calls / together + rows * per_row + changing)


def chaos_tensor_seconds(job: Job, shape: Shape) -> float:
    """Step 1 of Wiener chaos for one stage."""
    equation, together = job.equation, stages_side_by_side(job.equation, shape.terms)
    once = 100 * CALL / together + (0.0 if equation.time_dependent else inverting_seconds(equation))
    return chaos_seconds(job, shape, equation.size, dense=True, together=together) + once


def collocation_seconds(job: Job, terms: int) -> float:
    """Step 1 of collocation for one stage."""
    equation, solves = job.equation, job.scheme.solves
    changing = equation.time_dependent or job.problem.method.modes > 1
    inverses = (terms * inverse_seconds(equation.size) + inverting_seconds(equation)) * (solves if changing else 1)
    return inverses + solves * (equation.work.per_time + stage_seconds(equation.size, terms))


def tensors_needed(job: Job, schedule: Schedule) -> int:
    """How many stages have a Step 1 of their own."""
    return (
        sum(leg.stages for leg in schedule.legs)
        if job.equation.time_dependent
        else len({leg.step for leg in schedule.legs})
    )


def recursion_seconds(job: Job, terms: int, schedule: Schedule) -> float:
    """Step 3 on rank 0."""
    size = job.equation.size
    if job.equation.time_dependent:
        return schedule.stages * stage_seconds(size, terms)
    routes = (
        route_seconds(size, terms, leg.stages, max(len(leg.marks), 1), 4 * job.equation.rates.fastest * leg.step)
        for leg in schedule.legs
    )
    return sum(min(route.values()) for route in routes) + len(schedule.times) * 40 * CALL


def history_bytes(job: Job, covariance_entries: float, passes: int) -> float:
    """What rank 0 keeps of that many passes."""
    return 8.0 * passes * (10 * len(job.times) * job.points + job.stored_covariances * covariance_entries)


def dense_memory(job: Job, terms: int, extra: int, passes: int, distributed: bool) -> Memory:
    size, equation = job.equation.size, job.equation
    matrix = 8.0 * size**2
    step1 = 4 * matrix + 5 * max(
        min(8 * 2**19, terms * matrix), terms * matrix / (2 if equation.time_dependent else max(8, size / 128))
    )
    step1 += extra * matrix
    kept = history_bytes(job, size**2, passes) + job.problem.output.propagator * (terms + 2) * matrix
    if distributed:
        return Memory(step1 + distributed_stage(size, terms, job.resources.ranks).memory, kept + 2 * matrix)
    tensors = 1.75 + any(leg.detour for leg in job.schedule.legs)
    return Memory(step1, kept + (tensors * terms + 5 + 2 * LARGEST_DIMENSION * (size <= LARGEST_FOR_KRYLOV)) * matrix)


def expected_rank(job: Job, truncation: float) -> int:
    """A hopeful guess: each noise adds its own directions, and their number grows with the digits asked for."""
    equation = job.equation
    digits, axes = -math.log10(truncation), equation.work.dimensions
    cascade = 0.0 if equation.additive else equation.noise_count * (digits / 10, digits**2, digits**3 / 4)[axes - 1]
    return int(min(equation.size, len(equation.initial_factor) + 2 * equation.noise_count + digits + cascade))


def truncation_seconds(size: int, terms: int, rank: int) -> float:
    """The truncations of one stage."""
    group = rows_per_group(rank, terms)
    groups = -(-max(rank, 1) // group)
    stack = group * terms + (rank if groups > 1 else 0) * (groups - 1) / groups
    one = (stack**2 + 2 * stack * rank) * size * FLOP + 8 * stack * size * TOUCH + eigh_seconds(stack) + 100 * CALL
    return groups * one


def lowrank_memory(job: Job, terms: int, rank: int, passes: int) -> Memory:
    size = job.equation.size
    stack = rank + terms * (1 if job.equation.additive else rows_per_group(rank, terms) + SPECIAL_ROWS)
    batch = 6 * max(terms * size, min(stack * size, 2**18)) + 3 * min(stack * size, 2**22) + 4 * stack**2
    return Memory(
        8.0 * ((stack + 3 * rank) * size / job.resources.ranks + batch), history_bytes(job, 2 * rank * size, passes)
    )
