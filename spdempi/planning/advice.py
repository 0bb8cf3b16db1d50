"""What to tell the user about a plan that is too large, or that takes long."""

from collections.abc import Sequence

from spdempi.errors import InputError
from spdempi.planning.job import Job
from spdempi.planning.memory import fits_in_process, memory_needed, process_bytes
from spdempi.planning.plan import Plan
from spdempi.results.summary import duration, in_units

_LONG_SECONDS = 300  # longer than anyone waits at a terminal without wondering
_WORTH_MEMORY = 2  # times as fast: a smaller gain is within the error of the estimates


def _smaller(job: Job, plan: Plan) -> list[str]:
    keys = [key for key in ("order", "level", "modes") if plan.settings.get(key, 1) > 1 + (key == "level")]
    return [f"lower {job.equation.size_keys}", *(f"lower method.{key}" for key in keys)]


def too_large(job: Job, plan: Plan) -> InputError:
    remedies = _smaller(job, plan)
    if plan.settings.get("storage") == "dense":
        remedies.append('use method.name = "wce" with method.storage = "lowrank"')
    if plan.settings.get("storage") == "lowrank":
        remedies.append("raise method.truncation" if job.problem.method.step else "raise method.tolerance")
    if job.covariance_output != "none":
        remedies.append('set output.covariance = "none"')
    if len(job.times) > 11:
        remedies.append("lower time.outputs")
    if fits_in_process(job, plan):
        needed = f"{in_units(memory_needed(job, plan))} on one node"
        limit, more = f"the limit is {in_units(job.resources.memory)}", "run.memory on a larger node"
    else:
        needed = f"{in_units(process_bytes(job, plan))} more in one process"
        limit, more = f"ulimit leaves {in_units(job.resources.process_room)}", "ulimit -v and ulimit -d"
    return InputError(
        f"the job cannot fit in memory: it needs about {needed} ({plan.label}), and {limit}. "
        f"Either {', '.join(remedies)}, or raise {more}."
    )


def forecast(job: Job, plan: Plan, too_big: Sequence[Plan]) -> str:
    """How long the plan takes and what would shorten it, or "" if it is short. The `too_big` plans do not fit."""
    if plan.seconds < _LONG_SECONDS:
        return ""
    method, remedies = job.problem.method, _smaller(job, plan)
    if "samples" in plan.settings and (method.step or not method.tolerance):
        remedies.append("lower method.samples")
    if method.step or method.tolerance or "samples" not in plan.settings:
        remedies.append("raise method.step" if method.step else "raise method.tolerance")
    remedies += [f'set method.{key} = "auto"' for key in ("name", "storage") if getattr(method, key) != "auto"]
    # Low rank works only on the modes that the solution reaches, and those are not known yet.
    takes = "may take up to" if plan.settings.get("storage") == "lowrank" else "will take"
    text = f"this {takes} about {duration(plan.seconds)} on one core ({plan.label}). "
    text += f"To make it shorter, {', '.join(remedies)}, or shorten time.end."
    if faster := [each for each in too_big if _WORTH_MEMORY * each.seconds < plan.seconds]:
        other = min(faster, key=lambda each: memory_needed(job, each))
        text += f" With {in_units(memory_needed(job, other))} of memory it would take {duration(other.seconds)}."
    return text
