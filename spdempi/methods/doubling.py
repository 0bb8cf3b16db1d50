"""The exact moments for additive noise and constant coefficients, by doubling a short time.

Over a time h the mean moves by E(h) = exp(hL), and the covariance by C ← E C Eᵀ + G(h). Then E(2h) = E(h)² and
G(2h) = G(h) + E(h) G(h) E(h)ᵀ, so stiffness and long times cost only their logarithm.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from spdempi.arrays import Array, symmetrized
from spdempi.covariance.stage_map import Moments
from spdempi.sde.equation import LinearSDE

ROUND_OFF = 1e-12  # of all the products together; that of a very stiff drift is measured apart
TAYLOR_TERMS = 11  # for a norm of at most an eighth, and twice that for G, the next term is below round-off


def doublings(rate: float, span: float) -> int:
    return max(0, math.frexp(8 * rate * span)[1])


def by_doubling(equation: LinearSDE, moments: Moments, times: Sequence[float]) -> Iterator[tuple[float, Moments]]:
    """The moments at each of the rising `times`, from those at the first."""
    operators, span = equation.at(0.0), math.nan
    forcing = operators.perturb(np.eye(1, equation.size, equation.size - 1))[:, 0]
    for start, stop in zip(times, times[1:], strict=False):  # noqa: RUF007
        if not math.isclose(stop - start, span, rel_tol=0, abs_tol=4 * math.ulp(stop)):
            span = stop - start
            propagator, gain = _over(span, operators.drift_matrix, forcing, equation.unknowns)
        mean, covariance = moments
        if covariance.any():
            covariance = symmetrized(propagator.T @ covariance @ propagator)
        moments = Moments(mean @ propagator, covariance + gain)
        yield stop, moments


def _over(span: float, drift: Array, forcing: Array, unknowns: int) -> tuple[Array, Array]:
    """Eᵀ and G, for the matrix Lᵀ and the (count, size) rows that the noises add."""
    inner, identity = np.abs(drift[:unknowns, :unknowns]), np.eye(len(drift))
    count = doublings(max(inner.sum(axis=0).max(), inner.sum(axis=1).max()), span)
    step = span / 2.0**count
    small, source = step * drift, step * (forcing.T @ forcing)
    growth, gain = small / TAYLOR_TERMS, source / TAYLOR_TERMS
    for order in range(TAYLOR_TERMS - 1, 0, -1):
        growth = (small + small @ growth) / order
        if len(forcing):
            gain = (source + 2 * symmetrized(gain @ small)) / order
    propagator = identity + growth
    for _ in range(count):
        if len(forcing):
            gain = gain + propagator.T @ gain @ propagator
        # E - I keeps the digits of slow modes. Once all have decayed, E itself keeps those of what is left.
        if np.abs(propagator[:unknowns, :unknowns]).sum(axis=0).max() > 0.5:
            growth = 2 * growth + growth @ growth
            propagator = identity + growth
        else:
            propagator = propagator @ propagator
    return propagator, symmetrized(gain)
