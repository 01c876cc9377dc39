"""HDF5: the data sets of all groups. A file with dimension scales is NetCDF-4, and goes to that reader."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import h5py
import numpy as np

from lifmpi.io.arrays.hdf5_files import check_sources, reading
from lifmpi.io.arrays.named_arrays import NamedArray, arrays_table, record_fields
from lifmpi.io.arrays.slices import Box, read_box
from lifmpi.io.formats.input_file import InputFile
from lifmpi.io.table import Table
from lifmpi.io.writers.outputs import FORMAT
from lifmpi.system.errors import InputError


def open_table(file: InputFile) -> Table:
    root = file.stack.enter_context(reading(file.stream.name if file.is_on_disk else file.stream))
    attributes = {key for item in root.values() if item is not None for key in item.attrs}
    if "_NCProperties" in root.attrs or "DIMENSION_LIST" in attributes:
        return _reopened_as_netcdf(file, root)
    version = root.attrs.get("format")
    if str(root.attrs.get("kind")) == "table" and isinstance(version, np.integer) and version > FORMAT:
        raise InputError(f"it has table format {version}, but this lifmpi reads up to {FORMAT}: upgrade lifmpi")
    if "pandas_type" in attributes:
        raise InputError("it is a pandas store, whose layout is private to pandas: save it with to_parquet or to_csv")
    return arrays_table(list(_arrays(root, (root,))), file.note)


def _reopened_as_netcdf(file: InputFile, root: h5py.File) -> Table:
    from lifmpi.io.formats.netcdf import open_netcdf4

    for item in root.values():
        check_sources(item)
    # HDF5 cannot follow a virtual data set from a stream, nor open by name a file that is open with locks.
    source = file.stream if root.driver == "fileobj" else file.stream.name
    root.close()
    file.stream.seek(0)
    return open_netcdf4(file, source)


def _arrays(group: h5py.Group, ancestors: tuple[h5py.Group, ...]) -> Iterator[NamedArray]:
    for item in group.values():  # unlike `visit`, in the order of writing
        if isinstance(item, h5py.Group) and item not in ancestors:
            yield from _arrays(item, (*ancestors, item))
        elif isinstance(item, h5py.Dataset) and item.shape:
            name = str(item.attrs.get("column_name", item.name.lstrip("/")))
            yield from record_fields(name, item.shape, item.dtype, partial(_read, item), True)


def _read(dataset: h5py.Dataset, field: str | None, box: Box) -> np.ndarray:
    check_sources(dataset)
    return read_box(dataset if field is None else _Field(dataset, field), box, dict(dataset.attrs))


class _Field:
    """One field of a data set of records, as an array. Any axes of the field follow those of the data set."""

    def __init__(self, dataset: Any, name: str) -> None:
        self._view, self._axes = dataset.fields(name), dataset.ndim
        self.shape = dataset.shape + dataset.dtype[name].shape

    def __getitem__(self, box: Box) -> np.ndarray:
        return self._view[box[: self._axes]][..., *box[self._axes :]]
