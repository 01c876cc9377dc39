"""`lifmpi`, with a stopwatch on every piece of work. It adds these to each rank's `usage` in the JSON of a fit:

calls            for each call of the team: its kind, the processor time of each piece, and the size of the results
work_seconds     processor time in pieces, which leaves out waiting, and so holds with more ranks than cores
lone_seconds     processor time between calls, from the set-up on
assigned         the cost by which the master gave this rank its groups of bins
held_bytes       the most that the rank's own pieces held
private_bytes    the most memory that the rank shared with no other, libraries included (Linux only)
shared_bytes     arrays of which the node has one copy
"""

import os
import pickle
import sys
import time
from contextlib import suppress
from pathlib import Path

os.environ.update(OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")  # as the command line does before it loads numpy

import numpy as np  # noqa: E402

from lifmpi.cli.main import main  # noqa: E402
from lifmpi.runtime import progress, team, threads  # noqa: E402

SAMPLE = 32  # pieces that stand for all in counts of bytes, so that counting takes no time worth mentioning
FIGURES = {"work_seconds": 0.0, "assigned": 0.0, "held_bytes": 0, "private_bytes": 0, "shared_bytes": 0}
CALLS, LONE = [], {"since": None, "seconds": 0.0}
enter, perform, run_pieces, usage = progress.Clock.enter, team.Team._perform, threads.Threads.map, team._usage


def watched_enter(self, phase):
    if phase == "setup" and LONE["since"] is None:
        LONE["since"] = time.thread_time()
    enter(self, phase)


def watched_perform(self, task, *rest):
    CALLS.append({"kind": task.__name__.strip("_"), "pieces": [], "bytes": 0, "unpack_seconds": 0.0})
    if LONE["since"] is not None:
        LONE["seconds"] += time.thread_time() - LONE["since"]
    replies = perform(self, task, *rest)
    if task is team._zeros and self.rank == 0 and replies[0][0] is None:
        FIGURES["shared_bytes"] += replies[0][1].nbytes
    with suppress(OSError, IndexError):
        kilobytes = Path("/proc/self/status").read_text().split("RssAnon:")[1].split()[0]
        FIGURES["private_bytes"] = max(FIGURES["private_bytes"], 1024 * int(kilobytes))
    LONE["since"] = LONE["since"] and time.thread_time()
    return replies


def watched_map(self, function, items):
    def timed(item):
        started = time.thread_time()
        return function(item), time.thread_time() - started

    if not len(items):
        return []
    results, seconds = zip(*run_pieces(self, timed, items), strict=True)
    call, step = CALLS[-1], -(-len(items) // SAMPLE)
    call["pieces"] += seconds
    FIGURES["work_seconds"] += sum(seconds)
    scale = len(items) / len(items[::step])
    if call["kind"] == "build":
        FIGURES["assigned"] += sum(getattr(item, "cost", 0.0) for item in items)
    if call["kind"] == "apply":
        FIGURES["held_bytes"] = max(FIGURES["held_bytes"], round(scale * array_bytes(items[::step], set())))
        message = pickle.dumps(results[::step], pickle.HIGHEST_PROTOCOL)
        started = time.thread_time()
        pickle.loads(message)
        call.update(bytes=scale * len(message), unpack_seconds=scale * (time.thread_time() - started))
    return list(results)


def array_bytes(thing, seen):
    """Return the bytes of all arrays that `thing` keeps alive, each counted once."""
    while isinstance(thing, np.ndarray) and isinstance(thing.base, np.ndarray):
        thing = thing.base
    if id(thing) in seen:
        return 0
    seen.add(id(thing))
    if isinstance(thing, np.ndarray):
        return thing.nbytes
    parts = thing if isinstance(thing, list | tuple) else getattr(thing, "__dict__", {}).values()
    return sum(array_bytes(part, seen) for part in parts)


def watched_usage(self):
    return {**usage(self), **FIGURES, "lone_seconds": LONE["seconds"], "calls": CALLS if self.size == 1 else None}


if __name__ == "__main__":
    team.Team._perform, threads.Threads.map, team._usage = watched_perform, watched_map, watched_usage
    progress.Clock.enter = watched_enter
    sys.exit(main())
