"""Files of named arrays: HDF5, .npy and .npz."""

import io
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import Any, BinaryIO

import numpy as np

from lifmpi.data.checks.shapes import MAX_REPLICATES
from lifmpi.data.columns.names import COORDINATE_PAIRS, role
from lifmpi.io.arrays.slices import Box, read_box, spread
from lifmpi.io.table import DATE, NUMBER, TEXT, Loaded, Note, Part, Table, numbered_names, require_fit_memory
from lifmpi.io.text.numbers import parse_objects
from lifmpi.io.writers.outputs import FORMAT
from lifmpi.system.errors import InputError


@dataclass(frozen=True)
class _Array:
    """An array that has not been read yet."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Box], np.ndarray]  # a box along its axes that are longer than 1
    is_seekable: bool


class _Field:
    """One field of a data set of records, which may have axes of its own."""

    def __init__(self, dataset: Any, name: str) -> None:
        self._view, self._axes, self.shape = (
            dataset.fields(name),
            dataset.ndim,
            dataset.shape + dataset.dtype[name].shape,
        )

    def __getitem__(self, box: Box) -> np.ndarray:
        return self._view[box[: self._axes]][..., *box[self._axes :]]


def open_hdf5(file: Any, note: Note) -> Table:
    """Return the data sets of an open h5py file, in any group, as a table."""
    import h5py

    from lifmpi.io.formats.hdf5 import check_sources

    version = file.attrs.get("format")
    if str(file.attrs.get("kind")) == "table" and isinstance(version, np.integer) and version > FORMAT:
        raise InputError(f"it has table format {version}, but this lifmpi reads up to {FORMAT}: upgrade lifmpi")
    if "pandas_type" in {key for item in file.values() if item is not None for key in item.attrs}:
        raise InputError("it is a pandas store, whose layout is private to pandas: save it with to_parquet or to_csv")
    arrays: list[_Array] = []

    def read(dataset: Any, field: str | None, box: Box) -> np.ndarray:
        check_sources(dataset)
        return read_box(dataset if field is None else _Field(dataset, field), box, dict(dataset.attrs))

    def collect(group: Any, ancestors: tuple[Any, ...]) -> None:
        for item in group.values():  # unlike `visit`, in the order of writing
            if isinstance(item, h5py.Group) and item not in ancestors:
                collect(item, (*ancestors, item))
            elif isinstance(item, h5py.Dataset) and item.shape:
                name = str(item.attrs.get("column_name", item.name.lstrip("/")))
                arrays.extend(_fields(name, item.shape, item.dtype, partial(read, item), True))

    collect(file, (file,))
    return _table(arrays, note)


def open_npy(stream: BinaryIO, note: Note) -> Table:
    """Return a record array's fields, or a matrix's columns, as a table."""
    return _table(_npy_arrays("", stream), note)


def open_npz(archive: Any, stack: ExitStack, note: Note) -> Table:
    """Return the arrays of an open zip archive as a table."""
    members = [member for member in archive.namelist() if member.endswith(".npy")]
    streams = {member.removesuffix(".npy"): stack.enter_context(archive.open(member)) for member in members}
    return _table([array for name, stream in streams.items() for array in _npy_arrays(name, stream)], note)


def _npy_arrays(name: str, stream: BinaryIO) -> list[_Array]:
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    is_seekable = isinstance(stream, io.BufferedReader)

    @cache
    def whole() -> np.ndarray:
        if dtype.hasobject:
            raise InputError("it holds pickled Python objects, which are never loaded: save an array of numbers")
        if is_seekable:
            return npy.open_memmap(stream.name, "r")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)

    if dtype.hasobject and not name:
        whole()

    def read(field: str | None, box: Box) -> np.ndarray:
        return read_box(whole()[field] if field else whole(), box)

    return _fields(name, shape, dtype, read, is_seekable) if shape else []


def _fields(
    name: str, shape: tuple[int, ...], dtype: np.dtype, read: Callable[..., np.ndarray], is_seekable: bool
) -> list[_Array]:
    if not dtype.names:
        return [_Array(name, shape, dtype, partial(read, None), is_seekable)]
    return [
        _Array(
            f"{name}/{field}".lstrip("/"),
            shape + dtype[field].shape,
            dtype[field].base,
            partial(read, field),
            is_seekable,
        )
        for field in dtype.names
    ]


def _table(arrays: list[_Array], note: Note) -> Table:
    if not arrays:
        raise InputError("it holds no arrays")
    arrays = _flatten_grid(arrays, note)
    lengths = {array.shape[0] for array in arrays if len(array.shape) == 1}
    columns: list[_Array] = []
    groups = {}
    for array in arrays:
        parts = _split(array, lengths)
        if len(parts) > 1:
            groups[array.name] = range(len(columns), len(columns) + len(parts))
        columns += parts
    named = len(arrays) > 1 or (len(columns) == 1 and bool(arrays[0].name))
    names = [column.name for column in columns] if named else numbered_names(len(columns))

    def count(chosen: Sequence[int]) -> int:
        shapes = {names[position]: columns[position].shape for position in chosen}
        if len(set(shapes.values())) > 1 or len(columns[chosen[0]].shape) > 1:
            found = ", ".join(f"'{name}' has shape {shape}" for name, shape in shapes.items())
            raise InputError(f"the columns must be vectors of one length, but {found}")
        return columns[chosen[0]].shape[0]

    def length(chosen: Sequence[int]) -> int:
        """What text means shows only in a whole column."""
        return count(chosen) * all(columns[at].is_seekable and kinds[at] != TEXT for at in chosen)

    def load(chosen: Sequence[int], part: Part) -> Iterator[Loaded]:
        if rows := part.of(count(chosen)):
            require_fit_memory(len(rows), len(chosen), part)
            box = (slice(rows.start, rows.stop),)
            yield (
                [
                    parse_objects(columns[at].read(box).reshape(-1), names[at], parser=part.parsers.get(at))
                    for at in chosen
                ],
                None,
            )

    kinds = [DATE if c.dtype.kind == "M" else NUMBER if c.dtype.kind in "biufm" else TEXT for c in columns]
    return Table(names, kinds, load, named=named, groups=groups, length=length)


def _split(array: _Array, lengths: set[int]) -> list[_Array]:
    """Return a matrix's columns; or its rows, if that is the way in which it matches the vectors or is long."""
    shape = _squeezed(array.shape) if len(array.shape) > 2 else array.shape
    if len(shape) == 1:
        return [replace(array, shape=shape)]
    if len(shape) != 2:
        return [array]
    wide = shape[0] not in lengths and (shape[1] in lengths or shape[0] <= 4 and shape[1] > 16)
    count, width = shape[::-1] if wide else shape
    if width > MAX_REPLICATES:
        return [array]

    @lru_cache(1)
    def by_column(start: int, stop: int) -> np.ndarray:
        require_fit_memory(stop - start, width, bytes_per_cell=array.dtype.itemsize)
        sides = [slice(start, stop)] * (count != 1), [slice(0, width)] * (width != 1)
        matrix = array.read((*sides[wide], *sides[not wide]))
        return matrix.reshape(width, -1) if wide else matrix.reshape(-1, width).T

    def column(position: int, box: Box) -> np.ndarray:
        return by_column(box[0].start, box[0].stop)[position]

    names = [f"{array.name}_{number + 1}" for number in range(width)] if width > 1 else [array.name]
    return [replace(array, name=name, shape=(count,), read=partial(column, at)) for at, name in enumerate(names)]


def _flatten_grid(arrays: list[_Array], note: Note) -> list[_Array]:
    """Turn layers on a mesh, or on two axes, into one row per cell."""
    roles = {role(array.name): array for array in arrays}
    pair = next((pair for pair in COORDINATE_PAIRS if set(pair) <= set(roles)), None)
    if pair is None:
        return arrays
    x, y = roles[pair[0]], roles[pair[1]]
    x_shape, y_shape = _squeezed(x.shape), _squeezed(y.shape)
    shapes = {_squeezed(array.shape) for array in arrays}
    on_axes = len(x_shape) == len(y_shape) == 1
    if on_axes and (y_shape + x_shape in shapes or x_shape + y_shape in shapes):
        y_first = y_shape + x_shape in shapes
        mesh = y_shape + x_shape if y_first else x_shape + y_shape
        note(f"reading a grid whose rows run along '{(y if y_first else x).name}'")
    elif not on_axes and x_shape == y_shape:
        mesh, y_first = x_shape, True
    else:
        return arrays

    def cells(array: _Array, box: Box) -> np.ndarray:
        axes = [int((array is y) != y_first)] if len(_squeezed(array.shape)) == 1 else range(len(mesh))
        return spread(array.read, axes, mesh, range(box[0].start, box[0].stop))

    return [
        replace(array, shape=(math.prod(mesh),), read=partial(cells, array))
        for array in arrays
        if array is x or array is y or _squeezed(array.shape) == mesh
    ]


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1) or (1,)
