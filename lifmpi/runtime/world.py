"""Finding out whether a launcher started this process, and joining its other ranks."""

import os
import warnings
from typing import Any

from lifmpi.runtime.errors import InputError

# SLURM_NTASKS is no sign of a launcher: the batch script itself has it too.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMI_ID", "PMIX_RANK")


def launched_size() -> tuple[str, int] | None:
    """Return the variable by which a launcher gives the number of processes, and that number."""
    return _first_set(_SIZES)


def launched_rank() -> int:
    """Return this process's number as the launcher gives it, which holds even where MPI cannot start."""
    found = _first_set(_RANKS) or (launched_size() and _first_set(("SLURM_PROCID",)))
    return found[1] if found else 0


def world() -> Any:
    """Return the communicator of all ranks, or None for a single process, which then never starts MPI."""
    variable, size = launched_size() or ("", 0)
    if size == 1 or not (size or _first_set(_RANKS)):
        return None
    try:
        mpi = load_mpi()
    except InputError as error:
        raise InputError(f"a launcher started several processes, but {error}") from None
    started = f"the launcher started {size} processes ({variable})" if size else "a launcher started this process"
    # Some libraries abort when they meet the wrong launcher, so what can be told beforehand is refused beforehand.
    clash = _protocol_clash(mpi)
    if not clash and not mpi.Is_initialized():
        mpi.Init_thread(mpi.THREAD_FUNNELED)  # only the main thread makes MPI calls
    if clash or (size and mpi.COMM_WORLD.size != size):
        raise InputError(
            f"{started}, but {library_name(mpi)} {clash or f'sees {mpi.COMM_WORLD.size}'}: launcher and library do "
            "not match. Use the mpirun of that library, give srun the right --mpi (pmi2 for MPICH, pmix for Open "
            "MPI), or set MPI4PY_LIBMPI to the launcher's library. `lifmpi doctor` shows both"
        )
    return mpi.COMM_WORLD


def load_mpi() -> Any:
    """Return mpi4py's MPI module, without starting MPI."""
    try:
        import mpi4py

        mpi4py.rc(initialize=False, finalize=True)
        warnings.filterwarnings("ignore", "suspicious MPI")  # `world` says it once, not on every rank
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        cause = (str(error).splitlines()[:2] or [type(error).__name__])[-1]
        raise InputError(
            f"no MPI library could be loaded ({cause}): load your cluster's MPI module, or install the 'mpich' or "
            "'openmpi' extra"
        ) from None
    return MPI


def library_name(mpi: Any) -> str:
    vendor, version = mpi.get_vendor()
    return f"{vendor} {'.'.join(map(str, version))}"


def _protocol_clash(mpi: Any) -> str:
    (vendor, version), build = mpi.get_vendor(), mpi.Get_library_version()
    offers_pmix = "PMIX_RANK" in os.environ
    if vendor == "Open MPI" and version[0] >= 5 and not offers_pmix:
        return "needs PMIx, which this launcher does not offer"
    only_pmix = offers_pmix and not _first_set(("PMI_RANK", "PMI_ID"))
    if only_pmix and "--with-pm=hydra" in build and "pmix" not in build:
        return "was built without PMIx, which is all that this launcher offers"
    return ""


def _first_set(variables: tuple[str, ...]) -> tuple[str, int] | None:
    return next(((name, int(os.environ[name])) for name in variables if os.environ.get(name, "").isdecimal()), None)
