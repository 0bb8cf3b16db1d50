"""Higher moments from the paper's direct sparse grid, over the n·q·K variables of all stages, and a random start."""

import numpy as np

from spdempi import limits
from spdempi.arrays import Array, largest
from spdempi.errors import InputError
from spdempi.methods.collocation import Collocation
from spdempi.methods.sparse_grid import count_nodes, sparse_grid
from spdempi.methods.stage import Stage
from spdempi.parallel.world import partition
from spdempi.running.job import Job
from spdempi.running.plan import Outcome
from spdempi.running.run import Run, State
from spdempi.solvers.alarms import require_finite
from spdempi.solvers.staged.stepping import Stepping
from spdempi.speeds import CALL, FLOP, TOUCH

_BATCH_ENTRIES = 2**20
_CHEAP_NODES = 20_000
_DISAGREEMENT = 1e-3


def counted_nodes(level: int, dimensions: int, keys: str) -> int:
    """The size of a sparse grid, or a refusal that names the `keys` to change."""
    most = min(limits.SPARSE_GRID_NODES, limits.SPARSE_GRID_COORDINATES // max(dimensions, 1))
    nodes = count_nodes(level, dimensions, limit=1e30)
    if nodes > most:
        raise InputError(
            f"{keys}: the sparse grid of level {level} in {dimensions:,} dimensions has "
            f"{f'{nodes:,}' if nodes <= 1e30 else 'more than 1e30'} nodes, over the limit of {most:,}. "
            "Change one of these keys."
        )
    return nodes


def _dimensions(job: Job) -> int:
    return job.system.noise_count * job.problem.method.modes * job.schedule.stages + len(job.system.initial_factor)


def _levels(job: Job) -> tuple[int, int]:
    """The grid's level, and that of a second grid to check it: one higher if that is cheap, and else one lower."""
    level = job.problem.method.level
    if not job.problem.sets("level"):
        level = max(level, max(job.problem.output.moments) // 2 + 1)  # the least that is exact for a Gaussian
    cheap = count_nodes(level + 1, _dimensions(job), _CHEAP_NODES) <= _CHEAP_NODES
    return level, level + 1 if cheap else level - 1


def cost(job: Job, terms: int, step1_seconds: float) -> tuple[float, float]:
    """The seconds on one core, and the bytes on each rank. Refuses a grid that is too large."""
    method, size = job.problem.method, job.system.size
    if not method.step:
        raise InputError(
            'output.moments: with "scm" the higher moments need a method.step, '
            "since their sparse grid spans all stages. "
            'Give a long step with many method.substeps, or use method.name = "montecarlo".'
        )
    keys = 'output.moments needs a longer method.step, a lower method.level, or method.name = "montecarlo"'
    nodes = counted_nodes(_levels(job)[0], _dimensions(job), keys) + _CHEAP_NODES
    stages = job.schedule.stages
    seconds = stages * (nodes * (2 * size**2 * FLOP + 200 * TOUCH) + 20 * terms * CALL) + step1_seconds
    sums = job.output_count * job.system.grid.points * 2 * len(job.problem.output.moments)
    return seconds, 8.0 * (
        nodes * _dimensions(job) + 4 * terms * method.level * size**2 + 3 * sums + 6 * _BATCH_ENTRIES
    )


class DirectGrid:
    """Σ_κ W_κ u_κ^p at each output time, with the nodes shared over the ranks. A second grid serves as a check."""

    def __init__(self, run: Run, job: Job, collocation: Collocation, stepping: Stepping) -> None:
        self.run, self.job, self.collocation, self.stepping = run, job, collocation, stepping
        self.powers = sorted(set(job.problem.output.moments))
        saved = run.recall("direct_grid")
        self.done = int(saved.get("done", 0))
        self.sums = saved.get("sums", np.zeros((len(job.schedule.times), len(self.powers), 2, *job.system.grid.shape)))
        self._matrices: dict[bytes, Array] = {}
        self._matrices_stage: Stage | None = None

    def state(self) -> State:
        return {"done": self.done, "sums": self.sums}

    def integrate(self) -> None:
        world = self.run.world
        with self.run.timed("higher_moments"):
            grid, check = (sparse_grid(level, _dimensions(self.job)) for level in _levels(self.job))
            nodes, weights = np.concatenate([grid[0], check[0]]), np.zeros((len(grid[0]) + len(check[0]), 2))
            weights[: len(grid[0]), 0], weights[len(grid[0]) :, 1] = grid[1], check[1]
            per_round = world.size * max(1, _BATCH_ENTRIES // max(self.job.system.size, nodes.shape[1]))
            while self.done < len(nodes):
                batch = range(self.done, min(self.done + per_round, len(nodes)))
                mine = partition(batch, world.size)[world.rank]
                sums = world.together(self._sums, nodes[mine.start : mine.stop], weights[mine.start : mine.stop])
                world.add_up(sums)
                self.sums, self.done = self.sums + sums, batch.stop
                self.run.tick("higher moments", self.done / len(nodes))

    def _sums(self, nodes: Array, weights: Array) -> Array:
        system, schedule = self.job.system, self.job.schedule
        sums = np.zeros_like(self.sums)
        if not len(nodes):
            return sums
        width, first = system.noise_count * self.collocation.modes, len(system.initial_factor)
        states = system.initial_mean + nodes[:, :first] @ system.initial_factor
        outputs = iter(range(len(sums)))

        def record(states: Array) -> None:
            output = next(outputs)
            fields = system.solution(states, schedule.times[output])
            sums[output] = [np.tensordot(weights.T, fields**power, 1) for power in self.powers]

        record(states)
        for leg in schedule.legs:
            for index in range(leg.stages):
                moved = self._moved(self.stepping.stage(leg, index), nodes[:, first : first + width], states)
                if index + 1 in leg.marks:
                    record(moved)
                if not leg.detour:
                    states, first = moved, first + width
        return sums

    def _moved(self, stage: Stage, nodes: Array, states: Array) -> Array:
        """The states after one stage. On it, most nodes are zero and the rest take few values, each with one matrix."""
        system = self.job.system
        stage = stage if system.time_dependent else stage._replace(start=0.0)
        if stage != self._matrices_stage:
            self._matrices, self._matrices_stage = {}, stage
        active = np.flatnonzero(nodes.any(axis=1))
        distinct, which = np.unique(nodes[active], axis=0, return_inverse=True)
        distinct = np.concatenate([distinct, np.zeros((1, nodes.shape[1]))])
        if new := [node for node in distinct if node.tobytes() not in self._matrices]:
            quiet, differences = self.collocation.propagate(stage, np.array(new), np.eye(system.size))
            self._matrices |= {node.tobytes(): quiet + each for node, each in zip(new, differences, strict=True)}
        moved = states @ self._matrices[distinct[-1].tobytes()]
        for number, node in enumerate(distinct[:-1]):
            rows = active[which.ravel() == number]
            moved[rows] = states[rows] @ self._matrices[node.tobytes()]
        return np.asarray(moved)

    def report(self, outcome: Outcome) -> None:
        """Add the moments to the outcome, with a warning if the two grids disagree."""
        require_finite(self.job, outcome.times[-1], self.sums)
        level, other = _levels(self.job)
        outcome.settings["moments_level"] = level
        for power, (found, check) in zip(self.powers, np.moveaxis(self.sums, 0, 2), strict=True):
            outcome.datasets[f"moment_{power}"] = found
            size = largest(outcome.history["mean"] ** 2 + outcome.history["variance"]) ** (power / 2)
            if (gap := largest(found - check) / max(largest(found), size, 1e-300)) > _DISAGREEMENT:
                outcome.warnings.append(
                    f"moment_{power} changes by {gap:.1e} between the sparse grids of levels {level} and {other}, "
                    "and may be "
                    'off by as much or more. Raise method.level with a longer step, or use method.name = "montecarlo".'
                )
