"""Find the periodic axes along which a system is homogeneous."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from spdempi.arrays import Array, largest, scrambled
from spdempi.problem.equation import Noise
from spdempi.problem.tree import Node
from spdempi.spectral.shifts import (
    KERNEL_ROUND_OFF,
    ROUND_OFF,
    constant,
    field_is_homogeneous,
    is_shift_of,
    sums_are_homogeneous,
)
from spdempi.spectral.systems.calculus import Calculus
from spdempi.spectral.systems.chains import Operand, Operator, Values
from spdempi.spectral.systems.routes import Fixed, Terms, delivered, taken, terms_of
from spdempi.spectral.systems.walls import Walls


class Field(NamedTuple):
    """A noise field that is not expanded. `sampled` gives its operator for any (members, *site_shape) profiles."""

    entry: Noise
    sampled: Callable[[Array], Operator]


class Parts(NamedTuple):
    """A system as it was typed, without Itô's correction. `noises` are those that are no `fields`."""

    calculus: Calculus
    walls: Walls
    drift: Operator
    mass: Operator | None
    without_mass: Callable[[Array], Array]
    noises: Sequence[Operator]
    fields: Sequence[Field]
    stratonovich: bool

    def loads(self, operator: Operator, states: Array) -> Array:
        """The projection of an operator's linear part, before any mass: shape (members, batch, unknowns)."""
        spaces = self.calculus.spaces
        images = Operand(self.calculus, spaces.values(states), self.walls).sum(operator.chains)
        return spaces.states(images, (operator.members, len(states)))

    def at_rest(self, operator: Operator) -> Values:
        """What it gives for the zero state, from its sources and the walls."""
        lifts = Operand(self.calculus, [lift[None] for lift in self.walls.lifts()], self.walls, given=True)
        images = lifts.sum(operator.chains)
        return [
            image if source is None else source if image is None else image + source
            for image, source in zip(images, operator.sources, strict=True)
        ]

    def terms(self, noise: Operator, dims: Sequence[int]) -> Terms | None:
        return terms_of(self.calculus, noise, self.at_rest(noise), dims)


def homogeneous_dims(parts: Parts) -> list[int]:
    calculus, grid = parts.calculus, parts.calculus.grid
    chains = [chain for each in (parts.drift, parts.mass) if each for chain in each.chains]
    coefficients = [each for chain in chains for each in chain.coefficients if each is not None]
    coefficients += [each for side in parts.walls.sides for terms in side.coefficients for each in terms.values()]
    dims = [dim for dim, basis in grid.bases.items() if basis.banded and all(constant(c, dim) for c in coefficients)]
    dims = [dim for dim in dims if all(field_is_homogeneous(grid, each.entry, dim) for each in parts.fields)]
    if not dims:
        return []
    # A field is tried on one profile and on its shifts, which must shift each coefficient.
    profile = scrambled(*grid.site_shape)
    probed = [each.sampled(np.array([profile, *(np.roll(profile, 1, dim) for dim in dims)])) for each in parts.fields]
    noises, found = [*probed, *(noise for noise in parts.noises if noise.chains)], list[Terms]()
    for noise in noises:
        if (terms := parts.terms(noise, dims)) is None or not _reproduces(parts, noise, terms):
            return []
        found.append(terms)
    stages = {stage for terms in found for route in terms for side in route if side for stage in side.stages}
    chains += [chain for noise in noises for chain in noise.chains]
    operations = {(step, chain.field) for chain in chains for step in chain.steps if isinstance(step, Node)}
    return [
        dim
        for member, dim in enumerate(dims, 1)
        if all(constant(each.values, dim) for each in stages if isinstance(each, Fixed))
        and all(is_shift_of(c[0], c[member], dim) for terms in found[: len(probed)] for c in terms.values())
        and sums_are_homogeneous(found[len(probed) :], dim)
        and _commute(calculus, operations, dim)
    ]


def _commute(calculus: Calculus, operations: Iterable[tuple[Node, int]], dim: int) -> bool:
    """Whether these nonlocal operations, each with the walls of a field, commute with a shift."""
    probe = scrambled(*calculus.grid.site_shape)
    probes = np.array([probe, np.roll(probe, 1, dim)])
    images = (calculus.operation(node, probes, field) for node, field in operations if node.op != "fractional")
    return all(is_shift_of(each[0], each[1], dim, KERNEL_ROUND_OFF) for each in images)


def _reproduces(parts: Parts, noise: Operator, terms: Terms) -> bool:
    """Whether the routes give the noise itself. They know nothing of the fluxes that natural conditions put in."""
    if not parts.walls.sides:
        return True
    calculus, spaces = parts.calculus, parts.calculus.spaces
    state, total = scrambled(1, spaces.unknowns), np.zeros((noise.members, spaces.unknowns))
    for (before, after), coefficient in terms.items():
        if before:
            values = coefficient * taken(calculus, before, spaces.values(state))
            total += spaces.states(delivered(calculus, after, values), (noise.members,))
    return largest(total - parts.loads(noise, state)[:, 0]) <= ROUND_OFF * largest(total)
