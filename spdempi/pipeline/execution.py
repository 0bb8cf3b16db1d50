"""Execute the best plan, and fall back on another if the program chose one that fails."""

import time

import numpy as np

from spdempi.errors import InputError, NumericalError
from spdempi.pipeline.planning import Planning
from spdempi.pipeline.reporting import build_result
from spdempi.results.result import Result
from spdempi.running.plan import Outcome, Plan
from spdempi.running.run import Run

_LARGEST_FOR_ONE_THREAD = 300


def execute(planning: Planning, run: Run, started: float) -> Result | None:
    """The result on rank 0, and None on the others. `started` is the `time.monotonic` at which the run began."""
    run.seconds["setup"] = time.monotonic() - started
    # Threads gain nothing on quick, small work, and on a busy machine they lose a great deal.
    small = planning.usable[0].seconds < 1 and planning.job.system.size <= _LARGEST_FOR_ONE_THREAD
    with run.world.cores.sharing(one_thread=small), np.errstate(all="ignore"):
        plan, outcome = _first_success(planning, run)
        return run.alone(lambda: build_result(planning.job, plan, outcome, run, started))


def _with_fallbacks(planning: Planning) -> list[Plan]:
    """The best plan, and the best dense plan of each method that may take over from it."""
    queue = planning.usable[:1]
    for plan in planning.usable:
        if plan.seconds > max(60, 100 * queue[0].seconds):
            continue
        kinds = [(each.settings["method"], each.settings.get("storage")) for each in queue]
        if plan.settings.get("storage") == "dense" and (plan.settings["method"], "dense") not in kinds:
            queue.append(plan)
    return queue


def _first_success(planning: Planning, run: Run) -> tuple[Plan, Outcome]:
    queue = _with_fallbacks(planning)
    if saved := run.recall("plan"):
        # The checkpoint's plan stands, even if the memory now at hand would favour another.
        by_label = {plan.label: plan for plan in planning.usable}
        queue = [by_label[label] for label in saved["queue"] if label in by_label]
        if not queue or queue[0].label != saved["queue"][0]:
            raise InputError(
                f"the checkpoint was made with the plan '{saved['queue'][0]}', which does not fit here. "
                "Continue it with more memory or the same method.recursion, or start again with --fresh."
            )
    with run.keeping("plan", lambda: {"queue": [plan.label for plan in queue]}):
        while True:
            for notice in planning.notices(queue[0]):
                run.reporter.notice(notice)
            run.overdue = time.monotonic() + 10 + 20 * queue[0].seconds
            try:
                return queue[0], queue[0].execute(run, queue[1].seconds if queue[1:] else np.inf)
            except NumericalError:
                if not queue[1:]:
                    raise
                run.heading = ""
                run.reporter.notice(f"{queue[0].label} turns out too slow or inexact, so {queue[1].label} takes over.")
                queue = queue[1:]
