"""A finer grid along one axis, from what the solution's coefficients show."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spdempi import limits
from spdempi.arrays import TINY, Array, largest
from spdempi.problem.domain import Axis
from spdempi.spectral.bases.basis import Basis
from spdempi.spectral.bases.elements import Elements
from spdempi.spectral.fitting import (
    FEWEST_NODES,
    MOST_NODES,
    NARROWEST,
    cut_near,
    fast_size,
    fitted_elements,
    with_tails,
)
from spdempi.spectral.need import NODES_ACROSS, Need
from spdempi.spectral.profile import Profile
from spdempi.spectral.tails import tails

GROWTH = 1.35  # of every degree, in a grid that is to check the one before
_UNRESOLVED = 0.02  # with a larger error, the coefficients do not yet tell the degree that is needed
_GRADING = 0.15  # of an element's width: where it is cut if the trouble lies at one end
_TAIL = 2 * NODES_ACROSS  # spacings beyond its place, over which a mode fades
_IN_A_HALF = 0.7  # of an element's nodes: enough for each of its halves to be no coarser
_FURTHER = 0.4  # of an unbounded axis's finite part, by which it grows at an end
_HIGH_ORDER_NODES = 64  # of an element. Round-off grows like its width to minus the order, so it stays wide.


class Aim(NamedTuple):
    """Elements with an error above `worth` are refined toward the `goal`. With `everywhere`, so is every other.

    An unbounded axis reaches further if the solution at its end is above the `negligible`.
    """

    goal: float
    worth: float
    everywhere: bool
    negligible: float


def raised(axis: Axis, order: int) -> Axis:
    """With more nodes in each element, for the conditions that derivatives above the second put on its ends."""
    if order <= 2 or not axis.counts:
        return axis
    return axis.with_elements(axis.breaks, [max(count, FEWEST_NODES + order) for count in axis.counts])


def errors_by_element(basis: Basis, fields: Sequence[Array], dim: int) -> Array:
    """The estimated errors. In an element that reaches to infinity, the whole solution counts as one."""
    errors = np.max([[tail.error for tail in tails(basis, each, dim)] for each in fields], axis=0)
    for end in [end for end in (0, -1) if math.isinf(basis.axis.interval[end])]:
        assert isinstance(basis, Elements)
        errors[end] = max(largest(basis.split(each, dim).take(basis.elements[end].sites, axis=dim)) for each in fields)
    return np.asarray(errors)


def adapted(basis: Basis, fields: Sequence[Array], dim: int, profiles: Sequence[Profile], aim: Aim, order: int) -> Axis:
    """For an equation with derivatives of that `order` along the axis."""
    (goal, worth, everywhere, negligible), most = aim, MOST_NODES if order <= 2 else _HIGH_ORDER_NODES
    axis, errors = basis.axis, errors_by_element(basis, fields, dim)
    if not isinstance(basis, Elements):
        factor = _factor_needed(errors[0], goal) if errors[0] > worth else 1
        return replace(axis, points=fast_size(axis.points * max(min(factor, 2), GROWTH if everywhere else 1)))
    finite = [each for each in axis.edges if math.isfinite(each)]
    length, edges, counts = finite[-1] - finite[0], finite[:1], []
    for index, (count, error) in enumerate(zip(axis.counts, errors, strict=True)):
        low, high = axis.edges[index : index + 2]
        if math.isinf(high - low):
            continue
        checking = 1 + math.ceil((count - 1) * GROWTH) if everywhere else count
        wanted = max(checking, math.ceil(count * min(_factor_needed(error, goal), 2))) if error > worth else checking
        too_many = wanted > most + 8 * (error <= worth)
        # Halves are hardly finer at their ends than the whole, so even a check must cut toward a layer.
        place = _trouble(basis, fields, dim, index) if too_many or (error > worth and order <= 2) else 0.5
        stuck = order <= 2 and error > worth and count >= 2 * FEWEST_NODES and (error > _UNRESOLVED or place != 0.5)
        if (too_many or stuck) and high - low > NARROWEST * length:
            edges.append(cut_near(low + place * (high - low), low, high, profiles))
            # Each half keeps more than its share of the nodes, and next to a cut off centre the larger keeps all.
            counts += [min(checking, most) if place != 0.5 else math.ceil(0.7 * min(wanted, 1.35 * most))] * 2
        else:
            counts.append(wanted)
        edges.append(high)
    finer = with_tails(axis, edges, counts)
    for end in [end for end in (0, -1) if math.isinf(axis.interval[end]) and errors[end] > negligible]:
        finer = _reaching(finer, end, length * (1 if errors[end] > _UNRESOLVED else _FURTHER), profiles, goal)
    return raised(finer, order)


def _finite_part(axis: Axis) -> tuple[list[float], list[int]]:
    """The edges and the counts of nodes of the elements that do not reach to infinity."""
    edges = [edge for edge in axis.edges if math.isfinite(edge)]
    return edges, np.array(axis.counts)[np.isfinite(np.diff(axis.edges))].tolist()


def _reaching(axis: Axis, end: int, distance: float, profiles: Sequence[Profile], goal: float) -> Axis:
    """With more elements, which hold the data for that `distance` further toward the infinite `end`, 0 or -1."""
    edges, counts = _finite_part(axis)
    span = (edges[0] - distance, edges[0]) if end == 0 else (edges[-1], edges[-1] + distance)
    more, nodes = fitted_elements(replace(axis, breaks=()), profiles, span, goal, axis.points)
    nodes = [max(count, 2 * FEWEST_NODES) for count in nodes]
    if end == 0:
        return with_tails(axis, more[:-1] + edges, nodes + counts)
    return with_tails(axis, edges + more[1:], counts + nodes)


def is_at_its_finest(basis: Basis, errors: Array) -> bool:
    """Whether the worst element is as narrow as one may be: the solution is singular there."""
    widths = np.diff(basis.axis.edges)
    return bool(widths[errors.argmax()] <= NARROWEST * widths[np.isfinite(widths)].sum())


def _factor_needed(error: float, goal: float) -> float:
    """By how much the degree must grow, if the error falls geometrically with it."""
    return max(math.log(goal) / math.log(min(error, 0.3)), 1.2)


def _trouble(basis: Elements, fields: Sequence[Array], dim: int, index: int) -> float:
    """Where to cut an element, as a share of its width: near one end if its higher half of the degrees peaks there."""
    rule, half = basis.elements[index].rule, len(basis.elements[index].sites) // 2
    series = np.concatenate(
        [np.moveaxis(basis.spectra(each, dim)[index], dim, 0).reshape(len(rule.nodes), -1) for each in fields], axis=1
    )
    if not series.size:  # no field is judged, as under white noise with a mean of zero
        return 0.5
    left, right = (np.abs(rule.functions(np.array([end]))[0, half:] @ series[half:]).max() for end in (-1.0, 1.0))
    # At a layer or a singular end the coefficients all add up, and at the other end they alternate.
    bound = max(np.abs(series[half:]).sum(axis=0).max(), TINY)
    slow = np.abs(series[-2:]).max() > 1e-3 * np.abs(series[half:]).max()
    if slow and max(left, right) > 0.9 * bound and min(left, right) < 0.7 * bound:
        return _GRADING if left > right else 1 - _GRADING
    return 0.5


def doubled(axis: Axis, profiles: Sequence[Profile], goal: float) -> Axis:
    """Twice the nodes everywhere, and a further reach toward infinity."""
    if not axis.counts:
        return replace(axis, points=2 * axis.points)
    edges, counts = _finite_part(axis)
    if max(counts) <= MOST_NODES / 2:
        finer = with_tails(axis, edges, [2 * count for count in counts])
    else:
        finer = with_tails(axis, sorted([*edges, *np.convolve(edges, [0.5, 0.5], "valid")]), list(np.repeat(counts, 2)))
    for end in [end for end in (0, -1) if math.isinf(axis.interval[end])]:
        finer = _reaching(finer, end, _FURTHER * (edges[-1] - edges[0]), profiles, goal)
    return finer


def holding(axis: Axis, need: Need, profiles: Sequence[Profile], goal: float, order: int) -> Axis:
    """The axis with the reach and the nodes that a mode needs. Away from it, the nodes may thin out geometrically."""
    if not axis.counts:
        return replace(axis, points=max(axis.points, fast_size(np.ptp(axis.interval) / need.spacing)))
    wider, (edges, _) = axis, _finite_part(axis)
    margin = min(need.high - need.low, _TAIL * need.spacing)
    for end, beyond in ((0, edges[0] - need.low), (-1, need.high - edges[-1])):
        if math.isinf(axis.interval[end]) and beyond > -margin / 2:
            wider = _reaching(wider, end, beyond + margin, profiles, goal)
    edges, counts = _finite_part(wider)
    pending = [(*ends, count) for ends, count in zip(pairwise(edges), counts, strict=True)]
    pieces: dict[float, int] = {}
    while pending and len(pieces) < limits.NONPERIODIC_AXIS_POINTS:
        low, high, count = pending.pop()
        distance = max(need.low - high, low - need.high, 0.0)
        wanted = 1 + math.ceil((high - low) / (need.spacing + distance / NODES_ACROSS))
        if wanted <= max(count, MOST_NODES) or high - low < NARROWEST * (edges[-1] - edges[0]):
            pieces[low] = max(count, min(wanted, MOST_NODES))
        else:
            middle = cut_near((low + high) / 2, low, high, profiles)
            half = max(math.ceil(_IN_A_HALF * count), FEWEST_NODES)
            pending += [(low, middle, half), (middle, high, half)]
    pieces |= {low: count for low, _, count in pending}
    lows = sorted(pieces)
    finer = raised(with_tails(axis, [*lows, edges[-1]], [pieces[low] for low in lows]), order)
    return axis if finer.points == axis.points else finer
