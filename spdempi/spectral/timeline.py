"""Cut [0, T] into pieces on which every coefficient is a smooth function of time.

Error estimates compare runs with different steps, and cannot see a jump or a pulse that all of them step over.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from spdempi import limits
from spdempi.arrays import Array, largest
from spdempi.errors import InputError, NumericalError
from spdempi.problem.derivative import differentiate
from spdempi.problem.tree import PI, Node, call, evaluate, multiply
from spdempi.spectral.grid import Grid
from spdempi.spectral.sampling import array_values
from spdempi.stepping.schedule import SHARPNESS

_DEGREE = 24  # about two periods of a wave, at full accuracy
_SURVEY_TIMES, _PROBES = 4097, 1024  # times and places, which take a few milliseconds
_BISECTIONS = 44  # from the survey's spacing to round-off

Signal = Callable[[Array], Array]


def smooth_pieces(
    coefficients: Sequence[tuple[Node, Mapping[str, Any]]], grid: Grid, end: float, accuracy: float
) -> list[float]:
    """Rising times up to `end`. Between them, a polynomial matches each coefficient to the relative `accuracy`."""
    if not coefficients:
        return [end]
    gap = SHARPNESS * end
    times = np.linspace(0, end, _SURVEY_TIMES)
    parts = {id(part): part for node, _ in coefficients for part in _functions_of_time(node)}
    roots = np.concatenate([[], *(_roots(_signal(grid, part, {}), times) for part in parts.values())])
    times = np.unique(np.concatenate([times, roots - 3 * gap, roots + 3 * gap]).clip(0, end))
    survey = _Survey([_signal(grid, node, indices) for node, indices in coefficients], times, accuracy, gap)
    cuts = [0.0]
    while cuts[-1] < end - 4 * gap:
        if len(cuts) > limits.SMOOTH_PIECES:
            raise NumericalError(
                f"method.tolerance is out of reach: the coefficients change more than {limits.SMOOTH_PIECES:,} times "
                f"before t = {cuts[-1]:.6g}. Shorten time.end, or give a method.step instead."
            )
        cuts.append(survey.end_of_piece(cuts[-1], end))
    return [*cuts[1:-1], end]


class _Survey:
    """The coefficients at many `times`, against which a polynomial on a piece is checked."""

    def __init__(self, signals: list[Signal], times: Array, accuracy: float, gap: float) -> None:
        self.signals, self.times, self.accuracy, self.gap = signals, times, accuracy, gap
        surveyed = [signal(times) for signal in signals]
        self.scales = [largest(values) or 1.0 for values in surveyed]
        self.values = self._joined(surveyed)
        self.unit = chebyshev.chebpts2(_DEGREE + 1)
        self.analysis = np.linalg.inv(chebyshev.chebvander(self.unit, _DEGREE))

    def _joined(self, values: list[Array]) -> Array:
        return np.hstack([each / scale for each, scale in zip(values, self.scales, strict=True)])

    def smooth(self, start: float, stop: float) -> bool:
        start, stop = start + self.gap, stop - self.gap
        if stop <= start:
            return True
        middle, half = (start + stop) / 2, (stop - start) / 2
        values = self._joined([signal(middle + half * self.unit) for signal in self.signals])
        series = self.analysis @ values
        # A steep coefficient is only as precise as t itself.
        allowed = self.accuracy + min(1e-6, largest(series[1]) * self.gap / half)
        if largest(series[-3:]) > allowed / 10:
            return False
        inside = slice(*np.searchsorted(self.times, [start, stop]))
        predicted = chebyshev.chebvander((self.times[inside] - middle) / half, _DEGREE) @ series
        return largest(predicted - self.values[inside]) <= allowed

    def end_of_piece(self, start: float, end: float) -> float:
        if self.smooth(start, end):
            return end
        good, bad = start, end
        while bad - good > self.gap / 2:
            if bad - good < (good - start) / 4 and self.smooth(2 * good - bad, bad) and bad - good > 64 * self.gap:
                return good  # no jump lies ahead, so any nearby cut serves
            middle = (good + bad) / 2
            good, bad = (middle, bad) if self.smooth(start, middle) else (good, middle)
        return bad - self.gap


def _functions_of_time(node: Node) -> Iterator[Node]:
    """Functions of t alone at whose zeros a narrow pulse may sit: parts of `node`, their slopes and wraps."""
    for arg in node.args:
        if "t" in arg.free:
            yield from _functions_of_time(arg)
        if arg.free == {"t"} and arg.op not in ("symbol", "given", "*") and not _holds_python(arg):
            yield arg
            if arg.op in ("floor", "ceil", "mod"):
                turns = call("/", *arg.args) if arg.op == "mod" else arg.args[0]
                yield call("sin", multiply(PI, turns))
            with suppress(InputError):  # a function that jumps has no slope
                yield differentiate(arg, "t")


def _holds_python(node: Node) -> bool:
    return node.op == "given" or any(map(_holds_python, node.args))


def _roots(signal: Signal, times: Array) -> Array:
    signs = np.sign(signal(times)[:, 0])
    crossing = np.flatnonzero(signs[:-1] != signs[1:])
    low, high = times[crossing], times[crossing + 1]
    for _ in range(_BISECTIONS if len(crossing) else 0):
        middle = (low + high) / 2
        before = np.sign(signal(middle)[:, 0]) == signs[crossing]
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return low


def _signal(grid: Grid, node: Node, indices: Mapping[str, Sequence[float]]) -> Signal:
    """A few random mixtures of the coefficient's values over the grid and the family: times ↦ (times, mixtures)."""
    random = np.random.default_rng(0)
    sizes = [*grid.shape, *map(len, indices.values())]
    names = [*grid.dims, *indices]
    sizes = [size if name in node.free else 1 for name, size in zip(names, sizes, strict=True)]
    total = int(np.prod(sizes))
    picked = np.unravel_index(random.choice(total, min(total, _PROBES), replace=False), sizes)
    choices = [*(basis.nodes for basis in grid.bases.values()), *map(np.asarray, indices.values())]
    variables = {name: values[index].astype(float) for name, values, index in zip(names, choices, picked, strict=True)}
    mixing = random.uniform(0.5, 1.5, (len(picked[0]), 2)) * random.choice([-1, 1], (len(picked[0]), 2))

    def signal(times: Array) -> Array:
        at_times = variables | {"t": times[:, None]}

        def on_grid(leaf: Node) -> Any:
            if leaf.op != "given":  # a derivative in space is as smooth in time as its argument
                return evaluate(leaf.args[0], at_times, on_grid)
            return np.broadcast_to(array_values(leaf, grid), grid.shape)[picked[: len(grid.shape)]]

        with np.errstate(all="ignore"):
            values = np.broadcast_to(evaluate(node, at_times, on_grid), (len(times), len(mixing)))
            return np.nan_to_num(values @ mixing, posinf=0, neginf=0)

    return signal
