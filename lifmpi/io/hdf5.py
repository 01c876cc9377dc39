"""HDF5 files, opened without locks.

Many cluster file systems have no `flock`, and we need none: a file is written under a name that nobody else knows.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO

import h5py

from lifmpi.io.table import PathLike


def creating(path: PathLike, **options: Any) -> h5py.File:
    return h5py.File(path, "w", locking=False, **options)


def reserve(file: h5py.File, name: str, shape: tuple[int, ...], dtype: Any) -> h5py.Dataset:
    """Return a new data set that has its place in the file, in one piece, with nothing written there."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return file.create_dataset(name, shape, dtype, dcpl=properties)


@contextmanager
def reading(source: str | BinaryIO) -> Iterator[h5py.File]:
    """Open a file by its name, which is faster, or else as a stream."""
    with ExitStack() as stack:
        try:
            file = h5py.File(source, "r", locking=False)
        except OSError:
            if not isinstance(source, str):
                raise
            # This process may have it open with locks, as a notebook does. HDF5 takes a stream for another file.
            file = h5py.File(stack.enter_context(open(source, "rb")), "r", locking=False)
        yield stack.enter_context(file)
