"""Signs that the numerics have failed."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from spdempi.arrays import Array, largest
from spdempi.errors import NumericalError
from spdempi.sde.equation import LinearSDE
from spdempi.sde.traits import energy_growth_bound
from spdempi.stepping.accuracy import ROUND_OFF_MEAN
from spdempi.stepping.history import History

_NEGATIVE_VARIANCE = 0.02  # of the largest variance; a milder case is an error of the step, and gets a warning
_HUGE = 1e140  # beyond it, the squares inside norms overflow
_ENERGY_MARGIN = 1.5  # for the error of a long step
_CHEAP_BOUND = 256  # unknowns, up to which the bound on the energy costs next to nothing
NEAR_POLE = 1  # growth rate times substep; the steppers' poles lie at 2 and 3.4


class UnstableError(NumericalError):
    """A failure that a shorter step may cure. The plan adds the remedy."""


@contextmanager
def near_poles(equation: LinearSDE, substep: float) -> Iterator[None]:
    """Where growth can make so long a substep singular, any failure inside is one that a shorter step may cure."""
    try:
        yield
    except NumericalError as error:
        if isinstance(error, UnstableError) or equation.rates.growth * substep < NEAR_POLE:
            raise
        raise UnstableError("the solution grows too fast for a substep") from None


def require_finite(time: float, *arrays: Array) -> None:
    if not all(largest(array) < _HUGE for array in arrays):
        raise UnstableError(f"the moments are not finite (or over {_HUGE:g}) at t = {time:.6g}")


def require_plausible(equation: LinearSDE, times: Sequence[float], history: History, signed: bool = False) -> None:
    """Refuse moments that are not finite, a clearly negative variance, or energy above the equation's own bound.

    That bound costs as much as a dense stage. It is worth that for a method with `signed` weights, which can amplify.
    """
    means, peak = history["mean"], 0.0
    for time, mean, variance in zip(times, means, history["variance"], strict=True):
        require_finite(time, mean**2, variance)
        peak = max(peak, largest(mean**2 + variance))  # its round-off stays when the solution decays
        if variance.min() < -max(_NEGATIVE_VARIANCE * variance.max(), ROUND_OFF_MEAN * peak):
            raise UnstableError(f"the variance is {variance.min():.3g} in places at t = {time:.6g}")
    if equation.time_dependent or not (signed or equation.size <= _CHEAP_BOUND):
        return
    energies = (equation.readout.states(means) ** 2).sum(axis=1) + history["total_variance"] + equation.affine
    if energies.max() > _ENERGY_MARGIN * energies[0]:
        bounds = energies[0] * np.exp(max(energy_growth_bound(equation), 0.0) * np.array(times))
        for index in np.flatnonzero(energies > _ENERGY_MARGIN * bounds)[:1]:
            raise UnstableError(
                f"the energy is {energies[index]:.3g} at t = {times[index]:.6g}, over its bound {bounds[index]:.3g}"
            )
