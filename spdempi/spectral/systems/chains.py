"""The terms of a system with sampled coefficients, applied to the values of its fields.

Coefficients have the shape (members, 1, *grid.site_shape), with length one wherever they are constant. A family of
noises, or the terms of a noise field's expansion, are one operator with many members.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from spdempi.arrays import Array
from spdempi.problem.equation import Noise
from spdempi.problem.forms import Term, affine_form
from spdempi.problem.tree import NOISE_FIELD, Node
from spdempi.spectral.bases.basis import spread
from spdempi.spectral.sampling import family_variables, sample
from spdempi.spectral.systems.calculus import Calculus
from spdempi.spectral.systems.walls import Flux, Walls, on_wall, solved

Values = Sequence[Array | None]
"""An array for each field. None stands for zero."""


class Chain(NamedTuple):
    """c_n S_n (... c_1 S_1 (c_0 u)) for the `field` u, in the equation of the `target`; in the order of application.

    A step S is a derivative's dimension, or the node of another operation. None stands for a coefficient of 1.
    The last `rough` steps act on a product with white noise, so their derivatives are weak.
    """

    target: int
    field: int
    coefficients: tuple[Array | None, ...]
    steps: tuple[int | Node, ...]
    rough: int = 0

    @property
    def dims(self) -> tuple[int, ...]:
        return tuple(step for step in self.steps if isinstance(step, int))

    @property
    def leading(self) -> Array:
        """The product of its coefficients."""
        return reduce(np.multiply, (each for each in self.coefficients if each is not None), np.ones((1, 1)))


@dataclass(frozen=True)
class Operator:
    """The sum of the `chains`, plus the `sources`."""

    members: int
    chains: tuple[Chain, ...]
    sources: Values


class Operand:
    """The (..., *site_shape) `values` of the fields, on which chains act. It remembers their plain derivatives.

    With `walls`, each derivative takes its flux from the natural conditions, as in the weak form. `given` says whether
    these have their sources, and `rate` whether their time derivatives instead.
    """

    def __init__(
        self, calculus: Calculus, values: Values, walls: Walls | None = None, given: bool = False, rate: bool = False
    ) -> None:
        self.calculus, self.grid, self.values = calculus, calculus.grid, values
        self._known: dict[tuple[int, tuple[int, ...]], Array] = {}
        self._changes: list[tuple[Flux, Operand]] = []  # by which each flux's field would obey the conditions
        for side in walls.sides if walls else ():
            assert walls is not None
            dim, end = side.fluxes[0][:2]
            misfits = [
                self._on_wall(terms, dim, end) + (walls.source(dim, each, rate) if given else 0)
                for each, terms in zip(side.conditions, side.coefficients, strict=True)
            ]
            bumps = [
                self._only(flux.field, flux.bump.reshape(*[1] * (len(self.grid.shape) + dim), *flux.bump.shape))
                for flux in side.fluxes
            ]
            multiples = solved(
                side, [[bump._on_wall(terms, dim, end) for bump in bumps] for terms in side.coefficients], misfits
            )
            for flux in side.fluxes:
                parts = (
                    each * other.bump
                    for each, other in zip(multiples, side.fluxes, strict=True)
                    if other.field == flux.field
                )
                self._changes.append((flux, self._only(flux.field, np.asarray(sum(parts)))))

    def _only(self, field: int, values: Array) -> "Operand":
        return Operand(self.calculus, [values if each == field else None for each in range(len(self.values))])

    def _on_wall(self, terms: dict[tuple[int, tuple[int, ...]], Array], dim: int, end: int) -> Array:
        parts = (
            factor * on_wall(self._derivative(*name), dim, end)
            for name, factor in terms.items()
            if self.values[name[0]] is not None
        )
        return np.asarray(sum(parts, start=np.zeros((1,) * len(self.grid.shape))))

    def _derivative(self, field: int, dims: tuple[int, ...]) -> Array:
        if dims and (field, dims) not in self._known:
            self._known[field, dims] = self.calculus.derivative(self._derivative(field, dims[:-1]), dims[-1])
        values = self._known[field, dims] if dims else self.values[field]
        assert values is not None
        return values

    def sum(self, chains: Sequence[Chain]) -> list[Array | None]:
        """For each target, the sum of its chains: shape (members, batch, *site_shape), or less where constant."""
        totals: list[Array | None] = [None] * len(self.values)
        for chain in [chain for chain in chains if self.values[chain.field] is not None]:
            part, before = self._applied(chain), totals[chain.target]
            totals[chain.target] = part if before is None else before + part
        return totals

    def _strong(self, chain: Chain, count: int) -> Array:
        """The operand of the step after the first `count`, with no regard to the walls."""
        steps, coefficient = chain.steps[:count], chain.coefficients[count]
        if all(each is None for each in chain.coefficients[:count]) and all(isinstance(each, int) for each in steps):
            values = self._derivative(chain.field, chain.dims[:count])
        else:
            values = self._step(chain, count - 1, self._strong(chain, count - 1))
        return values if coefficient is None else coefficient * values

    def _step(self, chain: Chain, count: int, values: Array) -> Array:
        """The step after the first `count`."""
        if isinstance(step := chain.steps[count], Node):
            return self.calculus.operation(step, values, chain.field)
        if count >= len(chain.steps) - chain.rough:
            return self.calculus.weak_derivative(values, step)
        return self.calculus.derivative(values, step)

    def _applied(self, chain: Chain) -> Array:
        values = None  # until the first flux, they are the strong ones
        for count, step in enumerate(chain.steps):
            earlier = chain.steps[:count]
            local = all(isinstance(each, int) or each.op == "conj" for each in earlier)
            local &= count < len(chain.steps) - chain.rough
            fluxes = [
                each
                for each in self._changes
                if local and (each[0].field, each[0].dim, each[0].order) == (chain.field, step, earlier.count(step))
            ]
            if values is None and not fluxes:
                continue
            operand = self._strong(chain, count) if values is None else values
            values = self._step(chain, count, operand)
            for (dim, end, *_), change in fluxes:
                flux = on_wall(self._strong(chain, count), dim, end) + on_wall(change._strong(chain, count), dim, end)
                weights = self.grid.bases[dim].site_weights
                lift = (2 * end - 1) * np.eye(1, len(weights), end * (len(weights) - 1))[0] / weights
                values = values + spread(lift, dim) * (flux - on_wall(operand, dim, end))
            values = values if (coefficient := chain.coefficients[count + 1]) is None else coefficient * values
        values = self._strong(chain, len(chain.steps)) if values is None else values
        return reduce(np.add, self._of_top_modes(chain), values)

    def _of_top_modes(self, chain: Chain) -> Iterator[Array]:
        """A first derivative is blind to a basis's highest mode. An even order must still act on it, as on average."""
        values, tops = self._derivative(chain.field, ()), {}
        for dim, basis in self.grid.bases.items() if len(chain.dims) == len(chain.steps) else ():
            if basis.top_mode is not None and (order := chain.dims.count(dim)) and order % 2 == 0:
                tops[dim] = basis.top_mode, basis.weights, order
        for chosen in range(1, 2 ** len(tops)):  # each set of axes on which the mode is the highest
            part, average, dims = values, chain.leading, chain.dims
            for dim, (mode, weights, order) in [each for bit, each in enumerate(tops.items()) if chosen >> bit & 1]:
                square = mode**2 @ weights
                part = (
                    (part * spread(mode * weights, dim)).sum(axis=dim, keepdims=True)
                    * (-square) ** (order // 2)
                    / square
                    * spread(mode, dim)
                )
                average = (np.array(average, ndmin=-dim) * spread(mode**2 * weights / square, dim)).sum(
                    axis=dim, keepdims=True
                )
                dims = tuple(each for each in dims if each != dim)
            yield average * reduce(self.calculus.derivative, dims, part)


def sampled(
    entry: Noise, calculus: Calculus, time: float, load: Callable[..., Array], profiles: Array | None = None
) -> Operator:
    """An entry at the user's time t. `load` samples a source. `profiles` are the terms of its noise field, if any."""
    grid, names = calculus.grid, calculus.spaces.names
    dimensions, variables = 2 + len(grid.shape), {"t": time, **family_variables(entry, grid)}

    def values(node: Node, target: int) -> Array:
        if NOISE_FIELD not in node.free:
            return np.array(sample(entry.key, node, grid, **variables), ndmin=dimensions, copy=None)
        assert profiles is not None
        return np.asarray(sum(of_noise_field(term, target) for term in affine_form(node, NOISE_FIELD).terms))

    def of_noise_field(term: Term, target: int) -> Array:
        assert profiles is not None
        found = profiles[:, None] * values(term.coefficients[-1], target)
        for factor, step in zip(term.coefficients[-2::-1], term.steps[::-1], strict=True):
            if isinstance(step, Node):
                found = calculus.operation(step, found, target)
            else:
                found = (calculus.weak_derivative if entry.white else calculus.derivative)(found, grid.dims[step])
            found = values(factor, target) * found
        return np.asarray(found)

    chains, sources = [], list[Array | None]()
    for target, form in enumerate(entry.forms):
        outer = None if profiles is None or NOISE_FIELD in form.free else profiles[:, None]
        for term in form.terms:
            coefficients = [None if node.equals(1) else values(node, target) for node in term.coefficients[::-1]]
            coefficients[-1] = _product(coefficients[-1], outer)
            steps = tuple(step if isinstance(step, Node) else grid.dims[step] for step in term.steps[::-1])
            rough = entry.white * max(
                place * (NOISE_FIELD in node.free) for place, node in enumerate(term.coefficients)
            )
            chains.append(_pulled_outward(Chain(target, names.index(term.field), tuple(coefficients), steps, rough)))
        if form.source.equals(0):
            sources.append(None)
        elif NOISE_FIELD in form.free:
            sources.append(values(form.source, target))
        else:
            sources.append(_product(np.array(load(entry.key, form.source, **variables), ndmin=dimensions), outer))
    return Operator(entry.family_size if profiles is None else len(profiles), _merged(chains), sources)


def _product(first: Array | None, second: Array | None) -> Array | None:
    return second if first is None else first if second is None else first * second


def _pulled_outward(chain: Chain) -> Chain:
    """The same chain, with each coefficient moved out from under the derivatives along which it is constant."""
    factors = list(chain.coefficients)
    for position, step in enumerate(chain.steps):
        if (factor := factors[position]) is not None and isinstance(step, int) and factor.shape[step] == 1:
            factors[position : position + 2] = None, _product(factors[position + 1], factor)
    return chain._replace(coefficients=tuple(factors))


def _merged(chains: Sequence[Chain]) -> tuple[Chain, ...]:
    """With like terms added up, and zeros dropped."""
    merged: dict[object, Chain] = {}
    for position, chain in enumerate(chains):
        plain = all(each is None for each in chain.coefficients[:-1]) and len(chain.dims) == len(chain.steps)
        kind = (chain.target, chain.field, *sorted(chain.dims)) if plain else position
        if kind in merged:
            chain = chain._replace(coefficients=(*chain.coefficients[:-1], merged[kind].leading + chain.leading))
        merged[kind] = chain
    return tuple(chain for chain in merged.values() if chain.leading.any())
