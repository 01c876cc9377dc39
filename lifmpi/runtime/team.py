"""The ranks of a job. The master runs ordinary serial code, and the others serve its calls.

One process is a team of one, on the same path. Functions handed to the team must be importable. Shared arrays
and `Pieces` may appear anywhere in their arguments: each rank sees its own counterpart.
"""

import pickle
import platform
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, TypeVar

import numpy as np

from lifmpi.runtime.assignment import assign
from lifmpi.runtime.blas import one_blas_thread
from lifmpi.runtime.cgroups import quota_in_cores
from lifmpi.runtime.counterparts import Counterparts
from lifmpi.runtime.crashes import as_rank, in_step
from lifmpi.runtime.errors import InputError, check_count
from lifmpi.runtime.memory import peak_memory
from lifmpi.runtime.shared import copy_to_nodes, node_array
from lifmpi.runtime.threads import Threads, fair_share, usable_cores

Result = TypeVar("Result")


class Pieces:
    """Numbered objects, each kept by one rank alone."""

    def __init__(self, held: dict[int, Any]) -> None:
        self.held = held


class Team:
    """All ranks of `comm` create the team and call `lead`. Every other method is for the master, inside `lead`."""

    def __init__(self, comm: Any = None, threads: int | None = None) -> None:
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.comm: Any = None
        self._node: Any = None
        self._leaders: Any = None
        cores = usable_cores()
        on_node = [cores]
        if self.size > 1:
            from mpi4py import MPI
            from mpi4py.util import pkl5

            self.comm = pkl5.Intracomm(comm.Dup())  # pkl5 lifts the 2 GB limit on a message
            self._node = comm.Split_type(MPI.COMM_TYPE_SHARED, key=self.rank)
            self._leaders = comm.Split(int(self._node.rank > 0), key=self.rank)
            on_node = self._node.allgather(cores)
        self.ranks_on_node = len(on_node)
        share = min(fair_share(cores, on_node), max(1, (quota_in_cores() or sys.maxsize) // len(on_node)))
        self.threads = Threads(threads or share)
        self._counterparts = Counterparts(self.rank == 0)
        self._busy = self._in_calls = 0.0
        self._sent = self._dealt = 0

    def lead(self, job: Callable[[], Result], share_result: bool = True) -> Result:
        """Run `job` on the master, and end the team. An error on any rank is raised on all of them."""
        try:
            if self.rank > 0:
                return self._serve()
            try:
                result = job()
                ending = _ending(None, result if self.comm and share_result else None)
            except BaseException as error:
                vars(error)["known_to_all_ranks"] = True
                if self.comm:
                    with in_step(self.comm):
                        self._send(_ending(_portable(error)))
                raise
            with in_step(self.comm):
                self._send(ending)
            return result
        finally:
            self.threads.close()
            for comm in filter(None, (self.comm, self._node, self._leaders)):
                comm.Free()

    def zeros(self, shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
        """Return an array of which each node has one copy, for `on_each_node` or for `publish` to fill."""
        return self._call(_zeros, shape, dtype, keep=True)[0]

    def publish(self, array: np.ndarray) -> None:
        """Copy what the master has written into a shared array to the other nodes."""
        self._call(_publish, array)

    def share(self, array: np.ndarray) -> np.ndarray:
        """Return `array` as a shared one. Alone, that may be the array itself."""
        if self.size == 1:
            return np.require(array, requirements=["C", "W"])
        shared = self.zeros(array.shape, array.dtype)
        shared[...] = array
        self.publish(shared)
        return shared

    def map(self, function: Callable[..., Any], items: Sequence[Any], *arguments: Any) -> list[Any]:
        """Return `function(item, *arguments)` for items of about equal cost, in order."""
        shares = [{at: items[at] for at in range(rank, len(items), self.size)} for rank in range(self.size)]
        return _in_order(self._call(_apply, function, arguments, shares=shares))

    def on_each_node(self, function: Callable[..., None], items: Sequence[Any], *arguments: Any) -> None:
        """Have the ranks of every node go through all items between them, to fill that node's shared arrays."""
        self._call(_on_node, function, items, arguments)

    def scatter(
        self, build: Callable[..., Any], items: Sequence[Any], costs: Sequence[float] | np.ndarray, *arguments: Any
    ) -> Pieces:
        """Assign items by cost, and have each rank build and keep `build(item, *arguments)` for its own."""
        shares = [{at: items[at] for at in share} for share in assign(costs, self.size)]
        return self._call(_build, build, arguments, shares=shares, keep=True)[0]

    def derive(self, build: Callable[..., Any], pieces: Pieces, *arguments: Any) -> Pieces:
        """Return new pieces, `build(piece, *arguments)`, each kept where its source is."""
        return self._call(_build, build, arguments, pieces, keep=True)[0]

    def each(self, function: Callable[..., Any], pieces: Pieces, *arguments: Any) -> list[Any]:
        """Return `function(piece, *arguments)` in the pieces' order, so that sums do not depend on the team."""
        return _in_order(self._call(_apply, function, arguments, pieces))

    def together(self, function: Callable[..., Result], *arguments: Any) -> list[Result]:
        """Return every rank's `function(team, *arguments)`, which may communicate. A fault in it aborts the job."""
        return self._call(_together, function, arguments)

    def usage(self) -> list[dict[str, Any]]:
        """Return each rank's host, threads, seconds of work and in calls, bytes sent and peak memory."""
        return self._call(_usage)

    def _call(self, task: Callable[..., Any], *arguments: Any, shares: Any = None, keep: bool = False) -> list[Any]:
        started = time.perf_counter()
        details = (arguments, shares is not None, keep)
        order = self._counterparts.pack((task, details)) if self.comm else b""
        with in_step(self.comm):
            self._send(order)
            replies = self._perform(task, *details, shares)
        self._in_calls += time.perf_counter() - started
        for error, _ in replies:
            if error is not None:
                raise error
        return [result for _, result in replies]

    def _send(self, order: bytes) -> None:
        if self.comm:
            self._sent += len(order)
            self.comm.bcast(order)

    def _serve(self) -> Any:
        with in_step(self.comm):
            while True:
                task, details = self._counterparts.unpack(self.comm.bcast(None))
                if task is None:
                    break
                self._perform(task, *details)
        error, result = details
        if error is not None:
            raise error
        return result

    def _perform(
        self, task: Any, arguments: Any, has_shares: bool, keep: bool, shares: Any = None
    ) -> list[tuple[Any, Any]]:
        if has_shares:
            arguments = (*arguments, Pieces(self.comm.scatter(shares) if self.comm else shares[0]))
        key, started = self._counterparts.reserve(), time.perf_counter()
        try:
            error, result = None, task(self, *arguments)
        except BaseException as caught:
            error, result = caught, None
        self._busy += time.perf_counter() - started
        if not self.comm:
            return [(error, result)]
        if keep and error is None:
            self._counterparts.add(key, result)
        if self.rank == 0:
            return [(error, result), *map(pickle.loads, self.comm.gather(None)[1:])]
        reply = pickle.dumps((error and _portable(error, self.rank), None if keep else result), pickle.HIGHEST_PROTOCOL)
        self._sent += len(reply)
        return self.comm.gather(reply)


def run_on(comm: Any, threads: int | None, job: Callable[[Team], Result], share_result: bool = True) -> Result:
    """Form a team of all ranks of `comm`, or of this process alone, and run `job(team)` on its master."""
    if comm is not None and not hasattr(comm, "Split_type"):
        raise InputError(f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, not {comm!r}")
    threads = threads if comm is None or comm.size == 1 else comm.bcast(threads)
    check_count("threads", threads, 1, 4096)
    with ExitStack() as stack:
        with in_step(comm if comm is not None and comm.size > 1 else None):
            stack.enter_context(one_blas_thread())
            team = Team(comm, threads)
        return as_rank(team.rank, lambda: team.lead(lambda: job(team), share_result))


def _ending(error: BaseException | None, result: Any = None) -> bytes:
    """Return the last order, which names no task and no counterparts."""
    return pickle.dumps(([], (None, (error, result))))


def _portable(error: BaseException, rank: int = 0) -> BaseException:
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


def _in_order(shares: list[dict[int, Any]]) -> list[Any]:
    merged = {at: result for share in shares for at, result in share.items()}
    return [merged[at] for at in range(len(merged))]


def _apply(team: Team, function: Callable[..., Any], arguments: Any, pieces: Pieces) -> dict[int, Any]:
    results = team.threads.map(lambda piece: function(piece, *arguments), list(pieces.held.values()))
    return dict(zip(pieces.held, results, strict=True))


def _build(team: Team, function: Callable[..., Any], arguments: Any, pieces: Pieces) -> Pieces:
    return Pieces(_apply(team, function, arguments, pieces))


def _on_node(team: Team, function: Callable[..., None], items: Sequence[Any], arguments: Any) -> None:
    # The few, long items at the top of a tree go round the ranks from the last, to which `assign` gives the least.
    place = (-1 - team._node.rank - team._dealt) % team._node.size if team._node else 0
    mine, team._dealt = items[place :: team.ranks_on_node], team._dealt + len(items)
    team.threads.map(lambda item: function(item, *arguments), mine)


def _zeros(team: Team, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    return node_array(team.comm, team._node, shape, dtype)


def _publish(team: Team, array: np.ndarray) -> None:
    if team._node and team._leaders and team._node.rank == 0 and team._leaders.size > 1:
        with in_step(team.comm):
            copy_to_nodes(team._leaders, array)
        team._sent += array.nbytes * (team.rank == 0)


def _together(team: Team, function: Callable[..., Any], arguments: Any) -> Any:
    with in_step(team.comm):  # the others may be waiting in a collective call
        return function(team, *arguments)


def _usage(team: Team) -> dict[str, Any]:
    return {
        "host": platform.node(),
        "threads": team.threads.count,
        "busy_seconds": team._busy,
        "call_seconds": team._in_calls,
        "bytes_sent": team._sent,
        "peak_bytes": peak_memory(),
    }
