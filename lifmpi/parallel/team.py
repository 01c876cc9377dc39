"""The master and its workers. The master runs ordinary serial code, and the workers serve its calls.

| The master calls | In MPI's terms |
|---|---|
| `run(function, ...)` | All ranks call the function, which may use the collectives of `Peers`. |
| `gather(function, ...)` | The same, and their results are gathered. |
| `map(function, items, ...)` | The items are scattered, and their results gathered. |
| `scatter(build, items, costs, ...)` | The items are scattered, and what is built from them stays on its rank. |

One process is a team of one, on the same path. Functions must be importable, since they travel by name. Arguments are
broadcast, except that each rank sees its own team, its own peers, and its own part of a `Distributed` value. A function
that is applied to items may be a remote task (see `remote.py`).
"""

import inspect
import math
import platform
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, ParamSpec, TypeVar

import numpy as np

from lifmpi.parallel.assignment import assign
from lifmpi.parallel.crashes import abort_on_error, as_rank, portable
from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.parallel.registry import Distributed, Registry
from lifmpi.parallel.remote import run_remote_tasks
from lifmpi.parallel.threads import Threads, fair_share, usable_cores
from lifmpi.system.blas import one_blas_thread
from lifmpi.system.cgroups import quota_in_cores
from lifmpi.system.errors import InputError, check_count
from lifmpi.system.memory import peak_memory

Result = TypeVar("Result")


Part = TypeVar("Part", bound=Distributed)
Arguments = ParamSpec("Arguments")


class Scattered(Distributed):
    """Numbered objects, each kept by one rank. `local` has this rank's. The methods are for the master."""

    def __init__(self, team: "Team", local: dict[int, Any]) -> None:
        self._team, self.local = team, local

    def map(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Return `function(object, *arguments)` in the objects' order, so that sums do not depend on the ranks."""
        return _in_order(self._team.call(_apply, function, arguments, self))

    def stack(self, function: Callable[..., Any], *arguments: Any) -> list[np.ndarray]:
        """Do as `map` for tuples of float arrays whose shapes never differ. Return a stack of each, at less cost."""
        by_rank = [reply for reply in self._team.call(_stack, function, arguments, self) if reply[0]]
        shapes, sizes = by_rank[0][0], [1, *map(math.prod, by_rank[0][0])]
        table = np.frombuffer(b"".join(packed for _, packed in by_rank)).reshape(-1, sum(sizes))
        parts = np.split(table.take(np.argsort(table[:, 0]), axis=0), np.cumsum(sizes[:-1]), axis=1)[1:]
        return [
            np.ascontiguousarray(part).reshape(len(table), *shape) for part, shape in zip(parts, shapes, strict=True)
        ]

    def derive(self, build: Callable[..., Any], *arguments: Any) -> "Scattered":
        """Return the objects `build(object, *arguments)`, each kept where its source is."""
        return self._team.call(_build, build, arguments, self, keep=True)[0]

    def __or__(self, other: "Scattered") -> "Scattered":
        """Return the union with objects that have other numbers."""
        return self._team.call(_union, self, other, keep=True)[0]


class _MasterOnly:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return _nothing, ()


def master_only(value: Result) -> Result | None:
    """Mark an argument of `Team.run` that is not to be broadcast. The workers get None in its place."""
    return _MasterOnly(value)  # type: ignore[return-value]


def _nothing() -> None:
    return None


class Team:
    """All ranks of `comm` create the team and call `lead`.

    Inside `run` and `gather`, where all ranks are at work, a function may use `peers`, `register` and `map_local`.
    """

    def __init__(self, comm: Any = None, threads: int | None = None, local: tuple[Distributed, ...] = ()) -> None:
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.local = local  # what this rank's caller has brought, for `run` to register
        self.comm: Any = None
        self.node_comm: Any = None  # of the ranks on this node
        self.leaders_comm: Any = None  # on a node's first rank, of the first ranks of all nodes
        cores = usable_cores()
        on_node = [cores]
        if self.size > 1:
            from mpi4py import MPI
            from mpi4py.util import pkl5

            self.comm = pkl5.Intracomm(comm.Dup())  # pkl5 lifts the 2 GB limit on a message
            self.node_comm = comm.Split_type(MPI.COMM_TYPE_SHARED, key=self.rank)
            self.leaders_comm = comm.Split(int(self.node_comm.rank > 0), key=self.rank)
            on_node = self.node_comm.allgather(cores)
        self.peers = Peers(self.comm)
        self.ranks_on_node = self.peers.on_node = len(on_node)
        quota = (None if threads and self.size == 1 else quota_in_cores()) or sys.maxsize
        share = min(fair_share(cores, on_node), max(1, quota // len(on_node)))
        self.threads = Threads(threads or share)
        self.peers.are_crowded = self.peers.any(len(on_node) > min(len(frozenset().union(*on_node)), quota))
        self.registry = Registry(self.rank == 0, *((self, self.peers) if self.comm else ()))
        self._busy = self._in_calls = 0.0
        self.items_filled = 0  # see `node_memory.fill_shared`

    def lead(self, job: Callable[[], Result], share_result: bool = True) -> Result:
        """Run `job` on the master, while the others serve it. An error on any rank is raised on all of them."""
        if self.rank > 0:
            return self._serve()
        try:
            result = job()
            ending = self._order(None, None, result if share_result else None)
        except BaseException as error:
            vars(error)["known_to_all_ranks"] = True
            with abort_on_error(self.peers):
                self._send(self._order(None, portable(error) if self.comm else None, None))
            raise
        with abort_on_error(self.peers):
            self._send(ending)
        return result

    def close(self) -> None:
        self.threads.close()
        self.registry = Registry(self.rank == 0)  # frees a worker's parts at once
        for comm in filter(None, (self.comm, self.node_comm, self.leaders_comm)):
            comm.Free()

    def serial(self, threads: Threads | None = None) -> "Team":
        """Return a team of just this rank, for data that it holds whole. It has one thread, or these."""
        team = Team(threads=1)
        team.threads = threads or team.threads
        return team

    def register(self, part: Part) -> Part:
        """Collective: register this rank's part of a new value, which remote tasks may then read."""
        if self.comm:
            self.registry.add(part)
        return part

    def map_local(self, function: Callable[..., Any], items: Sequence[Any], *arguments: Any) -> list[Any]:
        """Return `function(item, *arguments)` for this rank's items, in its threads. Collective for a remote task."""
        if inspect.isgeneratorfunction(function):
            tasks = [function(item, *arguments) for item in items]
            return run_remote_tasks(self.peers, self.threads, self.registry, tasks)
        return self.threads.map(lambda item: function(item, *arguments), items)

    def run(
        self, function: Callable[Arguments, Result], *arguments: Arguments.args, **keywords: Arguments.kwargs
    ) -> Result:
        """Have all ranks call `function(*arguments)`, and return the master's result.

        A result that is `Distributed`, or the members of a tuple that are, stay on every rank. The function must raise
        an `InputError` on all ranks or on none (see `Peers.failing_together`). Any other fault aborts the job.
        """
        return self.call(_collective, function, arguments, keywords, keep=True)[0]

    def gather(
        self, function: Callable[Arguments, Result], *arguments: Arguments.args, **keywords: Arguments.kwargs
    ) -> list[Result]:
        """Do the same, and return every rank's result."""
        return self.call(_collective, function, arguments, keywords)

    def map(self, function: Callable[..., Any], items: Sequence[Any], *arguments: Any) -> list[Any]:
        """Return `function(item, *arguments)` for items of about equal cost, in order."""
        return _in_order(self.call(_apply, function, arguments, shares=self._shares(items, np.ones(len(items)))))

    def scatter(
        self, build: Callable[..., Any], items: Sequence[Any], costs: Sequence[float] | np.ndarray, *arguments: Any
    ) -> Scattered:
        """Assign items by cost, and have each rank build and keep `build(item, *arguments)` for its own."""
        return self.call(_build, build, arguments, shares=self._shares(items, costs), keep=True)[0]

    def usage(self) -> list[dict[str, Any]]:
        """Return each rank's host, threads, seconds of work and in calls, bytes sent and peak memory."""
        return self.call(_usage)

    def _shares(self, items: Sequence[Any], costs: Sequence[float] | np.ndarray) -> list[dict[int, Any]]:
        return [{at: items[at] for at in share} for share in assign(costs, self.size)]

    def call(self, task: Callable[..., Any], *arguments: Any, shares: Any = None, keep: bool = False) -> list[Any]:
        """Broadcast one order, have every rank run `task(team, *arguments)`, and gather the results.

        `shares` are scattered, and come as a last argument. With `keep`, the workers' results stay where they are.
        """
        started, before = time.perf_counter(), self._in_calls
        order = self._order(task, arguments, shares is not None, keep)
        with abort_on_error(self.peers):
            self._send(order)
            replies = self._perform(task, arguments, shares is not None, keep, shares)
        self._in_calls = before + time.perf_counter() - started
        for error, _ in replies:
            if error is not None:
                raise error
        return [result for _, result in replies]

    def _order(self, task: Callable[..., Any] | None, *details: Any) -> bytes:
        """The last order names no task, and has an error and a result for its details."""
        return self.registry.pack((task, details)) if self.comm else b""

    def _send(self, order: bytes) -> None:
        if self.comm:
            self.peers.bcast_bytes(order)

    def _serve(self) -> Any:
        with abort_on_error(self.peers):
            while True:
                self.registry.end_call()
                task, details = self.registry.unpack(self.peers.bcast_bytes(b""))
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
            arguments = (*arguments, Scattered(self, self.peers.scatter(shares)))
        self.registry.begin_call()
        started, before = time.perf_counter(), self._busy
        try:
            error, result = None, task(self, *arguments)
        except BaseException as caught:
            error, result = caught, None
        self._busy = before + time.perf_counter() - started
        self.registry.end_call()
        if self.rank > 0:
            error, result = error and portable(error, self.rank), None if keep else result
        if keep and not self.peers.any(error is not None):
            return [(None, result)]
        return self.peers.gather((error, result))


def run_on(
    comm: Any,
    threads: int | None,
    job: Callable[[Team], Result],
    share_result: bool = True,
    local: tuple[Distributed, ...] = (),
) -> Result:
    """Form a team of all ranks of `comm`, or of this process alone, and run `job(team)` on its master."""
    if comm is not None and not hasattr(comm, "Split_type"):
        raise InputError(f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, not {comm!r}")
    peers = ALONE if comm is None else Peers(comm)
    threads = peers.bcast(threads)
    check_count("threads", threads, 1, 4096)
    with ExitStack() as stack:
        with abort_on_error(peers):
            stack.enter_context(one_blas_thread())
            team = Team(comm, threads, local)
        stack.callback(team.close)
        return as_rank(team.rank, lambda: team.lead(lambda: job(team), share_result))


def _in_order(shares: list[dict[int, Any]]) -> list[Any]:
    merged = {at: result for share in shares for at, result in share.items()}
    return [merged[at] for at in sorted(merged)]


def _apply(team: Team, function: Callable[..., Any], arguments: Any, objects: Scattered) -> dict[int, Any]:
    return dict(zip(objects.local, team.map_local(function, [*objects.local.values()], *arguments), strict=True))


def _stack(team: Team, function: Callable[..., Any], arguments: Any, objects: Scattered) -> tuple[list, bytes]:
    """Return the shapes of a result's parts, and a row for each piece: its number, and then all those."""
    results = _apply(team, function, arguments, objects)
    stacks = [np.array(part, float) for part in ([*results], *zip(*results.values(), strict=True))]
    table = np.hstack([stack.reshape(len(stack), math.prod(stack.shape[1:])) for stack in stacks])
    return [stack.shape[1:] for stack in stacks[1:]], table.tobytes()


def _build(team: Team, function: Callable[..., Any], arguments: Any, objects: Scattered) -> Scattered:
    return team.register(Scattered(team, _apply(team, function, arguments, objects)))


def _union(team: Team, first: Scattered, second: Scattered) -> Scattered:
    return team.register(Scattered(team, first.local | second.local))


def _collective(team: Team, function: Callable[..., Any], arguments: Any, keywords: Any) -> Any:
    with abort_on_error(team.peers):  # the others may be waiting in a collective call
        try:
            result = function(*(one.value if isinstance(one, _MasterOnly) else one for one in arguments), **keywords)
            for part in result if isinstance(result, tuple) else (result,):
                if isinstance(part, Distributed):
                    team.register(part)
            return result
        except BaseException as error:
            if not (isinstance(error, InputError) or getattr(error, "known_to_all_ranks", False)):
                raise
            agreed = error
    raise agreed


def _usage(team: Team) -> dict[str, Any]:
    return {
        "host": platform.node(),
        "threads": team.threads.count,
        "busy_seconds": team._busy,
        "call_seconds": team._in_calls,
        "bytes_sent": team.peers.bytes_sent,
        "peak_bytes": peak_memory(),
    }
