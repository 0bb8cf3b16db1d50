"""method.name = "wce": the recursive multi-stage Wiener chaos expansion, with a dense or a low-rank covariance."""

from decimal import Decimal
from functools import cache

import numpy as np

from spdempi import limits
from spdempi.errors import InputError
from spdempi.methods.chaos import WienerChaos
from spdempi.methods.multi_indices import count_multi_indices
from spdempi.recursion.lowrank import SPECIAL_ROWS
from spdempi.running.history import History
from spdempi.running.job import Job
from spdempi.running.plan import Outcome, Plan, Solver
from spdempi.running.run import Run
from spdempi.running.schedule import Schedule
from spdempi.solvers.accuracy import relative_error
from spdempi.solvers.staged import costs
from spdempi.solvers.staged.factored import FactoredSolver
from spdempi.solvers.staged.plans import Passes, dense_passes, expected_passes, kept_runs, staged_plan
from spdempi.solvers.staged.stepping import Stepping, stepping_for
from spdempi.space.dynamics import DenseDynamics, Dynamics
from spdempi.space.matrix_free import MatrixFreeDynamics
from spdempi.speeds import CALL, FLOP

_LARGEST_WITH_MATRICES = 2048
_TIGHTENING = 30.0


def plans(job: Job) -> list[Plan]:
    method, output = job.problem.method, job.problem.output
    if method.storage == "lowrank" and output.propagator:
        raise InputError(
            'output.propagator: method.storage = "lowrank" never forms the tensor. Remove one of the two keys.'
        )
    orders = [method.order] if method.step or job.problem.sets("order") else [1, 2]
    if job.system.additive and not output.propagator:
        orders = [1]  # every term with |α| > 1 is zero
    variables = job.system.noise_count * method.modes
    if (fewest := count_multi_indices(orders[0], variables)) > limits.CHAOS_TERMS:
        raise InputError(
            f"method.order, method.modes: order {orders[0]} in {variables:,} Gaussian variables needs an index set of "
            f"{Decimal(fewest):.3g} terms, over the limit of "
            f"{limits.CHAOS_TERMS:,}. Lower one of them, or use fewer noises."
        )
    stepping, found = stepping_for(job), []
    for chaos_order in orders:
        terms = count_multi_indices(chaos_order, variables)
        if terms > limits.CHAOS_TERMS:
            continue
        shape = costs.Shape(
            terms, job.system.noise_count * count_multi_indices(chaos_order - 1, variables), chaos_order
        )
        order = 2 if job.system.additive or (chaos_order > 1 and job.commuting) else 1
        count = expected_passes(job, order, chaos_order)
        if method.storage != "lowrank":
            found.append(staged_plan(job, _dense(job, shape, stepping, order, count), count))
        if (
            method.storage != "dense" and not output.propagator and method.recursion != "distributed"
        ) or method.storage == "lowrank":
            found.append(staged_plan(job, _lowrank(job, shape, stepping, order, count), count))
    return found


def _step1_seconds(job: Job, shape: costs.Shape, stepping: Stepping) -> float:
    return (
        costs.chaos_seconds(job, shape, stepping, job.system.size, matrix_free=False)
        + costs.inverting_seconds(job)
        + 100 * CALL
    )


def _dense(job: Job, shape: costs.Shape, stepping: Stepping, order: int, count: int) -> Passes:
    @cache
    def build() -> WienerChaos:
        return WienerChaos(DenseDynamics(job.system), shape.levels, job.problem.method.modes)

    settings = {"method": "wce", "order": shape.levels}
    return dense_passes(job, build, shape.terms, _step1_seconds(job, shape, stepping), stepping, settings, order, count)


def truncation_for(job: Job) -> float:
    """The share of the variance that all truncations together may drop."""
    method = job.problem.method
    if not method.step:
        return job.tolerance / 20
    # A large grid cannot afford the rank for ten digits, and the step would not give them.
    default = 1e-11 if job.system.size <= 1024 else float(np.clip(1e-3 / job.schedule.stages**2, 1e-11, 1e-5))
    return method.truncation or default


def _lowrank(job: Job, shape: costs.Shape, stepping: Stepping, order: int, count: int) -> Passes:
    system, truncation = job.system, truncation_for(job)
    rank = costs.expected_rank(job, truncation)
    rows = rank + SPECIAL_ROWS
    free_seconds, dense_seconds = (costs.chaos_seconds(job, shape, stepping, rows, flag) for flag in (True, False))
    matrix_free = system.size > _LARGEST_WITH_MATRICES or free_seconds < dense_seconds
    solving = free_seconds if matrix_free else dense_seconds

    def map_seconds(schedule: Schedule) -> float:
        if matrix_free or system.time_dependent or shape.terms * system.size**2 > 2**25:
            return np.inf
        products = schedule.stages * (2 * shape.terms * rows * system.size**2 * FLOP + 5 * CALL)
        return costs.tensors_needed(job, schedule) * _step1_seconds(job, shape, stepping) + products

    def solving_seconds(schedule: Schedule) -> float:
        return schedule.stages * solving + (not matrix_free) * len(schedule.legs) * costs.inverting_seconds(job)

    @cache
    def dynamics() -> Dynamics:
        return (
            MatrixFreeDynamics(system, float(np.clip(truncation / 100, 1e-13, 1e-8)))
            if matrix_free
            else DenseDynamics(system)
        )

    def solve(run: Run, schedule: Schedule, tightened: int) -> History:
        chaos = WienerChaos(dynamics(), shape.levels, job.problem.method.modes)
        use_map = map_seconds(schedule) < solving_seconds(schedule)
        history = FactoredSolver(
            run, job, chaos, schedule, stepping, truncation / _TIGHTENING**tightened, use_map
        ).solve()
        ranks.append(len(history.entries["factor"][-1]))
        return history

    def finish(run: Run, _schedule: Schedule, outcome: Outcome) -> None:
        if not run.world.is_root:
            return
        outcome.settings["covariance_rank"] = ranks[-1]
        if job.problem.method.step:
            lost = outcome.history["lost"]
            error = outcome.settings["truncation_error"] = relative_error(
                outcome.history, truncation, (0.0, lost, lost)
            ).lenient
            if error > max(100 * truncation, 1e-8):
                outcome.warnings.append(
                    f"the low-rank truncation loses about {error:.1e} of the variance. Lower method.truncation."
                )

    ranks: list[int] = []
    truncating = costs.truncation_seconds(system.size, shape.terms, rank)
    return Passes(
        label=f"wce, order {shape.levels}, lowrank",
        settings={"method": "wce", "order": shape.levels, "storage": "lowrank", "truncation": truncation},
        order=order,
        stepping=stepping,
        solve=solve,
        seconds=lambda schedule: min(map_seconds(schedule), solving_seconds(schedule)) + schedule.stages * truncating,
        solves=lambda schedule: schedule.stages * shape.terms * rows,
        memory=costs.lowrank_memory(job, shape.terms, rank, kept_runs(count)),
        dynamics=dynamics,
        finish=finish,
    )


SOLVER = Solver(
    frozenset({"step", "order", "modes", "substeps", "storage", "recursion", "truncation", "propagator"}),
    plans,
    suits=lambda job: not job.problem.output.moments,
)
