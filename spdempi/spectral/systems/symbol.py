"""The symbol of a system: what its terms do to a wave exp(i k·x), with their coefficients frozen at some sites.

Its matrices act on the fields' amplitudes as a column. If a term conjugates, the amplitudes of the conjugate fields
follow. Kernels, integrals and values at a point do next to nothing to a short wave, and are left out.
"""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from spdempi.arrays import TINY, Array, largest
from spdempi.problem.forms import Form
from spdempi.problem.tree import Node
from spdempi.spectral.grid import Grid
from spdempi.spectral.sampling import sample
from spdempi.spectral.systems.chains import Chain, Operator

Sites = tuple[Any, ...]
"""Their indices along each axis."""

_VANISHED = 1e-13  # of a coefficient's largest value: zero, but for round-off
_SHORTEST = 1e12  # waves across the domain; the powers of a higher wavenumber could overflow


class Frozen(NamedTuple):
    """A chain as one coefficient of shape (members, sites), times its `steps`. It may act on the `conjugate` field."""

    target: int
    field: int
    values: Array
    steps: tuple[int | Node, ...]
    conjugate: bool

    @property
    def order(self) -> float:
        return float(sum(1 if isinstance(step, int) else 2 * step.args[1].value for step in self.steps))

    def factor(self, waves: Array) -> Array:
        """What the steps multiply by, for (..., axes) wavevectors."""
        factors = (
            1j * waves[..., step]
            if isinstance(step, int)
            else (np.abs(step.args[2].value + (waves**2).sum(axis=-1)) + TINY**0.01) ** step.args[1].value
            for step in self.steps
        )
        return reduce(np.multiply, factors, np.ones(waves.shape[:-1], complex))


def linear_part(
    key: str, forms: Sequence[Form], fields: Mapping[str, int], grid: Grid, time: float, **place: Any
) -> Operator:
    """The terms of forms that hold no index or noise field, before there are any spaces to apply them in."""
    chains = (
        Chain(
            target,
            fields[term.field],
            tuple(sample(key, node, grid, t=time, **place)[None, None] for node in term.coefficients[::-1]),
            tuple(step if isinstance(step, Node) else grid.dims[step] for step in term.steps[::-1]),
        )
        for target, form in enumerate(forms)
        for term in form.terms
    )
    return Operator(1, tuple(chains), ())


def is_local(chain: Chain) -> bool:
    return all(isinstance(step, int) or step.op in ("conj", "fractional") for step in chain.steps)


def frozen(operator: Operator, grid: Grid, sites: Sites) -> list[Frozen]:
    terms = []
    for chain in filter(is_local, operator.chains):
        values, conjugate = np.ones((operator.members, len(sites[0]))), False
        for factor, step in zip(chain.coefficients, (*chain.steps, None), strict=True):
            if factor is not None:
                here = np.broadcast_to(factor[:, 0], (len(factor), *grid.site_shape))[(slice(None), *sites)]
                values = values * np.where(np.abs(here) > _VANISHED * largest(factor), here, 0)
            if isinstance(step, Node) and step.op == "conj":
                values, conjugate = values.conj(), not conjugate
        steps = tuple(step for step in chain.steps if isinstance(step, int) or step.op != "conj")
        terms.append(Frozen(chain.target, chain.field, values, steps, conjugate))
    return terms


def telling_sites(operators: Sequence[Operator], grid: Grid, most: int) -> Sites:
    """Sites off the walls, along the axes on which a coefficient varies: all, or else extremes and a spread."""
    leading = [chain.leading for each in operators for chain in each.chains]
    varies = np.broadcast_shapes((1,) * len(grid.shape), *(each.shape[2:] for each in leading))
    insets = [int(not basis.banded and count > 2) for basis, count in zip(grid.bases.values(), varies, strict=True)]
    inside = tuple(slice(inset, count - inset) for inset, count in zip(insets, varies, strict=True))
    shape = tuple(each.stop - each.start for each in inside)
    chosen = np.arange(count := math.prod(shape))
    if count > most:
        extremes = [
            pick(np.broadcast_to((each[0, 0].real if len(each) == 1 else (abs(each) ** 2).sum((0, 1))), varies)[inside])
            for each in leading[:most]
            if each.ndim > 2
            for pick in (np.argmax, np.argmin)
        ]
        spread = (np.arange(1, most + 1) * (5**0.5 - 1) / 2 % 1 * count).astype(int)
        chosen = np.array(list(dict.fromkeys([*list(dict.fromkeys(extremes))[: most // 2], *spread]))[:most])
    return tuple(index + inset for index, inset in zip(np.unravel_index(chosen, shape), insets, strict=True))


class FrozenTerms:
    """The terms of an equation for that many `fields`, frozen at that many `places`.

    Wavevectors have the shape (places or 1, waves, axes). `longest` holds the wavenumber of the longest wave along each
    axis.
    """

    def __init__(
        self,
        fields: int,
        places: int,
        longest: Array,
        drift: list[Frozen],
        mass: list[Frozen],
        noises: Sequence[list[Frozen]],
        stratonovich: bool,
    ) -> None:
        self.fields, self.places, self.longest, self.stratonovich = fields, places, longest, stratonovich
        self.drift_terms, self.mass_terms = drift, mass
        self.noise_terms = [_fewer_members(terms) for terms in noises if terms]
        self.terms = [term for terms in (self.drift_terms, self.mass_terms, *self.noise_terms) for term in terms]
        self.size = fields * (1 + any(term.conjugate for term in self.terms))

    def matrices(self, terms: Sequence[Frozen], waves: Array) -> Array:
        """Their sum: shape (members, sites, waves, size, size)."""
        members, count = len(terms[0].values) if terms else 1, self.fields
        found = np.zeros((members, self.places, waves.shape[1], self.size, self.size), complex)
        for term in terms:
            factor, values = term.factor(waves), term.values[..., None]
            found[..., term.target, term.field + count * term.conjugate] += values * factor
            if self.size > count:
                found[..., term.target + count, term.field + count * (not term.conjugate)] += values.conj() * factor
        return found

    def without_mass(self, terms: Sequence[Frozen], waves: Array) -> Array:
        loads = self.matrices(terms, waves)
        if not self.mass_terms:
            return loads
        mass = self.matrices(self.mass_terms, waves)
        mass[np.linalg.slogdet(mass)[0] == 0] = np.eye(self.size)  # where it vanishes, the symbol says nothing
        return np.linalg.inv(mass) @ loads

    def operators(self, waves: Array) -> tuple[Array, Array]:
        """Itô's L, of shape (sites, waves, size, size), and the M_k, with a first dimension more."""
        drift = self.without_mass(self.drift_terms, waves)
        noises = np.concatenate([drift[:0], *(self.without_mass(terms, waves) for terms in self.noise_terms)])
        return drift[0] + self.stratonovich * np.einsum("k...ij,k...jl->...il", noises, noises) / 2, noises

    def crossover(self) -> Array:
        """For each site, the wavenumber beyond which the terms rank by their order, whatever their coefficients."""
        sizes = [(term.order, np.linalg.norm(term.values, axis=0)) for term in (*self.drift_terms, *self.mass_terms)]
        noises = [term for terms in self.noise_terms for term in terms]
        sizes += [(2 * term.order, np.linalg.norm(term.values, axis=0) ** 2) for term in noises]
        shifts = [abs(s.args[2].value) ** 0.5 for term in self.terms for s in term.steps if isinstance(s, Node)]
        found = np.full(self.places, math.log(max([self.longest.max(), *shifts])))
        for (low, small), (high, large) in combinations(sorted(sizes, key=lambda each: each[0]), 2):
            if high > low:
                ratio = np.log(small + TINY) - np.log(large + TINY)
                found = np.maximum(found, np.where(large > 0, ratio / (high - low), -np.inf))
        return np.exp(np.minimum(found, math.log(_SHORTEST * self.longest.max())))


class Symbol(FrozenTerms):
    """The same for sampled operators, at some `sites` of a grid."""

    def __init__(
        self,
        grid: Grid,
        sites: Sites,
        fields: int,
        drift: Operator,
        mass: Operator | None,
        noises: Sequence[Operator] = (),
        stratonovich: bool = False,
    ) -> None:
        self.grid, self.sites = grid, sites
        super().__init__(
            fields,
            len(sites[0]),
            np.array([np.pi / np.ptp(basis.sites) for basis in grid.bases.values()]),
            frozen(drift, grid, sites),
            frozen(mass, grid, sites) if mass else [],
            [frozen(noise, grid, sites) for noise in noises],
            stratonovich,
        )


def _fewer_members(terms: list[Frozen]) -> list[Frozen]:
    """Noises with the same law at each site, and no more members than their coefficients have real parts."""
    values = np.stack([term.values.T for term in terms], axis=-1).astype(complex, order="C")
    if values.shape[1] <= 2 * len(terms):
        return terms
    mixed = np.ascontiguousarray(np.linalg.qr(values.view(float), mode="r")).view(complex)
    return [term._replace(values=mixed[..., position].T) for position, term in enumerate(terms)]


def moment_matrices(drift: Array, noises: Array) -> Array:
    """Q ↦ L Q + Q Lᴴ + Σ M_k Q M_kᴴ on the flattened Q: shape (..., size², size²)."""
    identity = np.eye(size := drift.shape[-1])
    found = np.einsum("k...ij,k...lm->...iljm", noises, noises.conj())
    found += np.einsum("...ij,lm->...iljm", drift, identity) + np.einsum("ij,...lm->...iljm", identity, drift.conj())
    return np.reshape(found, (*drift.shape[:-2], size**2, size**2))


def directions(dimensions: int, reach: int = 1) -> Array:
    """The distinct directions to the points of a lattice within that `reach`, with the largest component ±1."""
    points = np.indices((2 * reach + 1,) * dimensions).reshape(dimensions, -1).T - reach
    points = points[np.gcd.reduce(np.abs(points), axis=1) == 1]
    return np.asarray(points / np.abs(points).max(axis=1, keepdims=True))
