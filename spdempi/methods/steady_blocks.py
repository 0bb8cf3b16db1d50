"""The steady state of a homogeneous problem, one block of the covariance at a time.

Π projects onto the null modes of the drift. The part Π X Πᴴ of a block is *held*: it keeps the start's value, and what
the noises add while the rest decays. The remainder solves 𝒜X + 𝒩(m mᴴ + held) + G = 0, with the steady mean m.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from spdempi.arrays import EPSILON, TINY, Array, adjoint, largest, product
from spdempi.covariance.blocks import ROUND_OFF, Block, real_if_close
from spdempi.methods.block_growth import growth_of
from spdempi.methods.by_blocks import MARGIN, BlockEquations
from spdempi.methods.null_waves import NullWaves, count_of
from spdempi.methods.splitting import Splitting, is_stable, solve
from spdempi.methods.wave_drift import WaveDrift
from spdempi.runtime.runtime import Runtime
from spdempi.sde.equation import LinearSDE
from spdempi.sde.pencil import sealed
from spdempi.sde.waves import Waves
from spdempi.stepping.long_time import Growth, NoSteadyState, fed, slow_rate, unstable

_UNFED = 1e-12  # of a source or a noise: a smaller integral is the round-off of zero
_QUOTED = 1e-7  # the accuracy of the growth rate in a refusal
_HARMLESS = 1e-3  # of the error allowed: a bound below it spares the measurement
_ROUGH = 0.1  # the accuracy of a solve that only measures an error


class SteadyBlocks(BlockEquations):
    """The `times` are those of the start and of the steady state. Solve inside `established`."""

    _first: tuple[Array, float] | None = None

    def __init__(self, equation: LinearSDE, waves: Waves, times: Sequence[float]) -> None:
        if equation.leaks:  # an integral belongs to the wavevector 0
            weights = waves.to_waves(equation.leaks.of_drift)[:, 0].real
            waves = waves.with_drift(np.concatenate([sealed(waves.drift[0].T, weights).T[None], waves.drift[1:]]))
        super().__init__(equation, waves, times)

    @cached_property
    def nulls(self) -> NullWaves:
        return NullWaves(self.waves)

    @cached_property
    def drift(self) -> WaveDrift:
        return WaveDrift(self.nulls, self.nulls.projectors)

    @cached_property
    def _null(self) -> Array:
        """Π at every wavevector."""
        return self.nulls.everywhere(self.nulls.projectors)

    @cached_property
    def _kept(self) -> Array:
        """The same without the null modes that only the grid has, whose content is dropped."""
        return self.nulls.everywhere(self.nulls.projectors * self.nulls.real[:, None, None])

    @cached_property
    def _wandering(self) -> bool:
        """Whether multiplicative noise moves a null mode, which is then conserved only on average."""
        return not self.equation.additive and self.nulls.conserved(self._energy_block)[1]

    @cached_property
    def _energy_block(self) -> Block:
        return super().block(0)

    def block(self, difference: int) -> Block:
        return super().block(difference) if difference else self._energy_block

    @cached_property
    def _strength(self) -> float:
        """The largest rate at which the noises feed variance."""
        block = self.block(0)
        return largest(block.coupled(block.packed(np.broadcast_to(self.nulls.identity, block.shape))))

    @cached_property
    def _source(self) -> Array:
        """Without the round-off of Itô's correction to a noise M s + b, whose terms M b may cancel."""
        if self.equation.additive or not self.source.any():
            return self.source
        floor = ROUND_OFF / 10 * (self._strength * largest(self._fed(self.block(0)))) ** 0.5
        return np.asarray(self.source * (np.abs(self.source) > floor))

    @cached_property
    def _start(self) -> Array:
        start = np.zeros_like(self.source)
        start[self.support] = self.start[:, : self.waves.inner]
        return start

    @cached_property
    def _means(self) -> tuple[Array, Array]:
        """As waves, at the start and at last."""
        return self._start, _times(self._kept, self._start) + self._response(self._source)

    def _response(self, source: Array) -> Array:
        """The steady mean that the decaying modes take under this source."""
        rest = source - _times(self._null, source)
        places = np.flatnonzero(rest.any(axis=1))
        rest[places] = np.linalg.solve(-self.drift.matrices[places], rest[places, :, None])[..., 0]
        return rest

    def mean(self, output: int) -> Array:
        return self.waves.from_waves(self._means[output]).real

    @cached_property
    def differences(self) -> Array:
        """Of the start's mean, only the null modes last. The rest may leave a trace in the held part."""
        places = self.nulls.places[self.nulls.real]
        lasting = np.union1d(np.flatnonzero(self._source.any(axis=1)), np.intersect1d(self.support, [0, *places]))
        found = self._differences_for(lasting)
        if self._wandering:
            present = self.waves.transform(1.0 * np.isin(np.arange(self.waves.count), places))
            joining = np.flatnonzero(self.waves.transform(np.abs(present) ** 2, inverse=True).real > 0.5)
            found = np.union1d(found, np.intersect1d(joining, self._differences_for(self.support)))
        return found

    @contextmanager
    def established(self, tolerance: float, factored: bool, runtime: Runtime) -> Iterator[None]:
        """Raise `NoSteadyState` on all ranks, or else solve the block d = 0 on the first, with checkpoints."""
        if not runtime.saving.recall("established"):
            block, half = self.block(0), self.waves.half(0)
            needed = half[self._fed(block)[half].any(axis=(1, 2))] if self.equation.additive else half
            self.drift.decompose(needed[: 0 if factored else None], runtime)
            with runtime.alone() as on_root:
                if on_root:
                    split = self.drift.splitting(block, self.equation.additive, factored)
                    self._require_stable(block, split, factored, runtime)
                    self._first = self._steady(block, split, tolerance / 2, runtime)
                    self._require_unfed(block, *self._first)
        with runtime.saving.keeping("established", lambda: {"done": True}):
            yield

    def solutions(
        self, difference: int, accuracy: float, scales: Array | None, implicit: bool
    ) -> Iterator[tuple[Array, float]]:
        block = self.block(difference)
        yield self.first(block), 0.0
        if difference == 0 and self._first:
            values, error = self._first
        else:
            values, error = self._steady(block, self.drift.splitting(block, self.equation.additive, implicit), accuracy)
        if scales is not None:
            yield values, error * float(np.linalg.norm(values)) / max(scales[-1], TINY)
        else:
            mean = self._means[1]
            blurred = self.drift.blur * largest(self._response(mean)) / max(largest(mean), TINY)
            yield values, max(error, blurred) + self._null_error

    @property
    def _null_error(self) -> float:
        """The round-off of Π, which tells null modes from the slowest others at the same wavevector."""
        if self.waves.inner == 1 or not len(self.nulls.places):
            return 0.0
        inverses = np.linalg.inv(self.drift.matrices[self.nulls.places])
        return EPSILON * self.drift.norm * float(np.linalg.norm(inverses, axis=(1, 2)).max())

    def _steady(
        self, block: Block, split: Splitting, accuracy: float, runtime: Runtime | None = None
    ) -> tuple[Array, float]:
        """The block, and its error relative to its norm."""
        (start, mean), first, error = self._means, self.first(block), 0.0
        held = _between(self._kept, block, first) if len(self.nulls.places) else 0 * first
        if self._wandering and self._kept[block.ahead][self.nulls.places].any():
            # The second moment of s - m, integrated over all time, tells what the noises add on the way.
            total, error = self._solved(block, split, first + block.of_rows((start - mean)[None]), accuracy)
            held = held + _between(self._kept, block, block.noise(total))
        values, own = self._solved(block, split, self._fed(block) + self._pushed(block, held), accuracy, runtime)
        return values + held, error + own

    def _moment(self, block: Block, covariance: Array) -> Array:
        """The steady second moment, with a last row and column for the field 1."""
        one = np.eye(self.waves.count, 1) * self.waves.count**0.5 * self.equation.affine
        moment = block.of_rows(np.hstack([self._means[1], one])[None])
        moment[:, :-1, :-1] += covariance
        return moment

    def _pushed(self, block: Block, covariance: Array) -> Array:
        return 0 * covariance if self.equation.additive else block.noise(self._moment(block, covariance))

    def _solved(
        self, block: Block, split: Splitting, right: Array, accuracy: float, runtime: Runtime | None = None
    ) -> tuple[Array, float]:
        """-𝒜⁻¹ on the decaying modes. The error includes what the round-off in L(k) does to slow ones."""
        if len(self.nulls.places):
            right = _between(self.nulls.identity - self._null, block, right)
        vector, error = solve(split, real_if_close(block.packed(right)), accuracy / MARGIN, runtime=runtime)
        blurred = self.drift.blur / -self.drift.slowest[0] if vector.any() else 0.0
        # Near the loss of stability, the noise makes a mode far slower than any of the drift.
        near_loss = not self.equation.additive and (block.difference == 0 or split.noise is None)
        if blurred > (0 if near_loss else _HARMLESS * accuracy):
            blurred = 2 * self.drift.blur * largest(solve(split, vector, _ROUGH)[0]) / largest(vector)
        return block.unpacked(vector), MARGIN * error + blurred

    def _require_stable(self, block: Block, split: Splitting, factored: bool, runtime: Runtime) -> None:
        """The second moment of the decaying modes must decay, and no noise may make the null modes feed themselves."""
        assert split.is_positive
        stable = 2 * self.drift.slowest[0] < -self.drift.margin
        if stable and factored:
            stable = split.is_positive(split.resolve(0.0, split.identity))
        stable = stable and is_stable(split, -self.drift.margin, runtime)
        if stable and self._wandering:
            nulls = product(self._kept, adjoint(self._kept))
            stirred, error = self._solved(block, split, block.noise(nulls), _UNFED)
            stable = not self._feeds(
                block, block.noise(nulls + stirred), largest(nulls) + largest(stirred) * max(error / ROUND_OFF, 1)
            )
        if not stable:
            raise self._unstable(factored, runtime)

    def growth(self, factored: bool, accuracy: float, runtime: Runtime) -> Growth:
        """For one rank."""
        block = self.block(0)
        start, source = block.of_rows(self._start[None]), block.of_rows(self.source[None])
        parts = start, self.first(block), source, self._fed(block)
        seeds = sum((each / largest(each) for each in parts if each.any()), start=np.zeros(block.shape))
        found = growth_of(self.nulls, block, seeds, self.equation.additive, factored, accuracy, runtime)
        return found._replace(hidden_decay=self.hides_decay)

    @cached_property
    def hides_decay(self) -> bool:
        """Whether a null mode that is uniform along the homogeneous axes may really be a very slow one."""
        if not (count := count_of(self._null[:1])):
            return False
        states, _, integrals = np.linalg.svd(self._null[0].real)
        waves = np.zeros((2, count, self.waves.count, self.waves.inner), complex)
        waves[:, :, 0] = integrals[:count], states.T[:count]
        return self.equation.may_hide_decay(*self.waves.from_waves(waves).real)

    @property
    def slow_rate(self) -> float | None:
        """That of the modes which are uniform along the homogeneous axes, if they have one."""
        return slow_rate(np.linalg.eigvals(self.drift.matrices[0])) if self._start.any() else None

    def _unstable(self, factored: bool, runtime: Runtime) -> NoSteadyState:
        return unstable(self.growth(factored, _QUOTED, runtime).second_moment)

    def _feeds(self, block: Block, gain: Array, size: float, more: float = 0.0) -> bool:
        """Whether the `gain` of the null modes exceeds the round-off in 𝒩 of a moment of that `size`, and in `more`."""
        return largest(_between(self._kept, block, gain)) > ROUND_OFF * (self._strength * size + more)

    def _require_unfed(self, block: Block, covariance: Array, error: float) -> None:
        """In the steady state, nothing may change a null mode."""
        if not len(self.nulls.places):
            return
        kept, starts = self._kept, np.concatenate([self._means[0][None], self.factor])
        unfed = max(_UNFED, 10 * self._null_error)
        if largest(_times(kept, self._source)) > unfed * largest(self._source):
            raise fed(True)
        chained = product(kept, product(self.waves.drift, kept))  # in a Jordan chain, one null mode feeds the next
        chained *= np.abs(chained) > self.drift.margin * largest(kept) ** 2
        if any(largest(_times(chained, each)) > unfed * largest(chained) * largest(each) for each in starts):
            raise unstable(0.0)
        gain = self._fed(block)
        if self._wandering:
            size = largest(self._moment(block, covariance)[:, :-1, :-1]) + largest(covariance) * error / ROUND_OFF
            noisy = self._feeds(block, gain + self._pushed(block, covariance), size, largest(gain))
        else:
            noisy = self._feeds(block, gain, 0.0, largest(gain))
        if noisy or any(largest(_times(kept, each)) > unfed * largest(each) for each in self.forcing):
            raise fed(False)


def _times(matrices: Array, waves: Array) -> Array:
    """For (count, inner, inner) matrices and (..., count, inner) waves."""
    return product(matrices, waves[..., None])[..., 0]


def _between(matrices: Array, block: Block, values: Array) -> Array:
    """A X Aᴴ."""
    return product(product(matrices[block.ahead], values), adjoint(matrices))
