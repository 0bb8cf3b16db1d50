"""A dense covariance on rank 0."""

from collections.abc import Iterator
from contextlib import AbstractContextManager

import numpy as np

from spdempi.arrays import Array
from spdempi.covariance.routes import advance
from spdempi.covariance.stage_map import Moments, Progress, StageMap
from spdempi.runtime.runtime import Runtime
from spdempi.runtime.saving import State
from spdempi.sde.equation import LinearSDE
from spdempi.stepping.alarms import require_finite
from spdempi.stepping.history import Recorder
from spdempi.stepping.walk import Stretch

_STAGES_PER_CHECK = 16  # a check at every stage would slow the smallest problems


class DenseForm:
    """A `Form` whose state is `Moments`. Rank 0 holds them, and the whole tensor; on other ranks they are empty."""

    scope = "recursion"

    def __init__(self, equation: LinearSDE, runtime: Runtime) -> None:
        self.equation, self.runtime = equation, runtime
        self.rows = range(equation.size if runtime.world.is_root else 0)

    def holdings(self, terms: int) -> list[range]:
        """Which terms of the tensor each rank needs."""
        return [range(terms), *[range(0)] * (self.runtime.world.size - 1)]

    def at_work(self) -> AbstractContextManager[bool]:
        """Around Step 3: gives whether this rank takes part."""
        return self.runtime.alone()

    def iterate(
        self, tensor: Array, weights: Array, moments: Moments, stretch: Stretch
    ) -> Iterator[tuple[int, Moments]]:
        """Apply the stage map over the stretch. Gives the moments at its `counts`, and maybe between them."""
        for count, reached in self._route(tensor, weights, moments, stretch):
            if count % _STAGES_PER_CHECK == 0:
                self._require_finite(stretch.leg.start + count * stretch.leg.step, reached)
            yield int(count), reached

    def _require_finite(self, time: float, moments: Moments) -> None:
        require_finite(time, moments.mean, moments.covariance.diagonal())

    def _route(self, tensor: Array, weights: Array, moments: Moments, stretch: Stretch) -> Progress:
        stiffness = 4 * self.equation.rates.fastest * stretch.leg.step
        return advance(StageMap(tensor, weights), moments, stretch.counts, stretch.first, stiffness)

    def start(self) -> Moments:
        if not self.rows:
            return Moments(np.empty(0), np.empty((0, 0)))
        return Moments.initial(self.equation.initial_mean, self.equation.initial_factor)

    def record(self, state: Moments, recorder: Recorder) -> None:
        if self.runtime.world.is_root:
            recorder.add_dense(*state)

    def saved(self, state: Moments) -> State:
        return state._asdict()

    def restored(self, saved: dict[str, Array]) -> Moments:
        """From a whole covariance, or from the shares of a distributed recursion."""
        if "covariance" in saved:
            return Moments(saved["mean"], saved["covariance"][self.rows.start : self.rows.stop].copy())
        rows = np.empty((len(self.rows), self.equation.size))
        self.runtime.saving.recall_rows(f"{self.scope}/covariance", self.rows, rows)
        return Moments(saved["mean"], rows)
