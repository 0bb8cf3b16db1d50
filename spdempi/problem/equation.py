"""An equation as it was typed: its fields, drift, noises and start, in normal form."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from spdempi.problem.forms import Form, total
from spdempi.problem.tree import NOISE_FIELD, Node


@dataclass(frozen=True)
class Noise:
    """One entry of `equation.noise` or `equation.initial_noise`, found at `key`, with a form for each field.

    A family has one noise for each combination of the values in `indices`. A noise field is `white`, or has the
    covariance `correlation`. It multiplies the forms, unless their coefficients hold it as W.
    """

    key: str
    forms: tuple[Form, ...]
    indices: dict[str, Sequence[float]] = field(default_factory=dict)
    correlation: Node | None = None
    white: bool = False

    @property
    def form(self) -> Form:
        """All in one, which is the noise itself if there is one field."""
        return self.forms[0] if len(self.forms) == 1 else total(list(self.forms))

    @property
    def is_field(self) -> bool:
        return self.white or self.correlation is not None

    @property
    def family_size(self) -> int:
        return math.prod(len(values) for values in self.indices.values())


@dataclass(frozen=True)
class Equation:
    """d(mass) = drift dt + Σ noise_k dw_k, with u(0) = start + Σ random_starts_j ξ_j.

    Each has an entry for each of the `fields`. A field "u_t" is the velocity of "u".
    If there are `units`, this is the equation for each field divided by its own.
    The fields are `named` if the drift was a table. The forms of a random start have only a source.
    """

    stratonovich: bool
    drifts: tuple[Form, ...]
    noises: tuple[Noise, ...]
    starts: tuple[Node, ...]
    random_starts: tuple[Noise, ...]
    fields: tuple[str, ...] = ("u",)
    named: bool = False
    masses: tuple[Form, ...] = ()
    is_complex: bool = False
    units: Mapping[str, float] = field(default_factory=dict)

    @property
    def drift_entry(self) -> Noise:
        """The drift in the shape of a noise, for code that treats them alike."""
        return Noise("equation.drift", self.drifts)

    @property
    def entries(self) -> list[Noise]:
        """The drift, the noises, and any mass."""
        return [self.drift_entry, *self.noises, *[Noise("equation.mass", self.masses)] * bool(self.masses)]

    @property
    def drift(self) -> Form:
        return self.drift_entry.form

    def orders(self, axis: str) -> dict[tuple[str, str], int]:
        """The highest derivative along the axis, by the field whose equation has it and the field that it is of.

        A fractional power counts as 2, since it takes the Laplacian's walls. A velocity counts as its field.
        """
        found: dict[tuple[str, str], int] = {}
        for entry in self.entries:
            twice = self.stratonovich and entry in self.noises
            for name, form in zip(self.fields, entry.forms, strict=True):
                for term in form.terms:
                    local = all(step.op in ("conj", "fractional") for step in term.operations)
                    order = term.axes.count(axis) * (1 + twice) * local
                    order += 2 * any(step.op == "fractional" for step in term.operations)
                    pair = name.removesuffix("_t"), term.field.removesuffix("_t")
                    found[pair] = max(found.get(pair, 0), order)
        return found

    def needing_walls(self, axis: str) -> list[str]:
        """The fields to which a named wall applies: those that move along the axis, by themselves or with others."""
        orders, names = self.orders(axis), [name for name in self.fields if not name.endswith("_t")]

        def diffuses(name: str) -> bool:
            return all(any(pair[side] == name and order >= 2 for pair, order in orders.items()) for side in (0, 1))

        return [name for name in names if orders.get((name, name), 0) or diffuses(name)]

    @cached_property
    def is_plain(self) -> bool:
        """One real field with advection, diffusion and reaction: the paper's equation, which has the faster code."""
        forms = [entry.form for entry in (*self.entries, *self.random_starts)]
        special = any(NOISE_FIELD in form.free or any(term.operations for term in form.terms) for form in forms)
        orders = self.drift.order <= 2 and all(noise.form.order <= 1 for noise in self.noises)
        return orders and not (special or self.named or self.masses or self.is_complex)
