"""Differential operators with sampled coefficients, applied to batches of values at the sites of a grid.

Coefficients have the shape (members, 1, *grid.site_shape), with length one wherever they are constant. A family
of noises is one operator with many members. Applied to (batch, *grid.site_shape), it gives (members, batch,
*grid.site_shape).
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np

from spdempi.arrays import Array
from spdempi.spectral.bases.basis import spread
from spdempi.spectral.grid import Grid

_CONTINUOUS = 1e-9  # the two sites of a node lie slightly apart, so a smooth coefficient differs this much at most
Derivatives = dict[tuple[int, ...], Array]


class Chain(NamedTuple):
    """outer ∂_a (middle ∂_b (inner u)), for `dims` (a, b); shorter for a lower order.

    `under` holds the coefficient under each derivative, None for 1. `with_top_mode` is false where
    the chain is the square of a discrete noise, which must stay exactly that.
    """

    outer: Array
    dims: tuple[int, ...] = ()
    under: tuple[Array | None, ...] = ()
    with_top_mode: bool = True

    @property
    def plain(self) -> bool:
        """Whether there is no coefficient under a derivative."""
        return all(factor is None for factor in self.under)

    @property
    def leading(self) -> Array:
        """The coefficient of the highest derivative."""
        return reduce(np.multiply, (factor for factor in self.under if factor is not None), self.outer)


@dataclass(frozen=True)
class Operator:
    """u ↦ the sum of the `chains` applied to u, plus a `source`.

    With `upwind`, advection takes the given slope on a Neumann wall through which it flows in. The weak condition
    scales with the diffusivity, and alone would leave such a wall almost free. `ratios` are the r of walls with
    u' + r u given, by dimension.
    """

    grid: Grid
    members: int
    chains: tuple[Chain, ...]
    source: Array | None
    upwind: bool = False
    ratios: Mapping[int, Array] = field(default_factory=dict)

    @property
    def order(self) -> int:
        return max((len(chain.dims) for chain in self.chains), default=0)

    def apply(
        self, fields: Array, known: Derivatives | None = None, slopes: Mapping[int, Array] | None = None
    ) -> Array:
        """The linear part, applied to `fields`. Dimensions of length one in the result stand for constants.

        `known` keeps derivatives of these same fields for other operators. `slopes` are the values of
        the derivative on Neumann walls, by dimension; zero if absent.
        """
        known = {} if known is None else known
        parts = (self._apply_chain(chain, fields, known, slopes or {}) for chain in self.chains)
        return reduce(np.add, parts) if self.chains else np.zeros((1,) * (2 + len(self.grid.shape)))

    def _derivative(self, fields: Array, dims: tuple[int, ...], known: Derivatives) -> Array:
        if dims and dims not in known:
            known[dims] = self.grid.bases[dims[0]].derivative(self._derivative(fields, dims[1:], known), dims[0])
        return known[dims] if dims else fields

    def _apply_chain(self, chain: Chain, fields: Array, known: Derivatives, slopes: Mapping[int, Array]) -> Array:
        if chain.plain:
            values = self._derivative(fields, chain.dims, known)
        else:
            values = fields
            for dim, factor in zip(chain.dims[::-1], chain.under[::-1], strict=True):
                values = self.grid.bases[dim].derivative(values if factor is None else factor * values, dim)
        if len(chain.dims) == 2 and chain.dims[0] == chain.dims[1]:
            dim, basis = chain.dims[0], self.grid.bases[chain.dims[0]]
            diffusivity = chain._replace(outer=np.ones(1)).leading
            if basis.wall_penalty is not None:
                misfit = self._derivative(fields, (dim,), known) - slopes.get(dim, 0.0)
                if dim in self.ratios:
                    misfit = misfit + self.ratios[dim] * fields
                values = values + spread(basis.wall_penalty, dim) * diffusivity * misfit
            for trace, lift in basis.open_ends if (middle := chain.under[0]) is not None else ():
                # The flux there is the product of the limits, which the interpolant of the product misses slightly.
                slope = basis.derivative(fields if chain.under[1] is None else chain.under[1] * fields, dim)
                at_end = [
                    (spread(trace, dim) * each).sum(axis=dim, keepdims=True) for each in (middle * slope, middle, slope)
                ]
                values = values + spread(lift, dim) * (at_end[0] - at_end[1] * at_end[2])
            if basis.top_mode is not None and chain.with_top_mode:
                mode, dual = spread(basis.top_mode, dim), spread(basis.top_mode * basis.weights, dim)
                average = (diffusivity * mode * dual).sum(axis=dim, keepdims=True) / (mode * dual).sum()
                values = values - mode * (average * (dual * fields).sum(axis=dim, keepdims=True))
        values = chain.outer * values
        if (
            self.upwind
            and len(chain.dims) == 1
            and (penalty := self.grid.bases[chain.dims[0]].wall_penalty) is not None
        ):
            dim, speed = chain.dims[0], chain.leading * (self.ratios.get(chain.dims[0], 0.0) == 0)
            misfit = self._derivative(fields, (dim,), known) - slopes.get(dim, 0.0)
            values = values - speed * (speed * spread(penalty, dim) < 0) * misfit
        return values

    def capacity(self) -> Array | None:
        """1/o for a drift o ∂(a ∂u) + ..., relative to its average across each break; None if o never jumps.

        With it as the weight of the sites, the flux a ∂u stays continuous, and the scheme dissipates.
        """
        capacity = np.ones((1,) * len(self.grid.shape))
        for dim, basis in self.grid.bases.items():
            own = average = np.zeros(1)
            for chain in [chain for chain in self.chains if basis.broken and chain.dims == (dim, dim)]:
                outer, inner = chain.outer[0, 0], chain._replace(outer=np.ones_like(chain.outer)).leading[0, 0]
                own, average = own + outer * inner, average + (outer + basis.across(outer, dim)) / 2 * inner
            capacity = capacity * np.divide(average, own, out=np.ones_like(own), where=(own > 0) & (average > 0))
        return capacity if np.ptp(capacity) > _CONTINUOUS else None

    def scaled(self, factor: Array) -> "Operator":
        """The operator times a coefficient, which may bring members of its own."""
        chains = tuple(chain._replace(outer=factor * chain.outer) for chain in self.chains)
        source = None if self.source is None else factor * self.source
        return Operator(self.grid, max(self.members, len(factor)), chains, source)

    def half_square(self, inner: "Operator | None" = None) -> "Operator":
        """½ Σ M(M u + g) over the members of this first-order operator: Itô's drift minus Stratonovich's.

        Another operator may take the `inner` place.
        """
        chains, inner = list[Chain](), inner or self
        for first in self.chains:
            for second in inner.chains:
                outer, under = first.outer / 2, list(first.under)
                if under:
                    under[0] = second.outer if under[0] is None else under[0] * second.outer
                else:
                    outer = outer * second.outer
                product = Chain(outer, first.dims + second.dims, (*under, *second.under), with_top_mode=False)
                chains += self._summed_over_members(pulled_outward(product))
        source = None
        if inner.source is not None and self.chains:
            applied = self.apply(np.broadcast_to(inner.source, (self.members, 1, *self.grid.site_shape)))
            source = applied.sum(axis=0, keepdims=True) / 2
        return Operator(self.grid, 1, tuple(chains), source)

    def _summed_over_members(self, chain: Chain) -> Iterator[Chain]:
        outer = np.broadcast_to(chain.outer, (self.members, *chain.outer.shape[1:]))
        if all(factor is None or len(factor) == 1 for factor in chain.under):
            yield chain._replace(outer=outer.sum(axis=0, keepdims=True))
            return
        for member in range(self.members):
            under = (None if factor is None else factor[None, member % len(factor)] for factor in chain.under)
            yield chain._replace(outer=outer[None, member], under=tuple(under))


def pulled_outward(chain: Chain) -> Chain:
    """The same chain, with each coefficient moved out from under the derivatives along which it is constant."""
    factors = [chain.outer, *chain.under]
    for position in range(len(chain.dims), 0, -1):
        factor, above = factors[position], factors[position - 1]
        if factor is not None and factor.shape[chain.dims[position - 1]] == 1:
            factors[position - 1 : position + 1] = factor if above is None else above * factor, None
    outer, *under = factors
    assert outer is not None
    return chain._replace(outer=outer, under=tuple(under))


def combined(grid: Grid, members: int, chains: Iterable[Chain], sources: Iterable[Array | None]) -> Operator:
    """The sum of chains and sources, with like terms merged and zeros dropped."""
    merged: dict[object, Chain] = {}
    for position, chain in enumerate(map(pulled_outward, chains)):
        kind = (chain.dims, chain.with_top_mode or len(chain.dims) < 2) if chain.plain else position
        merged[kind] = chain._replace(outer=merged[kind].outer + chain.outer) if kind in merged else chain
    present = [source for source in sources if source is not None]
    source = reduce(np.add, present) if present else None
    kept = tuple(chain for chain in merged.values() if chain.outer.any())
    return Operator(grid, members, kept, source if source is not None and source.any() else None)
