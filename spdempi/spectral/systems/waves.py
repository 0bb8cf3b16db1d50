"""A homogeneous system by wavevector.

A map that commutes with the shifts is known from its response to a unit at the origin, and the transform of that
response is its matrix at each wavevector. So the drift, the mass and the routes need no symbols of their own.
"""

from collections.abc import Sequence
from functools import cache, cached_property
from itertools import product as all_pairs

import numpy as np

from spdempi.arrays import Array, adjoint, largest, product
from spdempi.sde.waves import Coupling, Factor
from spdempi.spectral.shifts import ABSENT, ROUND_OFF, WavesOnGrid, constant, site_index, units
from spdempi.spectral.systems.chains import Operator, Values
from spdempi.spectral.systems.routes import After, Before, Route, Terms, delivered, taken
from spdempi.spectral.systems.symmetry import Parts, homogeneous_dims


def waves_of(parts: Parts) -> "SystemWaves | None":
    return SystemWaves(parts, dims) if (dims := homogeneous_dims(parts)) else None


class SystemWaves(WavesOnGrid):
    """A wavevector's unknowns are those of each field in turn, with real and imaginary parts as fields of their own."""

    def __init__(self, parts: Parts, dims: Sequence[int]) -> None:
        super().__init__(parts.calculus.grid, dims)
        self.parts, self.calculus, self.spaces = parts, parts.calculus, parts.calculus.spaces
        pieces = np.split(np.arange(self.spaces.unknowns), self.spaces.starts[1:-1])
        self._entries = np.hstack(
            [
                self.by_wave(piece.reshape(-1, *shape)).reshape(self.count, -1)
                for piece, shape in zip(pieces, self.spaces.shapes, strict=True)
            ]
        )
        self._sites, self.inner = self.by_wave(site_index(self.grid)), self._entries.shape[1]
        self._before, self._after = cache(self._before_factor), cache(self._after_factor)

    def to_waves(self, states: Array) -> Array:
        return np.moveaxis(self.transform(np.moveaxis(states[..., self._entries], -2, 0)), 0, -2) / self.count**0.5

    def from_waves(self, waves: Array) -> Array:
        states = np.empty((*waves.shape[:-2], self.spaces.unknowns), complex)
        states[..., self._entries] = np.moveaxis(self.transform(np.moveaxis(waves, -2, 0), inverse=True), 0, -2)
        return states * self.count**0.5

    @cached_property
    def to_nodes(self) -> Array:  # type: ignore[override]
        values = self.spaces.values(self._unit_states)
        fields = np.stack([part for each in values for part in (each.real, each.imag)[: self.spaces.parts]], axis=1)
        return self.by_wave(self.grid.join(fields))[0].reshape(self.inner, -1).T

    def field_of(self, values: Array) -> Array:
        components = len(self.spaces.names) * self.spaces.parts
        return self.by_point(values.reshape(self.count, components, -1), self.grid.shape)

    @property
    def _unit_states(self) -> Array:
        return units(self._entries)

    def _matrices(self, responses: Array, index: Array) -> Array:
        """From the responses to the units, laid out by that `index`, to the (count, rows, units) matrices."""
        return self.transform(np.ascontiguousarray(responses.reshape(len(responses), -1).T[index]))

    def _changes(self, values: Values, count: int) -> Array:
        """What that many loads at the sites do to the state: shape (count, unknowns)."""
        flat = [None if each is None else each.reshape(-1, *each.shape[-len(self.grid.shape) :]) for each in values]
        return self.parts.without_mass(self.spaces.states(flat, (count,)))

    @cached_property
    def drift(self) -> Array:
        responses = self.parts.without_mass(self.parts.loads(self.parts.drift, self._unit_states)[0])
        return self._matrices(responses, self._entries) + self._correction[..., :-1]

    @cached_property
    def source(self) -> Array:  # type: ignore[override]
        uniform = np.zeros(self.spaces.unknowns)
        uniform[self._entries] = self._correction[0, :, -1].real
        return np.asarray(self._changes(self.parts.at_rest(self.parts.drift), 1)[0] + uniform)

    @cached_property
    def forcing(self) -> Array:  # type: ignore[override]
        additive = [self._changes(noise.sources, noise.members) for noise in self.parts.noises if not noise.chains]
        return np.concatenate([np.empty((0, self.spaces.unknowns)), *additive])

    @cached_property
    def transport(self) -> bool:  # type: ignore[override]
        return any(route.before and (route.before.stages or route.after.stages) for route, _ in self._kernels)

    def _terms(self, noise: Operator) -> Terms:
        """With the shape (count, sites, members)."""
        terms = self.parts.terms(noise, self.dims)
        assert terms is not None
        return {route: self.by_wave(each).swapaxes(1, 2) for route, each in terms.items()}

    @cached_property
    def _generators(self) -> dict[str, Operator]:
        """By key, the operators whose shifts together are each noise field."""
        return {field.entry.key: field.sampled(self.root(field.entry)) for field in self.parts.fields}

    def at_one_point(self) -> dict[str, Operator]:
        """For each noise field, an operator with the same law at any one point: its members are all those shifts."""

        def shifts(values: Array | None, members: int) -> Array | None:
            if values is None or (len(values) == 1 and all(constant(values, dim) for dim in self.dims)):
                return values
            sizes = [1 if dim in self.dims else size for dim, size in enumerate(self.grid.site_shape, -len(shape))]
            return self.by_wave(np.broadcast_to(values, (members, 1, *shape))).reshape(-1, 1, *sizes)

        shape = self.grid.site_shape
        return {
            key: Operator(
                noise.members * self.count,
                tuple(
                    chain._replace(coefficients=tuple(shifts(each, noise.members) for each in chain.coefficients))
                    for chain in noise.chains
                ),
                (),
            )
            for key, noise in self._generators.items()
        }

    @cached_property
    def _kernels(self) -> dict[tuple[Route, Route], Array]:
        """K_tu = Σ c_t(x) c_u(0) over all noises, shape (count, sites, sites), unless its terms cancel."""
        kernels: dict[tuple[Route, Route], Array] = {}
        for noise in [noise for noise in self.parts.noises if noise.chains]:
            for (first, left), (second, right) in all_pairs(self._terms(noise).items(), repeat=2):
                kernels[first, second] = kernels.get((first, second), 0) + product(left, right[0].T)
        for noise in self._generators.values():
            spectra = {route: self.transform(c) for route, c in self._terms(noise).items()}
            for (first, left), (second, right) in all_pairs(spectra.items(), repeat=2):
                kernel = self.transform(product(left, adjoint(right)), inverse=True).real
                kernels[first, second] = kernels.get((first, second), 0) + kernel
        sizes = {first: largest(kernel) ** 0.5 for (first, second), kernel in kernels.items() if first == second}
        return {
            (first, second): kernel
            for (first, second), kernel in kernels.items()
            if largest(kernel) > ROUND_OFF * sizes[first] * sizes[second]
        }

    @cached_property
    def couplings(self) -> list[Coupling]:
        return [
            Coupling(
                (self._before(first.before), self._before(second.before)),
                kernel,
                (self._after(first.after), self._after(second.after)),
            )
            for (first, second), kernel in self._kernels.items()
        ]

    def _before_factor(self, before: Before | None) -> Factor:
        if before is None:
            return Factor(np.ones(self.count), np.pad(np.ones((self._sites.shape[1], 1)), ((0, 0), (self.inner, 0))))
        matrices = self._matrices(taken(self.calculus, before, self.spaces.values(self._unit_states)), self._sites)
        return _separated(np.pad(matrices, ((0, 0), (0, 0), (0, 1))))

    def _after_factor(self, after: After) -> Factor:
        responses = self._changes(delivered(self.calculus, after, self.unit_values), self._sites.shape[1])
        return _separated(self._matrices(responses, self._entries))

    @cached_property
    def _correction(self) -> Array:
        """Itô's ½ Σ M M at each wavevector, with a last column for the field 1.

        Between the two coefficients stands a map G = before_t after_u. Their sum over the noises multiplies its
        kernel by K_tu, point by point.
        """
        total = np.zeros((self.count, self.inner, self.inner + 1), complex)
        between = cache(self._between)
        for (outer, inner), kernel in self._kernels.items() if self.parts.stratonovich else ():
            if outer.before and (response := between(outer.before, inner.after)) is not None:
                after, before = self._after(outer.after), self._before(inner.before)
                middle = self.transform(kernel * response) * (after.symbol * before.symbol / 2)[:, None, None]
                total += product(product(after.matrix, middle), before.matrix)
        return total

    def _between(self, before: Before, after: After) -> Array | None:
        """The kernel of G, or None if it is zero. Without a mass nothing is projected on the way."""
        if self.parts.mass:
            first, second = self._before(before), self._after(after)
            matrices = product(first.matrix[..., :-1], second.matrix) * (first.symbol * second.symbol)[:, None, None]
            return self.transform(matrices, inverse=True).real
        if before.field != after.target:
            return None
        responses = taken(self.calculus, before, delivered(self.calculus, after, self.unit_values))
        return self.by_wave(responses).swapaxes(1, 2)


def _separated(matrices: Array) -> Factor:
    """As a symbol times one real matrix, if (count, rows, columns) matrices have that form."""
    place, row, column = np.unravel_index(np.abs(matrices).argmax(), matrices.shape)
    if not (top := matrices[place, row, column]):
        return Factor(np.zeros(len(matrices)), matrices[0].real)
    symbol, matrix = matrices[:, row, column], (matrices[place] / top).real
    if largest(matrices - symbol[:, None, None] * matrix) > 10 * ABSENT * abs(top):
        return Factor(np.ones(len(matrices)), matrices)
    return Factor(symbol * (np.abs(symbol) > ABSENT * abs(top)), matrix)
