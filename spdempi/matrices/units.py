"""One unit for all the unknowns of a user's matrices, in which the state has a norm of about 1."""

from dataclasses import replace

import numpy as np

from spdempi.arrays import largest
from spdempi.problem.matrices import Matrices, MatrixNoise


def typical_norm(matrices: Matrices, duration: float) -> float:
    """That of the state, from the start and from what the loads add within that time or the typical unknown's own."""
    masses = matrices.masses
    rate = max(float(np.median(abs(matrices.drift).sum(axis=1) / masses)), 1 / duration) or 1.0
    norms = [largest(start * masses**0.5) for start in (matrices.initial, matrices.initial_noise)]
    norms += [largest(matrices.additive_loads / masses**0.5) / rate**0.5]
    norms += [] if matrices.source is None else [largest(matrices.source / masses**0.5) / rate]
    return max(norms)


def in_unit(matrices: Matrices, unit: float) -> Matrices:
    """The equation for the unknowns divided by that unit. Its `outputs` stay as they were given."""
    return replace(
        matrices,
        noises=tuple(MatrixNoise(matrix, None if load is None else load / unit) for matrix, load in matrices.noises),
        forcing=matrices.forcing / unit,
        source=None if matrices.source is None else matrices.source / unit,
        initial=matrices.initial / unit,
        initial_noise=matrices.initial_noise / unit,
    )
