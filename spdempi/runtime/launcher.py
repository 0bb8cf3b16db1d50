"""What the environment says about the launcher, before MPI is started."""

import os

INDEPENDENT = "SPDEMPI_INDEPENDENT"
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")  # a plain batch script has SLURM_NTASKS too
_RANKS = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")


def _number(name: str) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdigit() else 0


def sign_of_launcher() -> str:
    """The variable that shows that several processes were started, if any. Under PMIx alone, process 0 cannot tell."""
    signs = [name for name in _SIZES if _number(name) > 1] + ["PMIX_RANK"] * (_number("PMIX_RANK") > 0)
    return f"{signs[0]}={os.environ[signs[0]]}" if signs else ""


def speaks_only_pmix() -> bool:
    return "PMIX_RANK" in os.environ and not {"PMI_FD", "PMI_PORT", "PMI_RANK"} & set(os.environ)


def independent() -> bool:
    """Whether the user wants each process to be a run of its own."""
    return os.environ.get(INDEPENDENT, "0") not in ("", "0")


def _launched_rank() -> int:
    """This process's number among those started for one run."""
    if independent() or not sign_of_launcher():
        return 0
    return next((_number(name) for name in _RANKS if name in os.environ), 0)


def speaks_for_all() -> bool:
    """Whether this process reports an error that all of them have. Under PMIx alone, process 0 may not know of it."""
    return _launched_rank() <= sign_of_launcher().startswith("PMIX_RANK")
