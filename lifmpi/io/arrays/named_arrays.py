"""Named arrays as a table. A vector is a column, a matrix is several, and a grid has a row for each cell."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from lifmpi.data.checks.shapes import MAX_REPLICATES
from lifmpi.data.columns.names import COORDINATE_PAIRS, numbered_names, role
from lifmpi.io.arrays.slices import Box, read_cells
from lifmpi.io.table import DATE, NUMBER, TEXT, Chunk, Note, Part, Table, require_table_memory
from lifmpi.io.text.numbers import parse_objects
from lifmpi.system.errors import InputError


@dataclass(frozen=True)
class NamedArray:
    """An array that has not been read yet."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Box], np.ndarray]  # a box along its axes that are longer than 1
    is_seekable: bool  # whether a box can be read without the rest


def record_fields(
    name: str, shape: tuple[int, ...], dtype: np.dtype, read: Callable[[str | None, Box], np.ndarray], is_seekable: bool
) -> list[NamedArray]:
    """Return an array for each field of an array of records, or else the array itself, whose field is None."""
    if not dtype.names:
        return [NamedArray(name, shape, dtype, partial(read, None), is_seekable)]
    arrays = []
    for field in dtype.names:
        path, own = f"{name}/{field}".lstrip("/"), dtype[field]
        arrays.append(NamedArray(path, shape + own.shape, own.base, partial(read, field), is_seekable))
    return arrays


def arrays_table(arrays: list[NamedArray], note: Note) -> Table:
    if not arrays:
        raise InputError("it holds no arrays")
    arrays = _flatten_grid(arrays, note)
    lengths = {array.shape[0] for array in arrays if len(array.shape) == 1}
    columns: list[NamedArray] = []
    matrices = {}
    for array in arrays:
        parts = _split_matrix(array, lengths)
        if len(parts) > 1:
            matrices[array.name] = range(len(columns), len(columns) + len(parts))
        columns += parts
    named = len(arrays) > 1 or (len(columns) == 1 and bool(arrays[0].name))
    names = [column.name for column in columns] if named else numbered_names("column", len(columns))
    kinds = [DATE if one.dtype.kind == "M" else NUMBER if one.dtype.kind in "biufm" else TEXT for one in columns]

    def row_count(chosen: Sequence[int]) -> int:
        shapes = {names[position]: columns[position].shape for position in chosen}
        if len(set(shapes.values())) > 1 or len(columns[chosen[0]].shape) > 1:
            found = ", ".join(f"'{name}' has shape {shape}" for name, shape in shapes.items())
            raise InputError(f"the columns must be vectors of one length, but {found}")
        return columns[chosen[0]].shape[0]

    def split_length(chosen: Sequence[int]) -> int:
        """Text is read whole, since its decimal mark or order of day and month may show in any row."""
        count = row_count(chosen)
        return count if all(columns[at].is_seekable and kinds[at] != TEXT for at in chosen) else 0

    def load(chosen: Sequence[int], part: Part) -> Iterator[Chunk]:
        def column(position: int) -> np.ndarray:
            cells = columns[position].read((slice(rows.start, rows.stop),)).reshape(-1)
            return parse_objects(cells, names[position], parser=part.parsers.get(position))

        if rows := part.range_in(row_count(chosen)):
            require_table_memory(len(rows), len(chosen), part)
            yield [*map(column, chosen)], None

    return Table(names, kinds, load, named=named, matrices=matrices, split_length=split_length)


def _split_matrix(array: NamedArray, lengths: set[int]) -> list[NamedArray]:
    """Return a matrix as its columns. `lengths` are those of the file's vectors."""
    shape = _squeezed(array.shape) if len(array.shape) > 2 else array.shape
    if len(shape) == 1:
        return [replace(array, shape=shape)]
    if len(shape) != 2:
        return [array]
    # It has a column for each site if that matches the vectors, or if it is a few long rows, as MATLAB writes it.
    is_transposed = shape[0] not in lengths and (shape[1] in lengths or (shape[0] <= 4 and shape[1] > 16))
    count, width = shape[::-1] if is_transposed else shape
    if width > MAX_REPLICATES:
        return [array]

    @lru_cache(1)  # all columns come from one read
    def by_column(start: int, stop: int) -> np.ndarray:
        require_table_memory(stop - start, width, bytes_per_cell=array.dtype.itemsize)
        sides = (slice(0, width), slice(start, stop)) if is_transposed else (slice(start, stop), slice(0, width))
        matrix = array.read(tuple(side for side, size in zip(sides, shape, strict=True) if size != 1))
        return matrix.reshape(width, -1) if is_transposed else matrix.reshape(-1, width).T

    def column(position: int, box: Box) -> np.ndarray:
        return by_column(box[0].start, box[0].stop)[position]

    names = numbered_names(array.name, width) if width > 1 else [array.name]
    return [replace(array, name=name, shape=(count,), read=partial(column, at)) for at, name in enumerate(names)]


def _flatten_grid(arrays: list[NamedArray], note: Note) -> list[NamedArray]:
    """If the coordinates are two axes or a mesh, return them and the layers on them with a row for each cell."""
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

    def cells(array: NamedArray, box: Box) -> np.ndarray:
        axes = [int((array is y) != y_first)] if len(_squeezed(array.shape)) == 1 else range(len(mesh))
        return read_cells(array.read, axes, mesh, range(box[0].start, box[0].stop))

    return [
        replace(array, shape=(math.prod(mesh),), read=partial(cells, array))
        for array in arrays
        if array is x or array is y or _squeezed(array.shape) == mesh
    ]


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1) or (1,)
