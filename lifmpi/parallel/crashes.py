"""Failures that the other ranks cannot be told of: say where and why, and end the whole job."""

import faulthandler
import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from lifmpi.system.errors import InputError
from lifmpi.system.stopping import remove_partial_files

OUT_OF_MEMORY = "the job ran out of memory: use fewer sites, more nodes or a higher limit"
FAULT = "this is a fault of lifmpi's, not of the input"

Result = TypeVar("Result")


def trace_crashes() -> None:
    """Print every thread's stack if compiled code crashes. Call it after MPI has set its own handlers."""
    if not faulthandler.is_enabled():
        with suppress(OSError, RuntimeError):
            faulthandler.enable(2)


def as_rank(rank: int, work: Callable[[], Result]) -> Result:
    """Return `work()` from a frame that is named after the rank, since faulthandler prints nothing but frames."""

    def frame() -> Result:
        return work()

    frame.__code__ = frame.__code__.replace(co_name=_place(rank))
    return frame()


@contextmanager
def abort_on_error(ranks: Any) -> Iterator[None]:
    """Guard an exchange of messages. If one of `Peers` left it early, the others would wait until the time limit."""
    try:
        yield
    except BaseException as error:
        if ranks.size > 1:
            abort(ranks.comm, error)
        raise


def portable(error: BaseException, rank: int = 0) -> BaseException:
    """Return an error that survives pickling, and says where it arose."""
    story = "".join(traceback.format_exception(error))
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(repr(error))
        vars(copy).update(known_to_all_ranks=True)
    if not isinstance(error, InputError):
        copy.add_note(f"On rank {rank}: {story}")
    return copy


def abort(comm: Any, error: BaseException) -> None:
    """End all ranks, with the exit status that the command line has for this error."""
    status = 2 if isinstance(error, MemoryError) else 130 if isinstance(error, KeyboardInterrupt) else 1
    try:
        remove_partial_files()
        cause = {2: f"error: {OUT_OF_MEMORY}", 130: "interrupted"}.get(status)
        cause = cause or f"{FAULT}:\n{''.join(traceback.format_exception(error))}"
        sys.stderr.flush()
        if status != 130 or comm.rank == 0:  # an interrupt reaches every rank
            os.write(2, f"lifmpi: {_place(comm.rank)}: {cause}\n".encode())
        time.sleep(0.5)  # a launcher drops the output that it has not yet passed on
    finally:
        comm.Abort(status)
        os._exit(status)  # MPICH's can return before the launcher has acted


def _place(rank: int) -> str:
    import platform  # not at the top, where `lifmpi --help` would wait for it

    return f"rank {rank} on {platform.node()}"
