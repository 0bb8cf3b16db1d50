"""The exact moments for additive noise and constant coefficients, by doubling a short time.

Over a time h the mean moves by E(h) = exp(hL), and the covariance by C ← E C Eᵀ + G(h). Then E(2h) = E(h)² and
G(2h) = G(h) + E(h) G(h) E(h)ᵀ, so stiffness and long times cost only their logarithm.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from spdempi.arrays import Array, adjoint, largest, product, symmetrized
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
    drift = operators.drift_matrix.T
    for start, stop in zip(times, times[1:], strict=False):  # noqa: RUF007
        if not math.isclose(stop - start, span, rel_tol=0, abs_tol=4 * math.ulp(stop)):
            span = stop - start
            propagator, _, gain = over(
                span, drift, drift, forcing.T @ forcing if len(forcing) else None, equation.unknowns
            )
        mean, covariance = moments
        if covariance.any():
            covariance = propagator @ covariance @ propagator.T
        moments = Moments(propagator @ mean, symmetrized(covariance + gain))
        yield stop, moments


def over(span: float, left: Array, right: Array, source: Array | None, unknowns: int) -> tuple[Array, Array, Array]:
    """exp(span left), exp(span right) and G = ∫ exp(t left) source exp(t right)ᴴ dt, for stacks of matrices.

    `right` may be `left` itself, and the source is then Hermitian. Entries past the `unknowns` are constants.
    """
    inner, identity = (..., slice(unknowns), slice(unknowns)), np.eye(left.shape[-1])
    sides = [left] if right is left else [left, right]
    count = doublings(max(largest(np.abs(each[inner]).sum(axis=axis)) for each in sides for axis in (-1, -2)), span)
    smalls = [each * (span / 2.0**count) for each in sides]
    growths, gain = [each / TAYLOR_TERMS for each in smalls], np.zeros(())
    if source is not None:
        source = source * (span / 2.0**count)
        gain = source / TAYLOR_TERMS
    for order in range(TAYLOR_TERMS - 1, 0, -1):
        growths = [(small + product(small, growth)) / order for small, growth in zip(smalls, growths, strict=True)]
        if source is not None:
            half = product(smalls[0], gain)
            gain = (source + half + (adjoint(half) if right is left else product(gain, adjoint(smalls[1])))) / order
    powers = [identity + growth for growth in growths]
    for _ in range(count):
        if source is not None:
            gain = gain + product(product(powers[0], gain), adjoint(powers[-1]))
        for side, (growth, power) in enumerate(zip(growths, powers, strict=True)):
            # E - I keeps the digits of slow modes. Once all have decayed, E itself keeps those of what is left.
            if largest(np.abs(power[inner]).sum(axis=-1)) > 0.5:
                growths[side] = 2 * growth + product(growth, growth)
                powers[side] = identity + growths[side]
            else:
                powers[side] = product(power, power)
    return powers[0], powers[-1], gain
