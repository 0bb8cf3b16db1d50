"""The plan of method.name = "montecarlo"."""

from spdempi.methods.paths import PathStepper
from spdempi.methods.pilot import STEP_FACTOR, ControlledSampling, sampling_error
from spdempi.methods.sampler import Sampler, paths_per_batch
from spdempi.planning.costs import history_bytes, inverting_seconds
from spdempi.planning.job import Job
from spdempi.planning.plan import Memory, Offer, Plan
from spdempi.runtime.runtime import Runtime
from spdempi.speeds import FLOP, TOUCH
from spdempi.stepping.history import Outcome
from spdempi.stepping.unresolved import unresolved_warnings

_EXPECTED_REFINEMENT = 8  # of the coarsest step, by the pilots
_LARGEST_FOR_MODES = 2048  # unknowns; beyond it the products for the covariance cost more than the paths
_MOST_PATHS = 2 * 10**7  # for a tolerance, unless method.samples is given
_SOLVE_ACCURACY = 1e-10  # far below any sampling error


def plans(job: Job) -> list[Plan]:
    method, output, equation, schedule = job.problem.method, job.problem.output, job.equation, job.damped_schedule
    size, noises, work, batch = equation.size, equation.noise_count, equation.work, paths_per_batch(equation)
    dense = size <= work.largest_dense
    keeps_covariance = job.covariance_output != "none" or bool(output.modes and size <= _LARGEST_FOR_MODES)

    def execute(runtime: Runtime, _fallback_seconds: float) -> Outcome:
        dynamics = equation.dense_dynamics() if dense else equation.large_dynamics(_SOLVE_ACCURACY)
        covariances = job.stored_covariances * keeps_covariance
        sampler = Sampler(PathStepper(equation, dynamics), method.seed, output.moments, covariances, runtime)
        if method.step:
            step = schedule.longest_step
            outcome = Outcome(
                job.times, sampler.sample(schedule, method.samples), {"step": step, "stages": schedule.stages}
            )
            outcome.warnings += runtime.world.on_root(
                lambda: unresolved_warnings(equation, dynamics, outcome, STEP_FACTOR * step)
            )
        else:
            most = _MOST_PATHS if method.tolerance and not job.problem.sets("samples") else method.samples
            outcome = ControlledSampling(sampler, schedule, method.tolerance and job.tolerance, most).solve()
        history = outcome.history
        outcome.settings["sampling_error"] = sampling_error(history)
        outcome.datasets = {
            name: history[name]
            for name in history.entries
            if name.startswith("moment_") or name.endswith("_standard_error")
        }
        return outcome

    steps = schedule.stages * (1 if method.step else _EXPECTED_REFINEMENT)
    drift = 4 * size**2 * FLOP if dense else 40 * size * TOUCH + 4 * work.solve
    per_step = drift + (1 + noises) * (20 * size * TOUCH + 4 * work.apply * (size > 64))
    changing = 9 * equation.time_dependent * (work.per_time + dense * inverting_seconds(equation))
    seconds = method.samples * steps * (per_step + changing / batch)
    tallies = history_bytes(job, size**2 * keeps_covariance, 3 + len(output.moments))
    memory = Memory(8.0 * (8 * batch * size * (1 + noises) + 5 * size**2 * dense) + tallies, 0.0)
    notice = f"Monte Carlo stores no modes above {_LARGEST_FOR_MODES:,} unknowns, unless output.covariance is set."
    notices = [notice] * bool(output.modes and not keeps_covariance)
    settings = {"method": "montecarlo", "samples": method.samples, "seed": method.seed}
    return [Plan("montecarlo", settings, seconds, memory, method.samples * steps, lambda: 2, execute, notices)]


OFFER = Offer(frozenset({"step", "samples", "seed", "moments"}), plans, lambda job: bool(job.problem.output.moments))
