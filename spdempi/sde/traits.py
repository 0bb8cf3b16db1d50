"""Properties of any equation, found from its operators."""

import numpy as np

from spdempi.arrays import largest, scrambled
from spdempi.sde.equation import LinearSDE

ODD_FRACTIONS = (0.137, 0.519, 0.883)  # of the final time: where no coefficient is likely to vanish by symmetry
_COMMUTING = 1e-6  # a smaller commutator, relative to the product, is taken for the grid's error


def leading_growth_rate(equation: LinearSDE) -> float:
    """The largest real part of an eigenvalue of L at mid-time: how fast the least stable mode grows."""
    drift = equation.at(equation.end / 2).drift_matrix[: equation.unknowns, : equation.unknowns]
    return float(np.linalg.eigvals(drift).real.max())


def noises_commute(equation: LinearSDE) -> bool:
    """Whether M_j M_k = M_k M_j, tested with two mixtures of the noises on one state, at a few times."""
    if equation.noise_count < 2:
        return True
    state, mixtures = equation.test_state(), scrambled(2, equation.noise_count)
    for fraction in ODD_FRACTIONS if equation.time_dependent else [0.0]:
        operators = equation.at(fraction * equation.end)
        once = operators.perturb(state)
        forward, backward = (
            operators.perturb_each(outer[:, None, None] * np.tensordot(inner, once, 1))
            for outer, inner in (mixtures, mixtures[::-1])
        )
        if largest(forward - backward) > _COMMUTING * largest(forward):
            return False
    return True


def energy_growth_bound(equation: LinearSDE) -> float:
    """γ with d E|s|²/dt ≤ γ E|s|² at time 0: the top eigenvalue of L + Lᵀ + Σ M_kᵀM_k."""
    operators = equation.at(0.0)
    general, multipliers, offsets = operators.split_noises()
    matrix = operators.drift_matrix + operators.drift_matrix.T + np.diag((multipliers**2).sum(axis=0))
    for member in general:
        matrix += member @ member.T
    cross = (multipliers * offsets).sum(axis=0)
    matrix[-1] += cross
    matrix[:, -1] += cross
    matrix[-1, -1] += (offsets**2).sum()
    return float(np.linalg.eigvalsh(matrix)[-1])
