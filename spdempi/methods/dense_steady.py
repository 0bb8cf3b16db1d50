"""The steady mean and covariance, from dense matrices: L m = -f, and -𝒜C = Σ (M_k m + g_k)(M_k m + g_k)ᵀ.

The part of the start that lies in null modes of L stays as it is. The equations are solved for the remainder.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spdempi.arrays import EPSILON, TINY, Array, largest, symmetrized
from spdempi.covariance.stage_map import Moments
from spdempi.errors import NumericalError
from spdempi.methods.dense_growth import growth, moving, pole_for
from spdempi.methods.dense_system import UNFELT, DenseSystem
from spdempi.methods.kept_norm import limit_with_kept_norm
from spdempi.methods.lyapunov import Lyapunov, balancing_units
from spdempi.methods.splitting import is_stable, solve
from spdempi.runtime.runtime import Runtime
from spdempi.sde.equation import LinearSDE
from spdempi.stepping.accuracy import FINEST_TOLERANCE
from spdempi.stepping.long_time import (
    HIDDEN_DECAY,
    NoSteadyState,
    fed,
    slow_rate,
    undamped,
    unstable,
    with_hidden_decay,
)

_VERY_STIFF = 1e10  # of the fastest rate over the slowest: beyond it, refinement cannot repair a plain Schur form
_ROUND_OFF_DAMPING, _LEAST_DAMPING = 300 * EPSILON, 1e-6  # of the fastest rate, and of an oscillation's own frequency
_MESSAGE_ACCURACY = 1e-7  # of a growth rate that is only shown
_MOST_CORRECTIONS = 4  # of the mean; each gains the digits that its slowest mode has above round-off
_MARGIN = 3  # for a round-off that is measured once


class Steady(NamedTuple):
    """The steady `moments` and their relative `error`; the drift's `slow_rate` if it has one; and any warnings."""

    moments: Moments
    error: float
    slow_rate: float | None = None
    warnings: Sequence[str] = ()


def steady_state(equation: LinearSDE, accuracy: float, runtime: Runtime) -> Steady:
    """Raises `NoSteadyState` unless every start has a limit."""
    system = DenseSystem(equation)
    units = balancing_units(system.deflated(system.typical_rate))  # such as those of a position and a velocity
    try:
        lyapunov = _stable_drift(system, units, bool(runtime.saving.recall("existence")), runtime)
        with runtime.saving.keeping("existence", lambda: {"shown": True}):
            moments, error = _moments(equation, system, lyapunov, units, accuracy, runtime)
    except NoSteadyState as refusal:
        if not refusal.growth_rate and (limit := limit_with_kept_norm(equation)):
            return Steady(*limit)
        raise with_hidden_decay(refusal) if system.hides_decay else refusal from None
    return Steady(moments, error, slow_rate(moving(system, lyapunov)), [HIDDEN_DECAY] if system.hides_decay else [])


def _moments(
    equation: LinearSDE, system: DenseSystem, lyapunov: Lyapunov, units: Array, accuracy: float, runtime: Runtime
) -> tuple[Moments, float]:
    size, rest, operators = equation.unknowns, system.rest, equation.at(0.0)
    split, pairs = system.splitting(lyapunov, units), np.outer(units, units)

    def noises_on(state: Array) -> Array:
        return operators.perturb(equation.extended(state[None], 1.0))[:, 0, :size]

    def solved(right: Array, scope: str) -> tuple[Array, float]:
        def in_variance(change: Array, covariance: Array) -> float:
            variance = equation.readout.variance
            return _MARGIN * largest(variance(pairs * change)) / max(largest(variance(pairs * covariance)), TINY)

        solution, error = solve(split, right / pairs, accuracy, runtime=runtime, scope=scope, measure=in_variance)
        return pairs * solution, error

    source = operators.drift_matrix[size, :size] if equation.affine else np.zeros(size)
    _require_unfed(rest.integrals, source, by_source=True)
    if equation.affine and rest.conserved:
        _require_unfed(rest.integrals[: rest.conserved], noises_on(np.zeros(size)), by_source=False)
    start, start_factor = equation.initial_mean[:size], equation.initial_factor[:, :size]
    mean, error = _mean(equation, system, source, rest.part(start))
    factor = rest.part(start_factor)
    covariance, pushed = factor.T @ factor, noises_on(mean)

    if len(wandering := rest.integrals[rest.conserved :]):
        # These integrals are martingales. They settle if the noise dies out, with all the variance gathered till then.
        if np.linalg.norm(pushed) > UNFELT * system.strength * np.linalg.norm(mean) or not system.is_quiet_on(factor):
            raise fed(by_source=False)
        transient = np.vstack([start - mean, start_factor - factor])
        gathered, solve_error = solved(transient.T @ transient, "transient")
        states = rest.states[rest.conserved :]
        covariance += states.T @ (wandering @ system.noise(gathered) @ wandering.T) @ states
    else:
        right = pushed.T @ pushed + (system.noise(covariance) if covariance.any() else 0)
        fluctuation, solve_error = solved(right, "steady")
        covariance += fluctuation
    covariance = np.pad(symmetrized(covariance), (0, equation.size - size))
    return Moments(equation.extended(mean, 1.0), covariance), 2 * error + solve_error


def _stable_drift(system: DenseSystem, units: Array, known_stable: bool, runtime: Runtime) -> Lyapunov:
    """The solver for L in these units and without its modes at rest, if all the rest decays in mean square."""
    if system.rest.settles:
        lyapunov = Lyapunov(system.deflated(system.typical_rate) * (units / units[:, None]))
        # Fast waves do not count: a pole keeps the slow modes' digits at the cost of their weak damping.
        if largest(lyapunov.eigenvalues.real) > _VERY_STIFF * abs(lyapunov.abscissa):
            lyapunov = Lyapunov(lyapunov.matrix, pole_for(lyapunov.eigenvalues))
        values = lyapunov.eigenvalues
        neutral = -values.real <= np.minimum(_ROUND_OFF_DAMPING * largest(values), _LEAST_DAMPING * abs(values.imag))
        if known_stable or (not neutral.any() and is_stable(system.splitting(lyapunov, units), runtime=runtime)):
            return lyapunov
        raise _refusal(system, np.abs(values.imag[neutral]), runtime)
    raise _refusal(system, np.empty(0), runtime)


def _refusal(system: DenseSystem, frequencies: Array, runtime: Runtime) -> NoSteadyState:
    """Why there is no steady state. The `frequencies` are those of the modes that the drift does not damp."""
    try:
        rates = growth(system, _MESSAGE_ACCURACY, runtime)
    except NumericalError:
        return unstable(None)
    if rates.second_moment > rates.error * abs(rates.mean):
        return unstable(rates.second_moment)
    if system.rest.settles and not frequencies.any():
        return unstable(0.0)
    if frequencies.any():
        return undamped(float(frequencies[frequencies > 0].min()))
    return undamped(0.0) if system.rest.defective else fed(by_source=False)


def _require_unfed(integrals: Array, loads: Array, by_source: bool) -> None:
    if (share := float(np.linalg.norm(loads @ integrals.T) / (np.linalg.norm(loads) + TINY))) > UNFELT:
        raise fed(by_source, share)


def _mean(equation: LinearSDE, system: DenseSystem, source: Array, at_rest: Array) -> tuple[Array, float]:
    """The steady mean, and its relative error from the last step of refinement.

    If the drift gathers the solution in wells, the part `at_rest` is refined too.
    """
    if not (source.any() or (equation.gathers and at_rest.any())):
        return at_rest, 0.0
    drift, readout = system.deflated(system.typical_rate), equation.readout
    mean, error = at_rest + np.linalg.solve(drift, -source) if source.any() else at_rest, math.inf
    for _ in range(_MOST_CORRECTIONS):
        misfit = equation.misfit(mean[None])[0] if equation.gathers else source + system.drift @ (mean - at_rest)
        change = np.linalg.solve(drift, system.rest.part(misfit) - misfit)
        mean, before = mean + change, error
        size = largest(readout.solution(equation.extended(mean, 1.0), 0.0))
        error = _MARGIN * largest(readout.fields(change)) / max(size, TINY)
        if not FINEST_TOLERANCE < error < before / 2:
            break
    return mean, error
