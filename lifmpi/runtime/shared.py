"""Arrays of which a node holds one copy.

They are mappings of an unlinked file, in memory where possible. Unlike an MPI window, such a mapping needs no
collective call to free it, so it can outlive an error and goes away with its last reference.
"""

import mmap
import os
import tempfile
from contextlib import suppress
from typing import Any

import numpy as np

from lifmpi.runtime.crashes import in_step
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.peers import Peers, pieces


def node_array(peers: Peers, node: Any, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return zeros that all ranks of the communicator `node`, some of `peers`, see. All of them must call this."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    if node is None or node.size == 1 or not size:
        return np.zeros(shape, dtype)
    path = mapping = None
    with in_step(peers):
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


def copy_to_nodes(leaders: Any, array: np.ndarray) -> None:
    """Send the master's contents to the first rank of every other node. All of those must call this."""
    for piece in pieces(array):
        leaders.Bcast(piece)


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
