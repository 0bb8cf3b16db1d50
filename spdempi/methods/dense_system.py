"""An equation's dense L and M_k without sources or additive noise, and what they conserve."""

from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from spdempi.arrays import Array, largest, scrambled
from spdempi.methods.lyapunov import Lyapunov, is_positive_definite
from spdempi.methods.null_modes import NullModes, null_modes
from spdempi.methods.splitting import Splitting
from spdempi.sde.equation import LinearSDE
from spdempi.sde.pencil import sealed

UNFELT = 1e-9  # of a source or a noise: a smaller share in a null mode is the round-off of that mode
_SPARE_PROBES = 4
_ANCHOR, _WIDEST_EXPONENT = 1e-10, 150  # fixes the free factor of the units; keeps their products finite
_SMALLEST_SPARSE, _SPARSE = 400, 0.08  # unknowns, and the share of entries, at which sparse products pay


class Rest(NamedTuple):
    """The null modes of L that are set aside: rows w of `integrals` with w L = 0, and `states` paired with them.

    Every path keeps the first `conserved` integrals. The noise changes the others, but they do not act on it.
    If L has null modes beyond these, the solution never `settles`, and the states are merely the integrals again.
    """

    integrals: Array
    states: Array
    conserved: int
    settles: bool
    defective: bool

    def part(self, states: Array) -> Array:
        """The part of (..., unknowns) states that L never moves."""
        return states @ self.integrals.T @ self.states


class DenseSystem:
    """`drift` is L itself, not its transpose. All states here lack the last entry of an affine equation."""

    def __init__(self, equation: LinearSDE) -> None:
        self._equation, operators, size = equation, equation.at(0.0), equation.unknowns
        self.drift = np.ascontiguousarray(operators.drift_matrix[:size, :size].T)
        self._general, self._multipliers = np.empty((0, size, size)), np.empty((0, size))
        if not equation.additive:
            general, multipliers, _ = operators.split_noises()
            self._general = np.ascontiguousarray(general[:, :size, :size])
            self._multipliers = multipliers[multipliers[:, :size].any(axis=1), :size]
        self._kept, self._links = np.empty((0, size)), np.ones((), bool)
        if leaks := equation.leaks:
            self.drift, self._kept = sealed(self.drift.T, leaks.of_drift).T, leaks.of_noises
        self.multiplicative = bool(self._general.any() or self._multipliers.any())

    def noise(self, moment: Array) -> Array:
        """Σ M_k Q M_kᵀ."""
        total = self._products * moment
        for matrix in self._transport:
            total += matrix @ np.ascontiguousarray((matrix @ moment).T)
        return sealed(sealed(total, self._kept).T, self._kept) if len(self._kept) else total

    @cached_property
    def _transport(self) -> list[Any]:
        """The general M_k themselves, sparse where that is faster."""
        if len(self.drift) < _SMALLEST_SPARSE or np.count_nonzero(self._general) >= _SPARSE * self._general.size:
            return [matrix.T for matrix in self._general]
        from scipy.sparse import csr_array

        return [csr_array(matrix.T) for matrix in self._general]

    @cached_property
    def _products(self) -> Array:
        return self._multipliers.T @ self._multipliers

    def mixed(self, states: Array) -> Array:
        """Each of the (count, unknowns) states under its own mixture of the M_k: zero only if every M_k gives 0."""
        weights = scrambled(len(self._general) + len(self._multipliers), len(states), 2)[..., 1]
        total = weights[len(self._general) :].T @ self._multipliers * states
        for weight, matrix in zip(weights, self._general, strict=False):
            total += weight[:, None] * (states @ matrix)
        return sealed(total, self._kept)

    @cached_property
    def strength(self) -> float:
        """The typical size of M_k s for a state of norm 1."""
        return float(np.sqrt((np.sum(self._general**2) + np.sum(self._multipliers**2)) / len(self.drift)))

    def is_quiet_on(self, states: Array) -> bool:
        """Whether the M_k vanish on all the (count, unknowns) states."""
        return bool(np.linalg.norm(self.mixed(states)) <= UNFELT * self.strength * np.linalg.norm(states))

    @cached_property
    def _null_modes(self) -> NullModes:
        integrals, states, defective = null_modes(self.drift)
        if defective or (exact := self._equation.sharpened(integrals)) is integrals:
            return NullModes(integrals, states, defective)
        return NullModes(exact, np.linalg.solve(states @ exact.T, states), False)

    @cached_property
    def hides_decay(self) -> bool:
        """Whether a mode at rest may really be a very slow one."""
        return self._equation.may_hide_decay(self._null_modes.integrals, self._null_modes.states)

    @cached_property
    def rest(self) -> Rest:
        integrals, states, defective = self._null_modes
        pushed = self.mixed(scrambled(len(integrals) + _SPARE_PROBES, len(self.drift)))
        mixtures, leaks, _ = np.linalg.svd(integrals @ pushed.T)
        integrals, states = mixtures.T[::-1] @ integrals, mixtures.T[::-1] @ states
        conserved = int(np.count_nonzero(leaks <= UNFELT * np.linalg.norm(pushed)))
        if not defective and self.is_quiet_on(states[conserved:]):
            return Rest(integrals, states, conserved, True, False)
        return Rest(integrals[:conserved], integrals[:conserved], conserved, False, defective)

    def deflated(self, damping: float) -> Array:
        """L with the modes at rest decaying at that rate. It is the same on states whose integrals are zero."""
        return (self.drift - damping * self.rest.states.T @ self.rest.integrals) * self._links

    def without_one_way_links(self) -> "DenseSystem":
        """The same growth rates, without the entries by which one group of unknowns drives another and not back.

        Those change no eigenvalue, but a cascade of like groups makes Jordan blocks, which round-off splits widely.
        """
        links = (self.drift != 0) | (self.rest.states.T @ self.rest.integrals != 0) | self._general.any(axis=0).T
        if (links == links.T).all() or len(self._kept):
            return self
        from scipy.sparse.csgraph import connected_components

        groups, pruned = connected_components(links, connection="strong")[1], copy(self)
        pruned._links = groups == groups[:, None]
        pruned._general = self._general * pruned._links
        vars(pruned).pop("_transport", None)
        return pruned

    @cached_property
    def typical_rate(self) -> float:
        """A damping whose round-off is no larger than that of most entries of L."""
        sums = np.abs(self.drift).sum(axis=1)
        return float(np.median(sums[sums > 0])) if sums.any() else 1.0

    def splitting(self, lyapunov: Lyapunov, units: Array) -> Splitting:
        """For the states s/units, on which the `lyapunov` solver must act."""
        pairs = np.outer(units, units)
        noise = self.noise if (units == 1).all() else lambda moment: self.noise(pairs * moment) / pairs
        identity = np.eye(len(units))
        return Splitting(
            lyapunov.resolve, noise if self.multiplicative else None, identity, lyapunov.drift, is_positive_definite
        )

    def evening_units(self, matrix: Array) -> Array:
        """Units d that bring the entries L_ij d_j/d_i nearest to symmetry, or ones if that shrinks nothing.

        Upwind differences have eigenvectors that grow exponentially, and eigenvalues that are sound only in such units.
        """
        sizes = np.abs(matrix) / (largest(matrix) or 1.0)
        links = sizes * sizes.T * (1 - np.eye(len(matrix)))
        logarithms = np.log(np.where(links > 0, sizes, 1.0))
        degrees, pulls = links.sum(axis=1), (links * (logarithms - logarithms.T)).sum(axis=1) / 2
        exponents = np.linalg.solve(np.diag(degrees * (1 + _ANCHOR) + (degrees == 0)) - links, pulls)
        units = np.exp(exponents * min(1, _WIDEST_EXPONENT / max(largest(exponents), 1)))
        ratios = units / units[:, None]
        shrinks = np.linalg.norm(sizes * ratios) < np.linalg.norm(sizes)
        harmless = np.linalg.norm(self._general / ratios) <= 2 * np.linalg.norm(self._general)
        return units if shrinks and harmless else np.ones(len(matrix))
