"""Solve from Python."""

import os
import time
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from spdempi.analyses.evolution import evolve
from spdempi.analyses.setup import Setup
from spdempi.problem.files import read_file
from spdempi.problem.problem import read_problem
from spdempi.results.result import Result
from spdempi.runtime.connect import world_of
from spdempi.runtime.console import Console
from spdempi.runtime.progress import Log
from spdempi.runtime.runtime import Runtime
from spdempi.spectral.bases import basis_for


def solve(config: str | os.PathLike[str] | Mapping[str, Any], *, comm: Any = None, progress: bool = False) -> Result:
    """Solve the problem in a TOML file, or in a dict of the same shape.

    In a dict, a parameter may also be a function of the coordinates and t, an array on the grid,
    or a DataArray, DataFrame or Series whose labels name the coordinates.
    With an mpi4py communicator `comm`, all of its ranks must make the same call, and each gets the result.
    No file is written. Nothing is printed unless `progress` is true, so look at `Result.warnings`.
    A run that will take long says so through the logger "spdempi".

    Raises `InputError` for bad input or a job that cannot fit, and `NumericalError` if the numerics fail.
    """
    started = time.monotonic()
    with closing(world_of(comm)) as world, closing(Console() if progress else Log()) as reporter:
        folder = Path()
        if isinstance(config, str | os.PathLike):
            path = Path(config)
            config, folder = world.on_root(lambda: read_file(path)), path.parent
        with world.together():
            problem = read_problem(config, folder, basis_for, world.free_memory)
        result = world.broadcast(evolve(Setup(problem, world), Runtime(world, reporter), started))
        for warning in result.warnings if world.is_root else ():
            reporter.warning(warning)
        return result
