"""Reading a run of cells from an array of any shape, without the rest of it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from lifmpi.io.arrays.packing import unpack
from lifmpi.parallel.assignment import spans

Box = tuple[slice, ...]  # a hyperslab: one range along each axis

_CELLS_AT_ONCE = 1 << 20


def boxes(shape: Sequence[int], cells: range) -> Iterator[Box]:
    """Yield in order the few boxes that make up a run of cells, of which the last axis runs fastest."""
    inner, start = math.prod(shape[1:]), cells.start
    while start < cells.stop:
        row, offset = divmod(start, inner)
        rows = 0 if offset else (cells.stop - start) // inner
        if rows:
            yield slice(row, row + rows), *(slice(0, size) for size in shape[1:])
            start += rows * inner
        else:
            stop = min(cells.stop - row * inner, inner)
            yield from ((slice(row, row + 1), *rest) for rest in boxes(shape[1:], range(offset, stop)))
            start = row * inner + stop


def read_cells(
    read: Callable[[Box], np.ndarray], axes: Sequence[int], shape: Sequence[int], cells: range
) -> np.ndarray:
    """Return an array's value in each of these cells of a grid. It varies along some `axes`, and is broadcast."""
    parts = []
    for box in boxes(shape, cells):
        sizes = [side.stop - side.start for side in box]
        values = read(tuple(box[axis] for axis in axes)).reshape([sizes[axis] for axis in axes])
        values = values.transpose(np.argsort(axes))
        if values.size != math.prod(sizes):
            values = values.reshape([size if axis in axes else 1 for axis, size in enumerate(sizes)])
            values = np.broadcast_to(values, sizes).copy()
        parts.append(values.reshape(-1))
    return parts[0] if len(parts) == 1 else np.concatenate(parts or [np.empty(0)])


def read_box(data: Any, box: Box, attributes: Mapping[str, Any] | None = None, netcdf: bool = False) -> np.ndarray:
    """Return the unpacked values in a box along those axes of `data` that are longer than 1."""

    def stored(box: Box) -> np.ndarray:
        sides = iter(box)
        return np.asarray(data[tuple(slice(None) if size == 1 else next(sides) for size in data.shape)])

    def everything() -> Iterator[np.ndarray]:
        shape = [size for size in data.shape if size != 1] or [1]
        return (stored(box) for run in spans(math.prod(shape), _CELLS_AT_ONCE) for box in boxes(shape, run))

    return np.array(stored(box)) if attributes is None else unpack(stored(box), attributes, netcdf, everything)
