"""Joining the other ranks that a launcher started."""

import os
import warnings
from typing import Any

from lifmpi.system.errors import InputError
from lifmpi.system.launchers import forget_outer_step, launch


def world() -> Any:
    """Return the communicator of all ranks, or None for a single process, which then never starts MPI."""
    forget_outer_step()
    launched = launch()
    if launched is None or launched.size == 1:
        return None
    size, variable = launched.size, launched.variable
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
    only_pmix = offers_pmix and not {"PMI_RANK", "PMI_ID"} & os.environ.keys()
    if only_pmix and "--with-pm=hydra" in build and "pmix" not in build:
        return "was built without PMIx, which is all that this launcher offers"
    return ""
