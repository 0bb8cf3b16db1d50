"""What a typed equation conserves, read from its form and not from small eigenvalues.

A sum Σ c_f ∫u_f over the fields is conserved if integrating every term by parts leaves nothing inside the domain, and
a flux through each wall that the wall's conditions make zero.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from spdempi.arrays import Array, largest
from spdempi.errors import InputError
from spdempi.problem.derivative import differentiate
from spdempi.problem.domain import Axis
from spdempi.problem.equation import Noise
from spdempi.problem.forms import Form, Term, by_derivative
from spdempi.problem.problem import Pde
from spdempi.problem.tree import NOISE_FIELD, Node, multiply, negate
from spdempi.problem.walls import conditions_of
from spdempi.spectral.grid import Grid
from spdempi.spectral.sampling import family_variables, sample

_CANCELLED = 1e-13  # of the terms' sizes: what round-off leaves of a sum that is zero


def conserved_sums(pde: Pde, grid: Grid) -> tuple[Array, Array]:
    """The weights c, (count, fields), of the sums that the Itô drift conserves; and of those that the noises keep."""
    equation, none = pde.equation, np.empty((0, len(pde.equation.fields)))
    if equation.masses:
        return none, none
    demands = _demands(equation.drift_entry, pde, grid, pde.axes)
    if not len(by_drift := _null_space(demands)):
        return none, none
    for noise in equation.noises:
        demands += _demands(noise, pde, grid, ())
    by_all = _null_space(demands)
    # Itô's correction to a Stratonovich drift keeps whatever the noises keep.
    return by_all if equation.stratonovich else by_drift, by_all


def _demands(entry: Noise, pde: Pde, grid: Grid, walled: Sequence[Axis]) -> list[Array]:
    """Matrices (count, fields) with entries of up to 1, whose products with the weights c must vanish.

    The fluxes may rely on the conditions of the `walled` axes.
    """
    fields = pde.equation.fields
    inside = defaultdict[str, list[tuple[int, Node]]](list)
    derivatives = defaultdict[str, list[tuple[int, Term]]](list)
    demands = [np.zeros((0, len(fields)))]
    for row, form in enumerate(entry.forms):
        try:
            for term in form.terms:
                if entry.is_field and NOISE_FIELD not in form.free:
                    raise InputError("a noise field multiplies the whole term.")
                for part in _by_parts(term):
                    if part.steps:
                        derivatives[str(part.steps[0])].append((row, part))
                    else:
                        inside[part.field].append((row, part.coefficients[0]))
        except InputError:  # so the equation of this field takes no part
            demands.append(np.eye(1, len(fields), row))
    with suppress(InputError, KeyError):  # a coefficient that only a solve can evaluate allows no claim
        demands += [_summed(terms, entry, grid, len(fields)) for terms in inside.values()]
        for axis in pde.axes:
            along = derivatives[axis.name]
            if axis.kind == "periodic":
                demands += _through_seam(along, entry, grid, axis, len(fields))
            fluxes = [Form(tuple(_flux(term) for own, term in along if own == row)) for row in range(len(fields))]
            for end, wall in zip(axis.interval, axis.walls, strict=False):
                if math.isfinite(end):
                    conditions = conditions_of(wall, axis.name) if axis in walled else ()
                    demands += _through_wall(fluxes, conditions, entry, grid, axis, end)
        return demands
    return [np.eye(len(fields))]


def _by_parts(term: Term) -> Iterator[Term]:
    """The term, and those that integrating it by parts leaves inside, down to one without derivatives."""
    outer, *inner = term.coefficients
    if not term.steps:
        yield term
        return
    axis, *steps = term.steps
    if not isinstance(axis, str) or NOISE_FIELD in outer.free:
        raise InputError("the term is no derivative.")
    yield term
    if not (slope := differentiate(outer, axis)).equals(0):
        yield from _by_parts(Term((multiply(negate(slope), inner[0]), *inner[1:]), tuple(steps), field=term.field))


def _flux(term: Term) -> Term:
    """The a v that integrating the term a ∂v by parts leaves at the ends."""
    outer, first, *others = term.coefficients
    return Term((multiply(outer, first), *others), term.steps[1:], field=term.field)


def _sampled(node: Node, entry: Noise, grid: Grid, **place: float) -> Array:
    fixed = {name: np.float64(value) for name, value in place.items()}
    return sample(entry.key, node, grid, **family_variables(entry, grid), **fixed)


def _summed(terms: list[tuple[int, Node]], entry: Noise, grid: Grid, fields: int) -> Array:
    """The coefficients of one field in the equation of each, at every site, over the size of the largest term."""
    values = np.broadcast_arrays(*(_sampled(node, entry, grid) for _, node in terms))
    sums = np.zeros((values[0].size, fields), np.result_type(*values))
    for (row, _), coefficient in zip(terms, values, strict=True):
        sums[:, row] += coefficient.ravel()
    return sums / (max(map(largest, values)) or 1.0)


def _through_wall(
    fluxes: Sequence[Form], conditions: Sequence[Form], entry: Noise, grid: Grid, axis: Axis, end: float
) -> list[Array]:
    """What is left of each field's flux at that `end`, once the `conditions` are used."""
    expanded = [by_derivative(form) for form in (*fluxes, *conditions)]
    derivatives = list(dict.fromkeys(name for form in expanded for name in form))
    if not derivatives:
        return []
    length, sizes, entries = float(np.ptp(grid.bases[grid.dims[axis.name]].nodes)), [0.0], []
    for position, form in enumerate(expanded):
        for name in derivatives:
            unit = length ** -len(name[1])
            entries.append(
                unit * _sampled(form[name], entry, grid, **{axis.name: end}) if name in form else np.zeros(1)
            )
            if name in form and position < len(fluxes):
                sizes.append(unit * largest(_sampled(form[name], entry, grid)))
    # Shape (places along the wall, derivatives, fluxes and conditions).
    matrices = np.stack(np.broadcast_arrays(*entries), axis=-1).reshape(-1, len(expanded), len(derivatives)).mT
    flux, given = matrices[..., : len(fluxes)], matrices[..., len(fluxes) :]
    left = flux - given @ np.linalg.pinv(given) @ flux if conditions else flux
    return [left.reshape(-1, len(fluxes)) / (max(sizes) or 1.0)]


def _through_seam(terms: list[tuple[int, Term]], entry: Noise, grid: Grid, axis: Axis, fields: int) -> list[Array]:
    """A term a ∂v has a flux where a periodic axis closes, if its a jumps there as in x u_x."""
    found = []
    for row, term in terms:
        outer = term.coefficients[0]
        low, high = (_sampled(outer, entry, grid, **{axis.name: end}) for end in axis.interval)
        if largest(high - low) > _CANCELLED * largest(_sampled(outer, entry, grid)):
            found.append(np.eye(1, fields, row))
    return found


def _null_space(demands: list[Array]) -> Array:
    """Orthonormal rows that meet all the demands, to round-off."""
    fields = demands[0].shape[1]
    stacked = np.concatenate([np.zeros((fields, fields)), *(rows / max(len(rows), 1) ** 0.5 for rows in demands)])
    _, sizes, directions = np.linalg.svd(stacked, full_matrices=False)
    return np.asarray(directions[sizes <= _CANCELLED].conj())
