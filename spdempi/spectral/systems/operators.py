"""L and the M_k of a system at one time: Galerkin's projection of the chains, and then the inverse of any mass."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property, partial

import numpy as np

from spdempi.arrays import Array, largest
from spdempi.sde.operators import matrices_of
from spdempi.spectral.bases.basis import along, spread
from spdempi.spectral.family_operators import FamilyOperators
from spdempi.spectral.systems.calculus import Calculus
from spdempi.spectral.systems.chains import Chain, Operand, Operator, Values
from spdempi.spectral.systems.conserved import conserved_integrals, resting_states, without
from spdempi.spectral.systems.walls import Walls


def chain_loads(calculus: Calculus, walls: Walls, chains: Sequence[Chain], states: Array) -> Array:
    """The projection of the sum of chains that have one member, applied to (batch, unknowns) states."""
    spaces = calculus.spaces
    return spaces.states(Operand(calculus, spaces.values(states), walls).sum(chains), (1, len(states)))[0]


class SystemOperators(FamilyOperators[Operator]):
    """`noises` holds one operator for each family. `without_mass` takes loads to states, if there is a `mass`."""

    def __init__(
        self,
        calculus: Calculus,
        walls: Walls,
        size: int,
        drift: Operator,
        noises: Sequence[Operator],
        stratonovich: bool,
        mass: Operator | None,
        without_mass: Callable[[Array], Array],
    ) -> None:
        self.calculus, self.spaces, self.walls = calculus, calculus.spaces, walls
        self.drift_terms, self.mass, self.without_mass = drift, mass, without_mass
        super().__init__(size, self.spaces.unknowns, noises)
        self.corrected = [noise for noise in noises if stratonovich and noise.chains]
        """The noises whose Itô correction is added to the drift."""
        self._sign = 1
        self._offsets: dict[int, Array] = {}

    def is_pointwise(self, noise: Operator) -> bool:
        simple = self.spaces.nodal and not self.mass and not self.spaces.grid.broken
        return all(
            simple and not c.steps and c.field == c.target and not np.imag(c.leading).any() for c in noise.chains
        )

    def drift(self, states: Array) -> Array:
        return self._padded(self.linear_drift(states), states, self.source)

    def stratonovich_drift(self, states: Array) -> Array:
        return self._stratonovich.drift(states)

    @cached_property
    def _stratonovich(self) -> "SystemOperators":
        """The same with the drift as typed, or less the correction if that was Itô's."""
        other = copy(self)
        vars(other).pop("source", None)
        other.corrected, other._sign = [noise for noise in self.noises if noise.chains and not self.corrected], -1
        return other

    @cached_property
    def drift_matrix(self) -> Array:
        matrix, spaces = matrices_of(self.drift, self.size), self.spaces
        if any(line.order > 2 and not line.basis.banded for lines in spaces.lines for line in lines.values()):
            chains = [chain for operator in (self.drift_terms, *self.corrected) for chain in operator.chains]
            linear = matrix[: spaces.unknowns, : spaces.unknowns]
            if not self.mass:
                linear[:] = without(conserved_integrals(spaces, chains, self.summands()), linear.T).T
            linear[:] = without(resting_states(spaces, chains), linear)
        return matrix

    def loads(self, operator: Operator, states: Array) -> Array:
        """The projection of an operator's linear part, before any mass: shape (members, batch, unknowns)."""
        return self.spaces.states(self._operand(states).sum(operator.chains), (operator.members, states.shape[-2]))

    def _operand(self, states: Array) -> Operand:
        return Operand(self.calculus, self.spaces.values(states), self.walls)

    def _images(self, operator: Operator, operand: Operand, given: bool) -> Values:
        """At the sites. With `given`, the sources are added."""
        images = zip(operand.sum(operator.chains), operator.sources, strict=True)
        return [
            image if source is None or not given else source if image is None else image + source
            for image, source in images
        ]

    def linear_drift(self, states: Array) -> Array:
        """Of (batch, unknowns) states, without the sources."""
        loads = self._drift_loads(self._operand(states), len(states), given=False)
        for field, dim, rate in self._unseen_modes:
            spaces, mode = self.spaces, self.spaces.lines[field][dim].unseen
            own = slice(spaces.starts[field], spaces.starts[field + 1])
            shares = along(mode[None], states[:, own].reshape(len(states), spaces.parts, *spaces.shapes[field]), dim)
            loads[:, own] -= rate * (shares * spread(mode, dim)).reshape(loads[:, own].shape)
        return self.without_mass(loads)

    @cached_property
    def _unseen_modes(self) -> list[tuple[int, int, float]]:
        """A field of first order whose conditions are all fluxes has a highest mode that no equation feels or feeds.

        It would never decay, so it is damped at about the grid's highest frequency: (field, dimension, that rate).
        """
        found = []
        for field, dim in dict.fromkeys((flux.field, flux.dim) for side in self.walls.sides for flux in side.fluxes):
            line = self.spaces.lines[field][dim]
            if line.order == 1 and not (line.essential or line.basis.decaying):
                chains = [chain for chain in self.drift_terms.chains if dim in chain.dims]
                felt = max((largest(chain.leading) for chain in chains if chain.field == field), default=0.0)
                fed = max((largest(chain.leading) for chain in chains if chain.target == field), default=0.0)
                found.append((field, dim, (felt * fed) ** 0.5 * line.size / line.basis.weights.sum()))
        return found

    def summands(self) -> list[Callable[[Array], Array]]:
        """The linear maps of which L is made: each chain of the drift and of the mass, and the Itô correction."""
        chains = (*self.drift_terms.chains, *(self.mass.chains if self.mass else ()))
        maps = [partial(chain_loads, self.calculus, self.walls, [chain]) for chain in chains]
        return [*maps, lambda states: self._correction(self._operand(states), len(states), given=False)]

    def _drift_loads(self, operand: Operand, count: int, given: bool) -> Array:
        loads = self.spaces.states(self._images(self.drift_terms, operand, given), (1, count))[0]
        return loads + self._sign * self._correction(operand, count, given) if self.corrected else loads

    def _correction(self, operand: Operand, count: int, given: bool) -> Array:
        loads = np.zeros((count, self.spaces.unknowns))
        for noise in self.corrected:
            # Without a mass, M u keeps its values on the walls, as it does in the equation itself.
            once = self._images(noise, operand, given)
            if self.mass:
                once = self.spaces.values(self.without_mass(self.spaces.states(once, (noise.members, count))))
            shape = (noise.members, count, *self.spaces.grid.site_shape)
            twice = Operand(
                self.calculus, [None if each is None else np.broadcast_to(each, shape) for each in once]
            ).sum(noise.chains)
            loads += self.spaces.states([None if each is None else each.sum(axis=0) for each in twice], (count,)) / 2
        return loads

    def _at_rest(self, rate: bool = False) -> Operand:
        """The zero state, with the walls' values or their rates."""
        return Operand(
            self.calculus, [lift[None] for lift in self.walls.lifts(rate)], self.walls, given=True, rate=rate
        )

    @cached_property
    def source(self) -> Array:
        """What the drift gives for the zero state, from its sources and the walls: shape (1, unknowns)."""
        if self.size == self.spaces.unknowns:
            return np.zeros((1, self.size))
        loads = self._drift_loads(self._at_rest(), 1, given=True)
        if self.mass:
            loads -= self.spaces.states(self._at_rest(rate=True).sum(self.mass.chains), (1, 1))[0]
        return self.without_mass(loads)

    def offset(self, noise: Operator) -> Array:
        """The same for a noise: shape (members, 1, unknowns)."""
        if id(noise) not in self._offsets:
            images = self._images(noise, self._at_rest(), given=True)
            self._offsets[id(noise)] = self.without_mass(self.spaces.states(images, (noise.members, 1)))
        return self._offsets[id(noise)]

    def _padded(self, changes: Array, states: Array, offset: Array) -> Array:
        if self.size == self.spaces.unknowns:
            return changes
        changes = changes + states[..., -1:] * offset
        return np.concatenate([changes, np.zeros((*changes.shape[:-1], 1))], axis=-1)

    def _apply(self, families: Sequence[Operator], states: Array) -> Array:
        operand = self._operand(states) if any(noise.chains for noise in families) else None
        parts = [np.empty((0, *states.shape[-2:]))]
        for noise in families:
            images = operand.sum(noise.chains) if operand else []
            loads = self.spaces.states(images, (noise.members, states.shape[-2]))
            parts.append(self._padded(self.without_mass(loads) if noise.chains else loads, states, self.offset(noise)))
        return np.concatenate(parts)
