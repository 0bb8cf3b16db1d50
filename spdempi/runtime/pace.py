"""Whether a plan keeps to its estimate."""

import math
import time

from spdempi.runtime.progress import Reporter

_GRACE_SECONDS, _GRACE_FACTOR = 10, 2  # a plan is left alone for that long, plus that many times its estimate
_FAR_OVER = 5  # times the estimate: the cost model's usual errors, and a slow machine, stay below it
_CLEAR_GAIN = 3  # the other plan's estimate may be wrong too, so it must be this many times below what is left
_FARTHEST = 30  # times the time spent: a projection is not trusted beyond it, since first steps are often the shortest
_WORTH_TELLING = 100.0  # seconds left; a run that ends sooner needs no excuse


class OverdueError(Exception):
    """Another plan would end sooner. No fault of the numerics, so that no method takes it for one."""


class Pace:
    """For a plan with that `estimate` in seconds, which could give way to one with the estimate `alternative`.

    It counts the processor time of this thread, so that a busy machine or a suspended job changes nothing.
    """

    def __init__(self, estimate: float, alternative: float = math.inf) -> None:
        self.estimate, self.alternative = estimate, alternative
        self._started, self._worth_telling = time.thread_time(), _WORTH_TELLING
        self._task, self._fraction, self._since = "", 0.0, (self._started, 0.0)

    def gives_way(self, task: str, fraction: float, reporter: Reporter) -> bool:
        """Whether the alternative would end much sooner. If a late plan must go on, the user is told, once."""
        left = self._overrun(task, fraction)
        if left > _CLEAR_GAIN * self.alternative:
            return True
        if left > self._worth_telling:
            self._worth_telling = math.inf
            reporter.forecast(
                f"this takes far longer than estimated: at its present rate, {left / 60:,.0f} more minutes or over. "
                "Usual causes are rough noise, and a grid that does not suit the equation; a quick run with a "
                "method.step shows the grid's warnings."
            )
        return False

    def _overrun(self, task: str, fraction: float) -> float:
        """The seconds that the task still needs at its rate so far, if that is far over the estimate; or else 0."""
        now = time.thread_time()
        if task != self._task or fraction < self._fraction:
            self._since = now, fraction
        self._task, self._fraction, spent, (then, first) = task, fraction, now - self._started, self._since
        if spent < _GRACE_SECONDS + _GRACE_FACTOR * self.estimate or fraction <= first:
            return 0.0
        left = min((now - then) * (1 - fraction) / (fraction - first), _FARTHEST * spent)
        return left if spent + left > _FAR_OVER * self.estimate else 0.0
