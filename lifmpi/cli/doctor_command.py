"""`lifmpi doctor`"""

import time
from argparse import Namespace
from typing import Any

from lifmpi.cli import console
from lifmpi.cli.arguments import Parser
from lifmpi.parallel.world import world
from lifmpi.system.errors import InputError
from lifmpi.system.launchers import launched_rank
from lifmpi.system.memory import UNKNOWN


def add_arguments(parser: Parser) -> None:
    parser.epilog = "Start it as you would start a fit: alone, or under the same mpirun or srun."


def run(arguments: Namespace, _: Any) -> int:
    from lifmpi.parallel.survey import library
    from lifmpi.parallel.team import Team, run_on
    from lifmpi.workflows.doctor import run_doctor

    try:
        comm, errors = world(), []
    except InputError as error:
        comm, errors = None, [str(error).removesuffix(". `lifmpi doctor` shows both")]
        if launched_rank() > 0:
            time.sleep(5)  # leaving first could get the rank that reports killed before it does
            return 2

    def job(team: Team) -> int:
        record = run_doctor(team, library, errors)
        console.finish(arguments.json, record, _text(record))
        return 2 if errors else 0

    return run_on(comm, arguments.threads, job)


def _text(record: dict[str, Any]) -> str:
    from lifmpi.workflows.doctor import counted

    library, launcher, mpirun = record["library"], record["launcher"], record["mpirun"]
    if launcher:
        started = launcher["name"] + (f", which started {launcher['processes']}" if launcher["processes"] else "")
    else:
        started = "none; " + (f"on PATH is {mpirun['path']} ({mpirun['kind'] or 'unknown'})" if mpirun else "no mpirun")
    rows = [
        ("lifmpi", f"{record['version']} on {record['python']}"),
        ("MPI library", ", ".join(filter(None, library.values())) if library else "none"),
        ("launcher", started),
    ]
    for host in record["hosts"]:
        least, most = min(host["threads"]), max(host["threads"])
        threads = f"{least} to {counted(most, 'thread')}" if least < most else counted(most, "thread")
        shape = f"{counted(host['ranks'], 'rank')} of {threads} on {counted(host['cores'], 'core')}"
        free = f"{host['memory_bytes'] / 1e9:.1f} GB free" if host["memory_bytes"] < UNKNOWN else "memory unknown"
        rows.append(("host", f"{host['host']}: {shape}, {host['vector_instructions']}, {free}"))
    rows += [("cache", cache or "none") for cache in dict.fromkeys(host["cache"] for host in record["hosts"])]
    content = [f"{kind}: {text}" for kind in ("error", "warning") for text in record[f"{kind}s"]]
    return "\n".join([*(f"{label:<13}{text}" for label, text in rows), "", *(content or ["Nothing is wrong."])])
