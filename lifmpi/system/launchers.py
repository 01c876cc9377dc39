"""Which launcher (mpirun or srun) started this process, and with which rank, from environment variables.

Variables are inherited, so those of a Slurm step also reach a shell in that step, and all that is started from it.
"""

import os
from contextlib import suppress
from typing import NamedTuple

_MPIRUNS = {"OMPI_COMM_WORLD_SIZE": "Open MPI's mpirun", "MPI_LOCALNRANKS": "Hydra's mpirun", "PMI_ID": "unknown"}
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMI_ID", "PMIX_RANK")


class Launch(NamedTuple):
    name: str
    rank: int  # known even if MPI cannot start
    size: int | None
    variable: str | None  # the environment variable that gave the size


def launch() -> Launch | None:
    """Return what the nearest launcher says of this process, or None if it was started by hand or by a batch script."""
    name, sizes, ranks = _mpirun(), [*_SIZES], [*_RANKS]
    if name is None:
        if _is_in_slurm_shell():
            return None
        name = "srun" if "SLURM_STEP_ID" in os.environ else "unknown"
        sizes.append("SLURM_STEP_NUM_TASKS")  # not SLURM_NTASKS, which the batch script has too
    size, rank = _first_set(sizes), _first_set(ranks)
    if not size and not rank:
        return None
    rank = rank or _first_set(["SLURM_PROCID"])
    return Launch(name, int(os.environ[rank]) if rank else 0, int(os.environ[size]) if size else None, size)


def launched_rank() -> int:
    found = launch()
    return found.rank if found else 0


def forget_outer_step() -> None:
    """Unset the PMI or PMIx variables of an enclosing Slurm step. MPICH aborts if it sees both protocols."""
    protocol = os.environ.get("SLURM_MPI_TYPE", "") if _mpirun() is None else ""
    stale = []
    if "MPI_LOCALNRANKS" in os.environ or protocol == "pmi2":
        stale = [name for name in os.environ if name.startswith("PMIX_")] if _has_slurms_pmix() else []
    elif protocol.startswith("pmix") and "PMI_JOBID" in os.environ:
        stale = ["PMI_FD", "PMI_JOBID", "PMI_RANK", "PMI_SIZE"]
    for name in stale:
        os.environ.pop(name, None)


def _has_slurms_pmix() -> bool:
    return os.environ.get("PMIX_NAMESPACE", "").startswith("slurm")


def _mpirun() -> str | None:
    """Name a launcher other than srun. It outranks any Slurm step, which runs only its daemons or a shell."""
    name = next((name for variable, name in _MPIRUNS.items() if variable in os.environ), None)
    return name or ("unknown" if "PMIX_RANK" in os.environ and not _has_slurms_pmix() else None)


def _is_in_slurm_shell() -> bool:
    """Say whether the Slurm task above this process is an interactive shell, or a batch script sent from one."""
    if "SLURM_PTY_PORT" not in os.environ or os.environ.get("SLURM_PROCID", "0") != "0":
        return False
    # A further srun from that shell passes SLURM_PTY_PORT on, so the task itself must be looked at.
    task = os.environ.get("SLURM_TASK_PID", "")
    with suppress(OSError, ValueError):
        with open(f"/proc/{task}/cmdline", "rb") as command:
            if b"/slurm_script\0" in command.read():
                return True
        # Only an interactive shell gives each command a process group of its own.
        return os.getpgid(int(task)) != os.getpgrp() and os.readlink(f"/proc/{task}/fd/0").startswith("/dev/pts/")
    return True


def _first_set(variables: list[str]) -> str | None:
    return next((name for name in variables if os.environ.get(name, "").isdecimal()), None)
