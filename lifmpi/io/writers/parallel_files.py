"""One file from the rows of all ranks. All of this is collective, and a failure is raised on every rank."""

import collections
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from lifmpi.io.table import PathLike
from lifmpi.io.writers.atomic import replacing
from lifmpi.parallel.crashes import abort_on_error
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.routing import redistribute, stream_rows

_PAGE = 1 << 16  # bytes. No two ranks write into one page: on NFS, one might overwrite the other's half with stale data

Chunk = TypeVar("Chunk")


def through_master(peers: Peers, chunks: Iterator[Chunk], write: Callable[[Iterator[Chunk]], object]) -> None:
    """Have the master write the chunks of a collective iterator. All ranks exhaust it, even if the writing fails."""

    def guarded() -> Iterator[Chunk]:
        with abort_on_error(peers):
            yield from chunks

    left = guarded()
    with peers.failing_together():
        try:
            if peers.is_master:
                write(left)
        finally:
            if peers.size > 1:
                collections.deque(left, 0)


def write_hdf5(
    peers: Peers, path: PathLike, arrays: dict[str, np.ndarray], describe: Callable[[Any], None], **options: Any
) -> None:
    """Write distributed arrays as data sets. The master allocates them, and has `describe(file)` add the rest.

    HDF5 itself is not used in parallel: each rank writes its own bytes at their offset in the file.
    """
    count = peers.count(len(next(iter(arrays.values()))))

    def lay_out(temporary: Path) -> list[int]:
        from lifmpi.io.arrays import hdf5_files

        with hdf5_files.creating(temporary, **options) as file:
            made = [hdf5_files.reserve(file, name, (count, *one.shape[1:]), one.dtype) for name, one in arrays.items()]
            describe(file)
            return [dataset.id.get_offset() or 0 for dataset in made]

    with _replacing(peers, path) as temporary:
        offsets = peers.on_master(lambda: lay_out(temporary))
        is_shared = not peers.any(not temporary.exists())  # its name is random, so it can only be the same file
        for offset, array in zip(offsets, arrays.values(), strict=True):
            data = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
            if is_shared:
                _write_in_parallel(peers, temporary, offset, data)
            else:
                through_master(peers, stream_rows(peers, data), partial(_write, temporary, offset))


@contextmanager
def _replacing(peers: Peers, path: PathLike) -> Iterator[Path]:
    with ExitStack() as stack:
        yield peers.on_master(lambda: stack.enter_context(replacing(path)))
        peers.on_master(stack.close)


def _write_in_parallel(peers: Peers, path: Path, offset: int, data: np.ndarray) -> None:
    """Have each rank write its bytes, after moving the boundaries between ranks to those of pages."""
    edges = peers.edges(len(data))
    aligned = np.append(0, np.minimum(edges[1:] + (-offset - edges[1:]) % _PAGE, edges[-1]))
    data = redistribute(peers, data, edges, aligned)
    with peers.failing_together():
        if len(data):  # the master's part reaches the disk when the file takes its place
            _write(path, offset, iter([(int(aligned[peers.rank]), data)]), not peers.is_master)


def _write(path: Path, offset: int, runs: Iterator[tuple[int, np.ndarray]], is_synced: bool = False) -> None:
    with path.open("r+b") as file:
        for start, data in runs:
            file.seek(offset + start)
            file.write(data.data)
        if is_synced:
            file.flush()
            os.fsync(file.fileno())
