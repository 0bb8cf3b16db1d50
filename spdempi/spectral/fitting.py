"""The first grid along an axis: the coarsest that shows every feature of the data."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from spdempi.arrays import largest
from spdempi.errors import InputError
from spdempi.problem.domain import Axis
from spdempi.spectral.bases.fourier import Fourier
from spdempi.spectral.profile import Profile

FEWEST_NODES, MOST_NODES = 6, 24  # of an element: fewer show no trend in their coefficients, and more are slow
TAIL_NODES = 6  # of an element that reaches to infinity, where the solution is negligible
NARROWEST = 1e-8  # of the axis: narrower elements lose more to round-off than they gain
_SEEN = 1e-3  # of a datum's variation: held to that, a narrow feature is seen, and refinement does the rest
_MOST_KNOTS = 24  # of a table, up to which each is a break
_FOURIER_SIZES = (8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)  # data that need more are served better by elements
_MOST_FITTED = {1: 1200, 2: 160, 3: 48}  # nodes along an axis, by the number of axes
_MOST_BREAKS = 298  # along an axis
_UNIT = chebyshev.chebpts1(MOST_NODES)
_ANALYSIS = np.linalg.inv(chebyshev.chebvander(_UNIT, MOST_NODES - 1))


def fitted(
    axis: Axis, profiles: Sequence[Profile], span: tuple[float, float], accuracy: float, axes: int, spacing: float
) -> Axis:
    """`span` is the finite part of the axis, and `profiles` are the data along it. `spacing` bounds that of nodes."""
    spacing = min([spacing, *(each.correlation_length / 2 for each in profiles if each.datum.role == "kernel")])
    profiles = [each for each in profiles if each.datum.role != "kernel"]
    if axis.kind == "periodic" and not axis.breaks and not any(each.survey.breaks for each in profiles):
        for points in _FOURIER_SIZES:
            if all(_fourier_holds(replace(axis, points=points), each, accuracy) for each in profiles):
                return replace(axis, points=max(points, fast_size(min((span[1] - span[0]) / spacing, 2**20))))
    return with_tails(axis, *fitted_elements(axis, profiles, span, accuracy, _MOST_FITTED[axes], spacing))


def fast_size(least: float) -> int:
    """The first even size from `least` on for which Fourier transforms are quick."""
    return min(odd * 2 ** max(1, math.ceil(math.log2(max(least, 1) / odd))) for odd in (1, 3, 5, 9, 15))


def _fourier_holds(axis: Axis, profile: Profile, accuracy: float) -> bool:
    basis, values = Fourier(axis), profile.values[:, 1:-1]
    misfit = profile.at(basis.nodes) @ basis.site_cardinals(profile.survey.points[1:-1]).T - values
    return largest(misfit) <= accuracy * profile.variation


def with_tails(axis: Axis, edges: Sequence[float], counts: Sequence[int]) -> Axis:
    """The axis with elements between these finite edges, and one more out to each infinite end."""
    left, right = (math.isinf(end) for end in axis.interval)
    scale = (edges[-1] - edges[0]) / 30 if left or right else axis.scale
    breaks = edges[1 - left : len(edges) - 1 + right]
    return replace(axis, scale=scale).with_elements(breaks, [*[TAIL_NODES] * left, *counts, *[TAIL_NODES] * right])


def fitted_elements(
    axis: Axis,
    profiles: Sequence[Profile],
    span: tuple[float, float],
    accuracy: float,
    most: int,
    spacing: float = math.inf,
) -> tuple[list[float], list[int]]:
    """Edges over the span, and the nodes of each element: about `most` in all, and at most `spacing` apart.

    Elements meet at every jump and kink of the data. One on which a datum is no polynomial is halved.
    """
    length = span[1] - span[0]
    breaks = list(axis.breaks)
    for profile in profiles:
        oblique = sorted(profile.survey.jumps) or profile.survey.oblique
        breaks += [*profile.survey.breaks, *oblique[:1], *oblique[-1:]]
        breaks += profile.faint_bumps if "line" in axis.kind else []
        breaks += list(profile.knots) if len(profile.knots) <= _MOST_KNOTS else []
    smooth = [each for each in profiles if not each.survey.oblique]  # no element can follow an oblique jump

    def nodes_needed(low: float, high: float) -> float:
        allowed = min(max(accuracy * length / (high - low), accuracy), _SEEN)
        needs = (_nodes_for(profile, low, high, allowed) for profile in smooth)
        return max(FEWEST_NODES, math.ceil(1.5 * (high - low) / spacing), *needs)

    fixed = _distinct(breaks, span)
    if len(fixed) - 2 > _MOST_BREAKS:
        raise InputError(
            f"domain.{axis.name}: the data jump or kink at {len(fixed) - 2:,} places, which is over the limit. "
            "Smooth them, or give points."
        )
    pieces, pending = dict[float, float](), list(pairwise(fixed))
    while pending:
        low, high = pending.pop(0)
        needed, crowded = nodes_needed(low, high), (len(pieces) + len(pending)) * MOST_NODES > 4 * most
        if needed < MOST_NODES or crowded:
            pieces[low] = min(needed, MOST_NODES // 2 if crowded else MOST_NODES)
        elif high - low > NARROWEST * length:
            middle = cut_near((low + high) / 2, low, high, profiles)
            pending += [(low, middle), (middle, high)]
        else:  # a jump in a Python function, or a singular point
            pieces[low] = FEWEST_NODES
            fixed = _distinct([*fixed, _steepest(smooth, low, high)], span)
    edges, counts = [span[0]], [0]
    for low, high in pairwise(sorted({*pieces, *fixed})):  # halving leaves many neighbours that one element can hold
        if low not in fixed and (needed := nodes_needed(edges[-2], high)) < MOST_NODES:
            edges[-1], counts[-1] = high, int(needed)
        else:
            edges.append(high)
            counts.append(int(pieces.get(low, FEWEST_NODES)))
    return edges, counts[1:]


def can_follow(profile: Profile, span: tuple[float, float]) -> bool:
    """Whether elements can meet at all of its jumps and kinks."""
    return len(_distinct(profile.survey.breaks, span)) - 2 <= _MOST_BREAKS


def _distinct(breaks: Sequence[float], span: tuple[float, float]) -> list[float]:
    """The span's ends and the breaks between them, without those that differ by little more than round-off."""
    gap, edges = 1e-11 * max(span[1] - span[0], *map(abs, span)), [span[0]]
    for each in sorted(breaks):
        edges += [each] * bool(edges[-1] + gap < each < span[1] - gap)
    return [*edges, span[1]]


def cut_near(place: float, low: float, high: float, profiles: Sequence[Profile]) -> float:
    """That place in an element, or better the nearest kink of a table."""
    knots = np.concatenate([[], *(each.knots for each in profiles)])
    knots = knots[np.abs(knots - (low + high) / 2) < 0.499 * (high - low)]
    return float(knots[np.abs(knots - place).argmin()]) if len(knots) else place


def _nodes_for(profile: Profile, low: float, high: float, allowed: float) -> float:
    """How many nodes hold the datum on that interval, to the `allowed` share of its variation. May be infinite."""
    middle, half, points = (low + high) / 2, (high - low) / 2, profile.survey.points
    inside = points[np.abs(points - middle) < half * (1 - 1e-9)]

    series = profile.at(middle + half * _UNIT) @ _ANALYSIS.T
    scale = max(profile.variation, 1e-12 * largest(series) / allowed)
    misfit = series @ chebyshev.chebvander((inside - middle) / half, MOST_NODES - 1).T - profile.at(inside)
    degrees = np.flatnonzero(np.abs(series).max(axis=0) > allowed * scale)
    return math.inf if largest(misfit) > allowed * scale else 2 + degrees.max(initial=0)


def _steepest(profiles: Sequence[Profile], low: float, high: float) -> float:
    """Where in a narrow interval the data change most, by bisection to round-off."""
    while low < (middle := (low + high) / 2) < high and high - low > 1e-30:
        values = [each.at(np.array([low, middle, high])) / (each.variation or 1) for each in profiles]
        first, second = np.abs(np.diff(np.concatenate(values))).max(axis=0)
        low, high = (low, middle) if first > second else (middle, high)
    return high
