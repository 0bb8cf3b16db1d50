"""The covariance and its leading modes as fields, from either form in which a history holds them."""

import numpy as np

from spdempi.arrays import Array, largest, scrambled, symmetrized
from spdempi.running.history import History
from spdempi.space.system import System


def covariance_fields(system: System, history: History) -> Array:
    """Shape (stored times, *grid.shape, *grid.shape)."""
    grid = system.grid
    entries = history.entries["covariance" if "covariance" in history else "factor"]
    fields = np.empty((len(entries), grid.points, grid.points))
    for index, entry in enumerate(entries):
        half = system.fields(entry).reshape(len(entry), grid.points)
        if "covariance" in history:
            fields[index] = symmetrized(system.fields(half.T).reshape(grid.points, grid.points))
        else:
            fields[index] = symmetrized((half.T * history.entries["factor_weights"][index]) @ half)
    return fields.reshape(len(entries), *grid.shape, *grid.shape)


def leading_modes(system: System, history: History, wanted: int | str) -> tuple[Array, Array]:
    """The largest eigenvalues of the final covariance, and its eigenfunctions, shape (count, *grid.shape)."""
    unknowns = system.grid.unknowns
    count = None if isinstance(wanted, str) else min(wanted, unknowns)
    if "covariance" in history:
        variances, vectors = _of_matrix(history.entries["covariance"][-1][:unknowns, :unknowns], count or unknowns)
    else:
        variances, vectors = _of_factor(
            history.entries["factor"][-1][:, :unknowns], history.entries["factor_weights"][-1], count
        )
    # The sign is arbitrary, so fix it: the first large entry is positive.
    first_large = (np.abs(vectors) > 0.61 * np.abs(vectors).max(axis=1, keepdims=True)).argmax(axis=1)
    vectors = vectors * np.sign(vectors[np.arange(len(vectors)), first_large])[:, None]
    return np.where(variances > -1e-12 * largest(variances), variances.clip(0), variances), system.grid.fields(vectors)


def _of_matrix(covariance: Array, count: int) -> tuple[Array, Array]:
    size = len(covariance)
    if size > 1024 and count < size // 4:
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
