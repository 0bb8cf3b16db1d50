"""A typed equation on a grid, as a `LinearSDE`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np

from spdempi.arrays import Array, scrambled
from spdempi.problem.equation import Noise
from spdempi.problem.forms import Form
from spdempi.problem.problem import Pde
from spdempi.problem.tree import Node
from spdempi.sde.dynamics import Dynamics, Window
from spdempi.sde.equation import LinearSDE, Rates, Work
from spdempi.spectral import traits
from spdempi.spectral.bases.basis import spread
from spdempi.spectral.grid import Grid
from spdempi.spectral.grid_operators import GridOperators
from spdempi.spectral.matrix_free import MatrixFreeDynamics
from spdempi.spectral.operator import Chain, Operator, combined
from spdempi.spectral.readout import GridReadout
from spdempi.spectral.sampling import sample
from spdempi.spectral.timeline import smooth_pieces
from spdempi.spectral.walls import wall_values
from spdempi.spectral.wellposed import require_parabolic
from spdempi.spectral.window import ModeWindow

_SMALLEST_WINDOWED = 2048  # unknowns; below it, watching a window costs more than it saves
_FINEST_WINDOW = 1e-14  # round-off fills every mode at this level
_SURVEYED_TIMES, _ON_LARGE_GRIDS, _LARGE_GRID = 65, 9, 10**5
_TEST_DEGREE = 3  # low enough for two operators with smooth coefficients to stay within the grid


class SpectralSDE(LinearSDE):
    """`profiles` holds the φ_k of each noise field, by its key."""

    def __init__(self, pde: Pde, end: float, grid: Grid, profiles: Mapping[str, Array]) -> None:
        self.pde, self.end, self.grid, self.profiles = pde, end, grid, profiles
        self.readout, self.unknowns, self.stiff, self.size_keys = (
            GridReadout(grid),
            grid.unknowns,
            grid.stiff,
            grid.keys,
        )
        self.noises = [noise for noise in pde.equation.noises if noise.key not in profiles or len(profiles[noise.key])]
        self.noise_count = sum(len(profiles[n.key]) if n.key in profiles else n.family_size for n in self.noises)
        self.additive = not any(noise.form.terms for noise in self.noises)
        self.white = any(noise.white for noise in self.noises)
        self.time_dependent = bool(pde.time_dependent_coefficients)
        constants = [pde.equation.drift.source, *(noise.form.source for noise in self.noises)]
        self.affine = not all(node.equals(0) for node in (*constants, *(v for axis in pde.axes for v in axis.values)))
        self._steady: dict[str, Operator] = {}
        self._latest: tuple[float, GridOperators] | None = None

    @cached_property
    def initial_mean(self) -> Array:
        return self.extended(self._initial_state("equation.initial", self.pde.equation.initial), 1.0)

    @cached_property
    def initial_factor(self) -> Array:
        nodes = self.pde.equation.initial_noise
        states = [self._initial_state(f"equation.initial_noise[{j}]", node) for j, node in enumerate(nodes)]
        return self.extended(np.reshape(states, (len(nodes), self.unknowns)), 0.0)

    def _initial_state(self, key: str, node: Node) -> Array:
        return self.grid.states(sample(key, node, self.grid, t=0.0))

    def at(self, time: float) -> GridOperators:
        """Refuses coefficients that are not finite or not parabolic."""
        if self._latest is None or (self.time_dependent and self._latest[0] != time):
            equation, grid = self.pde.equation, self.grid
            drift = self._operator(equation.drift_entry, time)
            noises = [self._operator(noise, time) for noise in self.noises]
            require_parabolic(drift, [] if equation.stratonovich else noises, time if self.time_dependent else None)
            if equation.stratonovich:
                parts = [drift, *(noise.half_square() for noise in noises)]
                drift = combined(grid, 1, (c for part in parts for c in part.chains), (p.source for p in parts))
            drift = replace(drift, upwind=True)
            self._latest = time, GridOperators(grid, self.size, drift, noises, wall_values(grid, time))
        return self._latest[1]

    def _operator(self, entry: Noise, time: float) -> Operator:
        if entry.key in self._steady:
            return self._steady[entry.key]
        operator = sampled_operator(entry.key, entry.form, entry.indices, self.grid, time)
        if entry.key in self.profiles:
            operator = operator.scaled(self.profiles[entry.key][:, None])
        if "t" not in entry.form.free:
            self._steady[entry.key] = operator
        return operator

    def large_dynamics(self, accuracy: float) -> Dynamics:
        return MatrixFreeDynamics(self, self.grid, self.at, accuracy)

    def window(self, whole: Dynamics, accuracy: float, extent: int) -> Window:
        if isinstance(whole, MatrixFreeDynamics) and self.size > _SMALLEST_WINDOWED and accuracy > _FINEST_WINDOW:
            return ModeWindow(whole, accuracy, extent)
        return Window(whole)

    @cached_property
    def rates(self) -> Rates:
        """Sampling them over time also finds coefficients that go wrong later."""
        count = 1 if not self.time_dependent else _SURVEYED_TIMES if self.size < _LARGE_GRID else _ON_LARGE_GRIDS
        return traits.rates(self.grid, (self.at(self.end * step / max(count - 1, 1)) for step in range(count)))

    @cached_property
    def work(self) -> Work:
        return traits.work(self.grid, self.at(0.0), self.time_dependent)

    def test_state(self) -> Array:
        smooth = reduce(np.add.outer, self.grid.degrees).ravel() <= _TEST_DEGREE
        return self.extended(self.grid.from_modes(smooth * scrambled(1, self.unknowns)), 1.0)

    def smooth_pieces(self, accuracy: float) -> list[float]:
        return smooth_pieces(self.pde.time_dependent_coefficients, self.grid, self.end, accuracy)


def sampled_operator(key: str, form: Form, indices: Mapping[str, Sequence[float]], grid: Grid, time: float) -> Operator:
    """The operator of a form at one time, with a member for each combination of the `indices`."""
    dimensions = 2 + len(grid.shape)
    combinations = np.meshgrid(*(np.array(each, float) for each in indices.values()), indexing="ij") if indices else ()
    members = [spread(values.ravel(), -dimensions) for values in combinations]
    variables = {"t": time, **dict(zip(indices, members, strict=True))}

    def values(node: Node) -> Array:
        return np.array(sample(key, node, grid, **variables), ndmin=dimensions, copy=None)

    chains = (
        Chain(
            values(term.coefficients[0]),
            tuple(grid.dims[axis] for axis in term.axes),
            tuple(None if node.equals(1) else values(node) for node in term.coefficients[1:]),
        )
        for term in form.terms
    )
    source = None if form.source.equals(0) else values(form.source)
    return combined(grid, len(members[0]) if members else 1, chains, [source])
