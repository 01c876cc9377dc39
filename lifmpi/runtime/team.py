"""The ranks of a job. The master runs ordinary serial code, and the others serve its calls.

One process is a team of one, on the same path. Functions handed to the team must be importable. Counterparts, such as
`Pieces`, may appear anywhere in their arguments: each rank sees its own. A function that is applied to items or pieces
may be an errand (see `errands.py`).
"""

import inspect
import math
import platform
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, TypeVar

import numpy as np

from lifmpi.runtime.assignment import assign
from lifmpi.runtime.blas import one_blas_thread
from lifmpi.runtime.cgroups import quota_in_cores
from lifmpi.runtime.counterparts import Counterparts
from lifmpi.runtime.crashes import as_rank, in_step, portable
from lifmpi.runtime.errands import run_errands
from lifmpi.runtime.errors import InputError, check_count
from lifmpi.runtime.memory import peak_memory
from lifmpi.runtime.peers import ALONE, Peers
from lifmpi.runtime.shared import copy_to_nodes, node_array
from lifmpi.runtime.threads import Threads, fair_share, usable_cores

Result = TypeVar("Result")


class Pieces:
    """Numbered objects, each kept by one rank alone."""

    def __init__(self, held: dict[int, Any]) -> None:
        self.held = held


class _Private:
    def __init__(self, thing: Any) -> None:
        self.thing = thing

    def __reduce__(self) -> tuple[Any, ...]:
        return _nothing, ()


def _nothing() -> None:
    return None


class Team:
    """All ranks of `comm` create the team and call `lead`. Its job has the master call the methods from `zeros` on.

    The function of `jointly` runs on all ranks, where it may use `peers`, `name` and `on_own`, and `lead` again.
    """

    def __init__(self, comm: Any = None, threads: int | None = None, own: Any = None) -> None:
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.own = own  # what this rank's caller has brought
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
        self.peers = Peers(self.comm)
        self.ranks_on_node = self.peers.on_node = len(on_node)
        quota = quota_in_cores() or sys.maxsize
        share = min(fair_share(cores, on_node), max(1, quota // len(on_node)))
        self.threads = Threads(threads or share)
        self.peers.are_crowded = self.peers.any(len(on_node) > min(len(frozenset().union(*on_node)), quota))
        self._counterparts = Counterparts(self.rank == 0)
        self._busy = self._in_calls = 0.0
        self._dealt = 0

    def lead(self, job: Callable[[], Result], share_result: bool = True) -> Result:
        """Run `job` on the master, while the others serve it. An error on any rank is raised on all of them."""
        if self.rank > 0:
            return self._serve()
        try:
            result = job()
            ending = self._order(None, None, result if share_result else None)
        except BaseException as error:
            vars(error)["known_to_all_ranks"] = True
            with in_step(self.peers):
                self._send(self._order(None, portable(error) if self.comm else None, None))
            raise
        with in_step(self.peers):
            self._send(ending)
        return result

    def close(self) -> None:
        self.threads.close()
        for comm in filter(None, (self.comm, self._node, self._leaders)):
            comm.Free()

    def alone(self, threads: Threads | None = None) -> "Team":
        """Return a team of just this rank, for data that it holds whole. It has one thread, or these."""
        team = Team(threads=1)
        team.threads = threads or team.threads
        return team

    def name(self, counterpart: Result) -> Result:
        """Make counterparts of the new objects that the ranks give, and return this rank's."""
        if self.comm:
            self._counterparts.add(counterpart)
        return counterpart

    def on_own(self, function: Callable[..., Any], items: Sequence[Any], *arguments: Any) -> list[Any]:
        """Return `function(item, *arguments)` for this rank's own items. For an errand, all ranks must call this."""
        if inspect.isgeneratorfunction(function):
            errands = [function(item, *arguments) for item in items]
            return run_errands(self.peers, self.threads, self._counterparts, errands)
        return self.threads.map(lambda item: function(item, *arguments), items)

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

    def private(self, thing: Result) -> Result:
        """Return `thing` as an argument of `jointly` that stays on the master. The others get None in its place."""
        return _Private(thing) if self.comm else thing  # type: ignore[return-value]

    def map(self, function: Callable[..., Any], items: Sequence[Any], *arguments: Any) -> list[Any]:
        """Return `function(item, *arguments)` for items of about equal cost, in order."""
        return _in_order(self._call(_apply, function, arguments, shares=self._shares(items, np.ones(len(items)))))

    def ask(self, function: Callable[..., Any], item: Any, *arguments: Any) -> Any:
        """Return the result of one errand of the master's own."""
        return self._call(_apply, function, arguments, shares=[{0: item}] + [{}] * (self.size - 1))[0][0]

    def on_each_node(self, function: Callable[..., None], items: Sequence[Any], *arguments: Any) -> None:
        """Have the ranks of every node go through all items between them, to fill that node's shared arrays."""
        self._call(_on_node, function, items, arguments)

    def scatter(
        self, build: Callable[..., Any], items: Sequence[Any], costs: Sequence[float] | np.ndarray, *arguments: Any
    ) -> Pieces:
        """Assign items by cost, and have each rank build and keep `build(item, *arguments)` for its own."""
        return self._call(_build, build, arguments, shares=self._shares(items, costs), keep=True)[0]

    def derive(self, build: Callable[..., Any], pieces: Pieces, *arguments: Any) -> Pieces:
        """Return new pieces, `build(piece, *arguments)`, each kept where its source is."""
        return self._call(_build, build, arguments, pieces, keep=True)[0]

    def joined(self, *pieces: Pieces) -> Pieces:
        """Return as one several sets of pieces whose numbers differ."""
        return self._call(_joined, pieces, keep=True)[0]

    def each(self, function: Callable[..., Any], pieces: Pieces, *arguments: Any) -> list[Any]:
        """Return `function(piece, *arguments)` in the pieces' order, so that sums do not depend on the team."""
        return _in_order(self._call(_apply, function, arguments, pieces))

    def stacked(self, function: Callable[..., Any], pieces: Pieces, *arguments: Any) -> list[np.ndarray]:
        """Do as `each` for results that are tuples of like floats. Return a stack of each, which costs far less."""
        by_rank = [reply for reply in self._call(_stack, function, arguments, pieces) if reply[0]]
        shapes, sizes = by_rank[0][0], [1, *map(math.prod, by_rank[0][0])]
        table = np.frombuffer(b"".join(packed for _, packed in by_rank)).reshape(-1, sum(sizes))
        parts = np.split(table.take(np.argsort(table[:, 0]), axis=0), np.cumsum(sizes[:-1]), axis=1)[1:]
        return [
            np.ascontiguousarray(part).reshape(len(table), *shape) for part, shape in zip(parts, shapes, strict=True)
        ]

    def together(self, function: Callable[..., Result], *arguments: Any) -> list[Result]:
        """Return every rank's `function(team, *arguments)`, which may communicate.

        It must raise an `InputError` on all ranks or on none (see `Peers.agreeing`). Any other fault aborts the job.
        """
        return self._call(_together, function, arguments)

    def jointly(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Do the same, and return the master's result alone. The others keep the counterparts in theirs."""
        return self._call(_together, function, arguments, keep=True)[0]

    def with_peers(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Do as `jointly` for `function(*arguments, peers=…)`."""
        return self.jointly(_with_peers, function, False, *arguments)

    def spread(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Do the same, and make counterparts of the results."""
        return self.jointly(_with_peers, function, True, *arguments)

    def usage(self) -> list[dict[str, Any]]:
        """Return each rank's host, threads, seconds of work and in calls, bytes sent and peak memory."""
        return self._call(_usage)

    def _shares(self, items: Sequence[Any], costs: Sequence[float] | np.ndarray) -> list[dict[int, Any]]:
        return [{at: items[at] for at in share} for share in assign(costs, self.size)]

    def _call(self, task: Callable[..., Any], *arguments: Any, shares: Any = None, keep: bool = False) -> list[Any]:
        started, before = time.perf_counter(), self._in_calls
        order = self._order(task, arguments, shares is not None, keep)
        with in_step(self.peers):
            self._send(order)
            replies = self._perform(task, arguments, shares is not None, keep, shares)
        self._in_calls = before + time.perf_counter() - started
        for error, _ in replies:
            if error is not None:
                raise error
        return [result for _, result in replies]

    def _order(self, task: Callable[..., Any] | None, *details: Any) -> bytes:
        """The last order names no task, and has an error and a result for its details."""
        return self._counterparts.pack((task, details)) if self.comm else b""

    def _send(self, order: bytes) -> None:
        if self.comm:
            self.peers.broadcast_bytes(order)

    def _serve(self) -> Any:
        with in_step(self.peers):
            while True:
                self._counterparts.end_call()
                task, details = self._counterparts.unpack(self.peers.broadcast_bytes(b""))
                if task is None:
                    break
                self._perform(task, *details)
                del details  # or what the master has let go of would outlive the next order
        error, result = details
        if error is not None:
            raise error
        return result

    def _perform(
        self, task: Any, arguments: Any, has_shares: bool, keep: bool, shares: Any = None
    ) -> list[tuple[Any, Any]]:
        if has_shares:
            arguments = (*arguments, Pieces(self.peers.scatter(shares)))
        self._counterparts.begin_call()
        started, before = time.perf_counter(), self._busy
        try:
            error, result = None, task(self, *arguments)
        except BaseException as caught:
            error, result = caught, None
        self._busy = before + time.perf_counter() - started
        self._counterparts.end_call()
        if self.rank > 0:
            error, result = error and portable(error, self.rank), None if keep else result
        if keep and not self.peers.any(error is not None):
            return [(None, result)]
        return self.peers.gather((error, result))


def run_on(
    comm: Any, threads: int | None, job: Callable[[Team], Result], share_result: bool = True, own: Any = None
) -> Result:
    """Form a team of all ranks of `comm`, or of this process alone, and run `job(team)` on its master."""
    if comm is not None and not hasattr(comm, "Split_type"):
        raise InputError(f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, not {comm!r}")
    peers = ALONE if comm is None else Peers(comm)
    threads = peers.broadcast(threads)
    check_count("threads", threads, 1, 4096)
    with ExitStack() as stack:
        with in_step(peers):
            stack.enter_context(one_blas_thread())
            team = Team(comm, threads, own)
        stack.callback(team.close)
        return as_rank(team.rank, lambda: team.lead(lambda: job(team), share_result))


def _in_order(shares: list[dict[int, Any]]) -> list[Any]:
    merged = {at: result for share in shares for at, result in share.items()}
    return [merged[at] for at in sorted(merged)]


def _apply(team: Team, function: Callable[..., Any], arguments: Any, pieces: Pieces) -> dict[int, Any]:
    return dict(zip(pieces.held, team.on_own(function, [*pieces.held.values()], *arguments), strict=True))


def _stack(team: Team, function: Callable[..., Any], arguments: Any, pieces: Pieces) -> tuple[list, bytes]:
    """Return the shapes of a result's parts, and a row for each piece: its number, and then all those."""
    results = _apply(team, function, arguments, pieces)
    stacks = [np.array(part, float) for part in ([*results], *zip(*results.values(), strict=True))]
    table = np.hstack([stack.reshape(len(stack), math.prod(stack.shape[1:])) for stack in stacks])
    return [stack.shape[1:] for stack in stacks[1:]], table.tobytes()


def _build(team: Team, function: Callable[..., Any], arguments: Any, pieces: Pieces) -> Pieces:
    return team.name(Pieces(_apply(team, function, arguments, pieces)))


def _joined(team: Team, sets: Sequence[Pieces]) -> Pieces:
    return team.name(Pieces({at: piece for pieces in sets for at, piece in pieces.held.items()}))


def _on_node(team: Team, function: Callable[..., None], items: Sequence[Any], arguments: Any) -> None:
    # The few, long items at the top of a tree go round the ranks from the last, to which `assign` gives the least.
    place = (-1 - team._node.rank - team._dealt) % team._node.size if team._node else 0
    mine, team._dealt = items[place :: team.ranks_on_node], team._dealt + len(items)
    team.threads.map(lambda item: function(item, *arguments), mine)


def _zeros(team: Team, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    return team.name(node_array(team.peers, team._node, shape, dtype))


def _publish(team: Team, array: np.ndarray) -> None:
    if team._node and team._leaders and team._node.rank == 0 and team._leaders.size > 1:
        with in_step(team.peers):
            copy_to_nodes(team._leaders, array)
        team.peers.bytes_sent += array.nbytes * (team.rank == 0)


def _together(team: Team, function: Callable[..., Any], arguments: Any) -> Any:
    with in_step(team.peers):  # the others may be waiting in a collective call
        try:
            return function(team, *(one.thing if isinstance(one, _Private) else one for one in arguments))
        except BaseException as error:
            if not (isinstance(error, InputError) or getattr(error, "known_to_all_ranks", False)):
                raise
            agreed = error
    raise agreed


def _with_peers(team: Team, function: Callable[..., Any], is_kept: bool, *arguments: Any) -> Any:
    result = function(*arguments, peers=team.peers)
    return team.name(result) if is_kept else result


def _usage(team: Team) -> dict[str, Any]:
    return {
        "host": platform.node(),
        "threads": team.threads.count,
        "busy_seconds": team._busy,
        "call_seconds": team._in_calls,
        "bytes_sent": team.peers.bytes_sent,
        "peak_bytes": peak_memory(),
    }
