"""What `lifmpi doctor` learns about the MPI library, the launcher and the ranks."""

import json
import os
import platform
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from lifmpi.parallel.team import Team
from lifmpi.parallel.threads import usable_cores
from lifmpi.parallel.world import library_name, load_mpi
from lifmpi.system.launchers import launch
from lifmpi.system.memory import available_memory

_VECTORS = {"avx512f": "AVX-512", "avx2": "AVX2", "avx": "AVX", "sse2": "SSE2", "neon": "NEON", "vsx": "VSX"}


def library() -> dict[str, Any]:
    """Return the name and the file of the library that mpi4py loads. Raise `InputError` if there is none."""
    name, path = library_name(load_mpi()), None
    with suppress(OSError):
        mapped = (line.split(maxsplit=5)[-1] for line in Path("/proc/self/maps").read_text().splitlines())
        path = next((file for file in mapped if Path(file).name.startswith("libmpi")), None)
    return {"name": name, "path": path}


def library_at_arms_length() -> dict[str, Any] | None:
    """Do the same for a caller who may import MPI later, and would find it not started if we had loaded it first."""
    if "mpi4py.MPI" in sys.modules:
        return library()
    code = f"import json, sys; sys.path[:] = {sys.path!a}; from {__name__} import library; print(json.dumps(library()))"
    done = subprocess.run([sys.executable, "-c", code], stdin=subprocess.DEVNULL, capture_output=True)
    return None if done.returncode else json.loads(done.stdout.splitlines()[-1])


def launcher() -> dict[str, Any] | None:
    """Return the launcher that started this process, if one did."""
    launched = launch()
    return {"name": launched.name, "processes": launched.size} if launched else None


def mpirun_on_path() -> dict[str, Any] | None:
    """Return where mpirun is, and whether it is Open MPI's or Hydra, which MPICH and its relatives use."""
    path, text = shutil.which("mpirun") or shutil.which("mpiexec"), ""
    if path is None:
        return None
    with suppress(OSError, subprocess.TimeoutExpired):
        done = subprocess.run([path, "--version"], stdin=subprocess.DEVNULL, capture_output=True, timeout=20)
        text = done.stdout.decode(errors="replace")
    kinds = {"Open MPI": "Open MPI", "OpenRTE": "Open MPI", "HYDRA": "Hydra", "Intel(R) MPI": "Hydra"}
    kind = next((kind for sign, kind in kinds.items() if sign in text), None)
    return {"path": path, "kind": kind, "drops_signals": "Intel(R) MPI" in text and Path(path).name == "mpirun"}


def describe_rank(team: Team) -> dict[str, Any]:
    return {
        "host": platform.node(),
        "threads": team.threads.count,
        "cores": sorted(usable_cores()),
        "cores_offered": _cores_offered(),
        "vector_instructions": _vector_instructions(),
        "memory_bytes": available_memory(),
    }


def _cores_offered() -> int:
    """Return the cores that the job has on this host, to which a launcher may not have bound its ranks."""
    if "SLURM_JOB_ID" in os.environ:
        return int(os.environ.get("SLURM_CPUS_ON_NODE", 0))
    with suppress(AttributeError, OSError):
        if launch():
            return len(os.sched_getaffinity(os.getppid()))
    return len(usable_cores())


def _vector_instructions() -> str:
    from llvmlite import binding

    with suppress(RuntimeError):
        features = binding.get_host_cpu_features()
        for feature, name in _VECTORS.items():
            if features.get(feature):
                return name
    return "NEON" if platform.machine() in ("arm64", "aarch64") else "none"
