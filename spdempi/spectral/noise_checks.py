"""What is to be said of the noises of a typed equation."""

from collections.abc import Iterator, Sequence

from spdempi.problem.equation import Equation
from spdempi.problem.tree import NOISE_FIELD
from spdempi.sde.traits import ODD_FRACTIONS
from spdempi.spectral.grid_equation import GridSDE
from spdempi.spectral.systems.white_noise import unbounded_fields


def zero_noise_notices(equation: Equation) -> Iterator[str]:
    for noise in equation.noises:
        form = noise.form
        if form.source.equals(0) and all(any(c.equals(0) for c in term.coefficients) for term in form.terms):
            yield (
                f"{noise.key} is identically zero, so it adds no variance. For the derivative of a noise field, write "
                'the field itself as W: { term = "dx(W)", correlation = "white" }.'
            )


def white_start_notices(equation: Equation) -> Iterator[str]:
    """Of those without W, which an operation might smooth."""
    if any(start.white and NOISE_FIELD not in start.form.free for start in equation.random_starts):
        yield (
            "equation.initial_noise holds a white field, so the variance at a point grows without bound as the grid is "
            "refined: at the first time, and later unless the drift smooths it. Averages and spectra have limits."
        )


def white_start_doubt(equation: Equation) -> str:
    """A sentence to follow the finding that a grid misses the covariance, or ""."""
    for start in [start for start in equation.random_starts if start.white]:
        return f" If the drift does not smooth the white {start.key}, no grid is enough: give it a correlation."
    return ""


def fields_without_limit(sde: GridSDE) -> list[str]:
    """Those whose variance at a point has no limit under refinement."""
    equation, grid = sde.pde.equation, sde.grid
    noises = [noise for noise in sde.noises if noise.white and (noise.form.terms or not noise.form.source.equals(0))]
    if not noises:
        return []
    if equation.is_plain:  # only diffusion along a single axis smooths enough
        carried = equation.stratonovich and any(noise.form.order for noise in sde.noises)
        return ["u"] * (len(grid.shape) > 1 or not (equation.drift.order == 2 or carried))
    return unbounded_fields(equation, noises, grid, sde.start + ODD_FRACTIONS[1] * sde.end, sde.end)


def limit_warnings(names: Sequence[str]) -> Iterator[str]:
    if names:
        yield (
            f"white noise gives {', '.join(names)} a variance at each point that grows without bound as the grid is "
            "refined, since the drift does not smooth it enough. Observe averages, or give the noise a correlation."
        )
