"""Execute the best plan, and fall back on another if the program chose one that fails or runs far too long."""

import math

import numpy as np

from spdempi.arrays import EPSILON
from spdempi.errors import InputError, NumericalError
from spdempi.planning.choice import Planning
from spdempi.planning.job import Job
from spdempi.planning.plan import Plan
from spdempi.runtime.pace import OverdueError, Pace
from spdempi.runtime.runtime import Runtime
from spdempi.stepping.alarms import UnstableError
from spdempi.stepping.history import Outcome
from spdempi.stepping.long_time import NoSteadyState

_FALLBACK_SECONDS, _FALLBACK_FACTOR = 60, 100  # a plan that passes both is too slow to take over from a failure
_SWAMPING = 0.1  # round-off in the fastest rate, times the end: from here on it alone can set off an alarm


def execute(planning: Planning, runtime: Runtime) -> Outcome:
    """The outcome of the first plan that succeeds, with the plan's settings among its own."""
    queue = _queue(planning, runtime.saving.recall("plan").get("queue"))
    patience = max(_FALLBACK_SECONDS, _FALLBACK_FACTOR * planning.usable[0].seconds)
    with runtime.saving.keeping("plan", lambda: {"queue": [plan.label for plan in queue]}):
        while True:
            plan, reporter = queue[0], runtime.reporter
            for notice in planning.notices(plan):
                reporter.notice(notice)
            if forecast := planning.forecast(plan):
                reporter.forecast(forecast)
            alternative = queue[1].seconds if queue[1:] else math.inf
            runtime.pace = Pace(plan.seconds, alternative)
            try:
                outcome = plan.execute(runtime, alternative if alternative <= patience else math.inf)
            except OverdueError:
                cause = "runs far over its estimate"
            except NumericalError as error:
                if alternative > patience or isinstance(error, NoSteadyState):
                    raise _with_remedy(error, plan, planning.job) from None
                cause = "turns out too slow or inexact"
            else:
                outcome.settings = plan.settings | outcome.settings
                return outcome
            finally:
                runtime.pace, reporter.heading = None, ""
            reporter.notice(f"{plan.label} {cause}, so {queue[1].label} takes over.")
            queue = queue[1:]


def _queue(planning: Planning, saved: np.ndarray | None) -> list[Plan]:
    """The best plan, and of each method and storage the best that may take over. A checkpoint's own queue stands."""
    if saved is not None:
        by_label = {plan.label: plan for plan in planning.usable}
        if saved[0] not in by_label:
            raise InputError(
                f"the checkpoint was made with the plan '{saved[0]}', which does not fit here. "
                "Continue it with more memory or the same method.recursion, or start again with --fresh."
            )
        return [by_label[label] for label in saved if label in by_label]
    queue = planning.usable[:1]
    for plan in planning.usable:
        if plan.can_take_over and _kind(plan) not in [_kind(each) for each in queue if each.can_take_over]:
            queue.append(plan)
    return queue


def _kind(plan: Plan) -> tuple[str, str | None]:
    return plan.settings["method"], plan.settings.get("storage")


def _with_remedy(error: NumericalError, plan: Plan, job: Job) -> NumericalError:
    if not isinstance(error, UnstableError):
        return error
    remedy = "Check the equation, and any grid and walls; if the solution really grows so, shorten time.end."
    if job.problem.method.step:
        remedy = (
            "Lower method.step, or replace it by method.tolerance. If the solution really grows so, shorten time.end."
        )
    remedy = plan.if_unstable or remedy
    if _SWAMPING < EPSILON * job.equation.rates.fastest * job.equation.end < math.inf:
        remedy += " Or the drift is so stiff that its own round-off grows: then use fewer points."
    return UnstableError(f"the recursion is unstable: {error}. {remedy}")
