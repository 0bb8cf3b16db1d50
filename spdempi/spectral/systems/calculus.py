"""Derivatives and nonlocal operations on real or complex values at the sites."""

from collections.abc import Callable

import numpy as np

from spdempi.arrays import EPSILON, Array, largest, symmetrized
from spdempi.errors import InputError
from spdempi.problem.tree import Node
from spdempi.sde.pencil import by_parts
from spdempi.spectral.bases.basis import Basis, along, spread
from spdempi.spectral.kinked_kernels import projected_map
from spdempi.spectral.systems.kernels import kernel_map
from spdempi.spectral.systems.spaces import Spaces, wall_row

_NULL = 1000 * EPSILON  # of the largest eigenvalue of the Laplacian: a smaller one is zero


class Calculus:
    def __init__(self, spaces: Spaces) -> None:
        self.spaces, self.grid = spaces, spaces.grid
        self._kernels: dict[tuple[Node, bool], Callable[[Array], Array]] = {}
        self._modes: dict[tuple[int, int], tuple[Array, Array]] = {}

    def derivative(self, values: Array, dim: int) -> Array:
        basis = self.grid.bases[dim]
        if values.shape[dim] == 1:
            return np.zeros_like(values)
        return by_parts(lambda part: basis.derivative(part, dim), values)

    def weak_derivative(self, values: Array, dim: int) -> Array:
        """Minus the adjoint of the derivative, for values too rough to have one. Nothing then crosses a wall."""
        basis = self.grid.bases[dim]
        if basis.banded:
            return self.derivative(values, dim)
        weights = spread(basis.site_weights, dim)
        return np.asarray(-along(basis.differentiation.T, values * weights, dim) / weights)

    def operation(self, node: Node, values: Array, field: int) -> Array:
        """A step of a term that is no derivative. A fractional power takes the walls of that `field`."""
        if node.op == "conj":
            return values.conj()
        values = np.broadcast_to(values, (*values.shape[: -len(self.grid.shape)], *self.grid.site_shape))
        if node.op == "fractional":
            return self.fractional(values, field, node.args[1].value, node.args[2].value)
        if node.op == "kernel":
            return self.kernel(node.args[1])(values * self.spaces.grid.site_weights)
        for axis in node.args[1:2] if node.op == "at" else node.args[1:]:
            basis = self.grid.bases[dim := self.grid.dims[axis.value]]
            weights = _point_weights(basis, node.args[2].value) if node.op == "at" else basis.site_weights[None]
            values = along(weights, values, dim)
        return np.broadcast_to(values, (*values.shape[: -len(self.grid.shape)], *self.grid.site_shape))

    def kernel(self, node: Node, transposed: bool = False) -> Callable[[Array], Array]:
        """From values at the sites x2 to their sum with the factors k(x, x2), or with k(x2, x)."""
        if (node, transposed) not in self._kernels:
            projected = projected_map(node, self.grid, transposed)
            self._kernels[node, transposed] = projected or kernel_map(node, self.grid, transposed)
        return self._kernels[node, transposed]

    def fractional(self, values: Array, field: int, power: float, shift: float) -> Array:
        """(shift - Δ)^power, in the eigenfunctions that fit the field's walls."""
        lines, rates = self.spaces.lines[field], np.full((1,) * len(self.grid.shape), shift)
        modes, periodic = (
            self.spaces.projected(values, field),
            [dim for dim, line in lines.items() if line.basis.banded],
        )
        for dim in lines:
            eigenvalues, vectors = self.laplacian_modes(field, dim)
            modes, rates = modes if dim in periodic else along(vectors.T, modes, dim), rates + spread(eigenvalues, dim)
        null = np.abs(rates) <= _NULL * largest(rates)
        if power % 1 and (rates[~null] < 0).any():
            raise InputError(
                f"fractional(...): {shift:g} - laplacian has a negative eigenvalue, and so no such power. "
                "Raise its third argument."
            )
        factors = np.where(null, 0.0**power if power >= 0 else 0.0, np.where(null, 1, rates) ** power)
        modes = (
            np.fft.ifftn(np.fft.fftn(modes, axes=periodic) * factors, axes=periodic) if periodic else modes * factors
        )
        modes = modes if np.iscomplexobj(values) else modes.real
        for dim in [dim for dim in lines if dim not in periodic]:
            modes = along(self.laplacian_modes(field, dim)[1], modes, dim)
        return self.spaces.field_values(modes, field)

    def laplacian_modes(self, field: int, dim: int) -> tuple[Array, Array]:
        """The eigenvalues of -∂² along one axis, and its eigenvectors as columns; or the order of an FFT and none."""
        if (field, dim) not in self._modes:
            line, axis = self.spaces.lines[field][dim], self.grid.axes[dim]
            basis = line.basis
            if basis.banded:
                return (2 * np.pi * np.fft.fftfreq(axis.points, basis.weights[0])) ** 2, np.empty(0)
            slopes = basis.differentiation @ line.trial
            stiffness = (slopes.T * basis.site_weights) @ slopes
            if basis.top_mode is not None:
                stiffness += np.outer(*[(basis.top_mode * basis.weights) @ line.trial] * 2)
            for each in [each for each in self.spaces.conditions[dim] if each.field == self.spaces.names[field]]:
                plain = {(each.field, ""), (each.field, axis.name)}
                if not (
                    each.source.equals(0)
                    and each.terms.keys() <= plain
                    and all(c.op == "number" for c in each.terms.values())
                ):
                    raise InputError(
                        f"{each.key}: fractional(...) needs walls on which one field, its slope, or a constant mixture "
                        "of the two is zero. Subtract the wall's value from the field."
                    )
                if each.natural and (each.field, "") in each.terms:
                    trace = wall_row(basis, each.end, 0) @ line.trial
                    ratio = each.terms[each.field, ""].value / each.terms[each.field, axis.name].value
                    stiffness += (2 * each.end - 1) * ratio.real * np.outer(trace, trace)
            values, vectors = np.linalg.eigh(symmetrized(stiffness))
            self._modes[field, dim] = values, vectors
        return self._modes[field, dim]


def _point_weights(basis: Basis, place: float) -> Array:
    """The row that gives the value at that place."""
    name, (left, right) = basis.axis.name, basis.axis.interval
    inside = min(max(place, left), right)
    if not abs(place - inside) <= 16 * np.spacing(abs(inside)):
        raise InputError(
            f"equation: at(..., {name} = {place:g}) is outside the domain. Give a point from {left:g} to {right:g}."
        )
    return basis.site_cardinals(np.array([inside]))
