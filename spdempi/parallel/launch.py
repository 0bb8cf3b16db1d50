"""Join the ranks that the launcher started, or explain why that cannot be done."""

import os
import time
from typing import Any

from spdempi.errors import InputError
from spdempi.parallel.world import World

INDEPENDENT = "SPDEMPI_INDEPENDENT"
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")  # a plain batch script has SLURM_NTASKS too
_RANKS = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")


def _number(name: str) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdigit() else 0


def _sign_of_launcher() -> str:
    """The variable that shows that several processes were started, if any."""
    signs = [name for name in _SIZES if _number(name) > 1] + ["PMIX_RANK"] * (_number("PMIX_RANK") > 0)
    return f"{signs[0]}={os.environ[signs[0]]}" if signs else ""


def world_of(comm: Any) -> World:
    """The world of an mpi4py communicator, or of this process alone for None."""
    if comm is None or comm.Get_size() == 1:
        return World()
    from spdempi.parallel.mpi import MpiWorld

    return MpiWorld(comm)


def connect() -> tuple[World, str]:
    """The world of the command line, and a notice if it runs without MPI."""
    if os.environ.get(INDEPENDENT, "0") not in ("", "0"):
        return World(), ""
    sign = _sign_of_launcher()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        remedy = "Load your cluster's MPI module, or install one with: pip install mpich"
        if not sign:
            return World(), f"no MPI library was found, so this runs as one process. For several ranks: {remedy}"
        raise _refusal(
            f"the launcher started several processes ({sign}), but no MPI library was found. {remedy}"
        ) from None
    if MPI.COMM_WORLD.Get_size() == 1 and sign:
        raise _refusal(
            f"the launcher does not match the MPI library. It started several processes ({sign}), but "
            f"{MPI.get_vendor()[0]} sees each of them alone. Use the mpiexec that belongs to this library, or point "
            "MPI4PY_LIBMPI at the launcher's library. If the processes are meant to be separate runs, "
            f"set {INDEPENDENT}=1."
        )
    return world_of(MPI.COMM_WORLD), ""


def _refusal(message: str) -> InputError:
    """The launcher's first process speaks first: the others wait, and are usually ended before their turn."""
    if next((_number(name) for name in _RANKS if name in os.environ), 0):
        time.sleep(1)
    return InputError(message)
