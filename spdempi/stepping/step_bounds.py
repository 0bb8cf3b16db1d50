"""What the rates that a solution feels say about a fixed step: whether it is surely short, or too long to check."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from spdempi.arrays import TINY, Array, largest, scrambled, times_matrix
from spdempi.sde.dynamics import Dynamics
from spdempi.sde.equation import LinearSDE
from spdempi.sde.operators import Operators
from spdempi.sde.traits import ODD_FRACTIONS
from spdempi.stepping.history import History
from spdempi.stepping.unresolved import fast_part

WORTH_A_WARNING = 0.03
_SURELY_SMALL = WORTH_A_WARNING / 3  # the bound keeps leading terms only, and sees a few states
_PROBED_OUTPUTS = 3
_SMALL_SIZE = 64  # unknowns, up to which a product with the matrix beats applying the operator
_RADIANS_PER_PIECE = 25  # the most that a polynomial on a smooth piece of time can follow
_ERASING = 270  # an L-stable substep δ damps a wave by the exponent t ω (ω δ)³ over this
_KEPT = 4  # a wave shows in a comparison if that exponent is one over this


def _start(equation: LinearSDE) -> Array:
    """The mean at the start, and one mixture of its random parts."""
    factor = equation.initial_factor
    return np.array([equation.initial_mean, np.cos(np.arange(len(factor))) @ factor])


def starting_frequency(equation: LinearSDE) -> float:
    """That of the waves in the start. It is taken from L², in which a field and its velocity have the same units."""
    start, drift = equation.extended(_start(equation)[:, : equation.unknowns], 0.0), equation.at(0.0).drift
    return math.sqrt(float(np.linalg.norm(drift(drift(start)))) / max(float(np.linalg.norm(start)), TINY))


def _scaled(equation: LinearSDE, states: Array) -> Array:
    """Those that are not zero, each with the largest value 1."""
    sizes = np.abs(states[:, : equation.unknowns]).max(axis=1)
    return np.asarray(states[sizes > TINY] / sizes[sizes > TINY, None])


def _noise_rate(equation: LinearSDE, operators: Operators, states: Array) -> tuple[float, Array]:
    """The largest Σ |M_k s|²/|s|², and a mixture of the M_k s. An additive noise has no rate."""
    values = states[:, : equation.unknowns]
    small = not equation.time_dependent and 0 < equation.size * equation.noise_count <= _SMALL_SIZE
    perturb = (lambda rows: rows @ operators.noise_matrices) if small else operators.perturb
    pushed = perturb(equation.extended(values, 0.0))
    rates = np.einsum("krn,krn->r", pushed, pushed) / np.maximum(np.vecdot(values, values), TINY)
    pushed = perturb(states) if equation.affine else pushed
    return max(largest(rates), equation.rates.noise), np.einsum("k,krn->rn", scrambled(len(pushed)), pushed)


def surely_short(
    equation: LinearSDE, history: History, step: float, substeps: int, cuts: Sequence[float], order: Callable[[], int]
) -> bool:
    """Whether the leading terms of the error are small, for the start, the outputs, and what the noise makes of them.

    With the noise's rate ν and the drift's ρ, a stage loses (νΔ)^order and (ρΔ)² of the variance that it adds, and a
    substep δ is off by (ρδ)³. `cuts` end the pieces of time on which the coefficients are smooth.
    """
    end, pieces = equation.end, list(pairwise([0.0, *cuts]))
    share = equation.time_dependent * step / min(stop - start for start, stop in pieces)
    from_time = share * (len(pieces) - 1) + (_RADIANS_PER_PIECE * share) ** 2 / 12  # jumps, and smooth change
    if from_time > _SURELY_SMALL:
        return False
    outputs = sorted({1, *range(len(history) - 1, 0, -math.ceil(len(history) / _PROBED_OUTPUTS))})
    fields = np.array([(history.entries["mean"][i], history.entries["sections"][i][0]) for i in outputs])
    states = equation.extended(equation.readout.states(fields), np.array([[1.0], [0.0]]))
    states = np.concatenate([_start(equation), states.reshape(-1, equation.size)])
    noise, second, third = 0.0, 0.0, float(np.power(equation.rates.growth, 3))  # ** raises on overflow
    times = [start + each * (stop - start) for start, stop in pieces for each in ODD_FRACTIONS]
    for operators in map(equation.at, times if equation.time_dependent else [0.0]):
        rate, pushed = _noise_rate(equation, operators, states)
        probes = _scaled(equation, np.concatenate([states, pushed]))
        if len(probes):
            drift = (
                partial(times_matrix, matrix=operators.drift_matrix)
                if equation.size <= _SMALL_SIZE
                else operators.drift
            )
            twice = drift(drift(probes))
            noise, second = max(noise, rate), max(second, largest(twice))
            third = max(third, largest(drift(twice)))
    swelling = 1 + noise * end
    rest = from_time + bool(equation.noise_count) * swelling * second * step**2 / 12
    rest += end * third * (step / substeps) ** 2 / 6

    def is_small(power: int) -> bool:
        return bool(rest + swelling * min(noise * step, 1) ** power < _SURELY_SMALL)

    return is_small(1) or (is_small(2) and order() > 1)  # finding the order takes longer than all this


def telling_step(equation: LinearSDE, dynamics: Dynamics, times: Sequence[float], step: float, substeps: int) -> float:
    """A step whose answer is worth comparing with: half this one, or less if both would lose something alike.

    Steps that are long for the noise lose the variance, and those that are long for a wave or a growth erase it.
    """
    start, operators, end = _start(equation), equation.at(0.0), equation.end
    longest = min(step / 2, 1 / max(_noise_rate(equation, operators, start)[0], TINY))
    # The start passes through substeps. An additive noise is constant over a stage, and drives no faster wave.
    erased = (_ERASING / end) ** 0.25 * (substeps / longest) ** 0.75
    for state in start:
        if rate := _lasting_rate(equation, dynamics, state, erased, times[1]):
            longest = min(longest, substeps / rate * min(_ERASING / _KEPT / end / rate, 1) ** (1 / 3))
    if equation.affine:
        forcing = _noise_rate(equation, operators, np.eye(1, equation.size, equation.unknowns))[1][0]
        if rate := _lasting_rate(equation, dynamics, forcing, 2 / longest, longest):
            longest = min(longest, 1 / rate)
    return longest


def _lasting_rate(equation: LinearSDE, dynamics: Dynamics, state: Array, slowest: float, time: float) -> float:
    """The rate of the part of the state that is faster than `slowest`, if it still matters after that time; or 0."""
    growth = equation.rates.growth
    frequency = equation.rates.wave_frequency(time) + growth
    if frequency < slowest / 2 or not state.any():
        return 0.0
    fast = dynamics.states(fast_part(dynamics, 0.0, 1 / slowest, dynamics.rows(state[None])))
    if not (size := largest(fast)):
        return 0.0
    unit = fast / size
    change = equation.at(0.0).drift(unit)
    gain = min(float(np.vdot(unit, change) / np.vdot(unit, unit)), growth)
    lasting = size * np.exp(gain * (equation.end if gain > 0 else time))
    if lasting <= WORTH_A_WARNING * largest(state[: equation.unknowns]):
        return 0.0
    return min(frequency, float(np.linalg.norm(change) / np.linalg.norm(unit)))
