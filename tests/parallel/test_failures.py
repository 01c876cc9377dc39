"""Failures outside a task. They must end every rank, and name the rank and the cause."""

import pytest
from launch import run_python

COMMAND = """
import ctypes, sys
from lifmpi.cli import main, report_command

class Huge:
    def __reduce__(self):
        return bytearray, (1 << 60,)

class Unsendable:
    def __reduce__(self):
        raise MemoryError

def run(arguments, comm):
    from lifmpi.parallel.node_memory import shared_zeros
    from lifmpi.parallel.team import run_on
    {before}
    return run_on(comm, 1, lambda team: {work})

def crash():
    ctypes.string_at(0)

def reply(make):
    return make()

report_command.run = run
sys.exit(main.main(["report", "fit.h5", "--out", "fit.html"]))
"""


def on_two_ranks(work, before=""):
    return run_python("-c", COMMAND.format(work=work, before=before), ranks=2, timeout=120)


@pytest.mark.parametrize(
    ("rank", "work", "before"),
    [
        (1, "team.map(id, [0, Huge()])", ""),
        (1, "team.map(reply, [int, Unsendable])", ""),
        (0, "team.map(id, [0, Unsendable()])", ""),
        (1, "team.usage()", "bytearray(comm.rank << 60)"),
        (0, "shared_zeros(team, (9,))", "import tempfile; tempfile.mkstemp = lambda **_: bytearray(1 << 60)"),
    ],
    ids=["receiving", "replying", "sending", "starting", "sharing"],
)
def test_running_out_of_memory_ends_the_job(rank, work, before):
    done = on_two_ranks(work, before)
    assert done.returncode == 2 and "Traceback" not in done.stderr, done.stderr
    assert f"rank {rank} on " in done.stderr and "ran out of memory" in done.stderr


def test_an_interrupt_before_the_team_has_formed_ends_the_job():
    done = on_two_ranks("team.usage()", "if comm.rank == 0: raise KeyboardInterrupt")
    assert done.returncode == 130 and done.stderr.count("interrupted") == 1, done.stderr


def test_a_crash_in_compiled_code_names_its_place_and_rank():
    done = on_two_ranks("team.map(reply, [int, crash])")
    assert done.returncode != 0 and "Fatal Python error: Segmentation fault" in done.stderr, done.stderr
    assert "in string_at" in done.stderr and "in rank 1 on " in done.stderr
