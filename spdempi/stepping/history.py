"""The statistics at the output times, as a method records them on rank 0."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from spdempi.arrays import Array, scrambled
from spdempi.runtime.world import World
from spdempi.sde.observer import SMOOTHED, Observer, Parts, is_lagged
from spdempi.sde.readout import Readout

ANSWER, GAIN = "answer ", "gain "  # before the name of an answer; see `Observer`
GROWTH_RATES = "growth rates"  # the answer that holds both
SLOW_RATE = "slow rate"  # the entry of a steady state that hangs on one very slow mode, which a grid easily gets wrong
FIELDS = "fields"  # the entry whose length is the number of fields, if there are several
_UNEVEN = ("covariance", "factor", "factor_weights")  # too large to stack, or of changing shape


@lru_cache(maxsize=1)
def section_directions(size: int) -> Array:
    """Two fixed states Ω. The *sections* C Ω show how smooth the covariance is without storing it."""
    return scrambled(2, size)


class History:
    """Lists of arrays by name, with an entry for each output time so far.

    "mean" and "variance" are fields, "sections" two fields, and "total_variance" the trace of the covariance. The
    covariance of the states is kept only at the times when it is needed: as "covariance", or as a "factor" Z with
    "factor_weights" w, for C = Zᵀ diag(w) Z. Answers that are not `timed` have one entry.
    """

    def __init__(self) -> None:
        self.entries: dict[str, list[Array]] = {}

    def __len__(self) -> int:
        return len(self.entries.get("mean", ()))

    def __contains__(self, name: str) -> bool:
        return name in self.entries

    def __getitem__(self, name: str) -> Array:
        """The entries of that name, with time as the first dimension."""
        return np.array(self.entries[name])

    def add(self, **arrays: Array) -> None:
        for name, array in arrays.items():
            self.entries.setdefault(name, []).append(array)

    @property
    def answers(self) -> list[str]:
        return [name.removeprefix(ANSWER) for name in self.entries if name.startswith(ANSWER)]

    def answer(self, name: str) -> Array | None:
        """The (times, ...) values of the answer with that name, if it is there."""
        return self[ANSWER + name] if name in self.answers else None

    @property
    def timed(self) -> list[str]:
        """The entries that follow the output times. The others belong to the last time, or to the lags after it."""

        def follows(name: str) -> bool:
            answer = name.removeprefix(ANSWER).removeprefix(GAIN).removeprefix("lost ")
            return not (answer in (*_UNEVEN, "lagged", GROWTH_RATES) or SMOOTHED in answer or is_lagged(answer))

        return [name for name, entries in self.entries.items() if len(entries) == len(self) and follows(name)]

    @property
    def compared(self) -> list[str]:
        """The entries by which the error of a solve is judged."""
        fields = ("mean", "variance", SLOW_RATE, *((FIELDS, "lost") if FIELDS in self else ()))
        return [name for name in self.entries if name in fields or name.startswith((ANSWER, GAIN))]

    @property
    def field_count(self) -> int:
        """Into how many equal parts a field splits. The tolerance holds for each by itself."""
        return len(self.entries[FIELDS][0]) if self.entries.get(FIELDS) else 1

    def count_fields(self, readout: Readout) -> None:
        """Call it once for each output. As a length, the number survives extrapolation and checkpoints."""
        if len(readout.names) > 1:
            self.add(**{FIELDS: np.zeros(len(readout.names))})

    def with_fields(self, mean: Array, variance: Array) -> "History":
        """A history of just these (times, *shape) fields, which split as its own do."""
        other = self.only([FIELDS] * (FIELDS in self))
        other.entries |= {"mean": list(mean), "variance": list(variance)}
        return other

    def only(self, names: Sequence[str]) -> "History":
        part = History()
        part.entries = {name: self.entries[name] for name in names}
        return part

    def note_slow_rate(self, rate: float | None) -> None:
        if rate is not None:
            self.add(**{SLOW_RATE: np.array(rate)})

    @property
    def slow_rate(self) -> float | None:
        return float(self.entries[SLOW_RATE][0]) if SLOW_RATE in self else None

    def add_answers(self, answers: Parts, gains: Parts) -> None:
        self.add(**{ANSWER + name: each for name, each in answers.items()})
        self.add(**{GAIN + name: each for name, each in gains.items() if name in answers})

    def saved(self, prefix: str) -> dict[str, Array]:
        """The arrays for a checkpoint."""
        arrays = {f"{prefix}.{name}.all": self[name] for name in self.entries if name not in _UNEVEN}
        for name in _UNEVEN:
            arrays |= {f"{prefix}.{name}.{number}": entry for number, entry in enumerate(self.entries.get(name, ()))}
        return arrays

    @classmethod
    def restored(cls, state: Mapping[str, Array], prefix: str) -> "History":
        history = cls()
        for key, array in state.items():
            if key.startswith(f"{prefix}."):
                _, name, part = key.split(".")
                history.entries.setdefault(name, []).extend(array if part == "all" else [array])
        return history


def combination(histories: Sequence[History], weights: Sequence[float], names: Sequence[str] | None = None) -> History:
    """Σ weights[i] histories[i], of the entries called `names` or of all."""
    total = History()
    for name in histories[0].entries if names is None else names:
        for entries in zip(*(history.entries[name] for history in histories), strict=True):
            if name == "factor":
                total.add(factor=np.concatenate(entries))
                continue
            scaled = (weight * entry for weight, entry in zip(weights, entries, strict=True))
            total.add(**{name: np.concatenate(list(scaled)) if name == "factor_weights" else np.asarray(sum(scaled))})
    return total


class Recorder:
    """Builds the `history` of one pass at these `times`. It keeps the last covariance, or `every_covariance`."""

    def __init__(
        self, readout: Readout, times: Sequence[float], every_covariance: bool, observer: Observer | None = None
    ) -> None:
        self.readout, self.times, self.every_covariance, self.observer = readout, times, every_covariance, observer
        self.history = History()

    @property
    def next_time(self) -> float:
        return self.times[len(self.history)]

    @property
    def wants_covariance(self) -> bool:
        """Whether the next output keeps its covariance."""
        return self.every_covariance or len(self.history) == len(self.times) - 1

    def add(
        self, mean: Array, variance: Array, sections: Array, total_variance: Array, parts: Parts, **others: Array
    ) -> None:
        """Record the next output, from the `mean` state, the `variance` field, the (2, size) `sections`, and the
        observer's `parts`.
        """
        if observer := self.observer:
            time, own = self.next_time, mean[: observer.equation.unknowns]
            gains = observer.gains(time, float(own @ own + abs(total_variance)), float(total_variance))
            self.history.add_answers(observer.answers(time, mean, parts), gains)
        mean, sections = self.readout.solution(mean, self.next_time), self.readout.fields(sections)
        self.history.add(mean=mean, variance=variance, sections=sections, total_variance=total_variance, **others)
        self.history.count_fields(self.readout)

    def parts(self, world: World, rows: Array, first: int | None = None, weights: Array | None = None) -> Parts:
        """The observer's parts at the next output, from the rows of all the ranks; see `Observer.parts_of_rows`."""
        if not self.observer:
            return {}
        time = world.broadcast(self.next_time if world.is_root else None)
        with world.together():
            parts = self.observer.parts_of_rows(time, rows, first, weights)
        return summed(world, parts)

    def _own_parts(self, rows: Array, first: int | None = None, weights: Array | None = None) -> Parts:
        return self.observer.parts_of_rows(self.next_time, rows, first, weights) if self.observer else {}

    def add_dense(self, mean: Array, covariance: Array) -> None:
        if self.wants_covariance:
            self.history.add(covariance=covariance)
        sections = section_directions(len(mean)) @ covariance
        self.add(
            mean, self.readout.variance(covariance), sections, np.trace(covariance), self._own_parts(covariance, 0)
        )

    def add_factor(self, mean: Array, factor: Array, weights: Array | None = None) -> None:
        """For the covariance Zᵀ diag(weights) Z of a (rank, size) factor Z."""
        weights = np.ones(len(factor)) if weights is None else weights
        if self.wants_covariance:
            self.history.add(factor=factor, factor_weights=weights)
        rows, signs = factor * np.sqrt(np.abs(weights))[:, None], np.sign(weights)
        variance = self.readout.sum_of_squares(rows[signs > 0]) - self.readout.sum_of_squares(rows[signs < 0])
        sections, total = (section_directions(len(mean)) @ rows.T * signs) @ rows, np.vecdot(rows, rows) @ signs
        self.add(mean, variance, sections, total, self._own_parts(rows, weights=signs))

    @property
    def needs_whole(self) -> bool:
        """Whether the next output needs more of the covariance than `add_diagonal` takes."""
        return self.wants_covariance or not self.readout.layout

    def add_diagonal(self, mean: Array, diagonal: Array, sections: Array, parts: Parts) -> None:
        variance = self.readout.fields(diagonal) * self.readout.fields(np.ones_like(diagonal))
        self.add(mean, variance, sections, diagonal.sum(), parts)


def summed(world: World, parts: Parts) -> Parts:
    """Over the ranks."""
    totals = {name: np.array(part, np.result_type(part, float), order="C") for name, part in parts.items()}
    for total in totals.values():
        world.add_up(total.reshape(-1).view(float))
    return totals


@dataclass
class Outcome:
    """A method's findings, complete on rank 0. `settings` become attributes, and `datasets` join the result."""

    times: Sequence[float]
    history: History
    settings: dict[str, Any] = field(default_factory=dict)
    datasets: dict[str, Array] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    whole_covariance: bool = True
    """False if the history holds at most the leading modes."""

    def saved(self, prefix: str) -> dict[str, Any]:
        """For a checkpoint."""
        plain = [list(self.times), self.settings, self.warnings, self.whole_covariance]
        datasets = {f"{prefix}:{name.replace('/', ':')}": each for name, each in self.datasets.items()}
        return {prefix: json.dumps(plain, default=lambda each: each.item()), **datasets, **self.history.saved(prefix)}

    @classmethod
    def restored(cls, state: Mapping[str, Array], prefix: str) -> "Outcome | None":
        if prefix not in state:
            return None
        times, settings, warnings, whole = json.loads(str(state[prefix]))
        names = [name for name in state if name.startswith(f"{prefix}:")]
        datasets = {name.partition(":")[2].replace(":", "/"): state[name] for name in names}
        return cls(times, History.restored(state, prefix), settings, datasets, warnings, whole)
