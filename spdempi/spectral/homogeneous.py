"""A typed equation that knows its homogeneous axes, and whose random fields may then stay unexpanded."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from spdempi.arrays import Array, scrambled
from spdempi.problem.equation import Noise
from spdempi.spectral.equation import SpectralSDE, sampled_operator
from spdempi.spectral.grid import Grid
from spdempi.spectral.grid_equation import GridSDE
from spdempi.spectral.homogeneity import GridWaves, waves_of
from spdempi.spectral.random_fields import kernel_of
from spdempi.spectral.shifts import KERNEL_ROUND_OFF, WavesOnGrid, field_is_homogeneous, is_shift_of


def stand_ins(fields: Sequence[Noise], grid: Grid) -> dict[str, Array]:
    """For each field one profile, its standard deviation at each point.

    That gives the same condition for well-posedness as all of its terms do, and the same Itô correction unless it
    varies in a noise with a derivative.
    """
    index, found = np.arange(math.prod(grid.site_shape)).reshape(1, *grid.site_shape), {}
    for field in fields:
        variance = (
            1 / grid.split(grid.weights)[None]
            if field.white
            else kernel_of(f"{field.key}.correlation", field, grid)(index, index)
        )
        found[field.key] = np.sqrt(np.abs(variance))
    return found


def shifted_starts(equation: GridSDE) -> dict[str, Array]:
    """For each random field in the start that is homogeneous wherever the equation is: the `root` of its waves."""
    fields = [start for start in equation.pde.equation.random_starts if start.is_field]
    if not fields or not isinstance(waves := equation.waves, WavesOnGrid):
        return {}
    probe = scrambled(*equation.grid.site_shape)

    def is_homogeneous(start: Noise, dim: int) -> bool:
        values = equation.start_values(start, np.array([probe, np.roll(probe, 1, dim)]))
        return field_is_homogeneous(equation.grid, start, dim) and all(
            is_shift_of(each[0], each[1], dim, KERNEL_ROUND_OFF) for each in values if each is not None
        )

    return {start.key: waves.root(start) for start in fields if all(is_homogeneous(start, dim) for dim in waves.dims)}


class ShiftableSDE(SpectralSDE):
    """With `only_waves`, its profiles are the `stand_ins`."""

    @cached_property
    def waves(self) -> GridWaves | None:
        if self.time_dependent or not any(basis.banded for basis in self.grid.bases.values()):
            return None
        operators, grid = self.at(0.0), self.grid
        noises = [
            (sampled_operator(entry, grid, self.start, self._load), entry)
            if self.only_waves and entry.key in self.profiles
            else (noise, None)
            for entry, noise in zip(self.noises, operators.noises, strict=True)
        ]
        self._kept_alive = noises  # the operators remember each one's offset by its identity
        return waves_of(operators, sampled_operator(self.pde.equation.drift_entry, grid, self.start), noises)
