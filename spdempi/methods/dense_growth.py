"""The growth rates of the mean and of the second moment, from dense matrices."""

import numpy as np

from spdempi.arrays import EPSILON, Array, largest, scrambled
from spdempi.methods.dense_system import DenseSystem
from spdempi.methods.lyapunov import Lyapunov
from spdempi.methods.splitting import top_eigenvalue
from spdempi.runtime.runtime import Runtime
from spdempi.stepping.long_time import Growth

_SLOW_MODES = 5  # their median rate is the equation's own time scale, even if the first of them is neutral
_NEAR_ZERO = 1e-2  # of that rate: the error of smaller growth rates is measured against this
_ROUND_OFF = 100 * EPSILON
_MARGIN = 5  # for a round-off that is measured once


def growth(system: DenseSystem, accuracy: float, runtime: Runtime) -> Growth:
    """To that `accuracy`, unless round-off in a stiff or far from normal drift stands in the way."""
    rest, hidden, system = system.rest, system.hides_decay, system.without_one_way_links()
    units = system.evening_units(system.deflated(system.typical_rate))

    def drift(damping: float) -> Array:
        return system.deflated(damping) * (units / units[:, None])

    values = moving(system, Lyapunov(drift(system.typical_rate)))
    if len(values) == 0:
        return Growth(0.0, 0.0, rest.conserved)
    top, slow = float(values.real.max()), _slow_rate(values, system.typical_rate) or system.strength**2 or 1.0
    matrix = drift(2 * abs(top) + slow)  # so that the modes at rest fall behind
    lyapunov, round_off = _measured(matrix, pole_for(np.append(values, -2 * abs(top) - slow)))
    if round_off > accuracy / _MARGIN * abs(lyapunov.abscissa) > 0:  # one mode may be far slower than all the others
        nearer = max(top, 0.0) + _MARGIN * max(abs(top), round_off, _ROUND_OFF * system.typical_rate)
        nearer += (nearer * largest(values)) ** 0.5
        lyapunov, round_off = min((lyapunov, round_off), _measured(matrix, nearer), key=lambda each: each[1])
    mean = lyapunov.abscissa

    scale = max(abs(mean), round_off / accuracy)
    second, error = top_eigenvalue(system.splitting(lyapunov, units), 2 * mean, scale, accuracy, runtime)
    error += 2 * round_off
    if len(rest.states) > rest.conserved:  # an integral that the noise changes keeps its mean
        second, mean, error = max(second, 0.0), max(mean, 0.0), error * (second + error > 0)
    second, mean = second * (abs(second) > 2 * round_off), mean * (abs(mean) > round_off)
    least, held = _NEAR_ZERO * slow, len(rest.states) > rest.conserved or not rest.settles
    error /= max(abs(second), abs(mean), least)
    return Growth(second + 0.0, mean + 0.0, rest.conserved, error, least, held, hidden)


def _measured(matrix: Array, pole: float) -> tuple[Lyapunov, float]:
    """The solver, and the round-off in its abscissa: from the same work with every entry and step rounded otherwise."""
    jitter = scrambled(*matrix.shape)
    first, second = (Lyapunov(each, pole) for each in (matrix, matrix * (1 + EPSILON * (jitter + jitter.T))))
    return first, _MARGIN * max(abs(first.abscissa - second.abscissa), 2 * EPSILON * (pole + abs(first.abscissa)))


def moving(system: DenseSystem, lyapunov: Lyapunov) -> Array:
    """The eigenvalues of the drift that is deflated at the typical rate, without those of the modes at rest."""
    values = lyapunov.eigenvalues
    return values[np.argsort(np.abs(values + system.typical_rate))[len(system.rest.states) :]]


def pole_for(values: Array) -> float:
    """For `Lyapunov`: right of these eigenvalues, and so near the slow ones that the fast just keep some digits."""
    top, fastest = float(values.real.max()), largest(values) or 1.0
    slow = max(abs(top), _slow_rate(values, fastest) * _NEAR_ZERO, EPSILON * fastest)
    return max(top, 0.0) + slow ** (2 / 3) * fastest ** (1 / 3)


def _slow_rate(values: Array, fast: float) -> float:
    """Zero if all the eigenvalues are round-off beside a `fast` rate."""
    rates = np.sort(np.abs(values[np.abs(values) > _ROUND_OFF * fast]))[:_SLOW_MODES]
    return float(rates[(len(rates) - 1) // 2]) if len(rates) else 0.0
