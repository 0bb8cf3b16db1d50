"""Choose among the methods' plans by their estimated time, within the memory at hand."""

from collections.abc import Callable
from dataclasses import dataclass

from spdempi.errors import InputError, suggestion
from spdempi.planning import blocks, moments, montecarlo, scm, wce
from spdempi.planning.advice import forecast, too_large
from spdempi.planning.job import Job
from spdempi.planning.memory import fits_in_process, interpreter_bytes, memory_needed
from spdempi.planning.plan import Plan
from spdempi.problem.settings import Method
from spdempi.results.summary import in_units

OFFERS = {"moments": moments.OFFER, "wce": wce.OFFER, "scm": scm.OFFER, "montecarlo": montecarlo.OFFER}
_ORDINARY_KEYS = {"name", "tolerance"}
_LOWRANK_HANDICAP = 1.5  # its rank is a guess, so it must win clearly


@dataclass(frozen=True)
class Planning:
    """The `offered` plans, fastest first, and of those the ones `usable` in this memory, the best first."""

    job: Job
    offered: list[Plan]
    usable: list[Plan]

    def notices(self, plan: Plan) -> list[str]:
        """What the user should know about solving the job with this plan."""
        job, name = self.job, plan.settings["method"]
        if job.problem.paths:
            return list(plan.notices)
        problem, keys = job.problem, OFFERS[name].keys
        unused = [key for key in problem.configuration.get("method", {}) if key not in _ORDINARY_KEYS | keys]
        given = [f"method.{key}" for key in unused if plan.settings.get(key) != getattr(problem.method, key)]
        given += [
            f"output.{key}" for key in ("moments", "propagator") if getattr(problem.output, key) and key not in keys
        ]
        notices = [f'{key} is not used by the method "{name}".' for key in given]
        if (
            problem.sets("truncation")
            and "truncation" in keys
            and not (problem.method.step and "truncation" in plan.settings)
        ):
            notices.append("method.truncation is used only with low-rank storage and a method.step.")
        step = problem.method.step if "step" in keys and not problem.steady else None
        if step and abs(job.schedule.longest_step / step - 1) > 1e-9:
            notices.append(f"method.step is shortened to {job.schedule.longest_step:.6g}, so that it divides time.end.")
        if (needed := memory_needed(job, plan)) > job.resources.memory:
            notices.append(f"the arrays fit in run.memory, but with the interpreter the job needs {in_units(needed)}.")
        return [*notices, *plan.notices]

    def forecast(self, plan: Plan) -> str:
        """What the user must hear before a long plan starts, or ""."""
        return forecast(self.job, plan, [each for each in self.offered if not _fits(self.job, each)])


def _fits(job: Job, plan: Plan, excess: float = 0.0) -> bool:
    return memory_needed(job, plan) <= job.resources.memory + excess and fits_in_process(job, plan)


def require_known(method: Method) -> None:
    if method.name != "auto" and method.name not in OFFERS:
        raise InputError(f"method.name: unknown method '{method.name}'. {suggestion(method.name, [*OFFERS, 'auto'])}")
    if method.step and method.tolerance and (method.name == "auto" or "step" in OFFERS[method.name].keys):
        raise InputError("method.step, method.tolerance: a tolerance chooses the step, so give only one of the two.")


def gives_exact_moments(method: Method) -> bool:
    """Whether its answer has no error of sampling."""
    return method.name == "auto" or "samples" not in OFFERS[method.name].keys


def _offers(job: Job) -> list[Callable[[Job], list[Plan]]]:
    """The solvers for paths and steady states are imported only if they are needed."""
    name = job.problem.method.name
    if job.problem.paths:
        from spdempi.planning import paths

        return [paths.plans]
    if job.problem.steady:
        from spdempi.planning.steady import steady_offers

        return list(steady_offers(job))
    if job.problem.method.storage == "blocks" or job.equation.only_waves:
        return [blocks.plans]
    return [blocks.plans, *(o.plans for each, o in OFFERS.items() if name == each or (name == "auto" and o.suits(job)))]


def plan_for(job: Job) -> Planning:
    """Collect the job's plans. Everything that can be refused before solving is refused here."""
    offered, refusals = list[Plan](), []
    for plans in _offers(job):
        try:
            offered += plans(job)
        except InputError as refusal:
            refusals.append(refusal)
        if any(plan.instant and _fits(job, plan) for plan in offered):
            break
    if not offered:
        raise refusals[0]
    offered.sort(
        key=lambda plan: plan.seconds * (_LOWRANK_HANDICAP if plan.settings.get("storage") == "lowrank" else 1)
    )
    # The user's own budget may have been meant for the arrays alone, so the interpreter is no reason to refuse a job.
    excess = interpreter_bytes(job) if job.problem.run.memory else 0.0
    usable = sorted((plan for plan in offered if _fits(job, plan, excess)), key=lambda plan: not _fits(job, plan))
    if not usable:
        raise too_large(job, min(offered, key=lambda plan: memory_needed(job, plan)))
    # These evaluate the start, and the coefficients over time: a fault in them is found now.
    _ = job.equation.initial_mean, job.equation.initial_factor, job.problem.steady or job.equation.rates
    return Planning(job, offered, usable)
