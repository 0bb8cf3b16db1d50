"""method.name = "moments": integrate the closed equation of the mean and the covariance, on rank 0."""

import math

import numpy as np

from spdempi.errors import NumericalError
from spdempi.methods import radau
from spdempi.methods.moment_equation import MomentEquation
from spdempi.recursion.krylov import LARGEST_DIMENSION, expected_applications, krylov_spaces
from spdempi.recursion.stage_map import Moments
from spdempi.running.history import History
from spdempi.running.job import FINEST_TOLERANCE, Job
from spdempi.running.plan import Memory, Outcome, Plan, Solver
from spdempi.running.run import Run, State
from spdempi.running.schedule import output_times, segments
from spdempi.solvers.accuracy import swamping
from spdempi.solvers.alarms import require_finite, require_plausible
from spdempi.solvers.refinement import Ladder, refine
from spdempi.solvers.staged.costs import history_bytes, sampling_seconds
from spdempi.speeds import CALL, FLOP, TOUCH, eigh_seconds

_REFERENCE_AIM = 1e-11  # asked for by name and without a tolerance, the method serves as a reference
_KRYLOV_MARGIN = 300  # of the aim over one space's accuracy: for the maximum norm, and for the sum over the spaces
_RADIANS_PER_STEP = 8
_LAST_LEVEL = 8
_MOST_STEPS = 10**6


class _Pass:
    """One pass over [0, T] that can be resumed."""

    def __init__(self, run: Run, job: Job, scope: str) -> None:
        self.run, self.job, self.times = run, job, output_times(job.problem.time)
        self.saved = run.recall(scope)
        self.history = History.restored(self.saved, "history")
        self.time = float(self.saved.get("time", 0.0))
        if self.saved:
            self.moments = Moments(self.saved["mean"], self.saved["covariance"])
        else:
            self.moments = Moments.initial(job.system.initial_mean, job.system.initial_factor)
            self.history.add_dense(job, self.times, *self.moments)

    def state(self) -> State:
        return {"time": self.time, **self.moments._asdict(), **self.history.saved("history")}

    def arrive(self, *points: tuple[float, Moments]) -> None:
        """Move through these times. Only the last is a place to stop, so that a continued run takes the same steps."""
        for time, moments in points:
            require_finite(self.job, time, moments.mean, moments.covariance.diagonal())
            if time == self.times[len(self.history)]:
                self.history.add_dense(self.job, self.times, *moments)
        self.time, self.moments = points[-1]
        self.run.tick("moment equation", self.time / self.times[-1])


def _by_krylov(run: Run, job: Job, aim: float) -> Outcome | None:
    """The answer from the exponential of the equation, or None if that cannot be had with a sure estimate.

    Each space bounds its own error, relative to the covariance as it then is. Few spaces leave no room for a surprise.
    """
    accuracy = min(aim / _KRYLOV_MARGIN, 1e-8)
    walk = _Pass(run, job, "krylov")
    least_span = walk.times[-1] * LARGEST_DIMENSION / (10 * _krylov_applications(job))
    with run.keeping("krylov", walk.state):
        equation = MomentEquation(job.system.at(0.0))
        for reached in krylov_spaces(equation, walk.moments, walk.times, walk.time, accuracy, least_span):
            walk.arrive(*reached)
    if len(walk.history) < len(walk.times):
        return None
    # Errors from an earlier time may grow with the least stable mode, or stay while the solution decays.
    growth = 2 * job.rates.growth + job.rates.noise
    decay = max(swamping(walk.history[name], walk.times, growth) for name in ("mean", "variance"))
    round_off = 1e-15 * (20 + 0.4 * job.rates.fastest * walk.times[-1]) * max(decay, 1)
    estimate = 30 * accuracy * max(decay / 3, 1) + round_off
    if estimate > min(aim, job.tolerance):
        return None
    return Outcome(
        walk.times, walk.history, {"tolerance": job.tolerance, "error_estimate": estimate, "integrator": "Krylov"}
    )


class _RadauPasses:
    """Level 0 chooses its steps as it goes. Each later level halves them all, and so measures the error of the last."""

    def __init__(self, run: Run, job: Job, aim: float) -> None:
        self.run, self.job, self.aim = run, job, aim
        saved = run.recall("mesh")
        self.mesh = [float(time) for time in saved.get("mesh", [0.0])]
        self.proposal = float(saved.get("proposal", job.problem.time.end / 4))

    def state(self) -> State:
        return {"mesh": self.mesh, "proposal": self.proposal}

    def solve(self, level: int, _tightened: int) -> History:
        walk = _Pass(self.run, self.job, "radau")
        # The iteration's error must fall with the level too, or the comparison would not see it.
        accuracy = min(self.aim / 100, 1e-7) / 20**level
        stepper = radau.Radau(self.job.system, max(accuracy, 1e-14))
        with self.run.keeping("radau", walk.state):
            if level == 0:
                for _, stop, _ in segments(walk.times, self.job.cuts):
                    self._choose_steps(walk, stepper, stop)
            else:
                for start, stop in zip(self.mesh, self.mesh[1:], strict=False):
                    for time in np.linspace(start, stop, 2**level + 1)[1:]:
                        self._step_to(walk, stepper, float(time))
        return walk.history

    def _choose_steps(self, walk: _Pass, stepper: radau.Radau, stop: float) -> None:
        # The local error of the scheme is about twice the square of a step's roughness.
        allowed, shortest = min(0.1 * self.aim**0.5, 1e-3), 1e-10 * walk.times[-1]
        # A longer step would erase a faint, fast wave at every level alike.
        longest = _RADIANS_PER_STEP / max(self.job.rates.wave_frequency(self.job.system.grid, stop), 1e-300)
        while walk.time < stop:
            count = math.ceil((stop - walk.time) / min(self.proposal, longest) * (1 - 1e-9))
            length = (stop - walk.time) / count
            step = stepper.step(walk.time, length, *walk.moments)
            if (step is None and length <= shortest) or len(self.mesh) > _MOST_STEPS:
                raise self._failure(walk.time)
            factor = (
                0.3 if step is None else float(np.clip(0.85 * (allowed / max(step.roughness, 1e-300)) ** 0.2, 0.1, 5))
            )
            accepted = step is not None and not (step.roughness > allowed and length > shortest)
            factor = factor if math.isfinite(factor) else 1.0
            self.proposal = max(
                length * factor, self.proposal if accepted and count == 1 and factor > 1 else 0.0, shortest / 2
            )
            if step is not None and accepted:
                self.mesh.append(stop if count == 1 else walk.time + length)
                walk.arrive((self.mesh[-1], Moments(step.mean, step.covariance)))

    def _step_to(self, walk: _Pass, stepper: radau.Radau, time: float, splits: int = 0) -> None:
        if time <= walk.time:
            return
        if step := stepper.step(walk.time, time - walk.time, *walk.moments):
            walk.arrive((time, Moments(step.mean, step.covariance)))
        elif splits > 10:
            raise self._failure(walk.time)
        else:
            for target in ((walk.time + time) / 2, time):
                self._step_to(walk, stepper, target, splits + 1)

    @staticmethod
    def _failure(time: float) -> NumericalError:
        return NumericalError(
            f'the moment equation cannot be integrated past t = {time:.6g}. Check the coefficients there, or try "wce".'
        )


def _integrate(run: Run, job: Job, aim: float, try_krylov: bool) -> Outcome:
    passes = _RadauPasses(run, job, aim)
    if try_krylov and len(passes.mesh) == 1 and (outcome := _by_krylov(run, job, aim)):
        return outcome
    with run.keeping("mesh", passes.state):
        outcome, level = refine(
            run,
            job,
            Ladder(passes.solve, output_times(job.problem.time), None, lambda level: level <= _LAST_LEVEL, aim),
        )
    outcome.settings |= {"integrator": "Radau", "stages": (len(passes.mesh) - 1) * 2**level}
    return outcome


def _krylov_applications(job: Job) -> float:
    return expected_applications(4 * job.rates.fastest * job.problem.time.end)


def plans(job: Job) -> list[Plan]:
    problem, system = job.problem, job.system
    size = system.size
    as_reference = problem.method.name == "moments" and problem.method.tolerance is None
    aim = _REFERENCE_AIM if as_reference else max(job.tolerance, FINEST_TOLERANCE)
    transport = sum(noise.members for noise in system.at(0.0).noises if noise.order)

    def rate_seconds(products: int, touches: int) -> float:
        return (products + 2 * transport) * 2 * size**3 * FLOP + touches * size**2 * TOUCH

    digits = -math.log10(aim)
    steps = 3 * (job.output_count + digits * (0.5 + 2 * system.grid.stiff) + 3 * (len(job.cuts) - 1))
    steps += 3 * job.rates.wave_frequency(system.grid, problem.time.end) * problem.time.end / _RADIANS_PER_STEP
    iteration = radau.STAGES * rate_seconds(5, 70) + (120 + 60 * system.time_dependent) * CALL
    changing = system.time_dependent * (radau.STAGES * (sampling_seconds(job) + 60 * CALL) + eigh_seconds(size))
    seconds, matrices = steps * ((4 + 0.6 * digits) * iteration + changing), radau.STAGES * (radau.RESTART + 14)
    krylov = _krylov_applications(job) * (rate_seconds(1, 80) + 25 * CALL) + 20 * size**3 * FLOP + 600 * CALL
    try_krylov = not system.time_dependent and krylov < seconds
    matrices += (transport + 3) * (radau.STAGES if system.time_dependent else 1)

    def execute(run: Run, _fallback_seconds: float) -> Outcome:
        with run.timed("integration"):
            outcome = run.alone(lambda: _integrate(run, job, aim, try_krylov)) or Outcome([], History())
        run.alone(lambda: require_plausible(job, outcome.times, outcome.history))
        return outcome

    memory = Memory(0.0, 8.0 * matrices * size**2 + history_bytes(job, size**2, 3))
    settings = {"method": "moments", "storage": "dense"}
    return [Plan("moments", settings, krylov if try_krylov else seconds, memory, 0, lambda: 9, execute)]


def _suits(job: Job) -> bool:
    method, output = job.problem.method, job.problem.output
    wants_stages = method.step or method.storage == "lowrank" or method.recursion == "distributed" or output.propagator
    return not (wants_stages or output.moments)


SOLVER = Solver(frozenset(), plans, _suits)
