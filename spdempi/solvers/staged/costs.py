"""The cost model of the staged methods: seconds on one core, and bytes."""

import math
from typing import NamedTuple

from spdempi.recursion.krylov import LARGEST_DIMENSION
from spdempi.recursion.lowrank import SPECIAL_ROWS, rows_per_group
from spdempi.recursion.routes import LARGEST_FOR_KRYLOV, route_seconds, stage_seconds
from spdempi.running.job import Job
from spdempi.running.plan import Memory
from spdempi.running.schedule import Schedule
from spdempi.solvers.staged.stepping import Stepping
from spdempi.speeds import CALL, FLOP, TOUCH, TRANSFORM, eigh_seconds, inverse_seconds


class Shape(NamedTuple):
    """A stage has its `terms`, its applications of one M_k to one term in a substep, and its chaos `levels`."""

    terms: int
    couplings: int
    levels: int


def sampling_seconds(job: Job) -> float:
    """Sampling the coefficients at one time."""
    return (80 + 60 * len(job.system.noises)) * CALL if job.system.time_dependent else 0.0


def inverting_seconds(job: Job) -> float:
    """Forming the matrix of L, and inverting I - δt L/2."""
    size = job.system.size
    return 40 * CALL + 4 * len(job.system.grid.shape) * size**2 * TRANSFORM + inverse_seconds(size)


def chaos_seconds(job: Job, shape: Shape, stepping: Stepping, rows: float, matrix_free: bool) -> float:
    """One stage of the propagator from that many rows, without the matrices that it may need once."""
    size, axes = job.system.size, len(job.system.grid.shape)
    if matrix_free:
        iterations = 0 if job.diagonal_drift else 14
        solve = iterations * (size * (8 * axes * TRANSFORM + 60 * TOUCH) + 150 * CALL / max(rows, 1))
        couple = size * (2 * axes * TRANSFORM + 8 * TOUCH)
    else:
        solve, couple = 2 * size**2 * FLOP, size * min(2 * size * FLOP + 2 * TOUCH, axes * TRANSFORM + 8 * TOUCH)
    calls = (10 + shape.levels * (25 + 15 * len(job.system.noises) * (matrix_free or size > 64))) * CALL
    per_row = shape.terms * (solve + size * (6 + 5 * shape.levels) * TOUCH) + shape.couplings * couple
    changing = sampling_seconds(job) + (job.system.time_dependent and not matrix_free) * inverting_seconds(job)
    return stepping.solves * (calls + rows * per_row + changing)


def chaos_tensor_seconds(job: Job, shape: Shape, stepping: Stepping) -> float:
    """Step 1 of Wiener chaos for one stage."""
    return chaos_seconds(job, shape, stepping, job.system.size, matrix_free=False) + inverting_seconds(job) + 100 * CALL


def collocation_seconds(job: Job, terms: int, stepping: Stepping) -> float:
    """Step 1 of collocation for one stage."""
    system = job.system
    changing = system.time_dependent or job.problem.method.modes > 1
    inverses = (terms * inverse_seconds(system.size) + inverting_seconds(job)) * (stepping.solves if changing else 1)
    return inverses + stepping.solves * (sampling_seconds(job) + stage_seconds(system.size, terms))


def tensors_needed(job: Job, schedule: Schedule) -> int:
    """How many stages have a Step 1 of their own."""
    return (
        sum(leg.stages for leg in schedule.legs)
        if job.system.time_dependent
        else len({leg.step for leg in schedule.legs})
    )


def recursion_seconds(job: Job, terms: int, schedule: Schedule) -> float:
    """Step 3 on rank 0."""
    size = job.system.size
    if job.system.time_dependent:
        return schedule.stages * stage_seconds(size, terms)
    routes = (
        route_seconds(size, terms, leg.stages, max(len(leg.marks), 1), 4 * job.rates.fastest * leg.step)
        for leg in schedule.legs
    )
    return sum(min(route.values()) for route in routes) + len(schedule.times) * 40 * CALL


def history_bytes(job: Job, covariance_entries: float, runs: int) -> float:
    """What rank 0 keeps of that many runs."""
    return 8.0 * runs * (10 * job.output_count * job.system.grid.points + job.stored_covariances * covariance_entries)


def dense_memory(job: Job, terms: int, runs: int, distributed: bool) -> Memory:
    size, system = job.system.size, job.system
    matrix = 8.0 * size**2
    step1 = 4 * matrix + 5 * max(
        min(8 * 2**19, terms * matrix), terms * matrix / (2 if system.time_dependent else max(8, size / 128))
    )
    step1 += (job.problem.method.name == "scm") * (system.noise_count + 4) * matrix
    kept = history_bytes(job, size**2, runs) + job.problem.output.propagator * (terms + 2) * matrix
    if distributed:
        return Memory(step1 + (terms / job.resources.ranks + 2 + 5) * matrix, kept + 2 * matrix)
    tensors = 1.75 + any(leg.detour for leg in job.schedule.legs)
    return Memory(step1, kept + (tensors * terms + 5 + 2 * LARGEST_DIMENSION * (size <= LARGEST_FOR_KRYLOV)) * matrix)


def expected_rank(job: Job, truncation: float) -> int:
    """A hopeful guess: each noise adds its own directions, and their number grows with the digits asked for."""
    system = job.system
    digits, axes = -math.log10(truncation), len(system.grid.shape)
    cascade = 0.0 if system.additive else system.noise_count * (digits / 10, digits**2, digits**3 / 4)[axes - 1]
    return int(min(system.size, len(system.initial_factor) + 2 * system.noise_count + digits + cascade))


def truncation_seconds(size: int, terms: int, rank: int) -> float:
    """The truncations of one stage."""
    group = rows_per_group(rank, terms)
    groups = -(-max(rank, 1) // group)
    stack = group * terms + (rank if groups > 1 else 0) * (groups - 1) / groups
    one = (stack**2 + 2 * stack * rank) * size * FLOP + 8 * stack * size * TOUCH + eigh_seconds(stack) + 100 * CALL
    return groups * one


def lowrank_memory(job: Job, terms: int, rank: int, runs: int) -> Memory:
    size = job.system.size
    stack = rank + terms * (1 if job.system.additive else rows_per_group(rank, terms) + SPECIAL_ROWS)
    batch = 6 * max(terms * size, min(stack * size, 2**18)) + 3 * min(stack * size, 2**22) + 4 * stack**2
    return Memory(
        8.0 * ((stack + 3 * rank) * size / job.resources.ranks + batch), history_bytes(job, 2 * rank * size, runs)
    )
