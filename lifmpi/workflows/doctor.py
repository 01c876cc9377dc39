"""The workflow of `lifmpi doctor` and `lifmpi.doctor`: survey the ranks, and warn of a poor set-up."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from lifmpi import __version__
from lifmpi.linalg.cache import cache_folder, has_locks
from lifmpi.linalg.kernel import IS_INTERPRETED
from lifmpi.parallel import survey
from lifmpi.parallel.team import Team
from lifmpi.system.errors import InputError


def run_doctor(team: Team, library: Callable[[], Any], errors: Sequence[str] = ()) -> dict[str, Any]:
    """Return the JSON. `library` describes the MPI library, and `errors` arose in joining the other ranks."""
    ranks = team.gather(_describe, team)
    record: dict[str, Any] = {"format": 1, "version": __version__, "python": sys.executable, "library": None}
    with suppress(InputError):
        record["library"] = library()
    record["launcher"] = survey.launcher()
    record["mpirun"] = None if record["launcher"] else survey.mpirun_on_path()
    record["ranks"], record["hosts"] = len(ranks), _hosts(ranks)
    record["errors"] = list(errors)
    record["warnings"] = [*_about_cache(record["hosts"])]
    if not errors:
        record["warnings"] += [*_about_mpi(record), *_about_cores(record["hosts"])]
    return record


def _describe(team: Team) -> dict[str, Any]:
    cache = cache_folder()
    return {
        **survey.describe_rank(team),
        "cache": cache and str(cache),
        "cache_locks": cache is not None and has_locks(cache),
    }


def _hosts(ranks: list[dict[str, Any]]) -> list[dict[str, Any]]:
    by_host: dict[str, list[dict[str, Any]]] = {}
    for rank in ranks:
        by_host.setdefault(rank["host"], []).append(rank)
    return [
        {
            **here[0],
            "ranks": len(here),
            "threads": [rank["threads"] for rank in here],
            "cores": len({core for rank in here for core in rank["cores"]}),
        }
        for here in by_host.values()
    ]


def _about_mpi(record: dict[str, Any]) -> Iterator[str]:
    library, mpirun = record["library"], record["mpirun"]
    if library is None:
        yield (
            "no MPI library could be loaded, so lifmpi runs as one process with threads. For several, load your "
            "cluster's MPI module, or install the 'mpich' or 'openmpi' extra"
        )
        return
    if mpirun and mpirun["kind"] and (mpirun["kind"] == "Open MPI") != library["name"].startswith("Open MPI"):
        yield (
            f"{mpirun['path']} is {mpirun['kind']}'s launcher and does not match {library['name']}: put that "
            "library's mpirun first on PATH, or set MPI4PY_LIBMPI to the launcher's library"
        )
    if mpirun and mpirun["drops_signals"]:
        yield (
            f"{mpirun['path']} is Intel MPI's wrapper script, which passes no signal on, so a fit under it cannot be "
            "stopped cleanly: use mpiexec or srun"
        )
    if library["path"] and Path(library["path"]).is_relative_to(Path(sys.prefix).resolve()):
        folders = filter(None, os.environ.get("LD_LIBRARY_PATH", "").split(os.pathsep))
        found = (file for folder in folders for file in sorted(Path(folder).glob("libmpi.so*")))
        hidden = next((file for file in found if file.resolve().parent != Path(library["path"]).parent), None)
        if hidden and "MPI4PY_LIBMPI" not in os.environ:
            yield (
                f"the MPI in this Python environment hides {hidden}, which probably suits the network better: "
                f"uninstall the mpich or openmpi package, or set MPI4PY_LIBMPI={hidden}"
            )


def _about_cores(hosts: list[dict[str, Any]]) -> Iterator[str]:
    if crowded := [host for host in hosts if sum(host["threads"]) > host["cores"]]:
        yield (
            f"{sum(crowded[0]['threads'])} threads share {counted(crowded[0]['cores'], 'core')} on {_named(crowded)}: "
            "start fewer ranks, lower --threads, or bind each rank to more cores"
        )
    if bound := [host for host in hosts if host["cores"] < host["cores_offered"]]:
        yield (
            f"the ranks are bound to {bound[0]['cores']} of {bound[0]['cores_offered']} cores on {_named(bound)}: "
            "give srun --cpus-per-task, give Open MPI's mpirun --bind-to none, or start more ranks"
        )
    if len({sum(host["threads"]) / host["ranks"] for host in hosts}) > 1:
        yield "ranks get equal work, but hosts give them unequal threads: start as many ranks on each, or set --threads"
    if len({host["vector_instructions"] for host in hosts}) > 1:
        yield "the hosts have different vector instructions, so the slowest sets the pace: ask for one kind of node"


def _about_cache(hosts: list[dict[str, Any]]) -> Iterator[str]:
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    cached = [host for host in hosts if host["cache"]]
    if lacking := [host for host in hosts if not host["cache"]]:
        yield f"no cache folder can be written on {_named(lacking)}, so every run compiles: set NUMBA_CACHE_DIR to one"
    if chosen and (others := [host for host in cached if not Path(host["cache"]).is_relative_to(chosen)]):
        yield f"NUMBA_CACHE_DIR ({chosen}) cannot be written on {_named(others)}, so {others[0]['cache']} is used"
    if unlocked := [host for host in cached if not host["cache_locks"]]:
        yield (
            f"{unlocked[0]['cache']} has no file locks. That is safe, but in the first run every rank compiles for "
            "itself: to spare their memory, run a small fit alone first"
        )
    if IS_INTERPRETED:
        yield "NUMBA_DISABLE_JIT is set, so the kernels run as plain Python, far too slowly for real data: unset it"


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def _named(hosts: list[dict[str, Any]]) -> str:
    return hosts[0]["host"] + (f" and {counted(len(hosts) - 1, 'other host')}" if len(hosts) > 1 else "")
