"""Compiled code that evaluates the tapered covariance, and multiplies by it.

The matrix is stored in blocks of eight nearby rows that share one list of columns. A *slot* is one column of a block:
its eight entries are computed at once, and one load from a vector serves them all.
"""

import numpy as np

from lifmpi.linalg.kernel import Floats, Floats2, Floats3, Ints, Ints2, Longs, inlined, kernel
from lifmpi.linalg.lanes import LANES, float_at, fma, int_at, load, spread, store
from lifmpi.linalg.scratch import on_stack
from lifmpi.model.kernels.blocks import AXES, Terms, fill, place

_SLOTS_A_PASS = 256  # slots whose derivatives stay in the first-level cache


@inlined
def _place_block(terms: tuple, points: np.ndarray, rows: np.ndarray, offsets: np.ndarray, own: np.ndarray) -> None:
    """Offsets are from the block's first row."""
    for lane in range(LANES):
        for axis in range(points.shape[1]):
            offsets[axis, lane] = points[max(rows[lane], 0), axis] - points[rows[0], axis]
    place(terms, offsets, LANES, own)


@inlined
def _fill_slots(
    terms: tuple, origin: np.ndarray, points: np.ndarray, columns: np.ndarray, scratch: tuple, out: np.ndarray, to: int
) -> None:
    """Store the first layer of these columns from `to` on, and any others a whole pass behind each other."""
    (own, offsets, others), dim = scratch, points.shape[1]
    for slot in range(len(columns)):
        for axis in range(dim):
            offset = float_at(points, int_at(columns, slot) * dim + axis) - float_at(origin, axis)
            offsets[np.uint64(axis), np.uint64(slot)] = offset
    place(terms, offsets, len(columns), others)
    fill(terms, own, 0, others, (0, len(columns)), False, out, to, _SLOTS_A_PASS * LANES)


@inlined
def _block_product(
    entries: np.ndarray, at: int, columns: np.ndarray, slots: tuple, vector: np.ndarray, out: np.ndarray
) -> None:
    a = b = c = d = e = f = g = h = spread(0.0)
    for slot in range(slots[0], slots[1]):
        x = load(vector, int_at(columns, slot) * LANES)
        a, b = fma(float_at(entries, at), x, a), fma(float_at(entries, at + 1), x, b)
        c, d = fma(float_at(entries, at + 2), x, c), fma(float_at(entries, at + 3), x, d)
        e, f = fma(float_at(entries, at + 4), x, e), fma(float_at(entries, at + 5), x, f)
        g, h = fma(float_at(entries, at + 6), x, g), fma(float_at(entries, at + 7), x, h)
        at += LANES
    for row, value in enumerate((a, b, c, d, e, f, g, h)):
        store(out, row * LANES, value)


@kernel
def fill_entries(
    start: int,
    stop: int,
    places: Floats2,
    points: Floats2,
    blocks: Ints2,
    starts: Longs,
    columns: Ints,
    entries: Floats2,
    terms: Terms,
    sill: float,
) -> None:
    """Compute the covariances between `places` and `points`, given the terms of one layer."""
    rows = AXES * len(terms[0])
    own_offsets, own = on_stack((AXES, LANES), np.float64), on_stack((rows, LANES), np.float64)
    scratch = own, on_stack((AXES, _SLOTS_A_PASS), np.float64), on_stack((rows, _SLOTS_A_PASS), np.float64)
    for block in range(start // LANES, -(-stop // LANES)):
        _place_block(terms, places, blocks[block], own_offsets, own)
        for first in range(starts[block], starts[block + 1], _SLOTS_A_PASS):
            last = min(first + _SLOTS_A_PASS, starts[block + 1])
            _fill_slots(terms, places[blocks[block, 0]], points, columns[first:last], scratch, entries, first * LANES)
            for at in range(first * LANES, last * LANES, LANES):
                store(entries, at, (1.0 - load(entries, at)) * sill)


@kernel
def multiply(
    start: int,
    stop: int,
    blocks: Ints2,
    starts: Longs,
    columns: Ints,
    entries: Floats2,
    noise: Floats,
    vector: Floats2,
    out: Floats2,
) -> None:
    """Multiply eight columns at once. `noise` is added to the diagonal, unless it is empty."""
    product = on_stack((LANES, LANES), np.float64)
    for block in range(start // LANES, -(-stop // LANES)):
        _block_product(entries, starts[block] * LANES, columns, (starts[block], starts[block + 1]), vector, product)
        for lane in range(LANES):
            row, value = blocks[block, lane], load(product, lane * LANES)
            if row >= 0:
                if noise.size:
                    value = fma(noise[row], load(vector, row * LANES), value)
                store(out, row * LANES, value)


@kernel
def layer_forms(
    start: int,
    stop: int,
    group: int,
    sums: Floats3,
    points: Floats2,
    blocks: Ints2,
    starts: Longs,
    columns: Ints,
    left: Floats2,
    right: Floats2,
    terms: Terms,
    constants: Floats,
) -> None:
    """Sum leftᵀ B right for each column, with B each layer's matrix and last the identity. None is stored whole."""
    rows, last, stride = AXES * len(terms[0]), len(constants), _SLOTS_A_PASS * LANES
    own_offsets, own = on_stack((AXES, LANES), np.float64), on_stack((rows, LANES), np.float64)
    scratch = own, on_stack((AXES, _SLOTS_A_PASS), np.float64), on_stack((rows, _SLOTS_A_PASS), np.float64)
    entries, product = on_stack((last * stride,), np.float64), on_stack((LANES, LANES), np.float64)
    for block in range(start // LANES, -(-stop // LANES)):
        _place_block(terms, points, blocks[block], own_offsets, own)
        at = block * LANES // group * (last + 1) * LANES
        for first in range(starts[block], starts[block + 1], _SLOTS_A_PASS):
            slots = first, min(first + _SLOTS_A_PASS, starts[block + 1])
            _fill_slots(terms, points[blocks[block, 0]], points, columns[first : slots[1]], scratch, entries, 0)
            for j in range(last):
                for entry in range(j * stride, j * stride + (slots[1] - first) * LANES, LANES):
                    store(entries, entry, constants[j] - load(entries, entry))
                _block_product(entries, j * stride, columns, slots, right, product)
                form = load(sums, at + j * LANES)
                for lane in range(LANES):
                    if blocks[block, lane] >= 0:
                        form = fma(load(left, blocks[block, lane] * LANES), load(product, lane * LANES), form)
                store(sums, at + j * LANES, form)
        at += last * LANES
        for row in range(block * LANES, min(block * LANES + LANES, stop)):
            store(sums, at, fma(load(left, row * LANES), load(right, row * LANES), load(sums, at)))
