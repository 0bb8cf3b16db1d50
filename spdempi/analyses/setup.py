"""From a problem to an equation and its plans. This is the one place that knows the kinds of problem."""

from spdempi.planning.choice import gives_exact_moments, plan_for, require_known
from spdempi.planning.job import Job, Resources
from spdempi.problem.problem import Pde, Problem
from spdempi.runtime import machine
from spdempi.runtime.saving import State
from spdempi.runtime.world import World
from spdempi.spectral.discretization import GivenGrid
from spdempi.stepping.discretization import Discretization
from spdempi.stepping.schedule import output_times

DEFAULT_TOLERANCE = 1e-6
_SHARE_FOR_TIME = (
    1 / 3
)  # of the tolerance, if the discretization needs the rest: two answers are compared, each with its error


class Setup:
    """Every rank must build it. Everything that can be refused before solving is refused here."""

    def __init__(self, problem: Problem, world: World) -> None:
        require_known(problem.method)
        memory = problem.run.memory or min(world.gather_everywhere(machine.free_memory()))
        self.problem, self.tolerance = problem, problem.method.tolerance or DEFAULT_TOLERANCE
        self.resources = Resources(world.size, world.nodes, world.ranks_per_node, memory)
        if isinstance(problem.model, Pde):
            self._plan(GivenGrid(problem.model, problem.time.end, problem.method.tolerance, world, memory))
        else:
            from spdempi.matrices.discretization import discretized  # SciPy stays off the path of a typed equation

            tolerance = self.tolerance if _wants_only_statistics(problem) else None
            self._plan(discretized(problem.model, output_times(problem.time), tolerance, world))

    def move_to(self, state: State) -> None:
        """Go on with another member of an adaptive discretization."""
        self._plan(self.discretization.with_state(state))

    def _plan(self, discretization: Discretization) -> None:
        tolerance = self.tolerance * (_SHARE_FOR_TIME if discretization.adaptive else 1)
        self.discretization = discretization
        self.planning = plan_for(Job(self.problem, discretization.equation, self.resources, tolerance))


def _wants_only_statistics(problem: Problem) -> bool:
    """Whether the answer is exact moments to a tolerance, however they are found."""
    method, output = problem.method, problem.output
    return not (method.step or output.propagator or output.moments) and gives_exact_moments(method)
