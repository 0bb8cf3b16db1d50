"""Join the ranks that the launcher started, or explain why that cannot be done."""

from typing import Any

from spdempi.errors import InputError
from spdempi.parallel.launcher import INDEPENDENT, independent, sign_of_launcher
from spdempi.parallel.world import World


def world_of(comm: Any) -> World:
    """The world of an mpi4py communicator, or of this process alone for None."""
    if comm is None or comm.Get_size() == 1:
        return World()
    from spdempi.parallel.mpi import MpiWorld

    return MpiWorld(comm)


def connect() -> tuple[World, str]:
    """The world of the command line, and a notice if it runs without MPI."""
    if independent():
        return World(), ""
    sign = sign_of_launcher()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        remedy = "Load your cluster's MPI module, or install one with: pip install mpich"
        if not sign:
            return World(), f"no MPI library was found, so this runs as one process. For several ranks: {remedy}"
        raise InputError(
            f"the launcher started several processes ({sign}), but no MPI library was found. {remedy}"
        ) from None
    if MPI.COMM_WORLD.Get_size() == 1 and sign:
        raise InputError(
            f"the launcher does not match the MPI library. It started several processes ({sign}), but "
            f"{MPI.get_vendor()[0]} sees each of them alone. Use the mpiexec that belongs to this library, or point "
            "MPI4PY_LIBMPI at the launcher's library. If the processes are meant to be separate runs, "
            f"set {INDEPENDENT}=1."
        )
    return world_of(MPI.COMM_WORLD), ""
