"""HDF5 files, opened without locks.

Many cluster file systems have no `flock`, and we need none: a file is written under a name that nobody else knows.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO

import h5py

from lifmpi.io.table import PathLike
from lifmpi.system.errors import InputError


def creating(path: PathLike, **options: Any) -> h5py.File:
    return h5py.File(path, "w", locking=False, **options)


def reserve(file: h5py.File, name: str, shape: tuple[int, ...], dtype: Any) -> h5py.Dataset:
    """Return a new contiguous data set whose space is allocated but not filled, for ranks to write into."""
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


def external_files(group: h5py.Group, depth: int = 8) -> list[str]:
    """Return the files behind its virtual data sets and external links."""
    found = []
    for name in group:
        if isinstance(link := group.get(name, getlink=True), h5py.ExternalLink):
            found.append(_located(group, link.filename))
        elif isinstance(item := group.get(name), h5py.Group) and depth:
            found += external_files(item, depth - 1)
        elif getattr(item, "is_virtual", False):
            found += [_located(item, source.file_name) for source in item.virtual_sources()]
    return found


def check_sources(dataset: Any) -> None:
    """Refuse a virtual data set of which a part is missing, since HDF5 gives its fill value there without a word."""
    if not getattr(dataset, "is_virtual", False):
        return
    name, sources = dataset.name.lstrip("/"), dataset.virtual_sources()
    if dataset.file.driver == "fileobj":
        raise InputError(f"'{name}' is virtual, so its file must be unpacked, and not open elsewhere in this program")
    for file_name, inner in dict.fromkeys((one.file_name, one.dset_name) for one in sources):
        if "%" in file_name:  # a pattern for any number of files
            continue
        if not os.path.exists(path := _located(dataset, file_name)):
            raise InputError(f"'{name}' is virtual, and its source {file_name} is missing")
        with reading(path) as file:
            if inner not in file:
                raise InputError(f"'{name}' is virtual, and its source {file_name} has no '{inner}'")
    is_marked = dataset.fillvalue != dataset.fillvalue or "_FillValue" in dataset.attrs
    if not is_marked and all("%" not in one.file_name for one in sources):
        covered = sum(one.vspace.get_select_npoints() for one in sources)
        if covered < dataset.size:
            raise InputError(f"'{name}' is virtual, and has sources for only {covered:,} of its {dataset.size:,} cells")


def _located(item: Any, name: str) -> str:
    """Return the path of a linked file. HDF5 looks under a prefix, beside the file, and in the working folder."""
    own = item.file.filename
    folder = os.path.dirname(own)
    folders = [os.environ.get("HDF5_VDS_PREFIX", folder).replace("${ORIGIN}", folder), folder, ""]
    places = [os.path.join(one, tail) for tail in (name, os.path.basename(name)) for one in folders]
    if name == ".":
        places = [own]
    return next((place for place in places if os.path.exists(place)), name)
