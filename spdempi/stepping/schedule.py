"""Lay stages over [0, T], and the output times on them."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

from spdempi import limits
from spdempi.errors import InputError
from spdempi.problem.settings import Time

SHARPNESS = 4e-15  # a jump of a coefficient is located to this fraction of its time
COARSEST_STAGES = 6  # fewer would be too far from the asymptotic error to help an extrapolation
_STAGES_PER_PIECE = 4  # at least, on a piece of time where the coefficients are one polynomial
_SAME_TIME = 1e-12  # times closer than this, relatively, differ by round-off alone


class Leg(NamedTuple):
    """Equal stages from `start`. An output is recorded after each of the rising stage counts `marks`.

    A `detour` is a short stage to an output between two stage ends; the next leg goes on from before it.
    """

    start: float
    step: float
    stages: int
    marks: tuple[int, ...]
    detour: bool = False


class Schedule(NamedTuple):
    """`times` are the output times, 0 and then one for each mark."""

    legs: tuple[Leg, ...]
    times: tuple[float, ...]

    @property
    def stages(self) -> int:
        return sum(leg.stages for leg in self.legs if not leg.detour)

    @property
    def longest_step(self) -> float:
        return max(leg.step for leg in self.legs)

    def subdivided(self, factor: int) -> "Schedule":
        legs = (
            Leg(leg.start, leg.step / factor, leg.stages * factor, tuple(m * factor for m in leg.marks))
            for leg in self.legs
        )
        return Schedule(tuple(legs), self.times)


def output_times(time: Time) -> list[float]:
    """The times asked for, rising from 0 to T, without repeats."""
    asked = (
        time.outputs if isinstance(time.outputs, tuple) else [time.end * i / time.outputs for i in range(time.outputs)]
    )
    times = [0.0]
    for each in sorted(asked):
        if times[-1] * (1 + _SAME_TIME) < each < time.end * (1 - _SAME_TIME):
            times.append(each)
    return [*times, time.end]


def fixed_schedule(time: Time, step: float) -> Schedule:
    """Equal stages no longer than `step`. They do not depend on the outputs, so neither does the answer at T."""
    if time.end / step > limits.STAGES:
        raise InputError(
            f"method.step: time.end needs {time.end / step:.3g} stages, over the limit of {limits.STAGES:,}. "
            "Raise the step."
        )
    count = max(1, math.ceil(time.end / step * (1 - _SAME_TIME)))
    step = time.end / count
    if isinstance(time.outputs, int):
        ends = sorted({(2 * i * count + time.outputs) // (2 * time.outputs) for i in range(time.outputs + 1)})
        return Schedule((Leg(0.0, step, count, tuple(ends[1:])),), tuple(time.end * (end / count) for end in ends))
    times, legs, first = output_times(time), [], 0
    marks: list[int] = []
    for each in times[1:]:
        nearest = round(each / step)
        if abs(nearest * step - each) <= 0.4 * _SAME_TIME * each:
            marks.append(nearest - first)
            continue
        before = math.floor(each / step)
        if before > first:
            legs.append(Leg(first * step, step, before - first, tuple(marks)))
        legs.append(Leg(before * step, each - before * step, 1, (1,), detour=True))
        first, marks = before, []
    return Schedule((*legs, Leg(first * step, step, count - first, tuple(marks))), tuple(times))


def segments(times: Sequence[float], cuts: Sequence[float]) -> list[tuple[float, float, bool]]:
    """The (start, stop, is_output) between all output `times` and the `cuts`, where coefficients may jump."""
    ends = dict.fromkeys(times, True)
    last = 0.0
    for cut in cuts:
        position = bisect_left(times, cut)
        if all(abs(cut - near) > 5 * SHARPNESS * cut for near in (last, *times[max(position - 1, 0) : position + 1])):
            ends[cut], last = False, cut
    return [(start, stop, ends[stop]) for start, stop in pairwise(sorted(ends))]


def coarsest_schedule(time: Time, cuts: Sequence[float]) -> Schedule:
    """A few stages that end at every output and cut, to be subdivided until a tolerance is met."""
    times, pieces = output_times(time), [0.0, *cuts]
    legs: list[Leg] = []
    for start, stop, is_output in segments(times, cuts):
        piece = bisect_left(pieces, (start + stop) / 2)
        longest = min(time.end / COARSEST_STAGES, (pieces[piece] - pieces[piece - 1]) / _STAGES_PER_PIECE)
        count = max(1, min(math.ceil((stop - start) / longest * (1 - 1e-9)), COARSEST_STAGES))
        legs.append(Leg(start, (stop - start) / count, count, (count,) * is_output))
    return Schedule(tuple(_joined(legs, 4e-16 * time.end)), tuple(times))


def cut_schedule(times: Sequence[float], cuts: Sequence[float], step: float, fewest: int = 2) -> Schedule:
    """Stages no longer than `step` that end at every output and cut, at least `fewest` between any two."""
    pieces, legs = [0.0, *cuts], []
    for start, stop, is_output in segments(times, [cut for cut in cuts if cut < times[-1]]):
        piece = bisect_left(pieces, (start + stop) / 2)
        longest = min(step, (pieces[piece] - pieces[piece - 1]) / _STAGES_PER_PIECE)
        count = max(fewest, math.ceil((stop - start) / longest * (1 - 1e-9)))
        legs.append(Leg(start, (stop - start) / count, count, (count,) * is_output))
    return Schedule(tuple(_joined(legs, 4e-16 * times[-1])), tuple(times))


def keeping_waves(schedule: Schedule, wave_frequency: Callable[[float], float]) -> Schedule:
    """The schedule, subdivided until L-stable steps a quarter as long keep most of the fastest wave.

    Such steps erase a wave that they do not resolve, by the exponent t ω (ω Δ)³/270, and two passes that have both
    erased it agree. This holds the exponent below 0.3.
    """
    factor = 1.0
    for time in schedule.times[1 :: max(1, len(schedule.times) // 10)]:
        frequency = wave_frequency(time)
        factor = max(factor, schedule.longest_step / 4 * frequency * (time * frequency / 80) ** (1 / 3))
    if not factor * schedule.stages < limits.STAGES:
        raise InputError(
            f"time.end: following the advection for so long needs more than the limit of {limits.STAGES:,} stages. "
            "Shorten it, or check the units of the drift."
        )
    return schedule.subdivided(math.ceil(factor))


def _joined(legs: list[Leg], round_off: float) -> list[Leg]:
    """Neighbours with one step as one leg, which needs only one stage map."""
    runs: list[list[Leg]] = []
    for leg in legs:
        if runs and abs(leg.step - runs[-1][0].step) <= round_off:
            runs[-1].append(leg)
        else:
            runs.append([leg])
    joined = []
    for run in runs:
        count, marks = 0, []
        for leg in run:
            marks += [count + mark for mark in leg.marks]
            count += leg.stages
        joined.append(Leg(run[0].start, math.fsum(leg.step * leg.stages for leg in run) / count, count, tuple(marks)))
    return joined
