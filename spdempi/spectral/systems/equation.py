"""A system on a grid, as a `LinearSDE`."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from spdempi.arrays import Array, scrambled
from spdempi.problem.equation import Noise
from spdempi.problem.forms import Form
from spdempi.sde.dynamics import Dynamics
from spdempi.sde.equation import Rates, Work
from spdempi.sde.pencil import Pencil
from spdempi.sde.traits import ODD_FRACTIONS
from spdempi.spectral.bases.basis import along
from spdempi.spectral.grid_equation import GridSDE
from spdempi.spectral.systems.calculus import Calculus
from spdempi.spectral.systems.chains import Operator, sampled
from spdempi.spectral.systems.mass import MassInverse
from spdempi.spectral.systems.operators import SystemOperators, chain_loads
from spdempi.spectral.systems.readout import SystemReadout
from spdempi.spectral.systems.snapshots import LARGEST_BLENDED, Blend, Snapshots, snapshots_of
from spdempi.spectral.systems.solves import ShiftedDrift, SystemDynamics, SystemPencil
from spdempi.spectral.systems.spaces import Spaces
from spdempi.spectral.systems.symmetry import Field, Parts
from spdempi.spectral.systems.traits import is_stiff, surveyed_rates
from spdempi.spectral.systems.wall_counts import require_fitting_walls
from spdempi.spectral.systems.walls import Walls
from spdempi.spectral.systems.waves import SystemWaves, waves_of
from spdempi.spectral.systems.white_noise import require_meaningful

_TEST_MODES = 4  # along each axis: few enough for two operators with smooth coefficients to stay within the grid


class SystemSDE(GridSDE):
    def _prepare(self) -> None:
        midway = self.start + ODD_FRACTIONS[1] * self.end
        require_fitting_walls(self.pde.equation, self.grid, midway)
        self.spaces = Spaces(self.grid, self.pde.equation)
        self.calculus, self.unknowns = Calculus(self.spaces), self.spaces.unknowns
        self.readout = SystemReadout(self.spaces, self.start, self.pde.equation.named)
        self._steady: dict[str, Operator] = {}
        self._latest: tuple[float, SystemOperators] | None = None
        self.stiff = is_stiff(self.pde.equation, self.rates, self.grid.stiff)
        require_meaningful(self.pde.equation, self.grid, midway, self.end)

    def _states_of(self, values: Sequence[Array | None], batch: tuple[int, ...]) -> Array:
        return self.spaces.states(values, batch)

    def start_values(self, entry: Noise, profiles: Array | None) -> Sequence[Array | None]:
        return sampled(entry, self.calculus, self.start, self._load, profiles).sources

    def at(self, time: float) -> SystemOperators:
        if self._latest is None or (self.time_dependent and self._latest[0] != time):
            if self._snapshots and (weights := self._snapshots.weights(np.array([time]))) is not None:
                self._latest = time, Blend(self._snapshots, time, weights[0])
            else:
                self._latest = time, self._sampled(time)
        return self._latest[1]

    def matrices(self, times: Array) -> tuple[Array, Array]:
        if self._snapshots and self._snapshots.small and (weights := self._snapshots.weights(times)) is not None:
            return self._snapshots.drift_matrices(weights), self._snapshots.noise_matrices(weights)
        return super().matrices(times)

    @cached_property
    def _snapshots(self) -> Snapshots | None:
        if not self.time_dependent or self.size > LARGEST_BLENDED:
            return None
        conditions = [each for on_axis in self.spaces.conditions.values() for each in on_axis]
        return snapshots_of(self.pde.equation, conditions, self.start, self.end, self._sampled)

    def _sampled(self, time: float) -> SystemOperators:
        equation, clock = self.pde.equation, self.start + time
        drift, *noises = (self._operator(entry, clock) for entry in (equation.drift_entry, *self.noises))
        walls = Walls(self.spaces, clock)
        return SystemOperators(
            self.calculus, walls, self.size, drift, noises, equation.stratonovich, self.mass, self._without_mass
        )

    def _operator(self, entry: Noise, time: float) -> Operator:
        if entry.key in self._steady:
            return self._steady[entry.key]
        operator = sampled(entry, self.calculus, time, self._load, self.profiles.get(entry.key))
        if "t" not in entry.form.free:
            self._steady[entry.key] = operator
        return operator

    @cached_property
    def mass(self) -> Operator | None:
        equation = self.pde.equation
        return self._operator(equation.entries[-1], self.start) if equation.masses else None

    @cached_property
    def _without_mass(self) -> Callable[[Array], Array]:
        if not self.mass:
            return lambda loads: loads
        walls, drift = Walls(self.spaces, self.start), self._operator(self.pde.equation.drift_entry, self.start)
        inverse = MassInverse(self.calculus, walls, self.mass)
        inverse.require_at_rest(partial(chain_loads, self.calculus, walls, drift.chains))
        return inverse

    @cached_property
    def _drift_changes(self) -> bool:
        """In time, but for its sources and the walls' values."""
        equation = self.pde.equation
        forms = [equation.drift, *(noise.form for noise in self.noises if equation.stratonovich)]
        forms += [form for axis in self.pde.axes for wall in axis.walls for form in wall.conditions]
        return any("t" in Form(form.terms).free for form in forms)

    @cached_property
    def waves(self) -> SystemWaves | None:
        if self.time_dependent or not any(basis.banded for basis in self.grid.bases.values()):
            return None
        equation, clock = self.pde.equation, self.start
        unexpanded = [entry for entry in self.noises if self.only_waves and entry.key in self.profiles]
        fields = [Field(entry, partial(sampled, entry, self.calculus, clock, self._load)) for entry in unexpanded]
        noises = [self._operator(entry, clock) for entry in self.noises if entry not in unexpanded]
        drift, walls = self._operator(equation.drift_entry, clock), Walls(self.spaces, clock)
        parts = Parts(self.calculus, walls, drift, self.mass, self._without_mass, noises, fields, equation.stratonovich)
        if (waves := waves_of(parts)) and fields:  # a stand-in lacks the derivatives of its field, so judge again
            local = waves.at_one_point()
            self.rates = self._surveyed_rates(lambda entry, time: local.get(entry.key) or self._operator(entry, time))
        return waves

    def large_dynamics(self, accuracy: float) -> Dynamics:
        return SystemDynamics(self.at, self._drift_changes, accuracy)

    @cached_property
    def pencil(self) -> Pencil:
        return SystemPencil(self.at(0.0), self.rates.fastest)

    @cached_property
    def rates(self) -> Rates:
        return self._surveyed_rates(self._operator)

    def _surveyed_rates(self, operator: Callable[[Noise, float], Operator]) -> Rates:
        times = [self.start + each for each in self.surveyed_times]
        return surveyed_rates(self.pde.equation, self.noises, self.calculus, operator, times, self.end)

    @cached_property
    def work(self) -> Work:
        work = ShiftedDrift(self.at(0.0), self._drift_changes).work(self.time_dependent, self._drift_changes)
        return self._snapshots.cheapened(work) if self._snapshots else work

    def test_state(self) -> Array:
        """The smoothest modes of the grid, projected onto each field's functions."""
        shape = (len(self.spaces.names), 2, *[_TEST_MODES] * len(self.grid.shape))
        coefficients = scrambled(*shape)
        for dim, basis in self.grid.bases.items():
            smoothest = np.eye(len(basis.nodes))[
                :, np.argsort(-basis.curvatures(), kind="stable")[np.arange(_TEST_MODES) % len(basis.nodes)]
            ]
            coefficients = along(
                basis.split(basis.from_modes(smoothest, -2) / basis.weights[:, None] ** 0.5, -2), coefficients, dim
            )
        return self.extended(self.spaces.states(list(coefficients[:, 0] + 1j * coefficients[:, 1]), (1,)), 1.0)
