"""The nodes, weights and matrices of one element, in its own coordinate s."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from spdempi.arrays import Array


class Rule(NamedTuple):
    """`functions(s)` gives the element's functions by rising degree, shape (len(s), count); none is larger than 1.

    `analysis` takes values at the nodes to their coefficients, and `differentiation` to those of the derivative.
    """

    nodes: Array
    weights: Array
    differentiation: Array
    analysis: Array
    functions: Callable[[Array], Array]


@lru_cache(maxsize=128)
def legendre_rule(count: int, left: bool = True, right: bool = True) -> Rule:
    """Polynomials on [-1, 1], with a node at the `left` and the `right` end or not: Lobatto's, Radau's or Gauss's."""
    # The inner nodes are the eigenvalues of the Jacobi matrix for the weight (1 - s)^right (1 + s)^left.
    a, b, k = float(right), float(left), np.arange(float(count - left - right))
    total, j = 2 * k + a + b, k[1:]
    couplings = 2 / total[1:] * np.sqrt(j * (j + a) * (j + b) * (j + a + b) / (total[1:] ** 2 - 1))
    inner = np.linalg.eigvalsh(np.diag((b - a) / (np.maximum(total, 1) * (total + 2))) + np.diag(couplings, -1))
    nodes = np.concatenate([[-1.0] * left, (inner - inner[::-1]) / 2 if left == right else inner, [1.0] * right])
    polynomials, differences = legvander(nodes, count - 1), nodes[:, None] - nodes + np.eye(count)
    if left and right:
        products = polynomials[:, -1]  # Π (s_i - s_j) over the other nodes, but for a constant
        weights = 2 / (count * (count - 1) * products**2)
    else:
        products = (-1.0) ** np.arange(count) * np.exp(np.log(2 * np.abs(differences)).sum(axis=1))
        weights = 1 / (polynomials**2 @ (np.arange(count) + 0.5))
    matrix = np.outer(products, 1 / products) / differences
    analysis = (polynomials / (weights @ polynomials**2)).T * weights
    return Rule(nodes, weights, matrix - np.diag(matrix.sum(axis=1)), analysis, partial(legvander, deg=count - 1))


@lru_cache(maxsize=32)
def laguerre_rule(count: int) -> Rule:
    """Polynomials times exp(-s/2) on [0, ∞), with a node at 0: Radau's rule."""

    def functions(s: Array) -> Array:
        values = [np.zeros_like(s), np.exp(-s / 2)]
        for k in range(count - 1):
            values.append(((2 * k + 1 - s) * values[-1] - k * values[-2]) / (k + 1))
        return np.array(values[1:]).T

    degrees = np.arange(float(count))
    nodes = np.linalg.eigvalsh(np.diag(np.append(2 * degrees[:-1] + 1, count - 1)) + np.diag(degrees[1:], -1))
    nodes[0] = 0
    at_nodes = functions(nodes)
    weights = 1 / (at_nodes**2).sum(axis=1)
    slopes = np.eye(count) / 2 - np.triu(np.ones((count, count)))
    return Rule(nodes, weights, at_nodes @ slopes @ (at_nodes.T * weights), at_nodes.T * weights, functions)
