"""What every solver for the steady state or the growth rates reports."""

from typing import NamedTuple

from spdempi.errors import NumericalError

_SLIGHT = 1e-3  # a smaller imbalance is seldom meant


class Growth(NamedTuple):
    """The largest long-time rates of log E|s|² and of log |E s|, without sources or additive noise.

    That many `conserved` integrals are left out. `error` is relative to the larger of the two rates, or if both are
    near zero, to the `least_scale`: a small part of the rates of the slow modes. If the rates count a mode that the
    drift leaves at rest, they are `held_at_zero`: they cannot be negative.
    """

    second_moment: float
    mean: float
    conserved: int = 0
    error: float = 0.0
    least_scale: float = 0.0
    held_at_zero: bool = False


class NoSteadyState(NumericalError):
    """A fact about the equation, so no other plan is tried."""


def unstable(growth_rate: float | None) -> NoSteadyState:
    """With None if the rate could not be found."""
    cause = "does not decay" if growth_rate is None else f"has the growth rate {growth_rate:.6g}"
    return NoSteadyState(
        f"time.end: there is no steady state, since the second moment {cause}. "
        "Give a finite time.end, weaken the noise, or add damping."
    )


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
