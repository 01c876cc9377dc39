"""python probe.py FOLDER REPLAYS [WARM-UP...] -- COMMAND...: lifmpi commands, with a stopwatch.

The warm-up is a small job, which leaves libraries and kernels loaded. Each rank then writes FOLDER/RANK.json with:

steps       for each exchange of messages: its kind, the processor time since the one before, and the bytes and messages
            that the rank sent. Waiting is left out. With REPLAYS, each time is the median of so many replays.
labels      on the master, the phase and the called function of each step. Its own work counts to its next call.
first       the processor times of the warm-up's steps, from the start of the process
idle_bytes  the peak of the resident memory after the warm-up, shared pages included
peak_bytes  the same at the end
"""

import contextlib
import functools
import gc
import inspect
import io
import json
import os
import sys
import time
from pathlib import Path

# As the command line does before it loads numpy.
os.environ.update(OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
gc.set_threshold(1_000_000)

import numpy as np  # noqa: E402
from internals import CALL, SENDRECV, Peers, Team, launched_rank, peak_memory  # noqa: E402
from replay import Tape, patched  # noqa: E402

from lifmpi.cli.main import main  # noqa: E402

# The first of these functions or modules that is on the master's stack names the phase.
PHASES = {"choose": "Choice", "validate_if_possible": "Validation", "pilot": "Pilot", "fit_observations": "Fit"}


def size_of(buffer):
    buffer = buffer[0] if isinstance(buffer, tuple) else buffer
    return len(buffer) if isinstance(buffer, bytes | bytearray) else getattr(buffer, "nbytes", 0)


def label_of(task, arguments):
    names, frame = set(), inspect.currentframe()
    while frame := frame.f_back:
        names |= {frame.f_code.co_name, frame.f_globals.get("__name__", "").rpartition(".")[2]}
    function = arguments[0] if arguments and callable(arguments[0]) else task
    while isinstance(function, functools.partial):
        function = function.func
    name = f"{function.__module__.rpartition('.')[2]}.{getattr(function, '__qualname__', type(function).__name__)}"
    return next((phase for key, phase in PHASES.items() if key in names), "Files and map"), name


class Stopwatch:
    """With `has_start_up`, the first step begins with the process, and otherwise once the team is formed."""

    def __init__(self, has_start_up=False):
        self.steps, self.labels, self.team, self.depth = [], [], None, 0
        self.has_start_up, self.started, self.since = has_start_up, time.perf_counter(), 0.0

    def step(self, kind, sent=0, messages=0, exchange=lambda: None):
        self.steps.append((kind, time.process_time() - self.since, sent, messages))
        exchange()
        self.since = time.process_time()

    def label(self, label):
        self.labels += [label] * (len(self.steps) - len(self.labels))

    def run(self, command):
        """Return the exit status and the figures of a command."""
        collective, sendrecv, call, lead = Peers._collective, getattr(Peers, SENDRECV), getattr(Team, CALL), Team.lead

        def timed_collective(peers, name, *arguments):
            self.step(name, max(map(size_of, arguments[:2])), 0, lambda: collective(peers, name, *arguments))

        def timed_sendrecv(peers, outgoing, incoming):
            sent, messages = sum(map(size_of, outgoing.values())), max(len(outgoing), len(incoming))
            self.step("sendrecv", sent, messages, lambda: sendrecv(peers, outgoing, incoming))

        def labelled_call(team, task, *arguments, **keywords):
            if team is not self.team or self.depth:
                return call(team, task, *arguments, **keywords)
            self.depth += 1
            try:
                return call(team, task, *arguments, **keywords)
            finally:
                self.depth -= 1
                if team.size == 1:  # no message ends its step
                    self.step("call")
                before = time.process_time()
                self.label(label_of(task, arguments))
                self.since += time.process_time() - before

        def timed_lead(team, *arguments):
            if self.team is None:
                self.team = team
                self.step("start")
                start_up = sum(step[1] for step in self.steps) * self.has_start_up
                self.steps.clear()
                self.started, self.since = time.perf_counter(), time.process_time() - start_up
            return lead(team, *arguments)

        with (
            patched(Peers, _collective=timed_collective, **{SENDRECV: timed_sendrecv}),
            patched(Team, lead=timed_lead, **{CALL: labelled_call}),
        ):
            status = main(command)
        self.step("end")
        self.label(("Files and map", "after the last call"))
        return status, {"steps": self.steps, "labels": self.labels, "seconds": time.perf_counter() - self.started}


def forget_tables():
    """Empty lifmpi's bounded caches, which would spare a later run the tables that an earlier one has built."""
    for module in [module for name, module in sys.modules.items() if name.startswith("lifmpi.")]:
        for one in [*vars(module).values()]:
            if hasattr(one, "cache_parameters") and one.cache_parameters()["maxsize"]:
                one.cache_clear()


def replayed(tape, command, folder, count):
    """Return the steps of this rank's replays, for which the ranks take turns."""
    peers, runs = tape.team.peers, []
    for turn in [*range(peers.size)] * count:
        if turn == peers.rank:
            forget_tables()
            with tape.playing(folder), contextlib.redirect_stdout(io.StringIO()):
                runs.append(Stopwatch().run(command)[1]["steps"])
        peers.any(True)
    medians = np.median([[step[1] for step in steps] for steps in runs], axis=0).tolist()
    return [(kind, seconds, *sent) for seconds, (kind, _, *sent) in zip(medians, runs[0], strict=True)]


if __name__ == "__main__":
    folder, replays, cut, tape, first = Path(sys.argv[1]), int(sys.argv[2]), sys.argv.index("--"), Tape(), []
    if warm_up := sys.argv[3:cut]:
        with contextlib.redirect_stdout(io.StringIO()):
            first = [step[1] for step in Stopwatch(has_start_up=True).run(warm_up)[1]["steps"]]
        forget_tables()
    idle, command = peak_memory(), sys.argv[cut + 1 :]
    with tape.recording() if replays else contextlib.nullcontext():
        status, figures = Stopwatch().run(command)
    figures |= {"first": first, "idle_bytes": idle, "peak_bytes": peak_memory()}
    if replays and not status:
        figures["steps"] = replayed(tape, command, folder, replays)
    (folder / f"{launched_rank()}.json").write_text(json.dumps(figures))
    sys.exit(status)
