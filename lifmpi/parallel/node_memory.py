"""Arrays of which a node holds one copy.

They are mappings of an unlinked file, in memory where possible. Unlike an MPI window, such a mapping needs no
collective call to free it, so it can outlive an error and goes away with its last reference.
"""

import mmap
import os
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from lifmpi.parallel.crashes import abort_on_error
from lifmpi.parallel.peers import Peers, pieces
from lifmpi.parallel.team import Team
from lifmpi.system.errors import InputError


def shared_zeros(team: Team, shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """On the master: return an array of which each node has one copy, for `fill_shared` to fill."""
    return team.call(_zeros, shape, dtype, keep=True)[0]


def shared_copy(team: Team, array: np.ndarray) -> np.ndarray:
    """On the master: broadcast `array` to one copy on each node. In a team of one, that may be the array itself."""
    if team.size == 1:
        return np.require(array, requirements=["C", "W"])
    shared = shared_zeros(team, array.shape, array.dtype)
    shared[...] = array
    team.call(_copy_to_nodes, shared)
    return shared


def fill_shared(team: Team, function: Callable[..., None], items: Sequence[Any], *arguments: Any) -> None:
    """On the master: have the ranks of every node go through all items between them, to fill that node's copies."""
    team.call(_fill, function, items, arguments)


def _fill(team: Team, function: Callable[..., None], items: Sequence[Any], arguments: Any) -> None:
    # Items go round the node's ranks from the last, to which `assign` gives the least, and on from call to call.
    node = team.node_comm
    first = (-1 - node.rank - team.items_filled) % node.size if node else 0
    team.items_filled += len(items)
    team.threads.map(lambda item: function(item, *arguments), items[first :: team.ranks_on_node])


def _zeros(team: Team, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    array = _node_array(team.peers, team.node_comm, shape, dtype)
    if team.comm:
        team.registry.add(array)
    return array


def _node_array(peers: Peers, node: Any, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return zeros that all ranks of the communicator `node`, some of `peers`, see. All of them must call this."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    if node is None or node.size == 1 or not size:
        return np.zeros(shape, dtype)
    path = mapping = None
    with abort_on_error(peers):
        try:
            path = _reserve(size) if node.rank == 0 else None
            path = node.bcast(path)
            if path:
                with suppress(OSError), open(path, "r+b") as file:
                    mapping = mmap.mmap(file.fileno(), size)
            mapped = all(node.allgather(mapping is not None))
        finally:
            if path and node.rank == 0:
                os.unlink(path)
    if mapping is None or not mapped:
        raise InputError(
            f"the ranks of a node cannot share {size / 1e6:.0f} MB through /dev/shm or {tempfile.gettempdir()}: "
            "point TMPDIR at a local folder with room, or run one rank a node with --threads"
        )
    return np.ndarray(shape, dtype, buffer=mapping)


def _copy_to_nodes(team: Team, array: np.ndarray) -> None:
    """Send the master's contents to the first rank of every other node."""
    if team.node_comm.rank == 0 and team.leaders_comm.size > 1:
        with abort_on_error(team.peers):
            for piece in pieces(array):
                team.leaders_comm.Bcast(piece)
        team.peers.bytes_sent += array.nbytes * (team.rank == 0)


def _reserve(size: int) -> str | None:
    for folder in ("/dev/shm", None):
        with suppress(OSError):
            descriptor, path = tempfile.mkstemp(prefix="lifmpi-", dir=folder)
            try:
                # Taking the room now turns a full folder into an error here, not a SIGBUS later.
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(descriptor, 0, size)
                os.ftruncate(descriptor, size)
                return path
            except OSError:
                os.unlink(path)
            finally:
                os.close(descriptor)
    return None
