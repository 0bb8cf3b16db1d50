"""How the stages of a job are stepped: the settings that both storages share."""

from typing import NamedTuple

from spdempi.methods.stage import Stage
from spdempi.running.job import Job
from spdempi.running.schedule import Leg


class Stepping(NamedTuple):
    substeps: int
    damped: bool

    def stage(self, leg: Leg, index: int = 0) -> Stage:
        """The stage of the leg with that index."""
        return Stage(leg.start + index * leg.step, leg.step, self.substeps, self.damped)

    @property
    def solves(self) -> int:
        """Linear solves in one stage."""
        return self.substeps * (1 + self.damped)


def stepping_for(job: Job) -> Stepping:
    """The paper's Crank-Nicolson substeps, unless they would ring.

    With a tolerance, extrapolation removes the error of the substeps along with the rest, so one is enough.
    """
    method = job.problem.method
    substeps = method.substeps if method.step or job.problem.sets("substeps") else 1
    return Stepping(max(substeps, method.modes), job.needs_damping(job.schedule))
