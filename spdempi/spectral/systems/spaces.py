"""The functions in which each field is expanded, and the map between states and the values at the sites.

Along each axis, a field has orthonormal functions that obey its essential conditions with zero values, and are smooth
enough where elements meet. A state holds the fields' coefficients in turn, and for a complex problem those of the real
and the imaginary part of each. *Values* have the shape (..., *grid.site_shape), and there is one array for each field.
"""

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import accumulate

import numpy as np

from spdempi.arrays import Array
from spdempi.errors import InputError
from spdempi.problem.equation import Equation
from spdempi.spectral.bases.basis import Basis, along, spread
from spdempi.spectral.grid import Grid
from spdempi.spectral.sampling import sample
from spdempi.spectral.systems.conditions import Condition, conditions_on, field_orders

_DEPENDENT = 1e-11  # a smaller singular value of the scaled constraints is round-off


def wall_row(basis: Basis, end: int, order: int) -> Array:
    """The weights at the sites that give that derivative on a wall."""
    row = np.eye(1, len(basis.sites), end * (len(basis.sites) - 1))[0]
    return reduce(np.matmul, [basis.differentiation] * order, row)


class Line:
    """One field along one axis, on which its derivatives have that `order`. The `essential` conditions are its own.

    `trial` has its functions as columns at the sites. If it is `nodal`, each is zero at all nodes but one. Otherwise
    they are ordered by their stiffness, so that scaling each coefficient makes a wave equation nearly normal.
    """

    def __init__(self, basis: Basis, order: int, essential: Sequence[Condition]) -> None:
        self.basis, self.essential, self.size, self.nodal = basis, essential, len(basis.nodes), True
        self.order = order
        if basis.banded:
            return
        nodes = basis.split(np.diag(basis.weights**-0.5), -2)
        rows = [self._row(each) for each in essential]
        for derivative in range(1, math.ceil(order / 2) if basis.broken else 0):
            slopes = np.linalg.matrix_power(basis.differentiation, derivative)
            jumps = slopes - basis.across(slopes, -2)
            rows += list(jumps[np.arange(len(jumps)) < basis.across(np.arange(len(jumps)), -1)])
        constraints = np.reshape(rows, (len(rows), len(nodes))) @ nodes
        # In nodal functions, the round-off of a high derivative at a wall would swamp the rates of the smooth modes.
        self.nodal = bool((np.count_nonzero(constraints, axis=1) == 1).all()) and (order <= 2 or basis.decaying)
        scales = np.linalg.norm(constraints, axis=1)
        left, sizes, right = (
            np.linalg.svd(constraints / scales[:, None]) if rows else (np.eye(0), scales, np.eye(self.size))
        )
        if len(rows) >= self.size or (sizes < _DEPENDENT).any():
            raise InputError(
                f"domain.{basis.axis.name}.points: there are too few for the conditions at walls and breaks, or two "
                "conditions say the same. Raise it, or leave it out."
            )
        self._lifts = nodes @ right[: len(rows)].T @ (left.T / sizes[:, None] / scales)
        if self.nodal:
            self.trial = nodes[:, ~constraints.any(axis=0)]
        else:
            self.trial = nodes @ right[len(rows) :].T
            self.trial = self.trial @ self._by_stiffness()
        self.size, self._test = self.trial.shape[1], self.trial.T * basis.site_weights

    def _by_stiffness(self) -> Array:
        bending = np.linalg.matrix_power(self.basis.differentiation, max(math.ceil(self.order / 2), 1)) @ self.trial
        return np.asarray(np.linalg.svd(bending * self.basis.site_weights[:, None] ** 0.5)[2][::-1].T)

    @cached_property
    def modes(self) -> Array:
        """The coefficients of the eigenfunctions of its stiffness, as columns. Not for a periodic axis."""
        return self._by_stiffness() if self.nodal else np.eye(self.size)

    @cached_property
    def unseen(self) -> Array:
        """Without essential conditions: the coefficients of the function that is orthogonal to every derivative."""
        return np.asarray(np.linalg.svd(self._test @ self.basis.differentiation @ self.trial)[0][:, -1])

    def _row(self, condition: Condition) -> Array:
        axis = self.basis.axis
        at_wall = {axis.name: np.float64(axis.interval[condition.end])}
        return np.asarray(
            sum(
                sample(condition.key, coefficient, Grid([axis]), **at_wall).item()
                * wall_row(self.basis, condition.end, len(axes))
                for (_, axes), coefficient in condition.terms.items()
            )
        )

    def values(self, coefficients: Array, dim: int) -> Array:
        return (
            coefficients / self.basis.weights[0] ** 0.5 if self.basis.banded else along(self.trial, coefficients, dim)
        )

    def projected(self, values: Array, dim: int) -> Array:
        return values * self.basis.weights[0] ** 0.5 if self.basis.banded else along(self._test, values, dim)

    def obeying(self, values: Array, sources: Sequence[Array], dim: int) -> Array:
        """The values, changed as little as can be so that the essential conditions hold with these `sources`."""
        for position, (condition, source) in enumerate(zip(self.essential, sources, strict=True)):
            misfit = along(self._row(condition)[None], values, dim) + source
            values = values - spread(self._lifts[:, position], dim) * misfit
        return values


class Spaces:
    """`lines[f][dim]` is the `Line` of the field f. `conditions` has those of each dimension."""

    def __init__(self, grid: Grid, equation: Equation) -> None:
        self.grid, self.names, self.parts = grid, equation.fields, 1 + equation.is_complex
        self.conditions = {dim: conditions_on(basis.axis, equation) for dim, basis in grid.bases.items()}
        orders = {dim: field_orders(equation, basis.axis.name) for dim, basis in grid.bases.items()}
        self.lines = [
            {
                dim: Line(
                    basis, orders[dim][name], [c for c in self.conditions[dim] if c.field == name and not c.natural]
                )
                for dim, basis in grid.bases.items()
            }
            for name in self.names
        ]
        self.shapes = [tuple(line.size for line in lines.values()) for lines in self.lines]
        self.starts = [0, *accumulate(self.parts * math.prod(shape) for shape in self.shapes)]
        self.unknowns = self.starts[-1]
        self.nodal = all(line.nodal for lines in self.lines for line in lines.values())

    def coefficients(self, states: Array, field: int) -> Array:
        """That field's part of (..., size) states, with the shape (..., *self.shapes[field]); complex, if it is."""
        own = states[..., self.starts[field] : self.starts[field + 1]].reshape(
            *states.shape[:-1], self.parts, math.prod(self.shapes[field])
        )
        own = own[..., 0, :] + 1j * own[..., 1, :] if self.parts == 2 else own[..., 0, :]
        return np.reshape(own, (*states.shape[:-1], *self.shapes[field]))

    def field_values(self, coefficients: Array, field: int) -> Array:
        for dim, line in self.lines[field].items():
            coefficients = line.values(coefficients, dim)
        return coefficients

    def values(self, states: Array) -> list[Array]:
        return [self.field_values(self.coefficients(states, field), field) for field in range(len(self.names))]

    def projected(self, values: Array, field: int) -> Array:
        """The coefficients of the L² projection. Dimensions of length one in the values stand for constants."""
        values = np.broadcast_to(values, (*values.shape[: -len(self.grid.shape)], *self.grid.site_shape))
        for dim, line in self.lines[field].items():
            values = line.projected(values, dim)
        return values

    def states(self, values: Sequence[Array | None], batch: tuple[int, ...]) -> Array:
        """The projection, shape (*batch, unknowns). None stands for zero."""
        states = np.zeros((*batch, self.unknowns))
        for field, each in enumerate(values):
            if each is not None:
                own = self.projected(each, field)
                own = own.reshape(*own.shape[: -len(self.grid.shape)], math.prod(self.shapes[field]))
                start, count = self.starts[field], own.shape[-1]
                states[..., start : start + count] = own.real
                if self.parts == 2:
                    states[..., start + count : start + 2 * count] = own.imag
        return states

    @cached_property
    def constants(self) -> Array:
        """The projections of a constant in each part of each field, as orthonormal states."""
        ones, fields = np.ones(self.grid.site_shape), range(len(self.names))
        states = np.array(
            [
                self.states([unit * ones if each == field else None for each in fields], ())
                for field in fields
                for unit in (1, 1j)[: self.parts]
            ]
        )
        return np.asarray(states / np.linalg.norm(states, axis=1, keepdims=True))
