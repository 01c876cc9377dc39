"""Times and memory on machines that were not run, from the steps of ranks that shared a few cores."""

import math
from collections.abc import Sequence

import numpy as np

from scaling_study.runs import Run
from scaling_study.tables import markdown

CORES_A_NODE = 64
LATENCY, BANDWIDTH = 2e-6, 2e9  # seconds a hop; bytes a second for a rank within a node
NETWORK, DISK = 12e9, 5e9  # bytes a second for a whole node, and for the whole file system

MODEL = f"""\
This is a projection, not a measurement. A step is the work between two exchanges of messages. Each is taken to end with
its slowest rank, on a core of its own that no other slows. Its messages then take {LATENCY * 1e6:.0f} µs a hop, with a
collective call as 2 log₂(ranks) hops, and {BANDWIDTH / 1e9:.0f} GB/s. Waits for the disk are left out."""

START_UP = """\
Start-up is the processor time by which a small job in a new process outlasts the same job run again, on one rank and on
two. The launcher's own time, and that of many ranks opening the same files, are left out."""

LARGER = f"""\
For more sites, a rank's work grows with its share and with log(sites), the master's own with the sites, and the steps
with the share. The evaluations stay as many. A node has {CORES_A_NODE} cores and {NETWORK / 1e9:.0f} GB/s of network, \
and the files go at {DISK / 1e9:.0f} GB/s."""


def parts(run: Run, sites: int, ranks: int) -> dict[str, float]:
    """Return the seconds of each part of a fit of so many sites on so many ranks."""
    times, sent, messages = run.steps
    share, wider = sites / ranks / (run.sites / run.layout.ranks), ranks / run.layout.ranks
    growth, is_sendrecv = (
        share * math.log(sites) / math.log(run.sites),
        np.array([step[0] == "sendrecv" for step in run.ranks[0]["steps"]]),
    )
    hops = np.where(is_sendrecv, 1 + messages.max(axis=0) * wider, 2 * math.log2(ranks)).sum() * max(share, 1)
    bandwidth = BANDWIDTH if ranks <= CORES_A_NODE else NETWORK / CORES_A_NODE
    even = times[1:].mean(axis=0).sum()
    return {
        "Work": growth * even,
        "Waiting for the slowest": growth * (times.max(axis=0).sum() - run.master_seconds - even),
        "Master": run.master_seconds * sites / run.sites,
        "Messages": hops * LATENCY + share * sent.max(axis=0).sum() / bandwidth,
    }


def of_same_ranks(one: Run, many: Run, start_ups: Sequence[float]) -> str:
    """`start_ups` are the seconds of one process, and of several ranks."""
    ranks, times, rows = many.layout.ranks, parts(many, many.sites, many.layout.ranks), []
    for name, (of_one, of_many) in (("Without start-up", (0, 0)), ("With start-up", start_ups)):
        alone, together = one.work.sum() + of_one, sum(times.values()) + of_many
        seconds = {"One rank, ms": f"{1e3 * alone:,.0f}", f"{ranks} ranks, ms": f"{1e3 * together:,.0f}"}
        gain = {"Speed-up": f"{alone / together:.1f}", "Efficiency": f"{alone / together / ranks:.1%}"}
        rows.append({"": name, **seconds, **gain})
    shares = ", ".join(f"{name.lower()} {1e3 * seconds:,.0f}" for name, seconds in times.items())
    path = f"The critical path is {1e3 * many.path.sum():,.0f} ms without messages. In ms: {shares}."
    return f"{MODEL}\n{START_UP}\n\n{path}\n\n{markdown(rows)}"


def of_a_billion(many: Run, sites: int = 10**9) -> str:
    idle, rows = max(rank["idle_bytes"] for rank in many.ranks), []
    for nodes in (4, 16, 32):
        ranks = nodes * CORES_A_NODE
        times = {**parts(many, sites, ranks), "Files": 48 * sites / DISK}
        held = many.held_bytes * sites / ranks / (many.sites / many.layout.ranks)
        rows.append(
            {
                "Nodes": nodes,
                "Memory of each, GB": f"{CORES_A_NODE * (idle + held) / 1e9:.0f}",
                **{f"{name}, s": f"{seconds:.0f}" for name, seconds in times.items()},
                f"Fit of {sites:,} sites, s": f"{sum(times.values()):.0f}",
            }
        )
    return f"{MODEL}\n{LARGER}\n\n{markdown(rows)}"
