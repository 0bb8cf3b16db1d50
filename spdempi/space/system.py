"""The equation on the grid, in Itô form: ds = L s dt + Σ_k M_k s dw_k, for a state s.

Sources, additive noise and values on the walls make the equation affine. It is made linear again
by one more entry at the end of the state, which stays 1.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from spdempi.arrays import Array
from spdempi.problem.equation import Noise
from spdempi.problem.forms import Form
from spdempi.problem.problem import Problem
from spdempi.problem.tree import Node
from spdempi.space.bases.basis import spread
from spdempi.space.grid import Grid
from spdempi.space.operator import Chain, Derivatives, Operator, combined
from spdempi.space.sampling import sample
from spdempi.space.wellposed import require_parabolic


class System:
    """The discretized problem. `profiles` holds the φ_k of each noise field, by its key."""

    def __init__(self, problem: Problem, grid: Grid, profiles: Mapping[str, Array]) -> None:
        self.problem, self.grid, self.profiles = problem, grid, profiles
        equation = problem.equation
        self.noises = [noise for noise in equation.noises if noise.key not in profiles or len(profiles[noise.key])]
        self.noise_count = sum(len(profiles[n.key]) if n.key in profiles else n.family_size for n in self.noises)
        self.additive = not any(noise.form.terms for noise in self.noises)
        self.time_dependent = bool(problem.time_dependent_coefficients)
        self._wall_values = [value for axis in problem.axes for value in axis.values if not value.equals(0)]
        sources = [equation.drift.source, *(noise.form.source for noise in self.noises)]
        self.affine = bool(self._wall_values) or not all(source.equals(0) for source in sources)
        self.size = grid.unknowns + self.affine
        self._steady: dict[str, Operator] = {}
        self._latest: tuple[float, Operators] | None = None

    @cached_property
    def initial_mean(self) -> Array:
        """E s(0), shape (size,)."""
        return self.extended(self._initial_state("equation.initial", self.problem.equation.initial), 1.0)

    @cached_property
    def initial_factor(self) -> Array:
        """Z of shape (count, size), with ZᵀZ the covariance of s(0)."""
        nodes = self.problem.equation.initial_noise
        states = [self._initial_state(f"equation.initial_noise[{j}]", node) for j, node in enumerate(nodes)]
        return self.extended(np.reshape(states, (len(nodes), self.grid.unknowns)), 0.0)

    def _initial_state(self, key: str, node: Node) -> Array:
        return self.grid.states(sample(key, node, self.grid, t=0.0))

    def extended(self, states: Array, last: float | Array) -> Array:
        """States of the grid, followed by the entry `last` if the system is affine."""
        if not self.affine:
            return states
        return np.concatenate([states, np.broadcast_to(last, (*states.shape[:-1], 1))], axis=-1)

    def fields(self, states: Array, power: int = 1) -> Array:
        """The fields of (..., size) states, zero on Dirichlet walls."""
        return self.grid.fields(states[..., : self.grid.unknowns], power)

    def solution(self, states: Array, time: float) -> Array:
        """The fields u of (..., size) states, with the values on Dirichlet walls."""
        return self.fields(states) + self.walls(time)[0] if self._wall_values else self.fields(states)

    def walls(self, time: float) -> tuple[Array, dict[int, Array]]:
        """A field that is u on Dirichlet walls and zero elsewhere; and by dimension, u's slope on Neumann walls."""
        lift, meeting = np.zeros((2, *self.grid.shape))
        slopes: dict[int, Array] = {}
        for dim, basis in self.grid.bases.items():
            axis = basis.axis
            for end, wall, value in zip((0, axis.points - 1), axis.walls, axis.values, strict=False):
                on_wall = spread(np.arange(axis.points) == end, dim)
                at_end = {axis.name: np.float64(basis.nodes[end])}
                values = on_wall * sample(f"domain.{axis.name}.values", value, self.grid, t=time, **at_end)
                if wall == "dirichlet":
                    lift, meeting = lift + values, meeting + on_wall
                else:
                    slopes[dim] = slopes.get(dim, 0.0) + values
        return lift / np.maximum(meeting, 1), slopes

    def at(self, time: float) -> "Operators":
        """L and the M_k at `time`; refuses coefficients that are not finite or not parabolic."""
        if self._latest is None or (self.time_dependent and self._latest[0] != time):
            equation = self.problem.equation
            drift = self._operator(equation.drift_entry, time)
            noises = [self._operator(noise, time) for noise in self.noises]
            require_parabolic(drift, [] if equation.stratonovich else noises, time if self.time_dependent else None)
            if equation.stratonovich:
                parts = [drift, *(noise.half_square() for noise in noises)]
                drift = combined(self.grid, 1, (c for part in parts for c in part.chains), (p.source for p in parts))
            drift = replace(drift, upwind=True)
            self._latest = time, Operators(self, drift, noises, self.walls(time) if self._wall_values else None)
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


class Operators:
    """L and the M_k at one time, acting on (batch, size) states. `noises` holds one operator for each family."""

    def __init__(
        self, system: System, drift: Operator, noises: list[Operator], walls: tuple[Array, dict[int, Array]] | None
    ) -> None:
        self.system, self.drift, self.noises, self._walls = system, drift, noises, walls
        self._offsets: dict[int, Array] = {}

    def offset(self, operator: Operator) -> Array:
        """What the operator gives for the zero state, from its source and the walls: shape (members, 1, unknowns)."""
        if id(operator) not in self._offsets:
            grid = self.system.grid
            fields = np.zeros((operator.members, 1, *grid.shape))
            if operator.source is not None:
                fields += operator.source
            if self._walls is not None:
                fields += operator.apply(self._walls[0][None], slopes=self._walls[1])
            self._offsets[id(operator)] = grid.states(fields)
        return self._offsets[id(operator)]

    def apply(self, operators: Sequence[Operator], states: Array) -> Array:
        """Each member of each operator, applied to the states: shape (members, batch, size).

        For a single operator, `states` may also be (members, batch, size), one batch for each member.
        """
        system, unknowns = self.system, self.system.grid.unknowns
        fields = system.fields(states)
        known: Derivatives = {}
        results = np.empty((sum(operator.members for operator in operators), *states.shape[-2:]))
        results[..., unknowns:] = 0
        first = 0
        for operator in operators:
            share = results[first : first + operator.members, :, :unknowns]
            share[...] = system.grid.states(operator.apply(fields, known))
            if system.affine:
                share += states[..., -1:] * self.offset(operator)
            first += operator.members
        return results

    def apply_each(self, states: Array) -> Array:
        """Σ_k M_k applied to states[k], for states of shape (noise_count, batch, size)."""
        shares = np.split(states, np.cumsum([noise.members for noise in self.noises]))
        applied = (self.apply([noise], share).sum(axis=0) for noise, share in zip(self.noises, shares, strict=False))
        return sum(applied, start=np.zeros(states.shape[1:]))

    @cached_property
    def drift_matrix(self) -> Array:
        """Lᵀ, so that `states @ drift_matrix` applies L: shape (size, size)."""
        return self.matrices([self.drift])[0]

    @cached_property
    def noise_matrices(self) -> Array:
        """The M_kᵀ: shape (noise_count, size, size)."""
        return self.matrices(self.noises)

    def matrices(self, operators: Sequence[Operator]) -> Array:
        """The transposed matrix of each member: the operators applied to the identity, some rows at a time."""
        size = self.system.size
        if size <= 256:
            return self.apply(operators, np.eye(size))
        matrices = np.empty((sum(operator.members for operator in operators), size, size))
        for first in range(0, size, 64):
            matrices[:, first : first + 64] = self.apply(operators, np.eye(min(64, size - first), size, first))
        return matrices
