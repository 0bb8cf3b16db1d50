"""One basis for each kind of axis."""

from spdempi.space.bases.basis import Basis
from spdempi.space.bases.fourier import Fourier
from spdempi.space.bases.hermite import Hermite
from spdempi.space.bases.legendre import Legendre

BASES: dict[str, type[Basis]] = {
    "periodic": Fourier,
    "walls": Legendre,
    "line": Hermite,
}
