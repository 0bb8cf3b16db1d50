"""Execute the best plan, and fall back on the next method if "auto" chose one that fails."""

import time

import numpy as np

from spdempi.errors import InputError, NumericalError
from spdempi.parallel.threads import blas_threads
from spdempi.pipeline.planning import Planning
from spdempi.pipeline.reporting import build_result
from spdempi.results.result import Result
from spdempi.running.plan import Outcome, Plan
from spdempi.running.run import Run


def execute(planning: Planning, run: Run, started: float) -> Result | None:
    """The result on rank 0, and None on the others. `started` is the `time.monotonic` at which the run began."""
    run.seconds["setup"] = time.monotonic() - started
    with blas_threads(run.world.cores.shared), np.errstate(all="ignore"):
        plan, outcome = _first_success(planning, run)
        return run.alone(lambda: build_result(planning.job, plan, outcome, run, started))


def _first_success(planning: Planning, run: Run) -> tuple[Plan, Outcome]:
    method = planning.job.problem.method
    queue = planning.usable[:1]
    if method.name == "auto" and not method.step:
        queue += [plan for plan in planning.usable if plan.settings["method"] != queue[0].settings["method"]][:1]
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
            try:
                return queue[0], queue[0].execute(run, queue[1].seconds if queue[1:] else np.inf)
            except NumericalError:
                if not queue[1:]:
                    raise
                run.heading = ""
                run.reporter.notice(
                    f"{queue[0].label} does not reach the tolerance soon, so {queue[1].label} takes over."
                )
                queue = queue[1:]
