"""Plans for a staged method: one pass with the user's step, or passes with ever shorter steps for a tolerance."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from spdempi.methods.stage import StageMethod
from spdempi.running.history import History
from spdempi.running.job import FINEST_TOLERANCE, Job
from spdempi.running.plan import Memory, Outcome, Plan
from spdempi.running.run import Run
from spdempi.running.schedule import Schedule
from spdempi.solvers.refinement import WINDOW, Ladder, refine
from spdempi.solvers.staged import costs
from spdempi.solvers.staged.assembly import Assembly, all_on_root
from spdempi.solvers.staged.dense import DenseSolver
from spdempi.solvers.staged.stepping import Stepping
from spdempi.solvers.staged.traffic import distributed_stage
from spdempi.solvers.staged.unresolved import unresolved_variance
from spdempi.space.dynamics import DenseDynamics, Dynamics

_MOST_STAGES = 2**22  # beyond this, round-off outgrows the error of the step
_PATIENCE = 60.0  # a pass is tried if it takes under this many seconds, or this many times the expected total
_SPARE_LEVELS = 2


@dataclass(frozen=True)
class Passes:
    """A staged method with one storage. `solve` makes one pass, with the truncation tightened so many times."""

    label: str
    settings: dict[str, Any]
    order: int
    stepping: Stepping
    solve: Callable[[Run, Schedule, int], History]
    seconds: Callable[[Schedule], float]
    solves: Callable[[Schedule], float]
    memory: Memory
    dynamics: Callable[[], Dynamics]
    finish: Callable[[Run, Schedule, Outcome], None]


def expected_passes(job: Job, order: int, chaos_order: int) -> int:
    """How many passes the job will take. Walls and rough noise spoil the extrapolation, and need more."""
    if job.problem.method.step:
        return 1
    digits = -math.log10(max(job.tolerance, FINEST_TOLERANCE))
    rough = job.system.grid.stiff or any(noise.white for noise in job.system.noises)
    strength = math.log2(1 + (job.rates.noise + job.rates.growth) * job.schedule.longest_step * 4)
    passes = 1.2 + digits / (1.0 if rough else 2.3) + strength + 0.6 * (chaos_order == 1) - 0.2 * order
    return max(3, round(passes))


def kept_runs(passes: int) -> int:
    return 1 if passes == 1 else min(passes + _SPARE_LEVELS, WINDOW + 2)


def staged_plan(job: Job, passes: Passes, count: int) -> Plan:
    """The plan that makes about `count` passes."""
    step = job.problem.method.step
    schedules = [job.schedule] if step else [job.schedule.subdivided(2**level) for level in range(count)]
    seconds = sum(map(passes.seconds, schedules))

    def execute(run: Run, fallback_seconds: float) -> Outcome:
        if step:
            schedule, outcome = job.schedule, Outcome(job.schedule.times, passes.solve(run, job.schedule, 0))
            outcome.warnings += _long_step_warnings(job)
        else:
            budget = min(2 * fallback_seconds, _PATIENCE * max(seconds, 1))
            outcome, level = refine(run, job, _ladder(run, job, passes, count, budget))
            schedule = job.schedule.subdivided(2**level)
        outcome.settings |= {"step": schedule.longest_step, "stages": schedule.stages}
        passes.finish(run, schedule, outcome)
        return outcome

    stepping = passes.stepping
    scheme = "L-stable" if stepping.damped else "Crank-Nicolson"
    settings = {
        **passes.settings,
        "modes": job.problem.method.modes,
        "substeps": stepping.substeps,
        "substep_scheme": scheme,
    }
    notices = []
    if job.problem.method.modes > job.problem.method.substeps and (step or job.problem.sets("substeps")):
        notices.append(
            f"method.substeps is raised to {stepping.substeps}, since fewer cannot tell the method.modes apart."
        )
    return Plan(
        passes.label,
        settings,
        seconds,
        passes.memory,
        sum(map(passes.solves, schedules)),
        passes.order,
        execute,
        notices,
    )


def _ladder(run: Run, job: Job, passes: Passes, count: int, budget: float) -> Ladder:
    coarsest = job.schedule
    last_level = count
    while (
        coarsest.stages * 2**last_level < _MOST_STAGES
        and passes.seconds(coarsest.subdivided(2 ** (last_level + 1))) < budget
    ):
        last_level += 1

    def solve(level: int, tightened: int) -> History:
        return passes.solve(run, coarsest.subdivided(2**level), tightened)

    def unseen(history: History, level: int) -> Any:
        step = coarsest.longest_step / 2**level
        if job.rates.fastest * step < 2 or not job.system.noise_count:
            return 0.0
        return unresolved_variance(passes.dynamics(), history, coarsest.times, step)

    return Ladder(solve, coarsest.times, passes.order, last_level, max(job.tolerance, FINEST_TOLERANCE), unseen)


def _long_step_warnings(job: Job) -> list[str]:
    step = job.schedule.longest_step
    if (rate := max(job.rates.noise, job.rates.growth / job.problem.method.substeps)) * step <= 1:
        return []
    return [
        f"method.step = {step:g} is long for a noise or growth of this strength, so the result may be far off. "
        f"Use a step well below {1 / rate:.2g}, or method.tolerance."
    ]


def dense_passes(
    job: Job,
    build: Callable[[], StageMethod],
    terms: int,
    step1_seconds: float,
    stepping: Stepping,
    settings: dict[str, Any],
    order: int,
    count: int,
) -> Passes:
    """Passes with a dense covariance, for a method of that many `terms`, which `build` makes once it is needed."""
    distributed = _distributes(job, terms, kept_runs(count))

    def solve(run: Run, schedule: Schedule, _tightened: int) -> History:
        return DenseSolver(run, job, build(), schedule, stepping, distributed).solve()

    def finish(run: Run, schedule: Schedule, outcome: Outcome) -> None:
        if job.problem.output.propagator:
            method, system = build(), job.system
            stage = stepping.stage(next(leg for leg in schedule.legs if not leg.detour))
            assembly = Assembly(run.world, method, system.size, stage, all_on_root(method, run.world))
            tensor = assembly.complete(run, ticking=False)
            if run.world.is_root:
                arrays = method.propagator(tensor) | {"basis": system.fields(np.eye(system.size))}
                outcome.datasets |= {f"propagator/{name}": array for name, array in arrays.items() if array.size}
                outcome.settings["propagator_step"] = stage.length

    return Passes(
        label=", ".join([settings["method"], *(f"{key} {settings[key]}" for key in list(settings)[1:]), "dense"]),
        settings={**settings, "storage": "dense", "recursion": "distributed" if distributed else "root"},
        order=order,
        stepping=stepping,
        solve=solve,
        seconds=lambda schedule: (
            costs.tensors_needed(job, schedule) * step1_seconds + costs.recursion_seconds(job, terms, schedule)
        ),
        solves=lambda schedule: (
            costs.tensors_needed(job, schedule) * (terms - (settings["method"] == "scm")) * job.system.size
        ),
        memory=costs.dense_memory(job, terms, kept_runs(count), distributed),
        dynamics=lambda: DenseDynamics(job.system),
        finish=finish,
    )


def _distributes(job: Job, terms: int, runs: int) -> bool:
    """Gather to rank 0, unless the tensor does not fit there, or the job spans nodes and sharing pays."""
    recursion, resources = job.problem.method.recursion, job.resources
    if recursion != "auto" or resources.ranks == 1:
        return recursion == "distributed"
    on_root, spread = (costs.dense_memory(job, terms, runs, flag).on_first_node(resources) for flag in (False, True))
    if on_root > resources.memory:
        return spread < on_root
    gathered = costs.recursion_seconds(job, terms, job.schedule) / resources.ranks_per_node
    shared = job.schedule.stages * distributed_stage(job.system.size, terms, resources.ranks).seconds
    return resources.nodes > 1 and shared < gathered and spread <= resources.memory
