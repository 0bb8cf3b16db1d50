"""What every solver for the steady state or the growth rates reports."""

from typing import NamedTuple

import numpy as np

from spdempi.arrays import Array
from spdempi.errors import NumericalError

SLOW_MODES = 4  # among which a gap is looked for
LARGEST_KEPT_NORM = 72  # unknowns; the eigenvalues of the generator on their pairs then take about ten seconds
HIDDEN_DECAY = (
    "a mode changes too slowly for round-off to tell it from a conserved one, and the equation's form does not show "
    "that it is one, as between two deep wells. It is taken as conserved, so the steady state and the growth rates may "
    "be wholly wrong at the longest times. Make the slowest process faster, or give a finite time.end."
)
_WIDE_GAP = 1e-3  # few equations have a mode so much slower than the next by design
_SLIGHT = 1e-3  # a smaller imbalance is seldom meant


class Growth(NamedTuple):
    """The largest long-time rates of log E|s|² and of log |E s|, without sources or additive noise.

    That many `conserved` integrals are left out. `error` is relative to the larger of the two rates, or if both are
    near zero, to the `least_scale`: a small part of the rates of the slow modes. If the rates count a mode that the
    drift leaves at rest, they are `held_at_zero`: they cannot be negative. If such a mode may really be a very slow
    one, they have a `hidden_decay`.
    """

    second_moment: float
    mean: float
    conserved: int = 0
    error: float = 0.0
    least_scale: float = 0.0
    held_at_zero: bool = False
    hidden_decay: bool = False

    def at_least(self, second_moment: float, mean: float) -> "Growth":
        """With rates that are not below these."""
        return self._replace(second_moment=max(self.second_moment, second_moment), mean=max(self.mean, mean))


class NoSteadyState(NumericalError):
    """A fact about the discrete equation, so no other plan is tried. It has the `growth_rate`, if that is known."""

    growth_rate: float | None = None


def unstable(growth_rate: float | None, is_least: bool = False) -> NoSteadyState:
    """With None if the rate could not be found. If it `is_least`, the true rate may be larger."""
    cause = "does not decay"
    if growth_rate is not None:
        cause = f"has {'at least ' if is_least else ''}the growth rate {growth_rate:.6g}"
    remedy = "Give a finite time.end, weaken the noise, or add damping."
    if growth_rate == 0:
        remedy += f" If the noise keeps the norm, dense storage finds the limit for up to {LARGEST_KEPT_NORM} unknowns."
    refusal = NoSteadyState(f"time.end: there is no steady state, since the second moment {cause}. {remedy}")
    refusal.growth_rate = growth_rate
    return refusal


def with_hidden_decay(refusal: NoSteadyState) -> NumericalError:
    """In the place of a refusal that rests on a mode at rest, if that may really be a very slow one."""
    if refusal.growth_rate:
        return refusal
    return NumericalError(
        "time.end: round-off hides whether there is a steady state, since a mode changes too slowly to tell from one "
        "that is conserved. Give a finite time.end, or make the slowest process faster."
    )


def slow_rate(rates: Array) -> float | None:
    """The least of a drift's eigenvalues in size, if a wide gap parts it, or a few, from the next ones."""
    slowest = np.sort(np.abs(rates))[:SLOW_MODES]
    return float(slowest[0]) if (slowest[:-1] < _WIDE_GAP * slowest[1:]).any() else None


def undamped(frequency: float) -> NoSteadyState:
    """For an oscillation of that angular frequency, or with 0 for a Jordan block."""
    cause = f"an oscillation of frequency {frequency:.6g}" if frequency else "a motion at constant speed"
    return NoSteadyState(
        f"time.end: there is no steady state, since the drift leaves {cause} undamped (growth rate 0). "
        "Give a finite time.end, or add damping."
    )


def fed(by_source: bool, share: float = 1.0) -> NoSteadyState:
    """For an integral that the drift conserves, and that this `share` of a source or else of a noise changes."""
    cause = "a source (or a flux through a wall) feeds it" if by_source else "a noise feeds it"
    doubt = f" Only {share:.0e} of it is out of balance: if that is the grid's error, use more points."
    return NoSteadyState(
        f"time.end: there is no steady state. The drift conserves an integral of u, and {cause}, so its "
        f"{'mean' if by_source else 'variance'} grows for ever (growth rate 0). Give a finite time.end, add damping, "
        f"or make the integral of the {'source' if by_source else 'noise'} zero.{doubt * (share < _SLIGHT)}"
    )
