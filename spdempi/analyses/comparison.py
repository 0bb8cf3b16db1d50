"""How far the solution and the answers on one discretization differ from those on the one before."""

import math
from typing import NamedTuple

import numpy as np

from spdempi.analyses.setup import Setup
from spdempi.arrays import Array
from spdempi.runtime.saving import State
from spdempi.sde.observer import POWER
from spdempi.stepping.accuracy import differences, relative_error
from spdempi.stepping.answers import answer_errors, change_between, worst_forgiven
from spdempi.stepping.history import ANSWER, History

# A steady state may hang on a very slow mode. If its rate changes by more, two grids may agree on a wrong balance.
_SETTLED = 0.3


class Difference(NamedTuple):
    """Relative errors. If the solution `is_rough`, that of its variance stands apart, and is not in the `overall`.

    Nor is the error `forgiven` as the round-off of high derivatives, which comes with the name of its answer.
    """

    overall: float = math.inf
    of_answers: float = 0.0
    worst_answer: str = ""
    forgiven: tuple[float, str] = (0.0, "")
    of_rough_variance: float = 0.0


def is_rough(setup: Setup, history: History) -> bool:
    """Under rough noise no grid gives the variance at a point, but one may well give the answers that are asked for."""
    equation = setup.discretization.unprojected
    return (equation.white or equation.pointed) and bool(history.answers)


def difference(setup: Setup, history: History, before: History, coarser: State) -> Difference:
    """`before` is the history on the discretization with the state `coarser`."""
    margin, readout = setup.discretization.margin, setup.discretization.unprojected.readout
    here = history.with_fields(
        *(setup.discretization.transferred(history[name], coarser) for name in ("mean", "variance"))
    )
    changes = {name: _change(setup, name, history[ANSWER + name], before, coarser) for name in history.answers}
    slow_before = before.slow_rate
    if readout.is_complex:  # the variances of the two parts oscillate with the phase, and only their sum is shown
        here, before = _in_moduli(here), _in_moduli(before)
    of_fields = differences(here, before)
    for each in (*of_fields, *changes.values()):
        each[: len(each) > 1] = 0  # a rough start has no values at points to compare
    errors = answer_errors(history, setup.goal, changes)
    of_answers, worst = max(((margin * error.lenient, name) for name, error in errors.items()), default=(0.0, ""))
    whole = margin * relative_error(here, setup.goal, of_fields).lenient
    forgiven = worst_forgiven(history, setup.goal, changes)
    if history.slow_rate and not math.isclose(history.slow_rate, slow_before or 0.0, rel_tol=_SETTLED):
        return Difference(max(whole, of_answers, 1.0), of_answers, worst)
    if not is_rough(setup, history):
        return Difference(max(whole, of_answers), of_answers, worst, forgiven)
    # A mean that is nothing but round-off beside the variance still counts as zero.
    of_mean = margin * relative_error(here, setup.goal, (of_fields[0], 0.0, 0.0)).lenient
    return Difference(max(of_mean, of_answers), of_answers, worst, forgiven, whole)


def _in_moduli(history: History) -> History:
    """With each complex field's variance shared equally by its two parts."""
    variance = history["variance"]
    return history.with_fields(history["mean"], np.repeat(variance[:, ::2] + variance[:, 1::2], 2, axis=1) / 2)


def _change(setup: Setup, name: str, values: Array, history: History, coarser: State) -> Array:
    """How an answer's `values` differ from those in the `history` of the `coarser` discretization: at its points, and
    for the wavenumbers that both grids hold well.
    """
    observer, before = setup.job.observer, history.answer(name)
    if not observer or before is None:
        return change_between(values, before)
    dims = observer.space.dims
    if name == POWER:
        absent = [dim for axis, dim in dims.items() if f"k{axis}" in observer.space.coordinates]
        for dim in absent:
            reach = (before.shape[dim] - 1) // 2
            values, before = (
                each.take(each.shape[dim] // 2 + np.arange(-reach, reach + 1), dim) for each in (values, before)
            )
        values, before = (np.moveaxis(each, absent, range(1, 1 + len(absent))) for each in (values, before))
    elif (axes := observer.axes_of(name)) is not None:
        absent = [dim for axis, dim in dims.items() if axis not in axes]
    else:
        return change_between(values, before)
    moved = setup.discretization.transferred(np.expand_dims(values, absent), coarser)
    return change_between(moved.reshape(before.shape), before)
