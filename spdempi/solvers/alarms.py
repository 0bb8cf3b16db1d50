"""Signs that the numerics have failed."""

from collections.abc import Sequence

import numpy as np

from spdempi.arrays import Array, largest
from spdempi.errors import NumericalError
from spdempi.running.history import History
from spdempi.running.job import Job
from spdempi.space.traits import energy_growth_bound

ROUND_OFF_VARIANCE = 1e-22  # of the second moment: a variance below it may be the square of round-off in the mean
ROUND_OFF_MEAN = 1e-13  # of the root of the second moment
_NEGATIVE_VARIANCE = 0.02
_HUGE = 1e140  # beyond it, the squares inside norms overflow
_ENERGY_MARGIN = 1.5


class UnstableError(NumericalError):
    """A failure that a shorter step may cure."""


def _unstable(job: Job, sign: str) -> UnstableError:
    remedy = "Lower method.step, or replace it by method.tolerance. If the solution really grows so, shorten time.end."
    if job.problem.method.name == "scm":
        remedy = (
            "The signed weights of a sparse grid can amplify fine modes. "
            'Set method.name = "wce", whose weights are positive, or lower method.step.'
        )
    elif not job.problem.method.step:
        remedy = "Refine the grid or check the walls; if the solution really grows so, shorten time.end."
    return UnstableError(f"the recursion is unstable: {sign}. {remedy}")


def require_finite(job: Job, time: float, *arrays: Array) -> None:
    if not all(largest(array) < _HUGE for array in arrays):
        raise _unstable(job, f"the moments are not finite (or over {_HUGE:g}) at t = {time:.6g}")


def require_plausible(job: Job, times: Sequence[float], history: History) -> None:
    """Refuse moments that are not finite, a clearly negative variance, or energy above the equation's own bound."""
    system = job.system
    means, variances = history["mean"], history["variance"]
    peak = 0.0
    for time, mean, variance in zip(times, means, variances, strict=True):
        require_finite(job, time, mean**2, variance)
        peak = max(peak, largest(mean**2 + variance))  # its round-off stays when the solution decays
        if variance.min() < -max(_NEGATIVE_VARIANCE * variance.max(), 1e-13 * peak):
            raise _unstable(job, f"the variance is {variance.min():.3g} in places at t = {time:.6g}")
    # The bound costs as much as a dense stage. That is little beside collocation, which is also what needs it most.
    worth_bounding = job.problem.method.name == "scm" or system.size <= 256
    energies = ((means**2 + variances) * system.grid.weights)[system.grid.free].reshape(len(times), -1).sum(
        axis=1
    ) + system.affine
    if energies.max() > _ENERGY_MARGIN * energies[0] and not system.time_dependent and worth_bounding:
        bounds = energies[0] * np.exp(max(energy_growth_bound(system, 0.0), 0.0) * np.array(times))
        for index in np.flatnonzero(energies > _ENERGY_MARGIN * bounds)[:1]:
            sign = f"the energy is {energies[index]:.3g} at t = {times[index]:.6g}, over its bound {bounds[index]:.3g}"
            raise _unstable(job, sign)
