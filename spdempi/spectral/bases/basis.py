"""What the rest of the program knows about a basis along one axis."""

from functools import cached_property

import numpy as np

from spdempi.arrays import Array, symmetrized, times_matrix
from spdempi.problem.domain import Axis


def along(matrix: Array, values: Array, dim: int) -> Array:
    """Apply `matrix` along the dimension `dim` of `values`, which counts from the end (-1, -2 or -3)."""
    if dim == -1:
        return times_matrix(values, matrix.T)
    product: Array = matrix @ values.reshape(*values.shape[: dim + 1], -1)
    return product.reshape(*values.shape[:dim], len(matrix), *values.shape[dim + 1 :])


def spread(vector: Array, dim: int) -> Array:
    """`vector`, shaped to broadcast along the dimension `dim`."""
    return vector.reshape(-1, *[1] * (-1 - dim))


class Basis:
    """Nodes, quadrature and differentiation along one axis.

    A subclass sets `nodes` and `weights`, each of shape (points,), and two (points, points) matrices:
    `differentiation`, from values to the values of the derivative, and `analysis`, from values to
    coefficients by rising degree. The methods below follow from those, and may be replaced by faster ones.
    """

    nodes: Array
    weights: Array
    differentiation: Array
    analysis: Array

    free = slice(None)
    """The nodes that carry an unknown: all but those on a Dirichlet wall."""

    wall_penalty: Array | None = None
    """p in u_xx = D D u + p (D u - g), which imposes u_x = g on Neumann walls."""

    top_mode: Array | None = None
    """z in u_xx = D D u - z (z, u). D alone pushes the highest mode out of the basis, and would leave it undamped."""

    stiff = False
    """Whether the grid has modes so fast that Crank-Nicolson would leave them ringing."""

    banded = False
    """Whether derivatives, and products with a single mode, are sparse matrices on the modes."""

    decaying = False
    """Whether the basis holds only functions that vanish far away."""

    def __init__(self, axis: Axis) -> None:
        self.axis = axis

    @cached_property
    def resolved_wavenumber(self) -> float:
        """About the square root of the second derivative's largest eigenvalue."""
        return float(np.abs(self.curvatures()).max()) ** 0.5

    def derivative(self, values: Array, dim: int) -> Array:
        return along(self.differentiation, values, dim)

    def spectrum(self, values: Array, dim: int) -> Array:
        """The coefficients of `values` along `dim`, by rising degree."""
        return along(self.analysis, values, dim)

    def to_modes(self, states: Array, dim: int) -> Array:
        """An orthogonal map from states (values at the free nodes, times √weights) to eigenfunctions of u_xx."""
        return along(self._eigenpairs[1].T, states, dim)

    def from_modes(self, modes: Array, dim: int) -> Array:
        return along(self._eigenpairs[1], modes, dim)

    def curvatures(self, with_top_mode: bool = True) -> Array:
        """The eigenvalue of u_xx for each mode; without the `top_mode` term, if that leaves the modes the same."""
        return self._eigenpairs[0]

    def advice(self, second_moment: Array) -> str:
        """What to change when a solution, with E u² of shape (times, points) along this axis, is not resolved."""
        return f"Raise domain.{self.axis.name}.points, to {2 * self.axis.points} for a start."

    @cached_property
    def _eigenpairs(self) -> tuple[Array, Array]:
        second = self.differentiation @ self.differentiation
        if self.wall_penalty is not None:
            second += self.wall_penalty[:, None] * self.differentiation
        if self.top_mode is not None:
            second -= np.outer(self.top_mode, self.top_mode * self.weights)
        root = np.sqrt(self.weights)
        values, vectors = np.linalg.eigh(symmetrized((root[:, None] * second / root)[self.free, self.free]))
        return values, vectors
