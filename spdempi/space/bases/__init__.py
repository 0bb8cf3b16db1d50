"""One basis for each kind of axis."""

from functools import lru_cache

from spdempi.problem.domain import Axis
from spdempi.space.bases.basis import Basis
from spdempi.space.bases.fourier import Fourier
from spdempi.space.bases.hermite import Hermite
from spdempi.space.bases.legendre import Legendre

BASES: dict[str, type[Basis]] = {
    "periodic": Fourier,
    "walls": Legendre,
    "line": Hermite,
}

_remembered = lru_cache(maxsize=16)(lambda axis: BASES[axis.kind](axis))


def basis_for(axis: Axis) -> Basis:
    """Small bases are remembered, since a sweep of small problems would otherwise spend its time on building them."""
    return _remembered(axis) if axis.points <= 256 else BASES[axis.kind](axis)
