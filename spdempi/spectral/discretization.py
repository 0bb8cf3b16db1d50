"""A typed equation on the grid that the user gave, and the judgement of that grid."""

import math

import numpy as np

from spdempi.arrays import Array, largest
from spdempi.errors import InputError
from spdempi.problem.printing import domain_text, equation_text, text
from spdempi.problem.problem import Pde
from spdempi.results.summary import in_units
from spdempi.runtime.threads import blas_threads
from spdempi.runtime.world import World
from spdempi.spectral.equation import SpectralSDE
from spdempi.spectral.grid import Grid
from spdempi.spectral.random_fields import correlated_profiles, white_profiles
from spdempi.spectral.resolution import COARSE, data_tails, inflow_tails, solution_tails
from spdempi.stepping.accuracy import ROUND_OFF_VARIANCE
from spdempi.stepping.discretization import Discretization
from spdempi.stepping.history import History
from spdempi.stepping.stage import Stage

_LARGEST_MATRIX = 1024
_PATH_TIMES = 16  # with fewer than half as many outputs, the solution on the line is also looked at between them
_NEGLIGIBLE = 1e-10  # of a field's largest size: round-off, whose spectrum says nothing
_FIELD_CUT = 1e-10  # the share of a noise field's variance that its expansion may leave out, without a tolerance


class GivenGrid(Discretization):
    """Every rank must build it. `memory` is the bytes that a node has."""

    equation: SpectralSDE

    def __init__(self, pde: Pde, end: float, tolerance: float | None, world: World, memory: float) -> None:
        _require_room(pde, world.ranks_per_node, memory)
        grid = Grid(pde.axes)
        profiles = {noise.key: white_profiles(grid) for noise in pde.equation.noises if noise.white}
        cut = min(max(tolerance / 1000, 1e-14), 1e-7) if tolerance else _FIELD_CUT
        for noise in pde.equation.noises:
            if noise.correlation is not None:
                # One rank and one thread: eigenfunctions with equal eigenvalues must always come out the same.
                with blas_threads(1), world.together():
                    found = correlated_profiles(noise, grid, cut) if world.is_root else None
                profiles[noise.key] = world.broadcast(found)
        self.equation = SpectralSDE(pde, end, grid, profiles)
        self.notices = [f"{key}: the field is expanded in {len(terms):,} terms." for key, terms in profiles.items()]

    def description(self) -> dict[str, str | int]:
        pde = self.equation.pde
        written = equation_text(pde.equation, pde.equation.stratonovich)
        calculus = "Stratonovich" if pde.equation.stratonovich else "Ito"
        return {"equation": f"{written}  ({calculus})", "domain": domain_text(pde.axes)}

    def as_understood(self) -> list[tuple[str, str]]:
        pde, equation = self.equation.pde, self.equation.pde.equation
        start = [text(equation.initial), *(f"({text(g)}) xi{j}" for j, g in enumerate(equation.initial_noise, 1))]
        coarse = {(key, pde.axes[dim].name) for key, dim, tail in data_tails(self.equation) if tail > COARSE}
        return [
            ("Itô", equation_text(equation, stratonovich=False)),
            ("Stratonovich", equation_text(equation, stratonovich=True)),
            ("start", f"u = {' + '.join(start)}, until t = {self.equation.end:g}"),
            ("domain", domain_text(pde.axes)),
            *(("warning", f"the grid is too coarse along {axis} to resolve {key}") for key, axis in sorted(coarse)),
        ]

    def judge(self, history: History) -> tuple[dict[str, float], list[str]]:
        """The `resolution` is the size of the highest coefficients, relative to the largest."""
        equation, grid = self.equation, self.equation.grid
        means, variance = history["mean"], history["variance"]
        second_moment = means**2 + variance
        sizes, variances = (
            np.abs(each[1:]).reshape(len(means) - 1, -1).max(axis=1) for each in (second_moment, variance)
        )
        real = variances > np.maximum(ROUND_OFF_VARIANCE * sizes, 1e-12 * variances.max())
        parts = {
            "the mean": solution_tails(grid, means[1:], _NEGLIGIBLE * largest(second_moment) ** 0.5),
            "the covariance": solution_tails(grid, history["sections"][1:][real], 0.0),
        }
        if len(means) <= _PATH_TIMES / 2 and any(basis.decaying for basis in grid.bases.values()):
            between = _rough_path(equation)
            parts["the solution between the output times"] = solution_tails(
                grid, between, _NEGLIGIBLE * largest(between)
            )
            second_moment = np.concatenate([second_moment, between**2])
        findings = [(tail, dim, name) for name, tails in parts.items() for dim, tail in tails.items()]
        findings += [(tail, dim, key) for key, dim, tail in (*data_tails(equation), *inflow_tails(equation))]
        warnings = []
        for dim, basis in grid.bases.items():
            tail, _, name = max(finding for finding in findings if finding[1] == dim)
            if tail > COARSE:
                along = (
                    np.moveaxis(second_moment, dim, 1).reshape(len(second_moment), basis.axis.points, -1).sum(axis=2)
                )
                warnings.append(
                    f"the grid is too coarse along {basis.axis.name} to resolve {name}: its highest coefficients are "
                    f"{tail:.1e} of its largest. {basis.advice(along)}"
                )
        if len(grid.shape) > 1 and equation.white:
            warnings.append(
                "in two or more dimensions, white noise gives a variance that grows without bound as the grid is "
                "refined."
            )
        return {"resolution": max(findings)[0]}, warnings


def _rough_path(equation: SpectralSDE) -> Array:
    """The start moved by the drift alone. On the line it may leave the basis and come back unseen."""
    length = equation.end / _PATH_TIMES
    dynamics = equation.dense_dynamics() if equation.size <= _LARGEST_MATRIX else equation.large_dynamics(1e-6)
    row, path = dynamics.rows(equation.initial_mean + equation.initial_factor.sum(axis=0, keepdims=True)), []
    for index in range(_PATH_TIMES):
        row = Stage(index * length, length, substeps=4, damped=True).drifted(dynamics, row)
        path.append(equation.readout.solution(dynamics.states(row)[0], (index + 1) * length))
    return np.array(path)


def _require_room(pde: Pde, ranks_per_node: int, memory: float) -> None:
    """Each rank holds about four fields for each noise and twenty more; rank 0 holds eighty for the statistics."""
    points = float(math.prod(axis.points for axis in pde.axes))
    noises = sum(points if noise.white else noise.family_size for noise in pde.equation.noises)
    needed = 8 * points * ((4 * noises + len(pde.equation.initial_noise) + 20) * ranks_per_node + 80)
    if needed > memory:
        keys = ", ".join(f"domain.{axis.name}.points" for axis in pde.axes)
        raise InputError(
            f"the job cannot fit in memory: {noises:,.0f} noise(s) on {points:,.0f} points need at least "
            f"{in_units(needed)} on a node, and the limit is {in_units(memory)}. Lower {keys}, shorten "
            "equation.noise, or raise run.memory."
        )
