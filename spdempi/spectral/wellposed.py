"""The parabolicity condition: 2a - Σ_k σ_k σ_kᵀ may be zero, but not negative."""

from collections.abc import Sequence

import numpy as np

from spdempi.arrays import Array
from spdempi.errors import InputError
from spdempi.spectral.operator import Operator
from spdempi.spectral.sampling import place_of

_ROUND_OFF = 1e-12


def require_parabolic(drift: Operator, ito_noises: Sequence[Operator], time: float | None) -> None:
    """Refuse an ill-posed equation. For a Stratonovich drift the condition is a ≥ 0: pass no noises."""
    parts: list[tuple[tuple[int, ...], Array]] = []
    for chain in drift.chains:
        if len(chain.dims) == 2:
            parts += [(chain.dims, chain.leading[0, 0]), (chain.dims[::-1], chain.leading[0, 0])]
    for noise in ito_noises:
        transport = [chain for chain in noise.chains if chain.dims]
        for first in transport:
            for second in transport:
                product = first.leading * second.leading
                parts.append((first.dims + second.dims, -product.sum(axis=(0, 1)) * (noise.members / len(product))))
    if not parts:
        return
    count = len(drift.grid.shape)
    matrix = np.zeros((*np.broadcast_shapes(*(values.shape for _, values in parts)), count, count))
    for (row, column), values in parts:
        matrix[..., row, column] += values
    if all(row == column for (row, column), _ in parts):
        lowest = np.diagonal(matrix, axis1=-2, axis2=-1).min(axis=-1)
    else:
        lowest = np.linalg.eigvalsh(matrix)[..., 0]
    if lowest.min() >= -_ROUND_OFF * max(np.abs(values).max() for _, values in parts):
        return
    where = place_of(lowest == lowest.min(), drift.grid.coordinates | ({} if time is None else {"t": np.array(time)}))
    remedy = "Check the signs of the second derivatives."
    if any(noise.order for noise in ito_noises):
        remedy = 'Add diffusion, weaken the transport noise, or check whether you meant calculus = "stratonovich".'
    raise InputError(
        "equation.drift: the equation is ill-posed, like heat flowing backward: "
        f"2a - σσᵀ is {lowest.min():.3g}{where}, "
        f"and must not be negative. {remedy}"
    )
