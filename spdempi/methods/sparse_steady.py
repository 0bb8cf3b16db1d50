"""The steady state of a large equation, with its covariance as a factor of low rank.

The mean m solves L m + f = 0. The covariance solves 𝒜C + Σ g_k g_kᵀ = 0 with g_k = M_k m + b_k, by Galerkin's method
in a growing `RationalSpace`. Conserved integrals keep the values of the start, which may be random.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from spdempi.arrays import EPSILON, TINY, Array, largest, leading_count
from spdempi.errors import NumericalError
from spdempi.methods.deflation import Deflation
from spdempi.methods.lyapunov import Lyapunov
from spdempi.methods.rational_space import HighRankError, RationalSpace
from spdempi.methods.sparse_growth import Search, TooSensitiveError, deflated, too_sensitive
from spdempi.methods.splitting import Rate, Splitting, solve
from spdempi.runtime.runtime import Runtime
from spdempi.sde.equation import LinearSDE
from spdempi.stepping.history import History, Outcome, Recorder
from spdempi.stepping.long_time import HIDDEN_DECAY, SLOW_MODES, fed, slow_rate, unstable, with_hidden_decay

_MESSAGE_TOLERANCE = 1e-7  # of a growth rate that is only told, with six digits
_DOUBT = 1e-13  # of the fastest rate: a rate with a larger error is not known to be zero
_ROUND_OFF = 1e-13  # a change between two spaces that is this small says nothing about the speed of convergence
_NUDGE = 3 * EPSILON  # the relative round-off in an entry of the projected drift
_NEARLY = 1e-4  # a smaller change that falls no further may be round-off
_CORRECTIONS = 3  # of the mean: one finds it, one refines it, and one measures its round-off
_SLOWEST_GAIN = 0.9  # of the error in a round: slower convergence cannot be told from none

Measure = Callable[[History, History], float]


def steady_state(
    equation: LinearSDE,
    new_recorder: Callable[[], Recorder],
    measure: Measure,
    tolerance: float,
    limit: int,
    runtime: Runtime,
) -> Outcome:
    """In a space of a dimension up to `limit`. `measure` gives the error of a history from a rougher one."""
    pencil, operators = equation.pencil, equation.at(0.0)
    deflation = _stable(equation, limit, runtime)

    def states(rows: Array, last: float) -> Array:
        return equation.extended(pencil.states(rows) if len(rows) else rows, last)

    zero = equation.extended(np.zeros((1, equation.unknowns)), 1.0)
    source = pencil.loads(operators.drift(zero))
    hidden, by_source = deflation.hides_decay(equation), deflation.is_fed(source)
    may_be_fed = deflation.count and equation.noise_count
    if by_source or (may_be_fed and deflation.is_fed(pencil.loads(operators.perturb(zero)[:, 0]))):
        raise with_hidden_decay(fed(by_source)) if hidden else fed(by_source)
    start, resting = np.concatenate([equation.initial_mean[None], equation.initial_factor]), zero[:0]
    means = np.zeros((2, equation.unknowns))
    if deflation.count:
        rows = deflation.resting(pencil.rows(start))
        means[:], resting = rows[0], states(rows[1:], 0.0)
    for _ in range(_CORRECTIONS if source.any() or (equation.gathers and means.any()) else 0):
        means[0] = means[1]
        misfit = equation.misfit(means[1:]) if equation.gathers else source + pencil.drift(means[1:])
        means[1:] += deflation.moving(deflation.solver(0.0)(deflation.moving_loads(misfit)))
    rough_mean, mean = states(means, 1.0)

    forcing = np.empty((0, equation.unknowns))
    if equation.noise_count:
        changes = operators.perturb(np.concatenate([mean[None], resting])).reshape(-1, equation.size)
        forcing = deflation.moving_loads(pencil.loads(changes))
    scale = largest(forcing)  # so that no square underflows
    space = RationalSpace(deflation, limit)

    def recorded(mean: Array, moment: Array) -> Recorder:
        recorder = new_recorder()
        factor = states(scale * _factor(moment) @ space.basis[: len(moment)], 0.0)
        recorder.add_factor(equation.initial_mean, equation.initial_factor)
        recorder.add_factor(mean, np.concatenate([resting, factor]))
        return recorder

    with runtime.saving.keeping("stable", lambda: {"known": True}), space.saved_as("steady_space", runtime):
        for rough, fine, caution in _moments(space, forcing / (scale or 1), tolerance, runtime):
            recorder = recorded(mean, fine)
            error = caution * measure(recorder.history, recorded(rough_mean, rough).history)
            if error <= tolerance:
                rank = len(recorder.history.entries["factor"][-1])
                settings = {"error_estimate": max(error, _ROUND_OFF), "covariance_rank": rank}
                if equation.readout.weights is not None and start[:, : equation.unknowns].any():
                    recorder.history.note_slow_rate(slow_rate(deflation.slowest_rates(SLOW_MODES)))
                return Outcome(recorder.times, recorder.history, settings, warnings=[HIDDEN_DECAY] if hidden else [])
    raise NumericalError(
        f"round-off limits the steady state in low rank to an error of about {error:.0e}. Raise method.tolerance."
    )


def _stable(equation: LinearSDE, limit: int, runtime: Runtime) -> Deflation:
    """The conserved integrals, once it is certain that all else decays."""
    pencil = equation.pencil

    def with_kernel() -> Deflation:
        kernel = pencil.kernel()
        return Deflation(pencil, kernel._replace(integrals=equation.sharpened(kernel.integrals)))

    # Without a noise only the mean is solved for, which no mode of the grid's own can spoil by growing.
    if equation.relaxes and not equation.noise_count:
        return with_kernel()
    if pencil.dissipation(0.0):
        return Deflation(pencil, None)
    balanced = pencil.balanced()
    deflation, known = (with_kernel(), False) if balanced is pencil else deflated(balanced)
    if not (known or runtime.saving.recall("stable") or deflation.count == pencil.unknowns):
        search = Search(RationalSpace(deflation, limit), _MESSAGE_TOLERANCE, runtime)
        with search.space.saved_as("stability_space", runtime):
            try:
                found = search.rate_above(-math.inf if deflation.singular else 0.0)
            except TooSensitiveError:
                found = Rate(0.0, 0.0)  # round-off puts an undamped mode on either side of the bound
            if found is not None:
                raise _instability(search, found)
    if balanced is pencil:
        return deflation
    return with_kernel() if deflation.count else Deflation(pencil, None)


def _instability(search: Search, found: Rate) -> NumericalError:
    """For an equation that has the rate `found`, or seems to, and may have a larger one."""
    try:
        rate, error = search.top_rate()
    except HighRankError:
        if found.value <= found.error:
            raise
        return unstable(found.value, is_least=True)
    if rate > error:
        return unstable(rate)
    # With a null vector that the noise touches, the moments may still have a limit. A dense solve can tell.
    undamped = not search.deflation.singular and -error <= rate and error <= _DOUBT * search.pencil.fastest
    if undamped and not slow_rate(search.deflation.slowest_rates(SLOW_MODES)):  # a very slow decay is none of that
        return unstable(0.0)
    return too_sensitive()


def _moments(
    space: RationalSpace, forcing: Array, tolerance: float, runtime: Runtime
) -> Iterator[tuple[Array, Array, float]]:
    """Small covariances in two successive spaces, whenever they agree to the tolerance in their norm. The third
    number is the error of the second over their difference, at the present speed of convergence.
    """
    moment, change, poles = np.empty((0, 0)), math.inf, [0.0]
    if not (space.dimension or space.grow(space.residual(moment, 0.0, forcing, 1).directions, poles)):
        yield moment, moment, 1.0
        return
    while True:
        lyapunov, split = space.projected()
        small, before, earlier = space.shares(forcing), moment, change
        moment, inexact = solve(split, small.T @ small, max(min(tolerance, change**2) / 100, 100 * EPSILON))
        before, size = np.pad(before, (0, len(moment) - len(before))), float(np.linalg.norm(moment)) + TINY
        change = float(np.linalg.norm(moment - before)) / size
        gain = change / earlier if change > _ROUND_OFF else 0.0
        if change <= tolerance or (change < _NEARLY and gain > _SLOWEST_GAIN / 2):
            round_off = _round_off(lyapunov, split, moment) + min(inexact, 1) * moment
            at_the_limit = change * size <= 3 * np.linalg.norm(round_off)
            if at_the_limit or (change <= tolerance and (gain < _SLOWEST_GAIN or change < tolerance / 100)):
                gain = min(gain, _SLOWEST_GAIN) * (not at_the_limit)
                yield before + round_off, moment, max(1.0, gain / (1 - gain))
            if at_the_limit and earlier * size <= 3 * np.linalg.norm(round_off):
                return
        runtime.tick("steady state", min(math.log(min(change + EPSILON, 1)) / math.log(min(tolerance, 0.5)), 1.0))
        poles = space.deflation.poles(0.0, 0.0, float(np.abs(lyapunov.eigenvalues).min()))
        if not space.grow(space.residual(moment, 0.0, forcing, len(poles)).directions, poles):
            yield (1 + min(inexact, 1)) * moment + _round_off(lyapunov, split, moment), moment, 1.0
            return


def _round_off(lyapunov: Lyapunov, split: Splitting, moment: Array) -> Array:
    """How much round-off in the entries of the projected drift changes the small covariance, in one trial."""
    nudge = _NUDGE * np.random.default_rng(0).standard_normal(moment.shape) * lyapunov.matrix @ moment
    return solve(split, nudge + nudge.T, 0.1)[0]


def _factor(moment: Array) -> Array:
    """Z with ZᵀZ = moment, without the eigenvalues that are round-off."""
    variances, modes = np.linalg.eigh(moment)
    count = leading_count(variances[::-1], 10 * EPSILON * largest(variances))
    return np.asarray((modes * np.sqrt(variances.clip(0))).T[::-1][:count])
