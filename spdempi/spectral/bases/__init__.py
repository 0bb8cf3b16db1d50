"""One basis for each kind of axis."""

from functools import lru_cache

from spdempi.problem.domain import Axis
from spdempi.spectral.bases.basis import Basis
from spdempi.spectral.bases.fourier import Fourier
from spdempi.spectral.bases.hermite import Hermite
from spdempi.spectral.bases.legendre import Legendre

BASES: dict[str, type[Basis]] = {
    "periodic": Fourier,
    "walls": Legendre,
    "line": Hermite,
}

_remembered = lru_cache(maxsize=16)(lambda axis: BASES[axis.kind](axis))


def basis_for(axis: Axis) -> Basis:
    """Small bases are remembered, since a sweep of small problems would otherwise spend its time on building them."""
    return _remembered(axis) if axis.points <= 256 else BASES[axis.kind](axis)
