"""The datasets of realisations, whether recorded or drawn."""

from collections.abc import Callable

import numpy as np

from spdempi.arrays import Array
from spdempi.methods.along_paths import Found
from spdempi.methods.realisations import warnings_of
from spdempi.planning.job import Job
from spdempi.runtime.runtime import Runtime
from spdempi.sde.observer import POWER
from spdempi.stepping.history import Outcome

Prepared = tuple[float, Callable[[Runtime], Outcome], list[str]]
"""The seconds that a run should take, the run itself, and the notices."""


def outcome_of(job: Job, times: list[float], found: Found) -> Outcome:
    """Its history holds the first path as a mean with no variance, so that a grid can be judged as for moments.

    Not under white noise, whose paths no grid resolves.
    """
    readout, observer, recorder = job.equation.readout, job.observer, job.new_recorder()
    recorder.times, states = times, found.states.swapaxes(0, 1)
    for each in states:
        recorder.add(
            each[0] * (not job.equation.white),
            np.zeros(readout.shape),
            np.zeros((2, job.equation.size)),
            np.zeros(()),
            {},
        )
    datasets: dict[str, Array] = {"solution": readout.joined(np.array(list(map(readout.solution, states, times))))}
    if job.problem.paths and job.problem.paths.normalize:
        datasets["log_mass"] = found.log_mass.T
        for log_mass in found.log_mass[0]:  # beside a 1, since a logarithm near zero has only an absolute error
            recorder.history.add_answers({"log mass": np.array([log_mass, 1.0])}, {})
    for observable in observer.observables if observer else ():
        assert observer is not None
        datasets[observable.name] = np.array(
            [observer.sampled(observable, *each) for each in zip(times, states, strict=True)]
        )
    if observer and observer.power:
        datasets[POWER] = np.array(list(map(observer.sampled_power, times, states)))
    return Outcome(times, recorder.history, datasets=datasets, warnings=warnings_of(found.doubts))
