"""L and the M_k at any time, as weighted sums of matrices that are formed once."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from spdempi.arrays import Array, largest, scrambled
from spdempi.limits import LARGEST_COEFFICIENT
from spdempi.problem.tree import evaluate
from spdempi.sde.dynamics import products_pay
from spdempi.sde.operators import SplitNoises, matrices_of
from spdempi.spectral.fixed_parts import FixedParts, Parts
from spdempi.spectral.grid_operators import GridOperators
from spdempi.spectral.separation import grouped

_ROUND_OFF = 1e-13  # of the largest term: how far a sum may be from the operator that is sampled directly


class Blender:
    """The `parts` of an equation whose time 0 is the user's `start`. `sampled` builds its operators without them."""

    def __init__(self, parts: FixedParts, start: float, sampled: Callable[[float], GridOperators]) -> None:
        self.parts, self.start, self.sampled, self.first = parts, start, sampled, sampled(0.0)
        every = [*parts.drift, *(part for family in parts.noises for part in family), *parts.diffusion]
        groups = grouped((factor, id(factor)) for factor, _ in every)
        self.factors = [factor for factor, _ in groups]
        self._place = {key: place for place, (_, keys) in enumerate(groups) for key in keys}
        self._general = [family for family in parts.noises if any(part.order for _, part in family)]
        self._pointwise = [family for family in parts.noises if not any(part.order for _, part in family)]
        self.general_count = sum(family[0][1].members for family in self._general)
        self.size, self.noise_count = self.first.size, sum(family[0][1].members for family in parts.noises)
        self._diffusion = np.array([each for _, each in parts.diffusion])
        self._diffusion_places = [self._place[id(factor)] for factor, _ in parts.diffusion]
        self._diffusion_changes = any(factor.free for factor, _ in parts.diffusion)

    @property
    def entries(self) -> int:
        """About how many numbers the matrices hold."""
        noise_factors = {self._place[id(factor)] for family in self.parts.noises for factor, _ in family}
        return self.size**2 * (len(self.parts.drift) + len(noise_factors) * self.general_count)

    def weights(self, times: Any) -> Array | None:
        """The f_j at a time or an array of them, (..., factors). None if sampling may refuse the equation there."""
        weights, clock = np.empty((*np.shape(times), len(self.factors))), {"t": np.float64(self.start + times)}
        with np.errstate(all="ignore"):
            for place, factor in enumerate(self.factors):
                weights[..., place] = evaluate(factor, clock)
        return weights if largest(weights) < LARGEST_COEFFICIENT and self._parabolic(weights) else None

    def _parabolic(self, weights: Array) -> bool:
        if not self._diffusion_changes:
            return True
        own = weights[..., self._diffusion_places]
        total = _weighted(own, self._diffusion)
        lowest = total[..., 0] if total.shape[-1] == 1 else np.linalg.eigvalsh(total)
        return bool(
            lowest.min() >= 0
            or (lowest.min(axis=(-1, -2)) >= -_ROUND_OFF * np.max(np.abs(own) * self._diffusion_sizes, axis=-1)).all()
        )

    @cached_property
    def _diffusion_sizes(self) -> Array:
        return np.array([largest(each) for each in self._diffusion])

    def matches(self, time: float) -> bool:
        """Whether the sums act on a state as the sampled operators do."""
        weights, state, sampled = self.weights(time), scrambled(1, self.size), self.sampled(time)
        if weights is None:
            return False
        return all(
            largest(self._sum(families, lambda apply: apply(state))(weights) - wanted) <= _ROUND_OFF * largest(wanted)
            for families, wanted in (
                ([self.parts.drift], sampled.drift(state)),
                (self.parts.noises, sampled.perturb(state)),
            )
        )

    def _sum(
        self, families: Sequence[Parts], view: Callable[[Callable[[Array], Array]], Array]
    ) -> Callable[[Array], Array]:
        """From the weights to the `view`, such as the matrices, of the operators that these families sum to."""
        grid, size = self.first.grid, self.size
        places = sorted({self._place[id(factor)] for family in families for factor, _ in family})
        edges = np.cumsum([0, *(family[0][1].members for family in families)])
        stack = np.zeros((len(places), edges[-1], *view(lambda states: states[None]).shape[1:]))
        for family, first, stop in zip(families, edges, edges[1:], strict=False):
            for factor, part in family:
                operators = GridOperators(grid, size, part, [part], None)
                operators.capacity = self.first.capacity
                stack[places.index(self._place[id(factor)]), first:stop] += view(operators.perturb)
        if not any(self.factors[place].free for place in places):
            constant = _weighted(np.array([self.factors[place].value for place in places]), stack)
            return lambda _weights: constant
        return lambda weights: _weighted(weights.take(places, axis=-1), stack)

    def _matrices(self, families: Sequence[Parts]) -> Callable[[Array], Array]:
        return self._sum(families, lambda apply: matrices_of(apply, self.size))

    @cached_property
    def drift(self) -> Callable[[Array], Array]:
        return self._matrices([self.parts.drift])

    @cached_property
    def noises(self) -> Callable[[Array], Array]:
        return self._matrices(self.parts.noises)

    @cached_property
    def general(self) -> Callable[[Array], Array]:
        return self._matrices(self._general)

    @cached_property
    def pointwise(self) -> Callable[[Array], Array]:
        is_unknown = np.arange(self.size) < self.first.grid.unknowns
        return self._sum(self._pointwise, lambda apply: apply(1.0 * np.array([is_unknown, ~is_unknown])))


def _weighted(weights: Array, stack: Array) -> Array:
    total: Array = weights @ stack.reshape(len(stack), math.prod(stack.shape[1:]))
    return total.reshape(weights.shape[:-1] + stack.shape[1:])


class Blend(GridOperators):
    """The operators at one time. Its coefficients on the grid are sampled only if something asks for them."""

    def __init__(self, blender: Blender, time: float, weights: Array) -> None:
        self._blender, self._time, self._weights = blender, time, weights
        self.size, self.general_count = blender.size, blender.general_count

    @cached_property
    def _sampled(self) -> GridOperators:
        return self._blender.sampled(self._time)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sampled, name)

    @cached_property
    def drift_matrix(self) -> Array:
        return np.asarray(self._blender.drift(self._weights)[0])

    @cached_property
    def noise_matrices(self) -> Array:
        return self._blender.noises(self._weights)

    def split_noises(self) -> SplitNoises:
        both = self._blender.pointwise(self._weights)
        return SplitNoises(self._blender.general(self._weights), both[:, 0], both[:, 1])

    def drift(self, states: Array) -> Array:
        return states @ self.drift_matrix if products_pay(self.size, 0) else super().drift(states)

    def perturb(self, states: Array) -> Array:
        return states @ self.noise_matrices if self._small else super().perturb(states)

    def perturb_each(self, states: Array) -> Array:
        return (states @ self.noise_matrices).sum(axis=0) if self._small else super().perturb_each(states)

    @property
    def _small(self) -> bool:
        return products_pay(self.size, self._blender.noise_count)
