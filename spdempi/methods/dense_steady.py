"""The steady mean and covariance, from dense matrices: L m = -f, and -𝒜C = Σ (M_k m + g_k)(M_k m + g_k)ᵀ.

The part of the start that lies in null modes of L stays as it is. The equations are solved for the remainder.
"""

import numpy as np

from spdempi.arrays import EPSILON, TINY, Array, largest, symmetrized
from spdempi.covariance.stage_map import Moments
from spdempi.errors import NumericalError
from spdempi.methods.dense_growth import growth, moving, pole_for
from spdempi.methods.dense_system import UNFELT, DenseSystem
from spdempi.methods.lyapunov import Lyapunov, balancing_units
from spdempi.methods.splitting import is_stable, solve
from spdempi.runtime.runtime import Runtime
from spdempi.sde.equation import LinearSDE
from spdempi.stepping.long_time import NoSteadyState, fed, undamped, unstable

_VERY_STIFF = 1e10  # of the fastest rate over the slowest: beyond it, refinement cannot repair a plain Schur form
_ROUND_OFF_DAMPING, _LEAST_DAMPING = 300 * EPSILON, 1e-6  # of the fastest rate, and of an oscillation's own frequency
_MESSAGE_ACCURACY = 1e-7  # of a growth rate that is only shown
_SUSPECT = 1e-4  # of the next rate: few equations have one mode so much slower by design
_MARGIN = 3  # for a round-off that is measured once


def steady_state(equation: LinearSDE, accuracy: float, runtime: Runtime) -> tuple[Moments, float, list[str]]:
    """The moments, their relative error and any warnings. Raises `NoSteadyState` unless every start has a limit."""
    system = DenseSystem(equation)
    units = balancing_units(system.deflated(system.typical_rate))  # such as those of a position and a velocity
    lyapunov = _stable_drift(system, units, bool(runtime.saving.recall("existence")), runtime)
    with runtime.saving.keeping("existence", lambda: {"shown": True}):
        moments, error = _moments(equation, system, lyapunov, units, accuracy, runtime)
    return moments, error, _drain_warnings(equation, np.sort(np.abs(moving(system, lyapunov))), moments.mean)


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
    mean, error = _mean(equation, system.deflated(system.typical_rate), source, rest.part(start))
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
    if rates.second_moment > rates.error * abs(rates.mean) or (system.rest.settles and not frequencies.any()):
        return unstable(rates.second_moment)
    if frequencies.any():
        return undamped(float(frequencies[frequencies > 0].min()))
    return undamped(0.0) if system.rest.defective else fed(by_source=False)


def _drain_warnings(equation: LinearSDE, rates: Array, mean: Array) -> list[str]:
    """On a grid, one very slow mode may be a conserved integral that leaks. That matters if it drains the start."""
    start = np.vstack([equation.initial_mean, equation.initial_factor])[:, : equation.unknowns]
    drained = np.linalg.norm(start) > np.linalg.norm(mean[: equation.unknowns])
    if equation.readout.weights is None or len(rates) < 2 or rates[0] > _SUSPECT * rates[1] or not drained:
        return []
    return [
        f"one mode decays at a rate of only {rates[0]:.1e}, and the steady state has lost the start's part in it. If "
        "the equation conserves an integral, that leak is the grid's: write the drift as dx(...), give walls that "
        "let no flux through, or use more points."
    ]


def _require_unfed(integrals: Array, loads: Array, by_source: bool) -> None:
    if (share := float(np.linalg.norm(loads @ integrals.T) / (np.linalg.norm(loads) + TINY))) > UNFELT:
        raise fed(by_source, share)


def _mean(equation: LinearSDE, drift: Array, source: Array, at_rest: Array) -> tuple[Array, float]:
    """The steady mean, and its relative error from one step of refinement."""
    if not source.any():
        return at_rest, 0.0
    forced = np.linalg.solve(drift, -source)
    change = np.linalg.solve(drift, -source - drift @ forced)
    mean, readout = at_rest + forced + change, equation.readout
    size = largest(readout.solution(equation.extended(mean, 1.0), 0.0))
    return mean, _MARGIN * largest(readout.fields(change)) / max(size, TINY)
