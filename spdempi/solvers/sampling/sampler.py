"""Run sample paths in batches, dealt to the ranks."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from spdempi.methods.paths import PathStepper, Randomness
from spdempi.parallel.world import partition
from spdempi.running.history import History
from spdempi.running.job import Job
from spdempi.running.run import Run, State
from spdempi.running.schedule import Schedule
from spdempi.solvers.alarms import require_finite
from spdempi.solvers.sampling.tally import Tally
from spdempi.space.dynamics import Dynamics

_BATCH_ENTRIES = 2**16
_ENTRIES_PER_TICK = 2**23


class Sample(NamedTuple):
    """Which paths to draw: how many, from which `stream` of the seed, and how many increments `merged` into a step."""

    paths: int
    stream: int = 0
    merged: int = 1


def paths_per_batch(job: Job) -> int:
    """This depends on the problem alone, so that a seed gives the same paths on any number of ranks."""
    entries = _BATCH_ENTRIES * (4 if job.system.time_dependent else 1)
    return int(np.clip(entries // (job.system.size * (1 + job.system.noise_count // 2)), 8, 2500))


def sample_paths(run: Run, job: Job, dynamics: Dynamics, schedule: Schedule, sample: Sample) -> History:
    """The statistics of the sample, on every rank."""
    world, stepper, size = run.world, PathStepper(dynamics), paths_per_batch(job)
    batches, steps = -(-sample.paths // size), sum(leg.stages for leg in schedule.legs)
    steps_per_tick = int(np.clip(_ENTRIES_PER_TICK // (size * job.system.size * (1 + job.system.noise_count)), 1, 500))
    per_rank = max(1, steps_per_tick // steps)
    total, saved = Tally(job, schedule.times), run.recall("paths")
    done = int(saved.pop("done", 0))
    total.sums |= saved

    def state() -> State:
        return {"done": done, **total.sums}

    def walk(numbers: range, tally: Tally) -> Iterator[None]:
        """Yields after each step of each batch."""
        for number in numbers:
            key = (job.problem.method.seed, sample.stream, number)
            random = Randomness(key, min(size, sample.paths - number * size), sample.merged)
            rows, outputs = stepper.start(random), iter(range(len(schedule.times)))
            tally.add(next(outputs), dynamics.states(rows))
            for position, leg in enumerate(schedule.legs):
                marks = set(leg.marks)
                for index in range(leg.stages):
                    # A detour draws its own numbers, so that asking for an output changes no other.
                    source = Randomness((*key, position + 1), random.paths) if leg.detour else random
                    moved = stepper.step(leg.start + index * leg.step, leg.step, rows, source)
                    rows = rows if leg.detour else moved
                    if index + 1 in marks:
                        tally.add(next(outputs), dynamics.states(moved))
                    yield

    with run.keeping("paths", state), run.timed("paths"):
        while done < batches:
            numbers = range(done, min(done + world.size * per_rank, batches))
            tally = Tally(job, schedule.times)
            walker = walk(partition(numbers, world.size)[world.rank], tally)
            for taken in range(0, per_rank * steps, steps_per_tick):
                if taken:
                    run.tick("paths", (done + len(numbers) * taken / (per_rank * steps)) / batches, advanced=False)
                world.together(list, islice(walker, steps_per_tick))
            for name, sums in tally.sums.items():
                world.add_up(sums)
                total.sums[name] += sums
            require_finite(job, schedule.times[-1], total.sums["powers"], total.sums["raw"])
            done = numbers.stop
            run.tick("paths", done / batches)
    return total.history()
