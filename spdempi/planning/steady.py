"""The plans for time.end = inf. Each records the start, and then the steady state."""

from collections.abc import Callable, Sequence

from spdempi.planning import steady_blocks, steady_dense, steady_lowrank, steady_staged
from spdempi.planning.job import Job
from spdempi.planning.plan import Plan


def steady_offers(job: Job) -> Sequence[Callable[[Job], list[Plan]]]:
    """The sources of plans that the user's settings allow. `steady_staged` reads the settings itself."""
    method, output = job.problem.method, job.problem.output
    if method.storage == "blocks" or job.equation.only_waves:
        return [steady_blocks.plans]
    staged = method.step or output.propagator or output.moments or method.name not in ("auto", "moments")
    spread = [] if job.equation.leaks else [steady_staged.plans]  # it would let a conserved integral drain
    if staged or (spread and method.recursion == "distributed"):
        return [steady_staged.plans]
    by_storage = {"dense": [steady_dense.plans, *spread], "lowrank": [steady_lowrank.plans]}
    return by_storage.get(method.storage, [steady_blocks.plans, *by_storage["dense"], *by_storage["lowrank"]])
