"""The *local rate*: how fast the second moment of a wave grows, with the equation's coefficients frozen at one place.

A mode of the whole equation grows no faster than the waves of which it is made. So the local rates show the places and
wavenumbers that a grid must hold before its own modes say anything about stability. In two limits they are exact.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spdempi.arrays import EPSILON, Array
from spdempi.errors import InputError
from spdempi.problem.equation import Noise
from spdempi.problem.problem import Pde
from spdempi.problem.tree import NOISE_FIELD, Node, evaluate
from spdempi.spectral.data import givens, variance_of
from spdempi.spectral.systems.symbol import Frozen, FrozenTerms, moment_matrices

Places = Mapping[str, Array]
"""Their coordinates by axis, each of shape (places,)."""

_MOST_MEMBERS = 1000  # of a family of noises that is looked at; each takes an entry for every place
_LARGEST_PAIRED = 4  # amplitudes of a wave; the eigenvalues for the pairs of more would take longer than most solves
_LARGEST = 1e100  # a larger coefficient, far out on an unbounded axis, would overflow; it is taken at this size
_SHORT = np.array([300.0, 3000.0])  # times the crossover: the last is within 1e-7 of the limit, and so is its round-off
_BOUNDED = 2  # an eigenvalue that grows less between those two waves has a limit
_ROUND_OFF = 100 * EPSILON  # of a wave's fastest rate


def acting_noises(pde: Pde) -> list[Noise]:
    """The multiplicative noises that have a value at a point."""
    return [
        noise
        for noise in pde.equation.noises
        if noise.form.terms
        and not (noise.white or NOISE_FIELD in noise.form.free or noise.family_size > _MOST_MEMBERS)
        and not (noise.correlation and givens(noise.correlation))
    ]


def frozen_at(pde: Pde, noises: Sequence[Noise], places: Places, longest: Array) -> FrozenTerms:
    """The drift and those `noises`. Raises `InputError` if a coefficient has values only on a grid."""
    equation, count = pde.equation, len(next(iter(places.values())))
    dims = {axis.name: position - len(pde.axes) for position, axis in enumerate(pde.axes)}

    def terms_of(entry: Noise) -> list[Frozen]:
        members = np.meshgrid(*(np.array(values, float) for values in entry.indices.values()), indexing="ij")
        variables = {**places, **{name: each.reshape(-1, 1) for name, each in zip(entry.indices, members, strict=True)}}
        deviation = 1.0 if entry.correlation is None else abs(value_at(variance_of(entry.correlation), places)) ** 0.5
        found = []
        for target, form in enumerate(entry.forms):
            for term in [term for term in form.terms if all(s.op in ("conj", "fractional") for s in term.operations)]:
                values, conjugate = np.ones((entry.family_size, count)), False
                for coefficient, step in zip(term.coefficients[::-1], (*term.steps[::-1], None), strict=True):
                    values = values * value_at(coefficient, variables)
                    if isinstance(step, Node) and step.op == "conj":
                        values, conjugate = values.conj(), not conjugate
                steps: list[int | Node] = [dims[axis] for axis in term.axes]
                steps += [step for step in term.operations if step.op == "fractional"]
                values = np.nan_to_num(deviation * values)
                values = values / np.maximum(np.abs(values) / _LARGEST, 1)
                found.append(Frozen(target, equation.fields.index(term.field), values, tuple(steps), conjugate))
        return found

    drift, mass = terms_of(equation.drift_entry), terms_of(Noise("equation.mass", equation.masses))
    of_noises = [terms_of(noise) for noise in noises]
    return FrozenTerms(len(equation.fields), count, longest, drift, mass, of_noises, equation.stratonovich)


def value_at(node: Node, variables: Mapping[str, Any]) -> Any:
    def on_grid(leaf: Node) -> float:
        if leaf.op != "delta":
            raise InputError("a coefficient is known only on a grid.")
        return 0.0

    return evaluate(node, variables, on_grid)


def local_rates(terms: FrozenTerms, waves: Array, with_noise: bool) -> Array:
    """For (places or 1, waves, axes) wavevectors, shape (places, waves). Round-off is taken off, so 0 stays 0."""
    drift, noises = terms.operators(waves)
    if terms.size == 1:
        pushed = (np.abs(noises[..., 0, 0]) ** 2).sum(axis=0) if with_noise else 0.0
        return np.asarray(2 * drift[..., 0, 0].real + (1 - _ROUND_OFF) * pushed)
    if with_noise and len(noises) and terms.size <= _LARGEST_PAIRED:
        rates = np.linalg.eigvals(np.nan_to_num(moment_matrices(drift, noises)))
    else:
        rates = 2 * np.linalg.eigvals(np.nan_to_num(drift))
    return np.asarray(rates.real.max(axis=-1) - _ROUND_OFF * np.abs(rates).max(axis=-1))


def steepest_tails(terms: FrozenTerms, towards: Array, steepnesses: Array) -> Array:
    """The κ, shape (places, axes), for which a tail exp(-κ·x) grows least.

    It is 0 unless the drift carries the solution against the tail, and so keeps a mode from lying there. Each of the
    (places or 1, directions, axes) vectors `towards` is tried, times rising `steepnesses` for as long as that gains.
    """
    shape = (terms.places, towards.shape[1], 1 + len(steepnesses), towards.shape[2])
    trials = np.broadcast_to(np.append(0.0, steepnesses)[:, None] * towards[:, :, None], shape)
    rates = local_rates(terms, 1j * trials.reshape(terms.places, -1, shape[-1]), with_noise=False).reshape(shape[:-1])
    gains = np.logical_and.accumulate(np.diff(rates, axis=2, prepend=np.inf) < 0, axis=2)
    best = np.where(gains, rates, np.inf).reshape(terms.places, -1).argmin(axis=1)
    return np.asarray(trials.reshape(terms.places, -1, shape[-1])[np.arange(terms.places), best])


def standing_rates(terms: FrozenTerms, direction: Array) -> Array | None:
    """At each place, the local rates of the second moment and of the squared mean for the shortest waves, (2, places).

    They are rates of the equation itself if those waves stay in place, as they do in a field that nothing moves.
    Otherwise they are -inf. None means that the waves travel or decay in every field.
    """
    waves = terms.crossover()[:, None, None] * _SHORT[:, None] * direction
    values = np.linalg.eigvals(np.nan_to_num(terms.operators(waves)[0]))
    sizes = np.sort(np.abs(values), axis=-1)
    is_bounded = sizes[:, 1] <= _BOUNDED * sizes[:, 0] + _ROUND_OFF * sizes[:, 1, -1:]
    counts, order = is_bounded.sum(axis=1), np.argsort(np.abs(values[:, 1]), axis=-1)
    if not counts.min():
        return None
    others = np.take_along_axis(values[:, 1], order, axis=-1)[:, counts.min() :]
    stays = (counts == counts.min()) & (others.real < -np.abs(others) / _SHORT[0] ** 0.5).all(axis=1)
    return np.where(stays, [local_rates(terms, waves[:, 1:], noisy)[:, 0] for noisy in (True, False)], -math.inf)
