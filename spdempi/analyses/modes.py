"""The covariance and its leading modes as fields, from either form in which a history holds them."""

import math

import numpy as np

from spdempi.arrays import Array, largest, scrambled, symmetrized
from spdempi.sde.equation import LinearSDE
from spdempi.sde.readout import Readout
from spdempi.stepping.history import History

_LARGE_ENTRY = 0.61  # of a mode's largest: no round ratio, at which round-off would decide
_LARGEST_WHOLE_SPECTRUM = 1024  # beyond it, an iteration finds a few eigenvalues faster
_SPARE_MODES = 6  # in its block, so that the last wanted mode converges fast even inside a cluster
_LARGEST_SPACE = 0.2  # of the unknowns; by then the iteration has cost about as much as the whole spectrum
_RESIDUAL = 1e-13  # of the largest eigenvalue: round-off


def covariance_fields(readout: Readout, history: History) -> Array:
    """E (u - Eu) conj(u2 - Eu2), with the shape (stored times, *shape, *shape) for the shape of a joined field."""
    entries, points = history.entries["covariance" if "covariance" in history else "factor"], math.prod(readout.shape)
    fields = np.empty((len(entries), points, points))
    for index, entry in enumerate(entries):
        if "covariance" in history:
            fields[index] = symmetrized(readout.two_point(entry))
        else:
            half = readout.fields(entry).reshape(len(entry), points)
            fields[index] = symmetrized((half.T * history.entries["factor_weights"][index]) @ half)
    if not readout.components:
        return fields.reshape(len(entries), *readout.shape, *readout.shape)
    halves = readout.joined(fields.reshape(len(entries), points, *readout.shape)).conj()
    shape = halves.shape[2:]
    halves = halves.reshape(len(entries), points, -1).swapaxes(1, 2)
    whole = readout.joined(halves.reshape(len(entries), -1, *readout.shape)).reshape(len(entries), math.prod(shape), -1)
    return np.reshape(whole.swapaxes(1, 2), (len(entries), *shape, *shape))


def leading_modes(equation: LinearSDE, history: History, wanted: int | str, units: Array | None) -> tuple[Array, Array]:
    """The largest eigenvalues of the final covariance, and its eigenfunctions as joined fields.

    They are those of the states times the `units` of their (unknowns,) entries.
    """
    readout, unknowns = equation.readout, equation.unknowns
    largest_unit = 1.0 if units is None else units.max()

    def coefficients(states: Array) -> Array:
        states = states[:, :unknowns] * (units / largest_unit) if units is not None and np.ptp(units) else states
        return readout.complex_coefficients(states) if readout.is_complex else states[:, :unknowns]

    width = coefficients(np.zeros((1, unknowns))).shape[1]
    count = None if isinstance(wanted, str) else min(wanted, unknowns, width)
    if "covariance" not in history:
        factor = coefficients(history.entries["factor"][-1])
        variances, vectors = _of_factor(factor, history.entries["factor_weights"][-1], count)
    elif width > unknowns:  # a real subspace of many complex unknowns
        weights, states = np.linalg.eigh(history.entries["covariance"][-1][:unknowns, :unknowns])
        variances, vectors = _of_factor(coefficients(states.T), weights, count)
    else:
        covariance = coefficients(history.entries["covariance"][-1][:unknowns])
        if readout.is_complex:  # as rows, the modes are the left eigenvectors of E conj(z) zᵀ
            covariance = coefficients(covariance.real.T) - 1j * coefficients(covariance.imag.T)
        elif units is not None and np.ptp(units):
            covariance = coefficients(covariance.T)
        variances, vectors = _of_matrix(covariance, count or width)
    # The sign or phase is arbitrary, so fix it: the first large entry is positive.
    first_large = (np.abs(vectors) > _LARGE_ENTRY * np.abs(vectors).max(axis=1, keepdims=True)).argmax(axis=1)
    vectors = vectors * np.sign(vectors[np.arange(len(vectors)), first_large]).conj()[:, None]
    fields = readout.complex_fields(vectors) if readout.is_complex else readout.joined(readout.fields(vectors))
    variances = np.where(variances > -1e-12 * largest(variances), variances.clip(0), variances)
    return largest_unit**2 * variances, fields


def _of_matrix(covariance: Array, count: int) -> tuple[Array, Array]:
    """The leading left eigenvectors of a Hermitian matrix, as rows."""
    if len(covariance) > _LARGEST_WHOLE_SPECTRUM and (found := _by_block_lanczos(covariance, count)):
        return found
    variances, vectors = np.linalg.eigh(covariance)
    return variances[::-1][:count], vectors.T[::-1][:count].conj()


def _by_block_lanczos(covariance: Array, count: int) -> tuple[Array, Array] | None:
    """None if that needs too large a space. A block, unlike one vector, finds every mode of a repeated eigenvalue."""
    size, width = len(covariance), count + _SPARE_MODES
    basis = images = np.empty((0, size))
    block, projected = scrambled(width, size), np.empty((0, 0), covariance.dtype)
    while len(basis) + width <= _LARGEST_SPACE * size:
        for _ in range(3):  # the block may be nothing but round-off, if the covariance has low rank
            block = np.linalg.qr((block - block @ basis.T.conj() @ basis).T)[0].T
        if largest(block @ basis.T.conj()) > _RESIDUAL:
            return None
        basis, block = np.concatenate([basis, block]), block @ covariance
        images, projected = np.concatenate([images, block]), np.pad(projected, (0, width))
        projected[-width:] = block @ basis.T.conj()  # eigh reads the lower triangle
        variances, mixtures = np.linalg.eigh(projected)
        leading, mixtures = variances[::-1][:count], mixtures.T[::-1][:count].conj()
        vectors = mixtures @ basis
        if np.linalg.norm(mixtures @ images - leading[:, None] * vectors, axis=1).max() <= _RESIDUAL * largest(
            variances
        ):
            return leading, vectors
    return None


def _of_factor(factor: Array, weights: Array, count: int | None) -> tuple[Array, Array]:
    """Without a count, as many as the rank. Beyond the rank, modes have no variance and only complete the set."""
    sizes, mixtures = np.linalg.eigh(factor @ factor.T.conj())
    kept = sizes > 1e-15 * largest(sizes)
    roots, mixtures = np.sqrt(sizes[kept]), mixtures[:, kept]
    count = min(count or max(len(roots), 1), factor.shape[1])
    variances, rotation = _of_matrix(((mixtures * roots).T.conj() * weights) @ (mixtures * roots), count)
    vectors = np.concatenate(
        [rotation @ (mixtures / roots).T.conj() @ factor, scrambled(count - len(variances), factor.shape[1])]
    )
    variances = np.pad(variances, (0, count - len(variances)))
    order = np.argsort(-variances, kind="stable")
    return variances[order], np.linalg.qr(vectors.T)[0].T[order]
