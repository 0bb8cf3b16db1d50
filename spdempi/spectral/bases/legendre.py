"""Legendre polynomials between two walls: a Galerkin method with Gauss-Lobatto quadrature."""

import numpy as np
from numpy.polynomial.legendre import legvander

from spdempi.problem.domain import Axis
from spdempi.spectral.bases.basis import Basis


class Legendre(Basis):
    """Gauss-Lobatto nodes, walls included.

    A Dirichlet wall has no unknown. A Neumann wall keeps its own, and its condition enters through
    the boundary term of the weak form, so that diffusion is symmetric and dissipates energy exactly.
    """

    stiff = True

    def __init__(self, axis: Axis) -> None:
        super().__init__(axis)
        degree = axis.points - 1
        # The inner nodes are the zeros of P'_degree: the eigenvalues of the Jacobi matrix for the weight 1 - s².
        k = np.arange(1.0, degree - 1)
        inner = np.linalg.eigvalsh(np.diag(np.sqrt(k * (k + 2) / ((2 * k + 1) * (2 * k + 3))), -1))
        unit = np.concatenate([[-1], (inner - inner[::-1]) / 2, [1]])
        polynomials = legvander(unit, degree)
        top = polynomials[:, -1]
        left, right = axis.interval
        half = (right - left) / 2
        self.nodes = (left * (1 - unit) + right * (1 + unit)) / 2
        self.weights = half * 2 / (degree * (degree + 1) * top**2)

        matrix = np.outer(top, 1 / top) / (unit[:, None] - unit + np.eye(axis.points))
        self.differentiation = (matrix - np.diag(matrix.sum(axis=1))) / half
        self.analysis = (polynomials / np.sqrt(self.weights @ polynomials**2)).T * self.weights

        fixed = [wall == "dirichlet" for wall in axis.walls]
        self.free = slice(int(fixed[0]), axis.points - fixed[1])
        if not all(fixed):
            self.wall_penalty = np.zeros(axis.points)
            self.wall_penalty[[0, -1]] = (not fixed[0]) / self.weights[0], -float(not fixed[1]) / self.weights[-1]
