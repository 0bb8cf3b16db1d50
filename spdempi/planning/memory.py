"""The memory at hand, and what a plan needs of it."""

from spdempi.planning.job import Job, Resources
from spdempi.planning.plan import Plan
from spdempi.runtime import machine
from spdempi.runtime.world import World

INTERPRETER = 70e6  # bytes of each rank before any array: Python, NumPy, SciPy, HDF5 and MPI


def resources_of(world: World, budget: float | None) -> Resources:
    """Every rank must ask. Without a `budget`, a node has what is free there and what its ranks already hold."""
    ranks, (held, room) = world.ranks_per_node, machine.process_memory()
    found = world.gather_everywhere((budget or machine.free_memory() + ranks * held, room))
    memory, room = map(min, zip(*found, strict=True))
    return Resources(world.size, world.nodes, ranks, min(memory, ranks * (room + INTERPRETER)), room)


def _result_bytes(job: Job, plan: Plan) -> float:
    points, modes = job.points, job.problem.output.modes
    covariances = 0 if job.covariance_output == "none" or not plan.stores_covariance else job.stored_covariances + 1
    mode_count = 0 if modes == "all" else min(modes, points)
    return 8.0 * points * (covariances * points + 4 * mode_count)


def interpreter_bytes(job: Job) -> float:
    return INTERPRETER * job.resources.ranks_per_node


def memory_needed(job: Job, plan: Plan) -> float:
    """Bytes on the node of rank 0, with the interpreters and the result's covariance and modes."""
    return plan.memory.on_first_node(job.resources) + _result_bytes(job, plan) + interpreter_bytes(job)


def process_bytes(job: Job, plan: Plan) -> float:
    """Bytes in the arrays of rank 0, which holds the most."""
    return plan.memory.root + plan.memory.each_rank + _result_bytes(job, plan)


def fits_in_process(job: Job, plan: Plan) -> bool:
    return process_bytes(job, plan) <= job.resources.process_room
