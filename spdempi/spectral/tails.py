"""The error of a solution on its grid, judged from how its coefficients fall."""

from typing import NamedTuple

import numpy as np

from spdempi.arrays import TINY, Array, largest
from spdempi.sde.readout import Readout
from spdempi.spectral.bases.basis import Basis, highest_part
from spdempi.stepping.accuracy import ROUND_OFF_VARIANCE, largest_by_time
from spdempi.stepping.history import History

_NEGLIGIBLE = 1e-10  # of a field's largest size over time: round-off, whose spectrum says nothing
_RELAXED = 0.01  # of its largest variation over time: a mean that has become flatter than this is judged by that
_MOST_TIMES = 200


class Tail(NamedTuple):
    """For one element: the `highest` coefficients, and the `error` that all beyond them would add up to."""

    highest: float
    error: float


def by_field(readout: Readout, fields: Array) -> dict[str, Array]:
    """Each field's components of (..., *readout.shape) fields, under the words that name it, such as " of v"."""
    if len(readout.names) < 2:
        return {"": fields}
    own = np.split(fields, len(readout.names), axis=-len(readout.shape))
    return {f" of {name}": each for name, each in zip(readout.names, own, strict=True)}


def scaled_fields(history: History, readout: Readout, offset_share: float = 0.0) -> dict[str, Array]:
    """Each field's mean and sections at the outputs after 0, over its own size, and without those that are round-off.

    The mean's size is its variation, so that an offset hides nothing; but at least that share of its largest value.
    """
    chosen, found = slice(len(history) - 1, 0, -max(1, len(history) // _MOST_TIMES)), {}
    squares = largest_by_time(history["mean"] ** 2 + history["variance"])
    least_variance = np.maximum(ROUND_OFF_VARIANCE * squares, _NEGLIGIBLE / 100 * largest(history["variance"]))
    means, variances, sections = (by_field(readout, history[name]) for name in ("mean", "variance", "sections"))
    what = "the mean" if history["variance"].any() else "the solution"  # as along a path
    for name, mean in means.items():
        flat = mean.reshape(len(mean), 1 + readout.is_complex, -1)
        sizes, variations = largest_by_time(mean), np.ptp(flat, axis=2).max(axis=1)
        scales = np.maximum(variations, np.minimum(sizes, _RELAXED * variations.max()))
        scales = np.maximum(scales, max(offset_share, 100 * _NEGLIGIBLE) * sizes)
        real = (sizes > _NEGLIGIBLE * squares.max() ** 0.5)[chosen]
        found[what + name] = normalized(mean[chosen][real], scales[chosen][real])
        real = (largest_by_time(variances[name]) > least_variance)[chosen]
        found[f"the covariance{name}"] = normalized(sections[name][chosen][real])
    return found


def telling_fields(history: History, readout: Readout, offset_share: float) -> list[Array]:
    """All that a chosen grid must hold. The variance has twice the solution's degree, and the nodes should show it."""
    found = list(scaled_fields(history, readout, offset_share).values())
    whole, squares = history["variance"][1:], history["mean"][1:] ** 2
    least = np.maximum(1e-20 * largest_by_time(squares), _NEGLIGIBLE * largest(whole))
    for variance in by_field(readout, whole).values():
        variance = variance.sum(axis=1) if readout.is_complex else variance  # its two parts oscillate with the phase
        found.append(normalized(variance[largest_by_time(variance) > least]))
    for lagged in by_field(readout, history["lagged"]).values() if "lagged" in history else ():
        found.append(normalized(lagged[largest_by_time(lagged) >= _NEGLIGIBLE * largest_by_time(history["lagged"])]))
    return found


def normalized(fields: Array, scales: Array | None = None) -> Array:
    """Each of the (count, ...) fields over its scale, which by default is its largest value."""
    scales = np.abs(fields).max(axis=tuple(range(1, fields.ndim))) if scales is None else scales
    return np.asarray(fields / np.maximum(scales, TINY).reshape(-1, *[1] * (fields.ndim - 1)))


def tails(basis: Basis, fields: Array, dim: int) -> list[Tail]:
    """For each element of the axis at `dim`, the worst of all the fields."""
    others = tuple(axis for axis in range(fields.ndim) if axis != dim % fields.ndim)
    return [_tail(np.abs(each).max(axis=others, initial=0), basis.banded) for each in basis.spectra(fields, dim)]


def _tail(amplitudes: Array, in_phase: bool) -> Tail:
    """The coefficients are taken to go on falling as they do from the middle to the top. If they fall like 1/k²,
    as at a kink, the error is many times the last of them; if they fall geometrically, it is about the last. Only
    waves stay `in_phase` at a kink; polynomials partly cancel.
    """
    count = len(amplitudes)
    width = highest_part(count)
    highest, middle = amplitudes[-width:].max(), max((count - width) // 2, 1)
    ratio = min(highest / max(amplitudes[middle:].max(), TINY), 1) ** (1 / max(count - width - middle, 1))
    last = max(amplitudes[-min(width, 2) :].max(), highest * ratio ** max(width - 2, 0))
    return Tail(
        float(highest), float(last * min(max(2 * ratio / max(1 - ratio, TINY), 1), count if in_phase else count**0.5))
    )
