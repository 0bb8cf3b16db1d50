"""The typical sizes of a typed equation's fields, and its typical time, from the magnitudes of its terms.

They may be off by a factor of a hundred. What counts is that they follow any change of the units of x, t or a field.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spdempi.arrays import Array, largest
from spdempi.problem.equation import Noise
from spdempi.problem.forms import Step, Term, affine_form
from spdempi.problem.problem import Pde
from spdempi.problem.tree import NOISE_FIELD, Node, evaluate
from spdempi.problem.walls import conditions_of
from spdempi.spectral.profile import Profile
from spdempi.spectral.profiling import typical_lines
from spdempi.spectral.spots import Spans


class Magnitudes:
    """Of the terms of a `pde`, for a solution that varies on the lengths of the `spans`."""

    def __init__(self, pde: Pde, spans: Spans, profiles: Sequence[Profile]) -> None:
        self.pde, self.fields = pde, pde.equation.fields
        self.lengths = {axis.name: float(np.ptp(spans[axis.name])) or axis.scale for axis in pde.axes}
        # Data at a single point have no length, and then the terms without derivatives set the scales.
        self._wavenumbers = {name: math.pi / (np.ptp(spans[name]) or math.inf) for name in self.lengths}
        self._places = typical_lines(spans)
        self._places |= {f"{name}2": self._places[name] + length / 100 for name, length in self.lengths.items()}
        self._averages: dict[Node, float] = {}  # a few places would miss a narrow datum
        for profile in [profile for profile in profiles if profile.survey.rough and profile.datum.role != "kernel"]:
            points, (low, high) = profile.survey.points, spans[profile.name]
            inside = (low <= points) & (points <= high)
            average = largest(np.trapezoid(np.abs(profile.values[:, inside]), points[inside])) / ((high - low) or 1.0)
            self._averages[profile.datum.node] = max(self._averages.get(profile.datum.node, 0.0), average)
        self._masses = np.ones(len(self.fields))
        if pde.equation.masses:
            self._masses = self.couplings(Noise("equation.mass", pde.equation.masses)).diagonal()
            self._masses = np.where(self._masses > 0, self._masses, 1.0)

    def of_node(self, node: Node, choices: Mapping[str, Sequence[float]]) -> float:
        """`choices` are the values of the variables that do not range over the spans, such as a family's index."""
        if node.op == "number":
            return float(abs(node.value))
        if NOISE_FIELD in node.free:
            return sum(self.of_term(term, choices) for term in affine_form(node, NOISE_FIELD).terms)
        picked = {name: np.array([values[0], values[len(values) // 2], values[-1]]) for name, values in choices.items()}
        variables = self._places | picked

        def on_grid(leaf: Node) -> Any:
            if leaf.op == "given":
                return largest(leaf.value.content)
            if leaf.op == "delta":  # spread over the whole range of its argument
                return 1 / (np.ptp(evaluate(leaf.args[0], variables, on_grid)) or 1.0)
            return evaluate(leaf.args[0], variables, on_grid) / self.lengths[leaf.op[1]]

        values = np.nan_to_num(np.abs(evaluate(node, variables, on_grid)), posinf=0)
        return max(largest(values), self._averages.get(node, 0.0))

    def of_term(self, term: Term, choices: Mapping[str, Sequence[float]]) -> float:
        coefficient = math.prod(self.of_node(node, choices) for node in term.coefficients)
        return coefficient * math.prod(map(self._of_step, term.steps))

    def _of_step(self, step: Step) -> float:
        if isinstance(step, str):
            return float(self._wavenumbers[step])
        if step.op == "fractional":
            curvature = sum((math.pi / length) ** 2 for length in self.lengths.values())
            return float((abs(step.args[2].value) + curvature) ** step.args[1].value)
        if step.op == "kernel":
            return self.of_node(step.args[1], {}) * math.prod(self.lengths[axis.value] for axis in step.args[2:])
        return math.prod(self.lengths[axis.value] for axis in step.args[1:]) if step.op == "integral" else 1.0

    def _of_random_field(self, entry: Noise) -> float:
        if entry.correlation is not None:
            return self.of_node(entry.correlation, {}) ** 0.5
        return math.prod(self.lengths.values()) ** -0.5 if entry.white else 1.0

    def couplings(self, entry: Noise) -> Array:
        """(fields, fields): the size of the terms in the equation of one field, for each field of size 1."""
        found = np.zeros((len(self.fields), len(self.fields)))
        for row, form in enumerate(entry.forms):
            for term in form.terms:
                found[row, self.fields.index(term.field)] += self.of_term(term, entry.indices)
        return np.asarray(self._of_random_field(entry) * found / self._masses[:, None])

    def sources(self, entry: Noise) -> Array:
        """(fields,): the size of its terms without the solution, before any mass."""
        return self._of_random_field(entry) * np.array(
            [self.of_node(form.source, entry.indices) for form in entry.forms]
        )

    def rates(self) -> Array:
        """(fields,): how fast each field changes, by itself or in a cycle with others, as a wave does."""
        drift = self.couplings(self.pde.equation.drift_entry)
        with np.errstate(divide="ignore"):
            logarithms = chains = np.log(drift)
        fastest = logarithms.diagonal()
        for length in range(2, len(drift) + 1):
            chains = (chains[:, :, None] + logarithms).max(axis=1)
            fastest = np.maximum(fastest, chains.diagonal() / length)
        return np.asarray(np.exp(fastest))

    def typical_time(self) -> float:
        """That in which the fastest field changes, on the lengths of the spans."""
        return float(1 / (self.rates().max() or 1.0))

    def norms(self, duration: float) -> dict[str, float]:
        """By field, the L² norm that the data and the other fields give it within that time."""
        equation = self.pde.equation
        times = 1 / np.maximum(self.rates(), 1 / duration)
        sizes = np.array([self.of_node(start, {}) for start in equation.starts])
        sizes = np.max([sizes, self._of_walls(), *map(self.sources, equation.random_starts)], axis=0)
        gains = np.zeros((len(sizes), len(sizes)))
        for entry in (equation.drift_entry, *equation.noises):
            response = times ** (0.5 if entry in equation.noises else 1.0)
            sizes = np.maximum(sizes, response * self.sources(entry) / self._masses)
            if len(sizes) > 1:
                gains = np.maximum(gains, response[:, None] * self.couplings(entry) * (1 - np.eye(len(sizes))))
        if not sizes.any():
            sizes[0] = math.prod(self.lengths.values()) ** -0.5
        for _ in range(len(sizes) - 1):
            sizes = np.maximum(sizes, (gains * sizes).max(axis=1))
        for field in np.flatnonzero(sizes == 0):  # it stays zero, so it gets the size at which it would matter
            felt = (gains[:, field] > 0) & (sizes > 0)
            sizes[field] = (sizes[felt] / gains[felt, field]).min() if felt.any() else sizes.max()
        return dict(zip(self.fields, (sizes * math.prod(self.lengths.values()) ** 0.5).tolist(), strict=True))

    def _of_walls(self) -> Array:
        """(fields,): the sizes that the walls' values ask for."""
        sizes = np.zeros(len(self.fields))
        for axis in self.pde.axes:
            for end, wall in zip(axis.interval, axis.walls, strict=False):
                here = {axis.name: [end]}
                for form in conditions_of(wall, axis.name):
                    if not form.source.equals(0):
                        field = form.terms[0].field
                        weight = sum(self.of_term(term, here) for term in form.terms if term.field == field)
                        row = self.fields.index(field)
                        sizes[row] = max(sizes[row], self.of_node(form.source, here) / (weight or math.inf))
        return sizes
