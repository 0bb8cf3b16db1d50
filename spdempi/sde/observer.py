"""The statistics of observables, and the power spectrum, from the mean and any form of the covariance.

All that is asked of the covariance is the *pairing* Cov(a, b) of two linear nodes, at each point; it conjugates
neither. What follows from it are *parts*: they are linear in the covariance, so those of its rows, ranks or blocks add.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property

import numpy as np

from spdempi.arrays import TINY, Array, largest, scrambled
from spdempi.errors import blaming
from spdempi.problem.functions import DERIVATIVES, OPERATIONS, PARTS
from spdempi.problem.observables import Observable, conjugated, degree
from spdempi.problem.reality import is_real, require_ordered
from spdempi.problem.settings import Output
from spdempi.problem.tree import Node, call
from spdempi.sde.equation import LinearSDE
from spdempi.sde.space import ALONG_AXES, Evaluator, Space

Parts = dict[str, Array]
POWER, SMOOTHED = "power_spectrum", "smoothed "
_BATCH_ENTRIES = 2**18  # numbers, so that a batch stays in the cache
_SQUARED_ROUND_OFF = 1e-9  # round-off of the mean, squared, over that of a variance as large as the energy
_PROBES = 3  # enough to give a size within a factor of a few


def is_lagged(answer: str) -> bool:
    """Whether it is an autocovariance or a frequency spectrum, which start from the last time."""
    return answer != POWER and answer.endswith(("_autocovariance", "_spectrum"))


def batches(count: int, size: int) -> Iterator[slice]:
    """Of that many rows of that size."""
    rows = max(1, _BATCH_ENTRIES // size)
    return (slice(first, min(first + rows, count)) for first in range(0, count, rows))


class Pairing(ABC):
    """Some of a covariance, as seen through an evaluator."""

    evaluate: Evaluator

    @abstractmethod
    def __call__(self, first: Node, second: Node) -> Array:
        """Cov(first, second), with the shape (1, *shape)."""

    @abstractmethod
    def power(self) -> Array | float:
        """The variance of each Fourier coefficient."""


class RowPairing(Pairing):
    """For the covariance Σ_r left[r] right[r]ᵀ."""

    def __init__(self, evaluate: Evaluator, left: Array, right: Array) -> None:
        self.evaluate, self.left, self.right = evaluate, left, right

    def __call__(self, first: Node, second: Node) -> Array:
        if self.left is self.right:
            left, right = self.evaluate.several([first, second], self.left, linear=True)
        else:
            left, right = self.evaluate(first, self.left, linear=True), self.evaluate(second, self.right, linear=True)
        return np.asarray(left * right).sum(0)[None]

    def power(self) -> Array:
        left, right = (_waves(self.evaluate.space, each) for each in (self.left, self.right))
        return np.asarray((left * right.conj()).real.sum(axis=0))


def _waves(space: Space, states: Array, time: float | None = None) -> Array:
    """The Fourier coefficients, with a dimension for the fields if they are named. At a `time`, the walls count too."""
    fields = [space.field(name) for name in space.names] or [space]
    found = [each.waves(each.values(states) + (0 if time is None else each.prescribed(time))) for each in fields]
    return np.stack(found, axis=1) if space.names else found[0]


class Observer:
    """Its *answers* are datasets by name. With `checked`, the last ones are also found without the highest modes."""

    def __init__(
        self,
        equation: LinearSDE,
        space: Space,
        observables: Sequence[Observable],
        output: Output,
        start: float,
        checked: bool,
    ) -> None:
        self.equation, self.space, self.observables, self.start = equation, space, observables, start
        self.power, self.lags, self.frequencies = output.power_spectrum, output.lags, output.frequencies
        self.linear = [each for each in observables if each.degree == 1]
        self._smoothed = [
            each._replace(name=SMOOTHED + each.name, node=_smoothed(each.node)) for each in observables if checked
        ]
        for each in observables:
            with blaming(each.key):
                require_ordered(each.node, space.is_complex)
        self._conjugates = {
            each.name: conjugated(each.node)
            for each in (*observables, *self._smoothed)
            if not is_real(each.node, space.is_complex)
        }

    def is_complex(self, observable: Observable) -> bool:
        return observable.name in self._conjugates

    def conjugate(self, observable: Observable) -> Node:
        return self._conjugates.get(observable.name, observable.node)

    def without_lags(self) -> "Observer":
        other = copy(self)
        other.lags = other.frequencies = ()
        return other

    def with_smoothed(self, observable: Observable) -> list[Observable]:
        """It, and if the grid is checked, the same without the highest modes."""
        return [observable, *(each for each in self._smoothed if each.name == SMOOTHED + observable.name)]

    def axes_of(self, answer: str) -> Sequence[str] | None:
        """Those of the observable whose statistic it is. None if it is no observable's."""
        name = answer.removeprefix(SMOOTHED).rpartition("_")[0]
        return next((each.axes for each in self.observables if each.name == name), None)

    def at(self, time: float) -> Evaluator:
        return Evaluator(self.space, time, self.start)

    def _asked_at(self, time: float) -> list[Observable]:
        return [*self.observables, *(self._smoothed if time == self.equation.end else ())]

    def as_dataset(self, observable: Observable, values: Array) -> Array:
        """From (batch, *shape) values to the observable's own axes; complex, unless it is real by construction."""
        values = values + 0j if self.is_complex(observable) else values.real
        values = self.space.at_nodes(np.broadcast_to(values, (len(values), *self.space.shape_of(observable.node))))
        kept = [values.shape[dim] for axis, dim in self.space.dims.items() if axis in observable.axes]
        return np.reshape(values, (len(values), *kept))

    def parts(self, pairing: Pairing) -> Parts:
        """What the covariance adds to each answer."""
        parts = {POWER: np.asarray(pairing.power())} if self.power else {}
        for each in self._asked_at(pairing.evaluate.time):
            if each.degree == 1:
                parts[f"{each.name}_variance"] = self.as_dataset(each, pairing(each.node, self.conjugate(each)))[0].real
            elif each.degree == 2:
                parts[f"{each.name}_mean"] = self.as_dataset(each, _excess(each.node, pairing))[0]
        return parts

    def parts_of_rows(self, time: float, rows: Array, first: int | None = None, weights: Array | None = None) -> Parts:
        """For the rows of the covariance from that `first` one on; or without it, for the rows of a weighted factor."""
        size, total = rows.shape[1], Parts()
        rows, weights = (rows, weights) if len(rows) else (np.zeros((1, size)), None)
        for some in batches(len(rows), max(size, math.prod(self.space.shape))):
            right = rows[some]
            left = right if first is None else np.eye(len(right), size, first + some.start)
            left = left if weights is None else left * weights[some, None]
            for name, part in self.parts(RowPairing(self.at(time), left, right)).items():
                total[name] = total.get(name, 0) + part
        return total

    def answers(self, time: float, mean: Array, parts: Parts) -> Parts:
        """From the `mean` state, and the parts of the whole covariance."""
        answers = {f"{each.name}_mean": self.sampled(each, time, mean[None])[0] for each in self._asked_at(time)}
        if self.power:
            answers[POWER] = self.sampled_power(time, mean[None])[0]
        return answers | {name: np.asarray(answers.get(name, 0) + part) for name, part in parts.items()}

    def sampled(self, observable: Observable, time: float, states: Array) -> Array:
        """Its value for each state."""
        return self.as_dataset(observable, self.at(time)(observable.node, states))

    def sampled_power(self, time: float, states: Array) -> Array:
        return np.asarray(np.abs(_waves(self.space, states, time)) ** 2)

    def gains(self, time: float, energy: float, total_variance: float) -> Parts:
        """By answer, its size for a smooth and for a rough state that is as large as the solution.

        The first says how much the answer magnifies an error of the solution, and the second the same for round-off.
        """
        gains, states = Parts(), self._probes * energy**0.5
        for each in self.observables:
            values = self.sampled(each, time, np.concatenate([np.zeros_like(states[:1]), states]))
            changes = np.nan_to_num(np.abs(values[1:] - values[0]), posinf=0).reshape(2, -1).max(axis=1)
            changes[0] = changes[0] if _differentiates(each.node) else changes.max()
            if each.node.op in ("+", "integral"):  # what cancels in it leaves its round-off behind
                changes[1] = max(
                    changes[1], largest(np.nan_to_num(self.at(time)(_unsigned(each.node), states[-1:]), posinf=0))
                )
            gains[f"{each.name}_mean"] = changes + largest(np.nan_to_num(values[0], posinf=0, neginf=0))
            gains[f"{each.name}_variance"] = changes**2 * (abs(total_variance) / max(energy, TINY) + _SQUARED_ROUND_OFF)
        return gains

    @cached_property
    def _probes(self) -> Array:
        count, smooth = self.equation.unknowns, self.equation.test_state()
        rough = scrambled(_PROBES, count)
        states = np.concatenate([smooth[:, :count] * np.ones((_PROBES, 1)), rough])
        return self.equation.extended(states / np.linalg.norm(states, axis=1, keepdims=True), 0.0)


def _excess(node: Node, pairing: Pairing) -> Array:
    """E q(s) - q(E s), for a node q of degree two."""
    if node.op == "+":
        return np.asarray(sum(_excess(arg, pairing) for arg in node.args if degree(arg) == 2))
    if node.op == "*":
        factor, operands = pairing.evaluate.factors(node)
        return np.asarray(factor * (pairing(*operands) if len(operands) == 2 else _excess(operands[0], pairing)))
    inner = _excess(node.args[0], pairing)
    if node.op in PARTS:
        return np.asarray(OPERATIONS[node.op].evaluate(inner))
    return (
        pairing.evaluate.space.applied(node, inner) if node.op in ALONG_AXES else pairing.evaluate.reduced(node, inner)
    )


def _unsigned(node: Node) -> Node:
    if node.op == "+":
        return call("+", *map(_unsigned, node.args))
    return call("integral", _unsigned(node.args[0]), *node.args[1:]) if node.op == "integral" else call("abs", node)


def _differentiates(node: Node) -> bool:
    return node.op in (*DERIVATIVES, "fractional") or any(map(_differentiates, node.args))


def _smoothed(node: Node) -> Node:
    if "u" not in node.free:
        return node
    if node.op == "symbol":
        return call("smoothed", node)
    args = {arg: _smoothed(arg) for arg in node.args}
    return call(node.op, *(args[arg] for arg in node.args))
