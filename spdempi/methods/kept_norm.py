"""The steady state of a small equation whose noise keeps a norm, as random rotations or quantum jumps do.

The second moment then neither grows nor decays. Its generator 𝒜 has null modes, and if all its other modes decay, the
limit is the start's part in those. Only the whole matrix of 𝒜 shows that none of them oscillates for ever.
"""

import numpy as np

from spdempi.arrays import EPSILON, TINY, Array, largest
from spdempi.covariance.stage_map import Moments
from spdempi.methods.null_modes import null_modes
from spdempi.methods.squaring import Pairs
from spdempi.sde.equation import LinearSDE
from spdempi.stepping.long_time import LARGEST_KEPT_NORM

_UNDAMPED = 1e4 * EPSILON  # of the fastest rate: a slower decay may be the round-off of none
_KEPT = 1e-8  # of the conserved form's largest eigenvalue: it does not see a direction with a smaller one
_MARGIN = 10  # on the round-off of the null modes


def limit_with_kept_norm(equation: LinearSDE) -> tuple[Moments, float] | None:
    """The steady moments and their relative error. None if no norm is kept, or if there is no limit."""
    if equation.affine or equation.additive or equation.size > LARGEST_KEPT_NORM:
        return None
    operators, pairs, identity = equation.at(0.0), Pairs(equation.size), np.eye(equation.size)
    sides = np.array([operators.drift_matrix, identity])
    generator = pairs.map(sides, sides[::-1]) + pairs.map(operators.noise_matrices, operators.noise_matrices)
    of_moment, of_mean = _limit_of(generator), _limit_of(operators.drift_matrix)
    if of_moment is None or of_mean is None:
        return None
    # The form that gives the final energy. If it sees only a few modes, the noise is merely tuned to their damping.
    form = pairs.unpacked(of_moment[0] @ pairs.packed(identity)) * (1 + identity) / 2
    weights = np.linalg.eigvalsh(form)
    if np.count_nonzero(weights > _KEPT * weights[-1]) <= equation.size / 2:
        return None
    start, factor = equation.initial_mean, equation.initial_factor
    mean = start @ of_mean[0]
    moment = pairs.unpacked(pairs.packed(np.outer(start, start) + factor.T @ factor) @ of_moment[0])
    covariance = moment - np.outer(mean, mean)
    magnified = largest(moment) / max(largest(covariance), EPSILON**0.5 * largest(moment), TINY)
    return Moments(mean, covariance), magnified * max(of_moment[1], of_mean[1])


def _limit_of(matrix: Array) -> tuple[Array, float] | None:
    """The limit of exp(t matrix) and its round-off, if there is one."""
    integrals, states, defective = null_modes(matrix.T)
    values = np.linalg.eigvals(matrix)
    others = values[np.argsort(np.abs(values))[len(states) :]]
    slowest = float(-others.real.max(initial=-np.inf))
    if defective or slowest <= _UNDAMPED * largest(values):
        return None
    return integrals.T @ states, _MARGIN * EPSILON * max(largest(values) / slowest, 1.0)
