"""Tell the modes that a drift leaves at rest from those that decay more slowly than its round-off can show.

A conserved integral weighs the solution by a smooth function such as 1, x or r², or else its state at rest is one.
A slow exchange between two wells has neither: its weight is a step, and its state has sharp peaks.
"""

import numpy as np
from numpy.polynomial import legendre

from spdempi.arrays import EPSILON, Array, largest
from spdempi.problem.forms import Form
from spdempi.problem.problem import Pde
from spdempi.sde.readout import Readout
from spdempi.spectral.bases.basis import Basis, along
from spdempi.spectral.grid import Grid
from spdempi.spectral.sampling import sample

_DEGREE = 12  # a barrier that hides a rate, of over 20 e-folds, makes a step that this degree misses by a hundredth
_SMOOTH = 1e-4  # of a mode's norm: far above its round-off, and far below that hundredth
_INDEPENDENT = 1e-3  # of the largest product of an integral with a state: with less, they belong to different modes
_FAINT = 1e3 * EPSILON  # of the fastest rate: a term below it may be lost in the search for modes at rest


def may_hide_decay(pde: Pde, grid: Grid, readout: Readout, fastest: float, integrals: Array, states: Array) -> bool:
    """Whether some of the modes at rest, with these (count, unknowns) `integrals` and `states`, may only be slow."""
    if not len(integrals):
        return False
    equation = pde.equation
    for term in [term for term in equation.drift.terms if not term.steps and not equation.masses]:
        if 0 < largest(sample("equation.drift", term.coefficients[0], grid)) < _FAINT * fastest:
            return True
    left, right = (_smooth_part(pde, grid, readout, np.linalg.qr(rows.T)[0].T) for rows in (integrals, states))
    products = np.linalg.svd(left @ right.T, compute_uv=False)
    counted_twice = int(np.count_nonzero(products > _INDEPENDENT * largest(products)))
    return len(left) + len(right) - counted_twice < len(integrals)


def _smooth_part(pde: Pde, grid: Grid, readout: Readout, rows: Array) -> Array:
    """The mixtures of orthonormal rows that are smooth along every axis on which the drift couples their places.

    A smooth function times the sawtooth of an even grid is the grid's own mode, and no sign of a barrier.
    """
    equation = pde.equation
    fields = readout.fields(rows).reshape(len(rows), len(equation.fields), -1, *grid.shape)
    for dim, basis in grid.bases.items():
        if basis.axis.kind == "periodic" and len(basis.nodes) % 2 == 0:  # a first derivative leaves a sawtooth at rest
            sawtooth = (-1.0) ** np.arange(len(basis.nodes))
            fields = fields - along(np.outer(sawtooth, sawtooth) * _smoothing(basis), fields, dim)
    smoothed = fields.copy()
    for position, name in enumerate(equation.fields):
        for dim, basis in grid.bases.items():
            terms = [term for term in equation.drift.terms if term.field.removesuffix("_t") == name.removesuffix("_t")]
            is_uniform = basis.banded and basis.axis.name not in Form(equation.drift.terms).free
            if any(basis.axis.name in term.axes for term in terms) and not is_uniform:
                smoothed[:, position] = along(_smoothing(basis), smoothed[:, position], dim)
    rough = ((fields - smoothed) * grid.weights**0.5).reshape(len(rows), -1)
    mixtures, sizes, _ = np.linalg.svd(rough, full_matrices=False)
    return np.asarray(mixtures[:, sizes <= _SMOOTH].T @ rows)


def _smoothing(basis: Basis) -> Array:
    """The projection of values at the nodes onto the polynomials, or the harmonics, of a low degree."""
    if basis.axis.kind == "periodic":
        phases = np.outer(2 * np.pi * basis.nodes / np.ptp(basis.axis.interval), np.arange(_DEGREE // 2 + 1))
        functions = np.hstack([np.cos(phases), np.sin(phases[:, 1:])])
    else:
        functions = legendre.legvander(2 * (basis.nodes - basis.nodes[0]) / np.ptp(basis.nodes) - 1, _DEGREE)
    roots = basis.weights[:, None] ** 0.5
    orthonormal = np.linalg.qr(roots * functions)[0]
    return np.asarray(orthonormal / roots @ (orthonormal * roots).T)
