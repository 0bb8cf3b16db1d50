"""The covariance and its leading modes as fields, from either form in which a history holds them."""

import math

import numpy as np

from spdempi.arrays import Array, largest, scrambled, symmetrized
from spdempi.sde.equation import LinearSDE
from spdempi.sde.readout import Readout
from spdempi.stepping.history import History

_LARGE_ENTRY = 0.61  # of a mode's largest: no round ratio, at which round-off would decide
_LARGEST_WHOLE_SPECTRUM = 1024  # beyond it, a few eigenvalues are worth importing SciPy for


def covariance_fields(readout: Readout, history: History) -> Array:
    """Shape (stored times, *shape, *shape)."""
    entries, points = history.entries["covariance" if "covariance" in history else "factor"], math.prod(readout.shape)
    fields = np.empty((len(entries), points, points))
    for index, entry in enumerate(entries):
        if "covariance" in history:
            fields[index] = symmetrized(readout.two_point(entry))
        else:
            half = readout.fields(entry).reshape(len(entry), points)
            fields[index] = symmetrized((half.T * history.entries["factor_weights"][index]) @ half)
    return fields.reshape(len(entries), *readout.shape, *readout.shape)


def leading_modes(equation: LinearSDE, history: History, wanted: int | str) -> tuple[Array, Array]:
    """The largest eigenvalues of the final covariance, and its eigenfunctions, shape (count, *shape)."""
    unknowns = equation.unknowns
    count = None if isinstance(wanted, str) else min(wanted, unknowns)
    if "covariance" in history:
        variances, vectors = _of_matrix(history.entries["covariance"][-1][:unknowns, :unknowns], count or unknowns)
    else:
        variances, vectors = _of_factor(
            history.entries["factor"][-1][:, :unknowns], history.entries["factor_weights"][-1], count
        )
    # The sign is arbitrary, so fix it: the first large entry is positive.
    first_large = (np.abs(vectors) > _LARGE_ENTRY * np.abs(vectors).max(axis=1, keepdims=True)).argmax(axis=1)
    vectors = vectors * np.sign(vectors[np.arange(len(vectors)), first_large])[:, None]
    return np.where(variances > -1e-12 * largest(variances), variances.clip(0), variances), equation.readout.fields(
        vectors
    )


def _of_matrix(covariance: Array, count: int) -> tuple[Array, Array]:
    size = len(covariance)
    if size > _LARGEST_WHOLE_SPECTRUM and count < size // 4:
        from scipy.linalg import eigh

        variances, vectors = eigh(covariance, subset_by_index=(size - count, size - 1))
    else:
        variances, vectors = np.linalg.eigh(covariance)
    return variances[::-1][:count], vectors.T[::-1][:count]


def _of_factor(factor: Array, weights: Array, count: int | None) -> tuple[Array, Array]:
    """Without a count, as many as the rank. Beyond the rank, modes have no variance and only complete the set."""
    sizes, mixtures = np.linalg.eigh(factor @ factor.T)
    kept = sizes > 1e-15 * largest(sizes)
    roots, mixtures = np.sqrt(sizes[kept]), mixtures[:, kept]
    count = min(count or max(len(roots), 1), factor.shape[1])
    variances, rotation = _of_matrix(((mixtures * roots).T * weights) @ (mixtures * roots), count)
    vectors = np.concatenate(
        [rotation @ (mixtures / roots).T @ factor, scrambled(count - len(variances), factor.shape[1])]
    )
    variances = np.pad(variances, (0, count - len(variances)))
    order = np.argsort(-variances, kind="stable")
    return variances[order], np.linalg.qr(vectors.T)[0].T[order]
