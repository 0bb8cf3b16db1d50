"""A plain equation on a grid, as a `LinearSDE`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce

import numpy as np

from spdempi.arrays import Array, scrambled
from spdempi.errors import InputError
from spdempi.problem.equation import Noise
from spdempi.problem.forms import Form
from spdempi.problem.tree import Node
from spdempi.sde.dynamics import Dynamics, Window
from spdempi.sde.equation import Rates, Work
from spdempi.sde.pencil import Pencil
from spdempi.sde.traits import ODD_FRACTIONS
from spdempi.spectral import traits
from spdempi.spectral.blend import Blend, Blender
from spdempi.spectral.changing_loads import ChangingLoads
from spdempi.spectral.fixed_parts import fixed_parts
from spdempi.spectral.grid import Grid
from spdempi.spectral.grid_equation import GridSDE
from spdempi.spectral.grid_operators import GridOperators
from spdempi.spectral.matrix_free import MatrixFreeDynamics
from spdempi.spectral.operator import Chain, Operator, combined
from spdempi.spectral.pencil import MatrixFreePencil
from spdempi.spectral.readout import GridReadout
from spdempi.spectral.sampling import family_variables, sample
from spdempi.spectral.separation import InseparableError
from spdempi.spectral.walls import wall_ratios, wall_values
from spdempi.spectral.wellposed import require_parabolic
from spdempi.spectral.window import ModeWindow

_SMALLEST_WINDOWED = 2048  # unknowns; below it, watching a window costs more than it saves
_FINEST_WINDOW = 1e-14  # round-off fills every mode at this level
_LARGEST_FACTORED_VOLUME = 6000  # unknowns in three dimensions, unless transforms solve; it takes many seconds
_LARGEST_FILLED = 2500  # unknowns; up to here, even factors that fill in completely take about a second
_MOST_BLENDED = 2**22  # numbers in the fixed matrices of an equation in time: 32 MB, which no plan counts
_TEST_DEGREE = 3  # low enough for two operators with smooth coefficients to stay within the grid


class SpectralSDE(GridSDE):
    def _prepare(self) -> None:
        self.readout, self.unknowns = GridReadout(self.grid, self.start), self.grid.unknowns
        self._steady: dict[str, Operator] = {}
        self._latest: tuple[float, GridOperators] | None = None

    def _states_of(self, values: Sequence[Array | None], batch: tuple[int, ...]) -> Array:
        shape = (*batch, self.unknowns)
        return np.zeros(shape) if values[0] is None else np.broadcast_to(self.at(0.0).states(values[0]), shape).copy()

    def start_values(self, entry: Noise, profiles: Array | None) -> Sequence[Array | None]:
        operator = sampled_operator(entry, self.grid, self.start, self._load)
        return [(operator if profiles is None else operator.scaled(profiles[:, None])).source]

    def at(self, time: float) -> GridOperators:
        """Refuses coefficients that are not finite or not parabolic."""
        if self._latest is None or (self.time_dependent and self._latest[0] != time):
            if self._blender and (weights := self._blender.weights(time)) is not None:
                self._latest = time, Blend(self._blender, time, weights)
            else:
                self._latest = time, self._sampled(time)
        return self._latest[1]

    def matrices(self, times: Array) -> tuple[Array, Array]:
        if self._blender and (weights := self._blender.weights(times)) is not None:
            return self._blender.drift(weights)[..., 0, :, :], self._blender.noises(weights)
        return super().matrices(times)

    @cached_property
    def _blender(self) -> Blender | None:
        """None unless the operators are short sums of f(t) times fixed ones, whose matrices are small."""
        if not self.time_dependent or self.size**2 > _MOST_BLENDED:
            return None

        def part(entry: Noise, form: Form) -> Operator:
            return self._built(replace(entry, forms=(form,)), self.start, partial(self._load, whole=entry.form.source))

        equation = self.pde.equation
        try:
            parts = fixed_parts(self.grid, equation.drift_entry, self.noises, equation.stratonovich, part)
            blender = Blender(parts, self.start, self._sampled)
            fits = blender.entries <= _MOST_BLENDED and all(blender.matches(self.end * each) for each in ODD_FRACTIONS)
        except (InseparableError, InputError):  # if the equation itself is at fault, sampling it says so
            return None
        return blender if fits else None

    def _sampled(self, time: float) -> GridOperators:
        equation, grid, clock = self.pde.equation, self.grid, self.start + time
        drift = self._operator(equation.drift_entry, clock)
        noises = [self._operator(noise, clock) for noise in self.noises]
        require_parabolic(drift, [] if equation.stratonovich else noises, clock if self.time_dependent else None)
        if equation.stratonovich:
            parts = [drift, *(noise.half_square() for noise in noises)]
            drift = combined(grid, 1, (c for part in parts for c in part.chains), (p.source for p in parts))
        drift = replace(drift, upwind=True, ratios=wall_ratios(grid, clock))
        return GridOperators(grid, self.size, drift, noises, wall_values(grid, clock))

    def _operator(self, entry: Noise, time: float) -> Operator:
        if entry.key in self._steady:
            return self._steady[entry.key]
        operator = self._built(entry, time, self._load)
        if "t" not in entry.form.free:
            self._steady[entry.key] = operator
        return operator

    def _built(self, entry: Noise, time: float, load: Callable[..., Array]) -> Operator:
        operator = sampled_operator(entry, self.grid, time, load)
        return operator.scaled(self.profiles[entry.key][:, None]) if entry.key in self.profiles else operator

    def large_dynamics(self, accuracy: float) -> Dynamics:
        if not (self.grid.broken and self._drift_is_steady and self._factors_pay):
            return MatrixFreeDynamics(self, self.grid, self.at, accuracy)
        from spdempi.matrices.operators import SparseDynamics  # these import SciPy
        from spdempi.spectral.assembled import assembled

        if not self.time_dependent:
            return SparseDynamics(assembled(self, self.at(0.0)))
        unloaded = GridOperators(self.grid, self.size, replace(self.at(0.0).drift_terms, source=None), [], None)
        return ChangingLoads(SparseDynamics(assembled(self, unloaded)), self.at)

    @cached_property
    def pencil(self) -> Pencil:
        divides = not self.grid.broken and traits.constant_diffusion(self.at(0.0).drift_terms)
        factors = self._factors_pay if self.grid.broken else self.size <= _LARGEST_FILLED and not divides
        if not factors:
            return MatrixFreePencil(MatrixFreeDynamics(self, self.grid, self.at, 0.0), self.at(0.0))
        from spdempi.matrices.pencil import SparsePencil  # these import SciPy
        from spdempi.spectral.assembled import assembled

        return SparsePencil(assembled(self, self.at(0.0)), self.leaks)

    @property
    def _drift_is_steady(self) -> bool:
        """But for its source and the walls' values."""
        equation = self.pde.equation
        forms = [equation.drift, *(noise.form for noise in self.noises if equation.stratonovich)]
        ratios = (wall.ratio for axis in self.pde.axes for wall in axis.walls)
        names = [*(Form(form.terms).free for form in forms), *(ratio.free for ratio in ratios)]
        return not any("t" in each for each in names)

    @property
    def can_be_factored(self) -> bool:
        return not self.time_dependent and self._factors_pay

    @property
    def _factors_pay(self) -> bool:
        """Whether sparse factors of the shifted drift are of use and affordable. A Fourier axis couples whole lines."""
        dimensions, dense_axes = len(self.grid.shape), sum(basis.banded for basis in self.grid.bases.values())
        return dense_axes <= 1 and (dimensions < 3 or (self.size <= _LARGEST_FACTORED_VOLUME and self.work.solve > 0))

    def window(self, whole: Dynamics, accuracy: float, extent: int) -> Window:
        if isinstance(whole, MatrixFreeDynamics) and self.size > _SMALLEST_WINDOWED and accuracy > _FINEST_WINDOW:
            return ModeWindow(whole, accuracy, extent)
        return Window(whole)

    @cached_property
    def rates(self) -> Rates:
        return traits.rates(self.grid, map(self.at, self.surveyed_times))

    @cached_property
    def work(self) -> Work:
        return traits.work(self.grid, self.at(0.0), self.time_dependent, bool(self._blender))

    @property
    def relaxes(self) -> bool:
        """A drift that conserves the integral of u is Fokker and Planck's, and so lets no mode grow. None oscillates
        for ever if u diffuses along each axis, or along all but one and the speed along that varies across it.
        """
        chains, dims = self.at(0.0).drift_terms.chains, set(self.grid.bases)
        if not len(self.conserved.of_drift) or any(len(set(chain.dims)) > 1 for chain in chains):
            return False

        def coefficient(*along: int) -> Array:
            return np.asarray(
                sum((chain.leading for chain in chains if chain.dims == along), np.zeros(self.grid.site_shape))
            )

        diffusing = {dim for dim in dims if coefficient(dim, dim).min() > 0}
        if len(dims - diffusing) != 1:
            return dims == diffusing
        (carried,) = dims - diffusing
        return bool(diffusing) and bool(np.ptp(coefficient(carried), axis=tuple(diffusing)).min() > 0)

    def test_state(self) -> Array:
        smooth = reduce(np.add.outer, self.grid.degrees).ravel() <= _TEST_DEGREE
        return self.extended(self.grid.from_modes(smooth * scrambled(1, self.unknowns)), 1.0)


def sampled_operator(entry: Noise, grid: Grid, time: float, load: Callable[..., Array] | None = None) -> Operator:
    """The entry's operator at the user's time t, with a member for each combination of its indices.

    `load` samples its source. Without it, the source is left out.
    """
    key, form, dimensions = entry.key, entry.form, 2 + len(grid.shape)
    variables = {"t": time, **family_variables(entry, grid)}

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
    source = (
        None if form.source.equals(0) or not load else np.array(load(key, form.source, **variables), ndmin=dimensions)
    )
    return combined(grid, entry.family_size, chains, [source])
