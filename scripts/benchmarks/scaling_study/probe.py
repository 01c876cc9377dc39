"""python probe.py FOLDER REPLAYS WARM-UP... -- COMMAND...: two lifmpi commands, with a stopwatch on the second.

The first is a small job, which leaves libraries and kernels loaded. Each rank then writes FOLDER/RANK.json with:

steps         for each exchange of messages: its kind, the processor time since the one before, and the bytes and
              messages that the rank sent. Waiting is left out. With REPLAYS, each time is the least of so many replays.
node_seconds  processor time in work that every node repeats
idle_bytes    the peak of the resident memory after the small job, shared pages included
peak_bytes    the same at the end
"""

import contextlib
import io
import json
import os
import sys
import time
from pathlib import Path
from unittest import mock

from lifmpi.parallel import node_memory, team

os.environ.update(OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")  # as the command line does before it loads numpy

import numpy as np  # noqa: E402
from replay import Tape  # noqa: E402

from lifmpi.cli.main import main  # noqa: E402
from lifmpi.parallel.peers import Peers  # noqa: E402
from lifmpi.system.launchers import launched_rank  # noqa: E402
from lifmpi.system.memory import peak_memory  # noqa: E402


def size_of(buffer):
    buffer = buffer[0] if isinstance(buffer, tuple) else buffer
    return len(buffer) if isinstance(buffer, bytes | bytearray) else getattr(buffer, "nbytes", 0)


def timed(command):
    """Return the exit status and the figures of a command."""
    collective, sendrecv, on_node = Peers._collective, Peers.sendrecv, node_memory._fill
    steps, is_started, node_seconds, started, since = [], [], 0.0, time.perf_counter(), time.process_time()

    def step(kind, sent, messages, exchange):
        nonlocal since
        steps.append((kind, time.process_time() - since, sent, messages))
        exchange()
        since = time.process_time()

    def timed_collective(peers, name, *arguments):
        step(name, max(map(size_of, arguments[:2])), 0, lambda: collective(peers, name, *arguments))

    def timed_sendrecv(peers, outgoing, incoming):
        messages = max(len(outgoing), len(incoming))
        step("sendrecv", sum(map(size_of, outgoing.values())), messages, lambda: sendrecv(peers, outgoing, incoming))

    def timed_node(*arguments):
        nonlocal node_seconds
        node_seconds -= time.process_time()
        on_node(*arguments)
        node_seconds += time.process_time()

    timed_node.__module__, timed_node.__qualname__ = (
        node_memory.__name__,
        "_fill",
    )  # by which the master's order names it

    def timed_lead(*arguments, lead=team.Team.lead):
        nonlocal started, since
        if not is_started:  # what comes before the team is start-up
            steps.clear()
            is_started.append(True)
            started, since = time.perf_counter(), time.process_time()
        return lead(*arguments)

    with (
        mock.patch.multiple(Peers, _collective=timed_collective, sendrecv=timed_sendrecv),
        mock.patch.object(node_memory, "_fill", timed_node),
        mock.patch.object(team.Team, "lead", timed_lead),
    ):
        status = main(command)
    step("end", 0, 0, lambda: None)
    return status, {"steps": steps, "node_seconds": node_seconds, "seconds": time.perf_counter() - started}


def replayed(tape, command, folder, count):
    """Return the steps of this rank's replays, for which the ranks take turns."""
    peers, runs = tape.team.peers, []
    for turn in [*range(peers.size)] * count:
        if turn == peers.rank:
            with tape.playing(folder), contextlib.redirect_stdout(io.StringIO()):
                runs.append(timed(command)[1]["steps"])
        peers.any(True)
    least = np.min([[step[1] for step in steps] for steps in runs], axis=0).tolist()
    return [(kind, seconds, *sent) for seconds, (kind, _, *sent) in zip(least, runs[0], strict=True)]


if __name__ == "__main__":
    folder, replays, cut, tape = Path(sys.argv[1]), int(sys.argv[2]), sys.argv.index("--"), Tape()
    with contextlib.redirect_stdout(io.StringIO()):
        main(sys.argv[3:cut])
    idle, command = peak_memory(), sys.argv[cut + 1 :]
    with tape.recording() if replays else contextlib.nullcontext():
        status, figures = timed(command)
    figures |= {"idle_bytes": idle, "peak_bytes": peak_memory()}
    if replays:
        figures["steps"] = replayed(tape, command, folder, replays)
    (folder / f"{launched_rank()}.json").write_text(json.dumps(figures))
    sys.exit(status)
