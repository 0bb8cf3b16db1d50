"""The round-off of very stiff implicit substeps, in which the identity is nearly lost beside the drift."""

from spdempi.arrays import EPSILON, TINY, Array, largest
from spdempi.sde.dynamics import Dynamics
from spdempi.sde.equation import LinearSDE

_NOTICEABLE = 1e-3  # without a tolerance, round-off below this is lost in the error of the step or the sample


def round_off_warnings(equation: LinearSDE, dynamics: Dynamics, mean: Array, substep: float) -> list[str]:
    """Measure the error of one solve from the final `mean` by its residual. All substeps make the same one."""
    if EPSILON * equation.rates.fastest * equation.end < _NOTICEABLE:
        return []
    time, weight = equation.end - substep / 2, substep / 4

    def solved(states: Array) -> Array:
        return dynamics.states(dynamics.resolve(time, weight, dynamics.rows(states)))

    right = equation.extended(equation.readout.states(mean[None]), 1.0)
    state = solved(right)
    correction = solved(right - state + weight * equation.at(time).drift(state))
    error = largest(correction) / max(largest(state[:, : equation.unknowns]), TINY) * equation.end / weight
    return [
        f"the drift is so stiff that round-off in the substeps may move the solution by {error:.0e} of its size. "
        "Use fewer points, shorten time.end, or subtract a large constant from u."
    ] * (error > _NOTICEABLE)
