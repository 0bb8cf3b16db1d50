"""method.name = "montecarlo": averages over sample paths, with their standard errors."""

from spdempi.running.job import Job
from spdempi.running.plan import Memory, Outcome, Plan, Solver
from spdempi.running.run import Run
from spdempi.solvers.sampling.control import STRETCH, ControlledSampling, sampling_error
from spdempi.solvers.sampling.sampler import Sample, paths_per_batch, sample_paths
from spdempi.solvers.sampling.tally import LARGEST_FOR_MODES, keeps_covariance
from spdempi.solvers.staged.costs import history_bytes, inverting_seconds, sampling_seconds
from spdempi.solvers.unresolved import unresolved_warnings
from spdempi.space.dynamics import DenseDynamics
from spdempi.space.matrix_free import MatrixFreeDynamics
from spdempi.speeds import FLOP, TOUCH, TRANSFORM

_EXPECTED_REFINEMENT = 8


def plans(job: Job) -> list[Plan]:
    method, system = job.problem.method, job.system
    size, noises, batch = system.size, system.noise_count, paths_per_batch(job)
    matrix_free = size > (256 if job.diagonal_drift else 512 if system.time_dependent else 4096)

    def execute(run: Run, _fallback_seconds: float) -> Outcome:
        dynamics = MatrixFreeDynamics(system, 1e-10) if matrix_free else DenseDynamics(system)
        if method.step:
            history = sample_paths(run, job, dynamics, job.schedule, Sample(method.samples))
            outcome = Outcome(
                job.schedule.times, history, {"step": job.schedule.longest_step, "stages": job.schedule.stages}
            )
            outcome.warnings += run.alone(lambda: unresolved_warnings(job, dynamics, outcome, STRETCH)) or []
        else:
            outcome = ControlledSampling(run, job, dynamics).solve()
        outcome.settings["sampling_error"] = sampling_error(outcome.history)
        extras = [
            name for name in outcome.history.entries if name.startswith("moment_") or name.endswith("_standard_error")
        ]
        outcome.datasets = {name: outcome.history[name] for name in extras}
        return outcome

    steps = job.schedule.stages * (1 if method.step else _EXPECTED_REFINEMENT)
    drift = 40 * size * TOUCH * (1 if job.diagonal_drift else 100) if matrix_free else 4 * size**2 * FLOP
    per_step = drift + (1 + noises) * size * (20 * TOUCH + 4 * len(system.grid.shape) * TRANSFORM * (size > 64))
    changing = 9 * system.time_dependent * (sampling_seconds(job) + (not matrix_free) * inverting_seconds(job))
    seconds = method.samples * steps * (per_step + changing / batch)
    tallies = history_bytes(job, size**2 * keeps_covariance(job), 3 + len(job.problem.output.moments))
    memory = Memory(8.0 * (8 * batch * size * (1 + noises) + 5 * size**2 * (not matrix_free)) + tallies, 0.0)
    notices = []
    if job.problem.output.modes and not keeps_covariance(job):
        notices.append(
            f"Monte Carlo stores no modes above {LARGEST_FOR_MODES:,} unknowns, unless output.covariance is set."
        )
    settings = {"method": "montecarlo", "samples": method.samples, "seed": method.seed}
    return [Plan("montecarlo", settings, seconds, memory, method.samples * steps, lambda: 2, execute, notices)]


SOLVER = Solver(
    frozenset({"step", "samples", "seed", "moments"}), plans, suits=lambda job: bool(job.problem.output.moments)
)
