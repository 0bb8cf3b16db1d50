"""The stability and the growth rates of a large equation, in the whole space.

A subspace can only show that some mode grows. Two tests show that none grows faster than a `bound`:

- 𝒜 takes the identity below `bound` times itself. One sparse factorization decides that, but it need not be so.
- (bound - 𝒜)C = ZZᵀ has a positive solution C up to a small residual R, for a few Gaussian columns Z. A mode that grew
  faster would have a left eigenvector Y ≥ 0 of 𝒜 with trace 1, and ⟨Y, ZZᵀ⟩ ≤ ⟨Y, R⟩ ≤ ‖R‖. By chance that is all but
  impossible, however non-normal the drift, and wherever its eigenvalues lie.

If the first test holds at bound + δ, with the matrix W, then ⟨Y, W⟩ ≤ δ. So Y is smooth, and δ ‖W⁻¹R‖ serves for ‖R‖.
That spares resolving the response of all the fast modes to Z.
"""

import math
from functools import cache

import numpy as np

from spdempi.arrays import EPSILON, TINY, Array, largest
from spdempi.errors import NumericalError
from spdempi.methods.deflation import Deflation
from spdempi.methods.lyapunov import Lyapunov
from spdempi.methods.rational_space import RationalSpace
from spdempi.methods.splitting import Rate, Splitting, is_stable, solve, top_eigenvalue
from spdempi.runtime.runtime import Runtime
from spdempi.sde.pencil import Pencil, Solver
from spdempi.stepping.long_time import Growth

_COLUMNS, _CERTAIN = 4, 5e-3  # a χ² with 4 degrees of freedom is below 0.005 three times in a million
_MARGIN = 0.02  # of the rate, up to the bound; a mode within it must be in the space before the residual can fall
_ROUND_OFF = 30 * EPSILON  # of the fastest rate: the least error of any rate
_LEAST_MARGIN = 1e-11  # of the fastest rate; closer to an eigenvalue, round-off swamps the residual
_EXCESS_RATIO = 10.0  # between two values of δ, each of which costs a factorization
_WEIGHTED = 1e-7  # the accuracy of a small solve whose residual is measured with W
_ROUGH, _CLOSE = 1e-3, 1e-7  # inverse iteration needs only rough solves, if its shift is this close to the rate
_PATIENCE = 3  # rounds with a residual that round-off alone could explain
_SETTLING = 0.2  # poles move to a rate once it changes by less than this share in a round


def deflated(pencil: Pencil) -> tuple[Deflation, bool]:
    """Its conserved integrals, and whether it dissipates, which proves that it is stable and has none."""
    dissipates = pencil.dissipation(0.0) is not None
    return Deflation(pencil, None if dissipates else pencil.kernel()), dissipates


def growth_rates(pencil: Pencil, limit: int, tolerance: float, runtime: Runtime) -> Growth:
    """In spaces of a dimension up to `limit`. The conserved integrals are left out."""
    deflation, _ = deflated(pencil.balanced())
    if deflation.count == deflation.pencil.unknowns:
        return Growth(-math.inf, -math.inf, deflation.count)
    search = Search(RationalSpace(deflation, limit, noisy=False), tolerance, runtime)
    with search.space.saved_as("drift_space", runtime):
        drift = whole = search.top_rate()
        if deflation.pencil.noise_count:
            search = Search(RationalSpace(deflation, limit), tolerance, runtime, abs(drift.value) / 2, search.mode)
            with search.space.saved_as("noise_space", runtime):
                whole = search.top_rate()
    scale = max(abs(whole.value), abs(drift.value) / 2)
    error = max(whole.error, drift.error / 2)
    if max(scale, error) <= 10 * _ROUND_OFF * deflation.pencil.fastest:
        return Growth(0.0, 0.0, deflation.count, held_at_zero=deflation.singular)
    if error > tolerance * scale:
        raise NumericalError(
            f"output.growth_rate: round-off moves it by about {error:.0e} from {whole.value:.6g}, since the drift is "
            "very stiff or far from normal. Raise method.tolerance."
        )
    return Growth(whole.value, drift.value / 2, deflation.count, error / scale, held_at_zero=deflation.singular)


class Search:
    """Rates are those of the second moment, to the `tolerance` of their size or of `scale`.

    The space begins with the rows `mode`, which later span the leading part of the latest eigenvector.
    """

    def __init__(
        self, space: RationalSpace, tolerance: float, runtime: Runtime, scale: float = 0.0, mode: Array | None = None
    ) -> None:
        self.space, self.tolerance, self.runtime, self.scale, self.mode = space, tolerance, runtime, scale, mode
        self.deflation, self.pencil = space.deflation, space.pencil
        self._probes = self.deflation.moving_loads(
            np.random.default_rng(1).standard_normal((_COLUMNS, self.pencil.unknowns))
        )

    def top_rate(self) -> Rate:
        found = self.rate_above(-math.inf)
        while found is not None:
            best, size = found, max(abs(found.value), self.scale)
            if self.pencil.dissipation(best.value + (width := max(best.error, self.tolerance * size / 2))):
                return Rate(best.value, width)
            found = self.rate_above(best.value + max(self._margin(best.value), 2 * best.error))
        lyapunov, split = self.space.projected()
        beyond = best.value + (width := max(2 * best.error, self.tolerance * size / 2))
        if 2 * lyapunov.abscissa < beyond and is_stable(split, beyond):
            return Rate(best.value, max(width, _sensitivity(lyapunov)))
        last = self.rate_above(-math.inf)  # a mode within the margin has come to light
        assert last is not None
        return Rate(last.value, max(last.error, best.value - last.value))

    def rate_above(self, bound: float) -> Rate | None:
        """An eigenvalue of 𝒜 that is not below the `bound`, or None if there is none."""
        space = self.space
        if not space.dimension:
            if self.mode is not None:
                space.extend(self.mode)
            space.grow(self._probes, [self._margin(0.0), self.pencil.fastest / 4 + self._margin(0.0)])
        rates, swamped, exhausted = list[float](), 0, False
        metric = cache(lambda: self._metric(bound, _gap(lyapunov, bound)))
        while True:
            lyapunov, split = space.projected()
            if 2 * lyapunov.abscissa < bound and is_stable(split, bound):
                rates, forcing = [], space.shares(self._probes)
                moment, _ = solve(
                    split, forcing.T @ forcing, _WEIGHTED if metric() else _CERTAIN / 100 / self.pencil.unknowns, bound
                )
                poles = self.deflation.poles(bound / 2, self._margin(bound) * bool(bound), _gap(lyapunov, bound))
                residual = space.residual(moment, bound, self._probes, len(poles), metric())
                if residual.norm < _CERTAIN:
                    return None
                swamped += residual.norm < _ROUND_OFF * self.pencil.fastest * largest(moment)
                if exhausted or swamped > _PATIENCE:
                    raise too_sensitive()
                fraction = 1 - math.log(residual.norm / _CERTAIN) / math.log(self.pencil.unknowns / _CERTAIN)
            else:
                rate, moment = self._eigenpair(lyapunov, split, 0.0 if exhausted else _step(rates))
                rates.append(rate)
                poles = self._poles_towards(rates, lyapunov)
                residual = space.residual(moment, rate, self._probes[:0], len(poles))
                size, floor = max(abs(rate), self.scale), _ROUND_OFF * self.pencil.fastest
                change = 0.0 if exhausted else float(np.ptp(rates[-3:])) if rates[2:] else math.inf
                if exhausted or residual.norm <= self.tolerance**0.5 * size + 100 * floor:
                    round_off = _sensitivity(lyapunov)
                    if change <= self.tolerance * size / 4 + max(floor, round_off):
                        self.mode = np.linalg.eigh(moment)[1][:, -2:].T @ space.basis
                        return Rate(rate, max(change, round_off, self.tolerance * size / 20))
                fraction = math.log(min(change / (size + TINY) + EPSILON, 1)) / math.log(min(self.tolerance, 0.5))
            self.runtime.tick("growth rate" if bound else "stability", min(max(fraction, 0.0), 1.0))
            exhausted = not space.grow(residual.directions, poles)

    def _metric(self, bound: float, gap: float) -> Solver | None:
        """δ W⁻¹ for the first δ that gives one, from about the size of the slow rates up."""
        excess = max(4 * gap, self._margin(bound) / _MARGIN)
        while excess < self.pencil.fastest / _EXCESS_RATIO:
            if solver := self.pencil.dissipation(bound + excess):
                return lambda loads: excess * solver(loads)
            excess *= _EXCESS_RATIO
        return None

    def _poles_towards(self, rates: list[float], lyapunov: Lyapunov) -> list[float]:
        """They move to the latest of the `rates` once it has settled. Until then it may lie deep in the spectrum."""
        rate, step = rates[-1], _step(rates)
        if step <= _SETTLING * max(abs(rate), self.scale):
            return self.deflation.poles(rate / 2, self._margin(rate) + step, 0.0)
        rate = max(rate, 0.0)
        return self.deflation.poles(rate / 2, self._margin(rate), _gap(lyapunov, rate))

    def _margin(self, rate: float) -> float:
        return max(_MARGIN * abs(rate), _MARGIN * self.scale, _LEAST_MARGIN * self.pencil.fastest, TINY**0.25)

    def _eigenpair(self, lyapunov: Lyapunov, split: Splitting, step: float) -> tuple[float, Array]:
        """The top eigenvalue of the projected generator, and by inverse iteration its eigenvector, of norm 1.

        Both need only be far more accurate than the last `step` of the rate.
        """
        floor, moment = 2 * lyapunov.abscissa, split.identity
        scale = max(self.scale, self._margin(floor))
        share = min(step / max(abs(floor), scale), 1.0)
        rate, error = top_eigenvalue(split, floor, scale, max(self.tolerance / 20, _ROUGH * share**2))
        shift = rate + max(2 * error, _CLOSE * max(abs(rate), scale), _ROUND_OFF * self.pencil.fastest)
        for _ in range(2 if split.noise else 3):
            moment, _ = solve(split._replace(drift=None), moment, _ROUGH, shift)
            moment /= np.linalg.norm(moment)
        return rate, moment


def _step(rates: list[float]) -> float:
    return abs(rates[-1] - rates[-2]) if rates[1:] else math.inf


def _gap(lyapunov: Lyapunov, rate: float) -> float:
    """The slowest rate of the projected drift, as seen from a second moment with that rate."""
    return float(np.abs(lyapunov.eigenvalues - rate / 2).min())


def _sensitivity(lyapunov: Lyapunov) -> float:
    """How far round-off in the projected drift moves its rate. That is three times one trial."""
    matrix = lyapunov.matrix
    nudge = EPSILON * np.abs(matrix).max() * np.random.default_rng(0).standard_normal(matrix.shape)
    return 6 * abs(float(np.linalg.eigvals(matrix + nudge).real.max()) - lyapunov.abscissa)


class TooSensitiveError(NumericalError):
    """Round-off keeps a search from proving that no mode lies above its bound."""


def too_sensitive() -> NumericalError:
    return TooSensitiveError(
        "the stability of the equation cannot be established in low rank, since round-off hides the answer: a mode is "
        "all but undamped, or the drift amplifies some states enormously. "
        'Set method.storage = "dense", or a finite time.end.'
    )
