"""MPI's collectives, for code that all ranks run side by side on their own rows.

Every method is collective, and cuts its messages into pieces below MPI's 2 GiB limit. With one rank none of them sends
or copies anything, so the same code serves one process.
"""

import pickle
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from lifmpi.parallel.crashes import portable
from lifmpi.system.memory import require_memory

MESSAGE_BYTES = 1 << 30  # MPI counts are 32-bit, so whatever is longer goes in several messages

Result = TypeVar("Result")


class Peers:
    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = comm.rank if comm else 0
        self.size: int = comm.size if comm else 1
        self.bytes_sent = 0
        self.on_node = 1  # how many of the ranks share this one's memory
        self.are_crowded = False  # whether any of them share a core

    @property
    def is_master(self) -> bool:
        return self.rank == 0

    def bcast(self, message: Any, root: int = 0) -> Any:
        if self.size == 1:
            return message
        packed = self.bcast_bytes(_packed(message) if self.rank == root else b"", root)
        return message if self.rank == root else pickle.loads(packed)

    def bcast_bytes(self, packed: bytes, root: int = 0) -> bytes:
        length = np.array([len(packed)], np.int64)
        self._collective("Bcast", length, root)
        buffer = bytearray(packed) if self.rank == root else bytearray(length[0])
        for piece in pieces(buffer):
            self._collective("Bcast", piece, root)
        self.bytes_sent += len(buffer) * (self.rank == root)
        return bytes(buffer)

    def gather(self, message: Any) -> list[Any]:
        """Return every rank's message on the master, and an empty list on the others."""
        if self.size == 1:
            return [message]
        packed = b"" if self.is_master else _packed(message)
        edges = self.edges(len(packed))
        buffer = bytearray(edges[-1] * self.is_master)
        parts = [memoryview(buffer)[start:stop] for start, stop in pairwise(edges.tolist() if self.is_master else ())]
        if edges[-1] <= MESSAGE_BYTES:
            self._collective(
                "Gatherv", packed, (buffer, np.diff(edges).tolist() if self.is_master else [0] * self.size)
            )
            self.bytes_sent += len(packed)
        else:
            self.sendrecv({0: packed}, dict(enumerate(parts)))
        return [message, *map(pickle.loads, parts[1:])] if self.is_master else []

    def scatter(self, messages: list[Any] | None) -> Any:
        """Return this rank's one of the master's messages."""
        own = messages[0] if messages else None
        if self.size == 1:
            return own
        packed = {rank: _packed(message) for rank, message in enumerate(messages or ()) if rank}
        length = np.empty(1, np.int64)
        self._collective(
            "Scatter", np.array([0, *map(len, packed.values())], np.int64) if self.is_master else None, length
        )
        buffer = bytearray(length[0])
        self.sendrecv(packed, {0: buffer})
        return own if self.is_master else pickle.loads(buffer)

    def allgather(self, message: Any) -> list[Any]:
        if self.size == 1:
            return [message]
        packed = _packed(message)
        edges = self.edges(len(packed))
        if edges[-1] > MESSAGE_BYTES:
            return [self.bcast(message, rank) for rank in range(self.size)]
        buffer = bytearray(edges[-1])
        self._collective("Allgatherv", packed, (buffer, np.diff(edges).tolist()))
        self.bytes_sent += len(packed)
        whole = bytes(buffer)
        parts = [whole[start:stop] for start, stop in pairwise(edges.tolist())]
        distinct = {part: pickle.loads(part) for part in set(parts)}  # most often all ranks say the same
        return [distinct[part] for part in parts]

    def alltoall(self, messages: Mapping[int, Any]) -> list[Any]:
        """Send each message to the rank that is its key. Return those for this rank, in the order of their senders."""
        packed = {rank: _packed(message) for rank, message in messages.items()}
        lengths = self.alltoall_counts(np.array([len(packed.get(rank, b"")) for rank in range(self.size)]))
        buffers = {rank: bytearray(length) for rank, length in enumerate(lengths.tolist()) if length}
        self.sendrecv(packed, buffers)
        return [*map(pickle.loads, buffers.values())]

    def first(self, message: Result | None) -> Result | None:
        """Return the message of the lowest rank that has one. Ranks hold rows in order, so it is about the first."""
        root = int(self.min(self.size if message is None else self.rank))
        return None if root == self.size else self.bcast(message, root)

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Run a block that sends no messages. If it fails on any rank, the first error is raised on all."""
        if self.size == 1:
            yield
            return
        own = None
        try:
            yield
        except Exception as error:
            own = error
            vars(own)["known_to_all_ranks"] = True
        if found := self.first(own and (self.rank, portable(own, self.rank))):
            raise own if own and found[0] == self.rank else found[1]

    def on_master(self, function: Callable[[], Result]) -> Result:
        """Call `function` on the master, and give every rank its result or its error."""
        with self.failing_together():
            result = function() if self.is_master else None
        return self.bcast(result)

    def sum(self, numbers: Any) -> np.ndarray:
        """`MPI_Allreduce`. The last bits of a sum of floats depend on the ranks, so results use `reductions.py`."""
        return self._reduced(numbers, "SUM")

    def min(self, numbers: Any) -> np.ndarray:
        return self._reduced(numbers, "MIN")

    def max(self, numbers: Any) -> np.ndarray:
        return self._reduced(numbers, "MAX")

    def count(self, number: Any) -> int:
        return int(self.sum(np.int64(number)))

    def any(self, flag: Any) -> bool:
        return self.count(flag) > 0

    def extremes(self, low: Any, high: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return `min(low)` and `max(high)` for floats of one shape, in one message."""
        both = self.min([low, np.negative(high)])
        return both[0], -both[1]

    def edges(self, count: int) -> np.ndarray:
        """Return the displacements of a block distribution with `count` rows here, and last the total."""
        edges = np.zeros(self.size + 1, np.int64)
        edges[1 + self.rank] = count
        return np.cumsum(self.sum(edges))

    def exscan(self, counts: np.ndarray) -> np.ndarray:
        """`MPI_Exscan`: return the sum of the lower ranks' `counts`."""
        result, step = np.zeros_like(counts), MESSAGE_BYTES // counts.itemsize
        for start in range(0, len(counts) if self.size > 1 else 0, step):
            self._collective("Exscan", counts[start : start + step], result[start : start + step])
        return result * (self.rank > 0)

    def alltoall_counts(self, counts: np.ndarray) -> np.ndarray:
        """`MPI_Alltoall` of one integer: send `counts[r]` to rank r, and return what each rank sent here."""
        received = np.empty(self.size, np.int64)
        self._collective("Alltoall", np.ascontiguousarray(counts, np.int64), received)
        return received

    def sendrecv(self, outgoing: Mapping[int, Any], incoming: Mapping[int, Any]) -> None:
        """Send and fill contiguous buffers, by the other side's rank. Only the ranks that are named must take part."""
        requests = [self.comm.Irecv(piece, rank) for rank, buffer in incoming.items() for piece in pieces(buffer)]
        sent = [(piece, rank) for rank, buffer in outgoing.items() for piece in pieces(buffer)]
        requests += [self.comm.Isend(piece, rank) for piece, rank in sent]
        self.bytes_sent += sum(len(piece) for piece, _ in sent)
        self._wait(requests)

    def _collective(self, name: str, *arguments: Any) -> None:
        if self.are_crowded:
            self._doze([getattr(self.comm, "I" + name.lower())(*arguments)])
        else:
            getattr(self.comm, name)(*arguments)

    def _wait(self, requests: list[Any]) -> None:
        if requests:
            (self._doze if self.are_crowded else requests[0].Waitall)(requests)

    def _doze(self, requests: list[Any]) -> None:
        """MPI waits by spinning, which on a shared core takes the time of the very rank that it waits for."""
        started = time.perf_counter()
        while not any(requests[0].Testall(requests) for _ in range(8)):
            time.sleep(min(1e-5 * self.on_node + (time.perf_counter() - started) / 50, 0.02))

    def _reduced(self, numbers: Any, operation: str) -> np.ndarray:
        if self.size == 1:
            return np.asarray(numbers)
        from mpi4py import MPI

        result = np.array(numbers, order="C")
        result = result.astype(np.int64) if result.dtype == bool else result
        flat, step = result.reshape(-1), MESSAGE_BYTES // result.itemsize
        for start in range(0, flat.size, step):
            self._collective("Allreduce", MPI.IN_PLACE, flat[start : start + step], getattr(MPI, operation))
        self.bytes_sent += flat.nbytes
        return result


ALONE = Peers()


def require_share(peers: Peers, own_bytes: float, what: str, way_out: str) -> None:
    """Collective: refuse work of which each rank has about as much, if a node's memory cannot hold its ranks' part."""
    with peers.failing_together():
        require_memory(own_bytes * peers.on_node, what, way_out, peers.on_node)


def pieces(buffer: Any) -> list[memoryview]:
    """Return the bytes of a contiguous buffer in parts that one message can carry."""
    whole = buffer.reshape(-1).view(np.uint8).data if isinstance(buffer, np.ndarray) else memoryview(buffer)
    return [whole[start : start + MESSAGE_BYTES] for start in range(0, len(whole), MESSAGE_BYTES)]


def _packed(message: Any) -> bytes:
    return pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
