"""Halve the step until the results agree to the tolerance, with Richardson extrapolation where the error allows it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from spdempi.arrays import Array
from spdempi.errors import NumericalError
from spdempi.running.history import History, combination
from spdempi.running.job import FINEST_TOLERANCE, Job
from spdempi.running.plan import Outcome
from spdempi.running.run import Run, State
from spdempi.solvers.accuracy import VANISHED_WARNING, Error, differences, relative_error
from spdempi.solvers.alarms import UnstableError

WINDOW = 6  # the most runs that one extrapolation uses
_ROUND_OFF = 2e-14
_BEST_RATIO, _RATIO_AT_WALLS = 0.01, 0.5  # the fastest fall of the error from run to run that is counted on
_RETRIES = 4
_MOST_UNSTABLE_LEVELS = 12


@dataclass(frozen=True)
class Ladder:
    """A method at the levels 0, 1, ... while they are `affordable`, each with half the step of the one before.

    `solve` takes the level and how often the truncation has been tightened. The error is a series in the step from the
    power `order` on; None means that it falls too fast to need extrapolation. `unseen` gives the variance that a level
    lacks in a way that the next level would not reveal. Refinement stops at `aim`, which may be below the tolerance.
    """

    solve: Callable[[int, int], History]
    times: Sequence[float]
    order: int | None
    affordable: Callable[[int], bool]
    aim: float
    unseen: Callable[[History, int], Array | float] = lambda _history, _level: 0.0


def richardson_weights(runs: int, order: int) -> Array:
    """The weights of runs with steps h, h/2, ... that cancel the powers h^order, ..., h^(order + runs - 2)."""
    weights = np.ones(1)
    for power in range(order, order + runs - 1):
        weights = np.convolve(weights, [-1, 2**power]) / (2**power - 1)
    return weights


class _Refinement:
    def __init__(self, job: Job, ladder: Ladder, state: dict[str, Array]) -> None:
        self.job, self.ladder = job, ladder
        self.level, self.tightened = int(state.get("level", 0)), int(state.get("tightened", 0))
        self.runs = [History.restored(state, f"run{index}") for index in range(int(state.get("runs", 0)))]
        self.gaps = [Error(*pair) for pair in state.get("gaps", ())]
        self.best = float(state.get("best", np.inf))
        self.estimate = Error(np.inf, np.inf)

    def state(self) -> State:
        state = {
            "level": self.level,
            "tightened": self.tightened,
            "runs": len(self.runs),
            "gaps": self.gaps,
            "best": self.best,
        }
        return state | {key: array for i, run in enumerate(self.runs) for key, array in run.saved(f"run{i}").items()}

    def extrapolated(self, runs: list[History], names: Sequence[str] | None = None) -> History:
        if self.ladder.order is None:
            return runs[-1]
        runs = runs[-WINDOW:]
        return combination(runs, list(richardson_weights(len(runs), self.ladder.order)), names)

    def judge(self, history: History) -> str:
        """Take in one more run, and say what to do: "refine", "tighten", "accept" or "give up"."""
        aim, tolerance = self.ladder.aim, self.job.tolerance
        self.runs = [*self.runs[-(WINDOW if self.ladder.order else 1) :], history]
        latest = self.extrapolated(self.runs, ("mean", "variance"))
        lost = self._lost_by_truncation()
        if relative_error(latest, aim, (0.0, lost, lost)).lenient > 0.6 * aim and self.tightened < _RETRIES:
            return "tighten"
        if len(self.runs) > 1:
            before = self.extrapolated(self.runs[:-1], ("mean", "variance"))
            self.gaps.append(relative_error(latest, aim, differences(latest, before)))
        if len(self.gaps) < (2 if self.ladder.order else 1):
            return "refine"
        missing = lost + self.ladder.unseen(history, self.level)
        known = relative_error(latest, aim, (0.0, missing, missing))
        self.estimate = Error(*(self._remaining([gap[kind] for gap in self.gaps]) + known[kind] for kind in range(2)))
        self.best = min(self.best, self.estimate.lenient if self.estimate.lenient > tolerance else self.estimate.strict)
        if self.estimate.strict <= min(aim, tolerance):
            return "accept"
        if (
            known.strict > aim
            and self.tightened < _RETRIES
            and relative_error(latest, aim, (0.0, lost, lost)).strict > 0.6 * aim
        ):
            return "tighten"
        at_round_off = self.estimate.lenient < max(aim, 1e-9) and self._stalled()
        if (
            at_round_off
            or self._only_vanished_fields_differ()
            or self.estimate.strict < FINEST_TOLERANCE
            or not self.ladder.affordable(self.level + 1)
        ):
            return "accept" if self.estimate.lenient <= tolerance else "give up"
        return "refine"

    def _remaining(self, gaps: list[float]) -> float:
        """The error left after these differences between neighbouring answers: their geometric tail, with a margin.

        A difference is small by luck where the error changes sign, so the last is not trusted to have fallen much
        faster than those before it. At walls, layers make the error fall slowly and change sign often.
        """
        if len(gaps) < 2 or max(gaps[-2:]) < 1e-12:
            return 2 * gaps[-1] + _ROUND_OFF
        ratios = [min(after / max(before, 1e-300), 0.9) for before, after in pairwise(gaps[-4:])]
        last = gaps[-1]
        if self.ladder.order:
            ratios.insert(0, _RATIO_AT_WALLS if self.job.system.grid.stiff else _BEST_RATIO)
            last = max(last, gaps[-2] * max(ratios[:-1]) / 2)
        slowest = min(max(ratios), 0.9 if last > 1e-11 else 0.3)
        return last * max(1, 5 * slowest / (1 - slowest)) + _ROUND_OFF

    def _only_vanished_fields_differ(self) -> bool:
        """Whether the tolerance is met except in a field that has decayed to round-off, where no level gains."""
        if len(self.gaps) < 2 or self.estimate.lenient > self.job.tolerance:
            return False
        before, last = self.gaps[-2:]
        return last.strict > 30 * last.lenient and (last.strict > 0.5 * before.strict or last.lenient < 1e-10)

    def _stalled(self) -> bool:
        """Whether the last two levels have gained next to nothing."""
        return len(self.gaps) > 2 and self.gaps[-1].strict > 0.7 * self.gaps[-3].strict

    def _lost_by_truncation(self) -> Array | float:
        """A bound on what the runs' truncations take from their extrapolation; each takes a positive amount."""
        if "lost" not in self.runs[-1] or self.ladder.order is None:
            return 0.0
        runs = self.runs[-WINDOW:]
        weights = richardson_weights(len(runs), self.ladder.order)
        parts = (combination(runs, list(np.maximum(sign * weights, 0)), ["lost"])["lost"] for sign in (1, -1))
        return np.asarray(np.maximum(*parts))


def refine(run: Run, job: Job, ladder: Ladder) -> tuple[Outcome, int]:
    """The answer to the job's tolerance with its `error_estimate`, and the level that gave it."""
    table = _Refinement(job, ladder, run.recall("refinement"))
    with run.keeping("refinement", table.state):
        while True:
            run.heading = f"level {table.level}, "
            try:
                history = ladder.solve(table.level, table.tightened)
            except UnstableError:
                if (
                    ladder.order is None
                    or table.level >= _MOST_UNSTABLE_LEVELS
                    or not ladder.affordable(table.level + 1)
                ):
                    raise
                action = "discard"
            else:
                action = run.decide(lambda: table.judge(history))  # noqa: B023
            if action in ("accept", "give up"):
                break
            if action != "refine":
                table.runs, table.gaps = [], []
            table.tightened += action == "tighten"
            table.level = 0 if action == "tighten" else table.level + 1
    run.heading = ""
    if action == "give up":
        best = run.decide(lambda: table.best)
        remedy = "Round-off allows no better." if best < 1e-9 else 'Try method.name = "moments", or a method.step.'
        raise NumericalError(
            f"method.tolerance = {job.tolerance:g} is out of reach: the best error estimate is {best:.1e}. "
            f"Raise the tolerance above that. {remedy}"
        )
    outcome = Outcome(ladder.times, run.alone(lambda: table.extrapolated(table.runs)) or History())
    strict, lenient = table.estimate
    outcome.settings = {"tolerance": job.tolerance, "error_estimate": strict if strict <= job.tolerance else lenient}
    if strict > job.tolerance:
        outcome.warnings.append(VANISHED_WARNING)
    return outcome, table.level
