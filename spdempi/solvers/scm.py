"""method.name = "scm": recursive multi-stage stochastic collocation."""

from dataclasses import replace

from spdempi.errors import InputError
from spdempi.methods.collocation import Collocation
from spdempi.running.job import Job
from spdempi.running.plan import Outcome, Plan, Solver
from spdempi.running.run import Run
from spdempi.solvers import direct_grid
from spdempi.solvers.staged import costs
from spdempi.solvers.staged.dense_passes import DensePasses, Tensor
from spdempi.solvers.staged.stepping import stepping_for


def plans(job: Job) -> list[Plan]:
    method = job.problem.method
    if method.storage == "lowrank":
        raise InputError(
            'method.storage: "lowrank" keeps the covariance as Z Zᵀ, '
            'which the signed weights of "scm" cannot preserve. '
            'Use method.name = "wce", or dense storage.'
        )
    if method.level == 1 and job.system.noise_count:
        raise InputError("method.level: level 1 has the single node 0, and so leaves the noise out. Use 2 or more.")
    terms = 1 + direct_grid.counted_nodes(
        method.level, job.system.noise_count * method.modes, "method.level, method.modes"
    )

    def build() -> Collocation:
        return Collocation(job.system, method.level, method.modes)

    stepping = stepping_for(job)
    step1 = costs.collocation_seconds(job, terms, stepping)
    tensor = Tensor(build, terms, (terms - 1) * job.system.size, step1)
    passes = DensePasses(job, {"method": "scm", "level": method.level}, tensor, stepping, lambda: 1)
    plan = passes.plan()
    if not job.problem.output.moments:
        return [plan]
    seconds, each_rank = direct_grid.cost(job, terms, step1)

    def with_higher_moments(run: Run, fallback_seconds: float) -> Outcome:
        grid = direct_grid.DirectGrid(run, job, build(), stepping)
        with run.keeping("direct_grid", grid.state):
            grid.integrate()
            outcome = plan.execute(run, fallback_seconds)
        run.alone(lambda: grid.report(outcome))
        return outcome

    memory = plan.memory._replace(each_rank=plan.memory.each_rank + each_rank)
    return [replace(plan, execute=with_higher_moments, seconds=plan.seconds + seconds, memory=memory)]


SOLVER = Solver(
    frozenset({"step", "level", "modes", "substeps", "storage", "recursion", "propagator", "moments"}),
    plans,
    suits=lambda job: bool(job.problem.output.moments and job.problem.method.step and job.problem.sets("level")),
)
