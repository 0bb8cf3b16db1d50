"""GMRES for many right-hand sides at once, each with its own Krylov space.

SciPy's takes one. Called for each row it is slow, and on rows joined end to end each answer would depend on the
others in its batch, and so on the number of ranks.
"""

from collections.abc import Callable

import numpy as np

from spdempi.arrays import TINY, Array

_RESTART, _MOST_CYCLES = 30, 50  # the basis is that many batches; a solve that needs more is better shortened


def gmres(apply: Callable[[Array], Array], right: Array, accuracy: float) -> Array | None:
    """Solve `apply(x) = right` for (batch, size) rows, each to a relative residual of `accuracy`. None is failure."""
    scales = np.abs(right).max(axis=1, keepdims=True, initial=TINY)  # so that no square underflows
    right = right / scales
    solution, goals = np.zeros_like(right), accuracy * _norms(right)
    pending, residuals = np.arange(len(right)), right
    for _ in range(_MOST_CYCLES):
        unmet = ~(_norms(residuals) <= goals[pending])
        if not unmet.any():
            return np.asarray(solution * scales)
        pending = pending[unmet]
        corrections, doubtful = _cycle(apply, residuals[unmet], goals[pending])
        solution[pending] += corrections
        pending = pending[doubtful]
        residuals = right[pending] - apply(solution[pending]) if len(pending) else right[:0]
    return None


def _norms(rows: Array) -> Array:
    return np.asarray(np.sqrt(np.vecdot(rows, rows)))


def _cycle(apply: Callable[[Array], Array], residuals: Array, goals: Array) -> tuple[Array, Array]:
    """The corrections from one Arnoldi process, and which rows may still be above their goals."""
    corrections, active, sizes = np.empty_like(residuals), np.arange(len(residuals)), _norms(residuals)
    doubtful = np.zeros(len(active), dtype=bool)
    basis = [residuals / sizes[:, None]]
    hessenberg = np.zeros((len(active), _RESTART + 1, _RESTART))
    # The Hessenberg matrix's left null vector w, with w_0 = 1, gives the least residual: sizes/|w|.
    null = np.zeros((len(active), _RESTART + 1))
    null[:, 0] = 1
    for count in range(1, _RESTART + 1):
        vector, column = apply(basis[-1]), np.zeros((len(active), _RESTART + 1))
        for index, earlier in enumerate(basis):
            column[:, index] = np.vecdot(earlier, vector)
            vector -= column[:, index, None] * earlier
        column[:, count] = np.maximum(_norms(vector), 1e-100)
        hessenberg[active, :, count - 1] = column
        null[active, count] = -np.vecdot(null[active], column) / column[:, count]
        leaving = (sizes[active] <= goals[active] * _norms(null[active])) | (count == _RESTART)
        if leaving.any():
            rows, some = active[leaving], slice(None) if leaving.all() else leaving
            small = hessenberg[rows, : count + 1, :count]
            shares = np.linalg.pinv(small)[:, :, 0]
            misfits = np.vecdot(small, shares[:, None]) - np.eye(1, count + 1)  # w misleads if `small` is singular
            doubtful[rows] = sizes[rows] * _norms(misfits) > goals[rows]
            shares = shares * sizes[rows, None]
            corrections[rows] = sum(share[:, None] * each[some] for share, each in zip(shares.T, basis, strict=True))
            if leaving.all():
                break
            active, vector, column = active[~leaving], vector[~leaving], column[~leaving]
            basis = [each[~leaving] for each in basis]
        vector /= column[:, count, None]
        basis.append(vector)
    return corrections, doubtful
