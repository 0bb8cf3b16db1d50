"""What every typed equation on a grid has, whether it is plain or a system."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from spdempi.arrays import Array, largest, scrambled
from spdempi.problem.delta import delta_axes
from spdempi.problem.equation import Noise
from spdempi.problem.forms import plain_data
from spdempi.problem.problem import Pde
from spdempi.problem.settings import Time
from spdempi.problem.tree import ONE, Node, multiply
from spdempi.sde.equation import LinearSDE
from spdempi.sde.pencil import Leaks, sealed
from spdempi.spectral.grid import Grid
from spdempi.spectral.sampling import projected, sample
from spdempi.spectral.timeline import smooth_pieces

_SURVEYED_TIMES, _ON_LARGE_GRIDS, _LARGE_GRID = 65, 9, 10**5
_TIGHT = 1e-13  # of what the drift does to a rough state: a smaller change of an integral is round-off


class Projected(NamedTuple):
    """A rough start or source is sampled on this finer `grid`, times a `factor` that leaves out its poles."""

    grid: Grid
    factor: Node


class GridSDE(LinearSDE):
    """Its time 0 is the user's t = `time.start`. `profiles` holds the φ_k of each noise field, by its key.

    A start or source whose node is in `quadratures` is rough: it is sampled on that finer grid, and projected.
    `odd_times` are those at which some coefficient changes quickly.
    """

    def __init__(
        self,
        pde: Pde,
        time: Time,
        grid: Grid,
        profiles: Mapping[str, Array],
        quadratures: Mapping[Node, Projected],
        odd_times: Sequence[float] = (),
    ) -> None:
        self.pde, self.start, self.end, self.grid, self.profiles = pde, time.start, time.end, grid, profiles
        self.quadratures, self.odd_times, self.stiff, self.size_keys = quadratures, odd_times, grid.stiff, grid.keys
        self.noises = [noise for noise in pde.equation.noises if noise.key not in profiles or len(profiles[noise.key])]
        self.noise_count = sum(len(profiles[n.key]) if n.key in profiles else n.family_size for n in self.noises)
        self.additive = not any(noise.form.terms for noise in self.noises)
        self.white = any(noise.white for noise in self.noises)
        self.pointed = any(delta_axes(node) for noise in self.noises for node in plain_data(noise.form))
        self.time_dependent = bool(pde.time_dependent_coefficients)
        walls = [wall for axis in pde.axes for wall in axis.walls]
        forms = [form for entry in (pde.equation.drift_entry, *self.noises) for form in entry.forms]
        forms += [form for wall in walls for form in wall.conditions]
        self.affine = not all(node.equals(0) for node in (*(f.source for f in forms), *(wall.value for wall in walls)))
        self._start_profiles: Mapping[str, Array] = {}
        self._shifted_keys: set[str] = set()
        self._prepare()

    @property
    def can_be_factored(self) -> bool:
        """Whether `assembled` gives its sparse matrices, and their factors pay."""
        return False

    @abstractmethod
    def _prepare(self) -> None:
        """Set the `readout` and the `unknowns`."""

    @abstractmethod
    def _states_of(self, values: Sequence[Array | None], batch: tuple[int, ...]) -> Array:
        """From each field's values at the sites to (*batch, unknowns) states. None stands for zero."""

    @abstractmethod
    def start_values(self, entry: Noise, profiles: Array | None) -> Sequence[Array | None]:
        """For each field, a random start's values: (members, 1, *site_shape), or less where they are constant.

        `profiles` are the terms of its random field, if it is one.
        """

    def expand_starts(self, profiles: Mapping[str, Array], shifted: Mapping[str, Array]) -> None:
        """Take the terms of each random field in the start, by its key. The `shifted` stand for all their shifts."""
        self._start_profiles, self._shifted_keys = {**profiles, **shifted}, set(shifted)
        self.shifted_starts = sum(map(len, shifted.values()))

    @cached_property
    def initial_mean(self) -> Array:
        values = [self._load("equation.initial", node, t=self.start) for node in self.pde.equation.starts]
        return self.extended(self._states_of(values, ()), 1.0)

    @cached_property
    def initial_factor(self) -> Array:
        states = [np.empty((0, self.unknowns))]
        for entry in sorted(self.pde.equation.random_starts, key=lambda entry: entry.key in self._shifted_keys):
            profiles = self._start_profiles.get(entry.key)
            if members := entry.family_size if profiles is None else len(profiles):
                states.append(self._states_of(self.start_values(entry, profiles), (members, 1))[:, 0])
        return self.extended(np.concatenate(states), 0.0)

    def _load(self, key: str, node: Node, whole: Node | None = None, **variables: Any) -> Array:
        """`node` may be a part of the `whole` load."""
        fine, factor = self.quadratures.get(whole or node, Projected(self.grid, ONE))
        node = node if factor.equals(1) else multiply(node, factor)
        return projected(sample(key, node, fine, **variables), fine, self.grid)

    @cached_property
    def conserved(self) -> Leaks:
        """The integrals that the equation conserves by its form."""
        from spdempi.spectral.conservation import conserved_sums  # only the long-time questions need it

        return Leaks(*map(self._integrals, conserved_sums(self.pde, self.grid)))

    @cached_property
    def gathers(self) -> bool:
        if not len(weights := self.conserved.of_drift):
            return False
        changes = self.at(0.0).drift(self.extended(weights, 0.0))[:, : self.unknowns]
        uneven = sealed(changes, self._integrals(np.eye(len(self.pde.equation.fields))))
        return largest(uneven) > _TIGHT * self.rates.fastest * largest(weights)

    @cached_property
    def leaks(self) -> Leaks | None:
        """A grid loses what reaches its last nodes toward infinity, and part of any flux not typed as a divergence."""
        of_drift, of_noises = self.conserved
        if not len(of_drift):
            return None
        operators, probes = self.at(0.0), self.extended(scrambled(2, self.unknowns), 0.0)
        for weights, apply in ((of_drift, operators.drift), (of_noises, operators.perturb)):
            changes = apply(probes)[..., : self.unknowns]
            if largest(changes @ weights.T) > _TIGHT * largest(changes):
                return Leaks(of_drift, of_noises)
        return None

    def sharpened(self, integrals: Array) -> Array:
        return self.conserved.of_drift if 0 < len(integrals) == len(self.conserved.of_drift) else integrals

    def _integrals(self, sums: Array) -> Array:
        """Orthonormal states whose products with a state are these (count, fields) sums of its fields' integrals."""
        sums = np.concatenate([sums, 1j * sums]).conj() if self.pde.equation.is_complex else sums.real
        ones = np.ones(self.grid.site_shape)
        states = [self._states_of([weight * ones for weight in weights], ()) for weights in sums]
        return np.asarray(np.linalg.qr(np.reshape(states, (len(sums), self.unknowns)).T)[0].T)

    def may_hide_decay(self, integrals: Array, states: Array) -> bool:
        from spdempi.spectral.hidden_decay import may_hide_decay

        return may_hide_decay(self.pde, self.grid, self.readout, self.rates.fastest, integrals, states)

    @property
    def surveyed_times(self) -> list[float]:
        """At which the rates are sampled. That also finds coefficients that go wrong later."""
        count = 1 if not self.time_dependent else _SURVEYED_TIMES if self.size < _LARGE_GRID else _ON_LARGE_GRIDS
        return [*(self.end * step / max(count - 1, 1) for step in range(count)), *self.odd_times[:count]]

    def smooth_pieces(self, accuracy: float) -> list[float]:
        return smooth_pieces(self.pde.time_dependent_coefficients, self.grid, self.start, self.end, accuracy)
