"""Finding out whether a launcher started this process, and joining its other ranks."""

import os
from typing import Any

from lifmpi.errors import InputError

# SLURM_NTASKS is no sign of a launcher: the batch script itself has it too.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")


def launched_size() -> tuple[str, int] | None:
    """Return the variable by which a launcher gives the number of processes, and that number."""
    return next(((name, int(os.environ[name])) for name in _SIZES if os.environ.get(name, "").isdecimal()), None)


def launched_rank() -> int:
    """Return this process's number as the launcher gives it, which holds even where MPI cannot start."""
    if launched_size() is None and "PMIX_RANK" not in os.environ:
        return 0
    return next((int(os.environ[name]) for name in _RANKS if os.environ.get(name, "").isdecimal()), 0)


def world() -> Any:
    """Return the communicator of all ranks, or None for a single process, which then never starts MPI."""
    variable, size = launched_size() or ("", 0)
    if size == 1 or (not size and "PMIX_RANK" not in os.environ):
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"a launcher started several processes, but no MPI library could be loaded ({str(error).splitlines()[0]}): "
            "load your cluster's MPI module, or install the 'mpich' or 'openmpi' extra"
        ) from None
    if size and MPI.COMM_WORLD.size != size:
        library = " ".join(MPI.Get_library_version().split()[:3])
        raise InputError(
            f"the launcher started {size} processes ({variable}), but MPI ({library}) sees {MPI.COMM_WORLD.size}: "
            "launcher and library do not match. Use the mpirun of that library, give srun the right --mpi, or set "
            "MPI4PY_LIBMPI to the launcher's library. `lifmpi doctor` shows both"
        )
    return MPI.COMM_WORLD
