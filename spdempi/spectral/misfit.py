"""What a given grid makes of the data: how far it misses them, and a quadrature that does not."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spdempi.arrays import TINY, Array, largest
from spdempi.problem.domain import Axis
from spdempi.spectral.bases.basis import Basis
from spdempi.spectral.bases.rules import legendre_rule
from spdempi.spectral.fitting import NARROWEST, fitted_elements, with_tails
from spdempi.spectral.kinked_kernels import rule_between_sites
from spdempi.spectral.profile import Profile
from spdempi.spectral.tails import tails

_GAUSS = legendre_rule(3, left=False, right=False)
_SHOWS = 1e-3  # of what is lost: the share of one coefficient in a spike a millionth as wide as the axis
_AMPLE = 512  # Fourier points, which hold whatever the first sample of a survey finds smooth
_LARGEST_PRODUCT = 2**23  # entries of an interpolation matrix
_NODES_PER_CELL, _CELL_NODES = 4, 16  # a cell of the quadrature spans that many of the grid's nodes, and has its own
_LARGEST_QUADRATURE, _LONGEST_PROJECTED = 2**25, 2048  # points, in all and along an axis
_OBLIQUE_CELLS = {1: 0, 2: 64, 3: 6}  # across a jump along a curve, by the number of axes: a few million points in all


class Misfit(NamedTuple):
    """The relative `size` of what a grid misses of a datum, and `where` it misses most."""

    size: float
    where: float


def _quadrature(points: Array) -> tuple[Array, Array]:
    halves = (points[1:] - points[:-1])[:, None] / 2
    return (points[:-1, None] + halves * (1 + _GAUSS.nodes)).ravel(), (halves * _GAUSS.weights).ravel()


def interpolated(basis: Basis, values: Array, points: Array) -> Array:
    """From (lines, sites) to (lines, points)."""
    if len(points) * len(basis.sites) <= 2**16:
        return np.asarray(values @ _small_cardinals(basis, points.tobytes()).T)
    parts = np.array_split(points, 1 + len(points) * len(basis.sites) // _LARGEST_PRODUCT)
    return np.concatenate([values @ basis.site_cardinals(part).T for part in parts], axis=1)


@lru_cache(maxsize=8)
def _small_cardinals(basis: Basis, points: bytes) -> Array:
    return basis.site_cardinals(np.frombuffer(points))


def misfit(basis: Basis, profile: Profile) -> Misfit:
    """The integral of the interpolant's error, relative to that of the datum's size; of a diffusivity, also of 1/a."""
    role, (points, weights) = profile.datum.role, _quadrature(profile.survey.points)
    if role == "kernel" or (basis.decaying and not profile.datum.is_load):
        return _quadrature_misfit(basis, profile, points, weights)
    if basis.banded and len(basis.nodes) >= _AMPLE and not is_rough(basis.axis, profile):
        return Misfit(0.0, 0.0)
    exact, sampled = profile.at(points), profile.at(basis.sites)
    pairs = [(exact, sampled)]
    if (
        not profile.poles
        and role == "diffusivity"
        and profile.survey.rough
        and min(profile.values.min(), sampled.min()) > 0
    ):
        pairs.append((1 / exact, 1 / sampled))
    found = []
    for exact, sampled in pairs:
        errors = np.abs(interpolated(basis, sampled, points) - exact)
        offset = 0.0 if role in ("diffusivity", "coefficient") or basis.decaying else _median(exact, weights)
        size = max(largest(np.abs(exact - offset) @ weights), 1e-6 * largest(exact @ weights), TINY)
        found.append(Misfit(largest(errors @ weights) / size, float(points[errors.max(axis=0).argmax()])))
    return max(found)


def _median(values: Array, weights: Array) -> Array:
    """Of each line, as a column."""
    order = values.argsort(axis=1, kind="stable")  # which is quick on the long runs of a sampled function
    middle, lines = (weights[order].cumsum(axis=1) < weights.sum() / 2).sum(axis=1), np.arange(len(values))
    return np.asarray(values[lines, order[lines, middle], None])


def _quadrature_misfit(basis: Basis, profile: Profile, points: Array, weights: Array) -> Misfit:
    """The error of the grid's own quadrature, for what the basis need not hold: a kernel about a node, or a factor on
    an unbounded axis. There a bell about the place stands for the solution.
    """
    second, nodes, own_weights = f"{profile.name}2", basis.sites, basis.site_weights
    if profile.datum.role == "kernel":
        centres = nodes[np.abs(nodes - profile.lines[second][:, None]).argmin(axis=1)]
        shifts = centres - profile.lines[second]
        on_nodes = replace(profile, lines={**profile.lines, second: centres})
        # Each line gets the survey's points as they are, and as they would be about its node.
        ends = profile.survey.points[[0, -1]]
        rules = [
            _quadrature(np.sort(np.append(profile.survey.points, (profile.survey.points + shift).clip(*ends))))
            for shift in shifts
        ]
        moved, weights = map(np.array, zip(*rules, strict=True))
        if not profile.datum.is_correlation and len(profile.lines) == 1:
            nodes, own_weights = rule_between_sites(profile.datum.node, basis) or (nodes, own_weights)
        exact, sampled = on_nodes.at(moved), on_nodes.at(nodes)
    elif profile.survey.rough:
        places = np.array(
            [each for each in profile.survey.places if nodes[0] < each < nodes[-1]][:1] or [np.median(nodes)]
        )
        centres, moved, exact, sampled = places, points, profile.at(points), profile.at(nodes)
    else:
        return Misfit(0.0, 0.0)
    if basis.decaying:
        width = np.ptp(nodes) / 16
        centres = centres.clip(nodes[0] + 5 * width, nodes[-1] - 5 * width)
        exact, sampled = (
            values * np.exp(-(((where - centres[:, None]) / width) ** 2))
            for values, where in ((exact, moved), (sampled, nodes))
        )
    errors = np.abs(sampled @ own_weights - (exact * weights).sum(axis=1))
    return Misfit(
        float(errors.max() / max((np.abs(exact) * weights).sum(axis=1).max(), TINY)),
        float(centres[errors.argmax() % len(centres)]),
    )


def lost_share(basis: Basis, fine: Basis, profile: Profile) -> float:
    """What a load loses by its projection, in L² and relative to its variation, if the solution would not show that.

    It does show it if the highest coefficients that are kept are of a like size, as they are for a jump or a spike.
    """
    exact, cardinals = profile.at(fine.sites), basis.site_cardinals(fine.sites)
    kept = (exact * fine.site_weights) @ cardinals / basis.site_weights
    offset = 0.0 if basis.decaying else exact @ fine.site_weights[:, None] / fine.site_weights.sum()
    lost, whole = (np.sqrt(each**2 @ fine.site_weights).max() for each in (exact - kept @ cardinals.T, exact - offset))
    highest = max(tail.highest for tail in tails(basis, basis.join(kept, -1), -1)) * basis.weights.sum() ** 0.5
    return 0.0 if highest > _SHOWS * lost else float(lost / max(whole, TINY))


def is_rough(axis: Axis, profile: Profile) -> bool:
    """Whether the datum jumps, kinks or has a narrow feature; on a periodic axis, also where its ends meet."""
    ends = profile.values[:, [0, 1, -2, -1]]
    slopes = ends[:, 1] - ends[:, 0], ends[:, 3] - ends[:, 2]
    jumps = largest(ends[:, 0] - ends[:, 3]) > 1e-9 * profile.variation
    kinks = largest(slopes[0] - slopes[1]) > 4 * largest(np.diff(profile.values, 2)) + 1e-9 * profile.variation
    return profile.survey.rough or (axis.kind == "periodic" and (jumps or kinks))


def _cuts_across(jumps: Sequence[float], span: tuple[float, float], cells: int) -> list[float]:
    """No cell can follow a curve, so small ones cover it: half of them evenly, and half where most jumps were seen."""
    if len(places := np.unique(jumps)) < 2 or not cells:
        return []
    shares = (np.linspace(0, 1, len(places)) + (places - places[0]) / np.ptp(places)) / 2
    cuts = np.interp(np.linspace(0, 1, cells + 1), shares, places)
    margins = np.ptp(places) * np.geomspace(1 / cells, 1 / 2, 1 + cells // 16)  # for tips that lie between the lines
    cuts = np.concatenate([places[0] - margins[::-1], cuts, places[-1] + margins])
    distinct = np.diff(cuts, prepend=-np.inf) > NARROWEST * (span[1] - span[0])
    return list(cuts[distinct & (span[0] < cuts) & (cuts < span[1])])


def can_afford_quadrature(shape: Sequence[int]) -> bool:
    """For a grid with these points."""
    return math.prod(4 * points + 100 for points in shape) <= _LARGEST_QUADRATURE and max(shape) <= _LONGEST_PROJECTED


def quadrature_axis(basis: Basis, profiles: Sequence[Profile], span: tuple[float, float], axes: int) -> Axis:
    """Elements that hold these data and, many times over, every function of the basis."""
    cells = [*basis.nodes[::_NODES_PER_CELL], *basis.axis.breaks]
    cells += [cut for each in profiles for cut in _cuts_across(each.survey.jumps, span, _OBLIQUE_CELLS[axes])]
    seen = [each.survey.points[np.abs(each.values).max(axis=0) > 1e-12 * largest(each.values)] for each in profiles]
    reach = np.concatenate([span, basis.nodes, *seen])
    span = (reach.min(), reach.max()) if basis.decaying else span
    edges, counts = fitted_elements(replace(basis.axis, breaks=()), profiles, span, 1e-7, 600 // axes)
    union = np.union1d(
        edges, [each for each in cells if np.abs(each - np.array(edges)).min() > 1e-6 * (span[1] - span[0])]
    )
    needs = np.array(counts)[np.searchsorted(edges, union[1:]).clip(1, len(counts)) - 1]
    return with_tails(basis.axis, list(union), list(np.maximum(needs, _CELL_NODES)))
