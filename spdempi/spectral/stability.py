"""What an equation's coefficients say about its least stable modes, whatever its data and its grid."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from spdempi.arrays import Array
from spdempi.errors import InputError
from spdempi.sde.traits import ODD_FRACTIONS
from spdempi.spectral.examination import Surveyed
from spdempi.spectral.growing_places import WAVES, RateTable
from spdempi.spectral.layers import layer_needs
from spdempi.spectral.local_rates import acting_noises, local_rates, standing_rates, steepest_tails
from spdempi.spectral.need import Need
from spdempi.spectral.sizes import Magnitudes
from spdempi.spectral.systems.symbol import FrozenTerms
from spdempi.stepping.long_time import Growth

_NEUTRAL = 1e-9  # of the typical rate: a smaller local rate counts as zero
_WELL_DEPTHS = 4.0 ** np.arange(5, -6, -1)  # of the typical rate, widest first; at one, a well is as wide as its mode
_WIDEST_WELL = 0.9  # of the span; a run of places without an end is cut to the span itself
_INFINITY = 1e12 * np.array([1, 1.37, 7.3])  # times the span: a coefficient that is the same at all three has a limit
_SLACK = 1.01  # lets 1/(distance + c) pass for 1/distance
_FAINT_TAIL = np.array([1e-3])  # times the longest wavenumber: enough to show which way the drift carries
_SUMMITS, _CLIMBS = 4, 30  # the highest samples from which a maximum is sought; each step halves its distance
_STENCIL = np.linspace(-1, 1, 5)


class Stability:
    """For the growth rates and the steady state of a `surveyed` equation. All its grids share one."""

    def __init__(self, surveyed: Surveyed) -> None:
        self.surveyed, self.noises = surveyed, acting_noises(surveyed.pde)
        self._tables: dict[tuple[bool, bool], RateTable] = {}

    @cached_property
    def typical_rate(self) -> float:
        return 1 / Magnitudes(self.surveyed.pde, self.surveyed.spans, self.surveyed.profiles).typical_time()

    def _table(self, with_noise: bool, at_rest: bool = False) -> RateTable:
        kind = with_noise and bool(self.noises), at_rest
        if kind not in self._tables:
            self._tables[kind] = RateTable(self.surveyed, self.noises, *kind)
        return self._tables[kind]

    def needs(self, growth: Growth | None, accuracy: float) -> list[Need]:
        """For the modes that may exceed the rates of `growth` by that relative `accuracy`; or else that may grow."""
        with suppress(InputError):  # a coefficient that is an array allows no other grid anyway
            if growth is None:
                return self._above(_NEUTRAL * self.typical_rate, with_noise=True)
            size = max(abs(growth.second_moment), abs(growth.mean), growth.least_scale)
            margin = max(accuracy * size, _NEUTRAL * self.typical_rate)
            found = self._above(growth.second_moment + margin, with_noise=True)
            if self.noises and math.isfinite(growth.mean):
                found += self._above(2 * growth.mean + margin, with_noise=False)
            return found
        return []

    def _above(self, rate: float, with_noise: bool) -> list[Need]:
        """On a line, a mode that the drift carries along lies where that comes to rest, so such places come first."""
        pde = self.surveyed.pde
        lines = {axis.name for axis in pde.axes if "line" in axis.kind}
        is_carried = any(len(term.axes) == 1 and term.axes[0] in lines for term in pde.equation.drift.terms)
        resting = self._table(with_noise, at_rest=True).needs(rate, self.typical_rate) if is_carried else []
        found = self._table(with_noise).needs(rate, self.typical_rate)
        return [*filter(self._is_bounded, resting), *found]

    @cached_property
    def layers(self) -> list[Need]:
        """For the modes that cling to a wall or to a point mass, which no local rate shows."""
        return layer_needs(self.surveyed)

    @cached_property
    def wells(self) -> list[Need]:
        """For the places where the drift comes to rest. In infinite time, a conserved density may gather in any."""
        found: list[Need] = []
        with suppress(InputError):
            for depth in _WELL_DEPTHS:
                needs = self._table(with_noise=False, at_rest=True).needs(-depth * self.typical_rate, self.typical_rate)
                # Only a steep well is wider than its waves at a great depth.
                needs = [need for need in needs if depth <= 1 or need.high - need.low > need.spacing]
                found += [need for need in needs if (need.is_confined and self._is_bounded(need)) or depth == 1]
        return found

    def _is_bounded(self, need: Need) -> bool:
        low, high = self.surveyed.spans[need.axis]
        return need.high - need.low < _WIDEST_WELL * (high - low)

    @cached_property
    def least_rates(self) -> tuple[float, float]:
        """The growth rates of the second moment and of the mean that waves reach in a limit, or -inf.

        No grid has a mode with such a rate: it belongs to ever shorter waves that stand still, or to ever wider ones
        far out on the line.
        """
        equation, found = self.surveyed.pde.equation, [np.full(2, -math.inf)]
        unknown = [noise for noise in equation.noises if noise.form.terms and noise not in self.noises]
        if not (equation.stratonovich and unknown):  # they would change the mean's drift
            with suppress(InputError):
                found += [self._of_standing_waves(), *self._far_away()]
        rates = np.max(found, axis=0)  # a term that fades far away leaves a trace, which is no growth
        second, squared_mean = np.where(np.abs(rates) > _NEUTRAL * self.typical_rate, rates, 0.0).tolist()
        return max(second, squared_mean), squared_mean / 2

    def _of_standing_waves(self) -> Array:
        table = self._table(with_noise=True)
        names, direction = [axis.name for axis in table.axes], np.array(ODD_FRACTIONS[::-1][: len(table.axes)])
        samples = {name: table.samples[name] for name in names}
        if standing_rates(table.frozen(samples), direction) is None:
            return np.full(2, -math.inf)

        def highest(which: int) -> float:
            def rates(places: dict[str, Array]) -> Array:
                found = standing_rates(table.frozen(places), direction)
                return np.full(math.prod(map(len, places.values())), -math.inf) if found is None else found[which]

            return _maximum(rates, samples)

        mean = highest(1)
        if abs(mean) <= _NEUTRAL**0.5 * self.typical_rate:  # each point may then conserve a sum, which is left out
            return np.full(2, -math.inf)
        is_moved = any(noise.form.order for noise in self.noises)  # and then a wave meets the rates of many places
        return np.array([mean if is_moved else highest(0), mean])

    def _far_away(self) -> list[Array]:
        """For each infinite end of a single axis at which the coefficients have limits."""
        pde = self.surveyed.pde
        terms = [term for entry in pde.equation.entries for term in entry.form.terms]
        if len(pde.axes) > 1 or any(step.op not in ("conj", "fractional") for t in terms for step in t.operations):
            return []
        (axis,), table, found = pde.axes, self._table(with_noise=True), []
        low, high = self.surveyed.spans[axis.name]
        for side in [side for side, end in zip((-1, 1), axis.interval, strict=True) if math.isinf(end)]:
            frozen = table.frozen({axis.name: low + side * (high - low) * _INFINITY})
            has_limit = all(
                np.allclose(term.values, term.values[:, :1], _NEUTRAL, 0) or _fades(term.values)
                for term in frozen.terms
            )
            if not has_limit or steepest_tails(frozen, side * table.longest[None, None], _FAINT_TAIL).any():
                continue
            rungs = table.samples[WAVES] * table.longest
            waves = {WAVES: np.union1d(-rungs, rungs)}

            def highest(with_noise: bool, frozen: FrozenTerms = frozen, waves: dict[str, Array] = waves) -> float:
                return _maximum(lambda some: local_rates(frozen, some[WAVES][None, :, None], with_noise)[-1], waves)

            # A random field differs between two places, so it gives their pair less than it gives one.
            found.append(np.array([highest(not any(noise.is_field for noise in self.noises)), highest(False)]))
        return found


def _fades(values: Array) -> bool:
    """Whether (members, places) values fall toward zero, at least as 1/distance does."""
    return bool((np.abs(values[:, -1]) <= _SLACK * np.abs(values[:, 0]) * _INFINITY[0] / _INFINITY[-1]).all())


def _maximum(function: Callable[[dict[str, Array]], Array], samples: dict[str, Array]) -> float:
    """Of a function of every combination of some coordinates, by closing in on the highest of these `samples`."""
    values = function(samples)
    best = float(values.max())
    for summit in np.argsort(-values)[:_SUMMITS]:
        indices = dict(zip(samples, np.unravel_index(summit, [len(each) for each in samples.values()]), strict=True))
        centre = {name: samples[name][index] for name, index in indices.items()}
        reach = {
            name: np.abs(samples[name][max(index - 1, 0) : index + 2] - centre[name]).max()
            for name, index in indices.items()
        }
        for _ in range(_CLIMBS):
            near = {name: (centre[name] + reach[name] * _STENCIL).clip(*samples[name][[0, -1]]) for name in samples}
            found = function(near)
            highest = np.unravel_index(found.argmax(), [len(_STENCIL)] * len(samples))
            centre = {name: near[name][index] for name, index in zip(samples, highest, strict=True)}
            reach, best = {name: distance / 2 for name, distance in reach.items()}, max(best, float(found.max()))
    return best
