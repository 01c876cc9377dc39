"""Moving rows between ranks. All of this is collective.

Arrays have a block distribution: each rank has one run of the rows, in the order of the ranks. The `edges` say where
each run begins, and last how many rows there are.
"""

from collections.abc import Iterator

import numpy as np

from lifmpi.parallel.peers import Peers

_BYTES_AT_ONCE = 1 << 22  # that the master holds of a streamed array


class Route:
    """Takes each row to the rank that is named for it, and an answer to each row back.

    Rows arrive in the order of their senders, and each sender's in its own order.
    """

    def __init__(self, peers: Peers, ranks: np.ndarray) -> None:
        self._peers, self.arrivals = peers, len(ranks)
        if peers.size > 1:
            self._order = np.argsort(ranks.astype(np.min_scalar_type(peers.size)), kind="stable")
            self._outgoing = np.bincount(ranks, minlength=peers.size)
            self._incoming = peers.alltoall_counts(self._outgoing)
            self.arrivals = int(self._incoming.sum())

    def send(self, rows: np.ndarray) -> np.ndarray:
        if self._peers.size == 1:
            return rows
        return _exchanged(self._peers, rows.take(self._order, axis=0), self._outgoing, self._incoming)

    def back(self, answers: np.ndarray) -> np.ndarray:
        if self._peers.size == 1:
            return answers
        arrived = _exchanged(self._peers, answers, self._incoming, self._outgoing)
        result = np.empty_like(arrived)
        result[self._order] = arrived
        return result


def even_edges(count: int, ranks: int) -> np.ndarray:
    """If there are fewer rows than ranks, the master has one."""
    return np.array([-(-count * rank // ranks) for rank in range(ranks + 1)], np.int64)


def own_run(peers: Peers, edges: np.ndarray) -> range:
    return range(int(edges[peers.rank]), int(edges[peers.rank + 1]))


def owners(edges: np.ndarray, positions: np.ndarray) -> np.ndarray:
    return np.searchsorted(edges, positions, side="right") - 1


def fetch_rows(peers: Peers, edges: np.ndarray, positions: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """Return the rows at these positions of each distributed array."""
    route = Route(peers, owners(edges, positions))
    wanted = route.send(positions) - edges[peers.rank]
    return [route.back(array.take(wanted, axis=0)) for array in arrays]


def place_rows(peers: Peers, edges: np.ndarray, positions: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """Return distributed arrays that have these rows at these positions. The ranks must name each position once."""
    route = Route(peers, owners(edges, positions))
    places, results = route.send(positions) - edges[peers.rank], []
    for array in arrays:
        arrived = route.send(array)
        results.append(np.empty_like(arrived))
        results[-1][places] = arrived
    return results


def redistribute(peers: Peers, rows: np.ndarray, edges: np.ndarray, new_edges: np.ndarray) -> np.ndarray:
    """Return this rank's rows under `new_edges`, which may cover only a part of the array."""
    if np.array_equal(edges, new_edges):
        return rows
    own, wanted = own_run(peers, edges), own_run(peers, new_edges)
    cuts = np.clip(new_edges, own.start, own.stop) - own.start
    return _exchanged(
        peers, rows[cuts[0] : cuts[-1]], np.diff(cuts), np.diff(np.clip(edges, wanted.start, wanted.stop))
    )


def gather_rows(peers: Peers, rows: np.ndarray) -> np.ndarray:
    """Return all rows on the master, and none on the others."""
    edges = peers.edges(len(rows))
    return redistribute(peers, rows, edges, _on_master(peers, 0, edges[-1]))


def scatter_rows(peers: Peers, rows: np.ndarray | None, edges: np.ndarray) -> np.ndarray:
    """Return this rank's run of the master's rows."""
    nothing = peers.bcast(None if rows is None else rows[:0])
    return redistribute(peers, nothing if rows is None else rows, _on_master(peers, 0, edges[-1]), edges)


def stream_rows(peers: Peers, rows: np.ndarray, backwards: bool = False) -> Iterator[tuple[int, np.ndarray]]:
    """Yield to the master the start and the rows of one short run after another. All ranks must go to the end."""
    edges = peers.edges(len(rows))
    step = max(1, _BYTES_AT_ONCE // max(1, rows.itemsize * int(np.prod(rows.shape[1:]))))
    for start in range(0, edges[-1], step)[:: -1 if backwards else 1]:
        yield start, redistribute(peers, rows, edges, _on_master(peers, start, min(start + step, edges[-1])))


def _on_master(peers: Peers, start: int, stop: int) -> np.ndarray:
    return np.array([start] + [stop] * peers.size, np.int64)


def _exchanged(peers: Peers, rows: np.ndarray, outgoing: np.ndarray, incoming: np.ndarray) -> np.ndarray:
    """`rows` are in the order of their destinations, and the counts are by rank."""
    if peers.size == 1:
        return rows
    arrived = np.empty((incoming.sum(), *rows.shape[1:]), rows.dtype)
    sent, filled = _by_rank(np.ascontiguousarray(rows), outgoing), _by_rank(arrived, incoming)
    if peers.rank in sent:
        filled.pop(peers.rank)[...] = sent.pop(peers.rank)
    peers.sendrecv(sent, filled)
    return arrived


def _by_rank(rows: np.ndarray, counts: np.ndarray) -> dict[int, np.ndarray]:
    ends = np.cumsum(counts).tolist()
    return {rank: rows[ends[rank] - counts[rank] : ends[rank]] for rank in np.flatnonzero(counts).tolist()}
