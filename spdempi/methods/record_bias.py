"""How far the solution along a broken line is from the filter, when the record's samples are far apart.

Given only the samples, the filter is the mean of the solution over the Brownian bridges between them. The broken line
is just the mean bridge. The difference is measured on one piece, by moving its middle as far as a bridge does.
"""

from typing import NamedTuple

import numpy as np

from spdempi.arrays import TINY, Array, scrambled
from spdempi.errors import NumericalError
from spdempi.methods.flows import Flow
from spdempi.sde.equation import LinearSDE

_MOST_DIRECTIONS = 4  # in which the middle moves; with more noises, each direction mixes them all
_ALL_HALVINGS = 2  # the middles of the halves add half as much as the first, those of the quarters a quarter, ...
_NOTICEABLE = 1e-3  # of the density, in one piece; the spread of a linear filter is then off by about as much
_MOVES_A_FIT = 0.5  # of a log-likelihood, which falls by as much over one standard error
_KEPT = 1e-3  # of what the drift moves: if the integral changes by less, that is the grid's leak


class Bias(NamedTuple):
    """The share of the density by which a piece of that `length` differs from the filter."""

    share: float
    length: float

    @property
    def warnings(self) -> list[str]:
        if self.share <= _NOTICEABLE:
            return []
        effect = f"by about {self.share:.0e}" if self.share < 1 else "entirely"
        return [
            f"the record's samples are up to {self.length:.3g} apart, too far for a straight line between them. One "
            f"such piece may move the density and log_mass {effect} from those of the filter, and the pieces add up. "
            "Sample more often, and do not bridge long gaps."
        ]


def likelihood_warnings(total: float) -> list[str]:
    """For pieces that are each fine enough, and whose biases add up to that `total`."""
    if total <= _MOVES_A_FIT:
        return []
    return [
        "the straight lines between the record's samples suit the density, but their small biases add up: log_mass "
        f"may be off by about {total:.2g}, which can move a fit. Sample more often."
    ]


def is_filter(equation: LinearSDE, state: Array) -> bool:
    """Whether this is Zakai's equation for a density: the drift keeps the integral of the `state`, a noise does not."""
    if equation.affine or equation.additive or equation.readout.weights is None or equation.readout.components:
        return False
    mass, operators = _mass(equation), equation.at(0.0)
    drifted, pushed = operators.drift(state[None])[0], operators.perturb(state[None])[:, 0]
    drift_keeps = abs(drifted @ mass) <= _KEPT * np.abs(drifted) @ mass
    noises_keep = np.abs(pushed @ mass) <= _KEPT * np.abs(pushed) @ mass
    return bool(drift_keeps and not noises_keep.all() and np.abs(state) @ mass <= (1 + _KEPT) * state @ mass)


def bias_of_piece(equation: LinearSDE, flow: Flow, state: Array, start: float, length: float) -> Bias:
    """For a piece from that (size,) density, along which the record rises as the density expects."""
    noises, mass = equation.noise_count, _mass(equation)
    if not noises:
        return Bias(0.0, length)
    expected = length * equation.at(start).perturb(state[None])[:, 0] @ mass / (state @ mass)
    few = noises <= _MOST_DIRECTIONS
    directions = noises**0.5 * np.eye(noises) if few else np.sign(scrambled(_MOST_DIRECTIONS, noises))
    swings = length**0.5 / 2 * np.concatenate([np.zeros((1, noises)), directions, -directions])
    try:
        halfway = flow(np.tile(state, (len(swings), 1)), start, length / 2, expected / 2 + swings)
        straight, *bent = flow(halfway, start + length / 2, length / 2, expected / 2 - swings)
    except NumericalError:
        return Bias(1.0, length)
    change = np.abs(np.mean(bent, axis=0) - straight) @ np.abs(mass) / (np.abs(straight) @ np.abs(mass) + TINY)
    return Bias(float(np.fmin(_ALL_HALVINGS * change, 1.0)), length)


def _mass(equation: LinearSDE) -> Array:
    """The state whose product with another is that one's integral."""
    return equation.readout.states(np.ones(equation.readout.shape))
