"""Deal the blocks to the ranks, and sum what each adds to the outputs. No rank holds more than one at a time."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from spdempi.arrays import Array, product, symmetrized
from spdempi.covariance.block_modes import dense_covariance, leading_factor
from spdempi.covariance.block_pairs import BlockPairing
from spdempi.methods import lags
from spdempi.methods.by_blocks import BlockEquations
from spdempi.runtime.runtime import Runtime
from spdempi.runtime.saving import State
from spdempi.sde.observer import Observer
from spdempi.sde.waves import Waves
from spdempi.stepping.alarms import require_finite
from spdempi.stepping.history import Outcome, Recorder, section_directions


class Keeping(NamedTuple):
    """The blocks are kept at the last `times` outputs: for the whole `covariance`, or else for that many `modes`."""

    times: int
    covariance: bool
    modes: int
    units: Array | None = None
    """Those of the unknowns. The modes are the leading ones of the user's own fields."""


def solve_blocks(
    blocks: BlockEquations,
    recorder: Recorder,
    keeping: Keeping,
    tolerance: float,
    implicit: bool,
    per_round: int,
    runtime: Runtime,
) -> Outcome:
    """The block 0 comes first: it holds the average variance, against which the others' errors are measured."""
    world, differences, saved = runtime.world, blocks.differences, runtime.saving.recall("blocks")
    sums, done = _Sums(blocks, keeping.times, recorder.observer), int(saved.get("done", 0))
    if saved and world.is_root:
        sums.restore(saved)
    scales = saved.get("scales")

    def state() -> State:
        return {"done": done, "scales": scales, **sums.over_ranks(runtime)} if done else {}

    with runtime.saving.keeping("blocks", state):
        while done < len(differences):
            batch = differences[done : done + per_round * world.size] if done else differences[:1]
            accuracy = tolerance / 2 / (2 * len(differences) if done else 1)
            with world.together():
                for difference in batch[world.rank :: world.size].tolist():
                    sums.add(difference, blocks.solutions(difference, accuracy, scales, implicit))
            scales, done = scales if done else world.broadcast(sums.norms), done + len(batch)
            runtime.tick("blocks", done / len(differences))
    totals, outcome = sums.over_ranks(runtime), Outcome(recorder.times, recorder.history)
    with runtime.alone() as on_root:
        if on_root:
            _record(blocks, totals, keeping, recorder, tolerance, runtime)
    outcome.settings = {"error_estimate": float(totals["errors"].max()), "blocks": len(differences)}
    return outcome


class _Sums:
    """At each output: every block's sum of diagonals, and of `squares` at the nodes if those differ; the sections as
    waves, the errors, and the observer's parts.
    """

    def __init__(self, blocks: BlockEquations, kept_times: int, observer: Observer | None) -> None:
        waves, times = blocks.waves, len(blocks.times)
        self.waves, self.opposite, self.first_kept = waves, waves.moved(0, -1), times - kept_times
        self.directions = waves.to_waves(
            section_directions(blocks.equation.size)[:, : blocks.equation.unknowns]
        ).transpose(1, 2, 0)
        self.sums = {
            "diagonals": np.zeros((times, waves.count, waves.inner), complex),
            "sections": np.zeros((times, waves.count, waves.inner, 2), complex),
            "errors": np.zeros(times),
        }
        if waves.to_nodes is not None:
            self.sums["squares"] = np.zeros((times, waves.count, len(waves.to_nodes)), complex)
        self.kept: dict[str, Array] = {}
        self.norms, self.times, self.observer = np.zeros(times), blocks.times, observer
        self._known: dict[object, Array] = {}
        for output in range(times if observer else 0):  # every rank needs the same names, even with no block
            self._observe(output, 0, np.zeros(waves.drift.shape))

    def _observe(self, output: int, difference: int, block: Array) -> None:
        if observer := self.observer:
            parts = observer.parts(
                BlockPairing(observer.at(self.times[output]), self.waves, difference, block, self._known)
            )
            if output == len(self.times) - 1:
                parts |= lags.of_block(observer, self.waves, difference, block, self._known)
            for name, part in parts.items():
                key = f"part.{output}.{name}"
                self.sums[key] = np.ascontiguousarray(self.sums.get(key, 0) + part[None])

    def add(self, difference: int, solutions: Iterable[tuple[Array, float]]) -> None:
        ahead, paired = self.waves.moved(difference), self.opposite[difference] != difference
        for output, (block, error) in enumerate(solutions):
            diagonal = np.einsum("kjj->j", block)
            self.sums["diagonals"][output, [self.opposite[difference], difference]] = diagonal.conj(), diagonal
            if (to_nodes := self.waves.to_nodes) is not None:
                squares = (to_nodes @ block.sum(axis=0) * to_nodes).sum(axis=1)
                self.sums["squares"][output, [self.opposite[difference], difference]] = squares.conj(), squares
            # The real part is taken at the end, and the block -d adds as much to it as the block d.
            self.sums["sections"][output, ahead] += (1 + paired) * product(block, self.directions)
            self.sums["errors"][output] += (1 + paired) * error
            self.norms[output] = np.linalg.norm(block) if difference == 0 else self.norms[output]
            self._observe(output, difference, block)
            if output >= self.first_kept:
                self.kept[f"block.{output}.{difference}"] = block

    def restore(self, saved: State) -> None:
        self.sums = {name: saved[name] for name in self.sums}
        self.kept = {name: block for name, block in saved.items() if name.startswith("block.")}

    def over_ranks(self, runtime: Runtime) -> dict[str, Array]:
        """The sums and the kept blocks of all ranks."""
        totals = {name: each.copy() if runtime.world.size > 1 else each for name, each in self.sums.items()}
        for each in totals.values():
            runtime.world.add_up(each.view(float))
        return totals | {
            name: block for kept in runtime.world.gather_everywhere(self.kept) for name, block in kept.items()
        }


def _record(
    blocks: BlockEquations, totals: State, keeping: Keeping, recorder: Recorder, tolerance: float, runtime: Runtime
) -> None:
    equation, waves = blocks.equation, blocks.waves
    for output, time in enumerate(recorder.times):
        diagonal = waves.from_waves(totals["diagonals"][output]).real / waves.count**0.5
        sections, mean = waves.from_waves(totals["sections"][output].transpose(2, 0, 1)).real, blocks.mean(output)
        require_finite(time, diagonal, mean)
        kept = {int(name.split(".")[2]): block for name, block in totals.items() if name.startswith(f"block.{output}.")}
        if kept and keeping.covariance:
            recorder.history.add(
                covariance=np.pad(symmetrized(dense_covariance(waves, kept)), (0, int(equation.affine)))
            )
        elif kept and (found := _leading_factor(waves, kept, keeping, tolerance)):
            recorder.history.add(factor=equation.extended(found[0], 0.0), factor_weights=found[1])
        elif kept:
            runtime.reporter.notice("output.modes is left out: the leading modes spread over too many wavevectors.")
        parts = {name.split(".")[2]: part[0] for name, part in totals.items() if name.startswith(f"part.{output}.")}
        if "squares" in totals:
            variance = waves.field_of(waves.transform(totals["squares"][output], inverse=True).real)
        else:
            variance = equation.readout.from_diagonal(diagonal)
        recorder.add(mean, variance, sections, diagonal.sum(), parts)


def _leading_factor(
    waves: Waves, blocks: dict[int, Array], keeping: Keeping, tolerance: float
) -> tuple[Array, Array] | None:
    """Rows and weights that hold the leading modes."""
    if keeping.units is None:
        return leading_factor(waves, blocks, keeping.modes, tolerance)
    units = keeping.units / keeping.units.max()
    of_waves = waves.to_waves(units)[0].real / waves.count**0.5
    weighted = {difference: block * np.outer(of_waves, of_waves) for difference, block in blocks.items()}
    found = leading_factor(waves, weighted, keeping.modes, tolerance)
    return found and (found[0] / units, found[1])
