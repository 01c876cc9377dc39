"""Compiled code that evaluates the tapered covariance, variance · c(r) · (1 - t)₊⁴ (1 + 4t) with t = distance / taper.

The matrix is stored in blocks of eight nearby rows that share one list of columns. A *slot* is one column of a block:
its eight entries are computed at once, and one load from a vector serves them all. Points have three coordinates here.
Derivatives are in the log variance, the parameters `Correlation.by`, and the nugget.
"""

import numpy as np

from lifmpi.linalg.kernel import Floats, Floats2, Floats3, Ints, Ints2, Longs, inlined, kernel
from lifmpi.linalg.lanes import LANES, Lanes, float_at, fma, if_greater, int_at, load, spread, sqrt, store, total
from lifmpi.linalg.triangles import back_solve, dot, forward_solve, row_start, symmetric_product
from lifmpi.model.covariance import Correlation
from lifmpi.model.lookup import store_variograms

_SLOTS_A_PASS = 256  # slots whose derivatives stay in the first-level cache
_VARIANCE, _INVERSE_TAPER = 9, 10  # among the constants, after the 3 x 3 transform
_ABSENT = 1e60  # the noise of a neighbour that is not there, in variances
_LEAST_PIVOT = 1e-13  # relative to the diagonal; below it, rounding decides


def covariance_arguments(correlation: Correlation, taper: float) -> tuple[np.ndarray, ...]:
    """Return the four last arguments of the kernels."""
    transform = np.pad(correlation.transform, (0, 3 - len(correlation.transform)))
    constants = np.append(transform, [correlation.values["variance"], 1 / taper])
    return constants, correlation.table, correlation.smoothness_table, correlation.forms


def in_space(points: np.ndarray) -> np.ndarray:
    padded = np.zeros((len(points), 3))
    padded[:, : points.shape[1]] = points
    return padded


def aligned(rows: int) -> np.ndarray:
    """Return zeros, (rows, 8), with each row in one cache line. Rows that straddle two cost twice the loads."""
    flat = np.zeros((rows + 1) * LANES)
    skip = -flat.ctypes.data % 64 // 8
    return flat[skip : skip + rows * LANES].reshape(rows, LANES)


@inlined
def _along(constants: np.ndarray, at: int, x: Lanes, y: Lanes, z: Lanes) -> Lanes:
    return fma(x, float_at(constants, at), fma(y, float_at(constants, at + 1), z * float_at(constants, at + 2)))


@inlined
def _store_covariances(lag: tuple, covariance: tuple, out: np.ndarray, at: int, stride: int) -> None:
    """Store the covariance at a lag, and after it its derivatives in the parameters of the correlation."""
    (x, y, z), (constants, table, smoothness_table, forms) = lag, covariance
    t = sqrt(fma(x, x, fma(y, y, z * z))) * float_at(constants, _INVERSE_TAPER)
    rest = if_greater(1.0, t, 1.0 - t, 0.0)
    rest = rest * rest
    weight = rest * rest * fma(t, 4.0, 1.0) * float_at(constants, _VARIANCE)
    scaled = _along(constants, 0, x, y, z), _along(constants, 3, x, y, z), _along(constants, 6, x, y, z), spread(0.0)
    store_variograms(scaled, 3, table, smoothness_table, forms, out, at, stride)
    store(out, at, (1.0 - load(out, at)) * weight)
    for _ in range(len(forms) + (len(smoothness_table) > 0)):
        at += stride
        store(out, at, (0.0 - load(out, at)) * weight)


@inlined
def _store_slots(
    own: np.ndarray,
    points: np.ndarray,
    columns: np.ndarray,
    slots: tuple,
    covariance: tuple,
    out: np.ndarray,
    at: int,
    stride: int,
) -> None:
    x, y, z = load(own, 0), load(own, LANES), load(own, 2 * LANES)
    for slot in range(slots[0], slots[1]):
        site = 3 * int_at(columns, slot)
        lag = x - float_at(points, site), y - float_at(points, site + 1), z - float_at(points, site + 2)
        _store_covariances(lag, covariance, out, at + (slot - slots[0]) * LANES, stride)


@inlined
def _gather_block(places: np.ndarray, blocks: np.ndarray, block: int, own: np.ndarray) -> None:
    for lane in range(LANES):
        for axis in range(3):
            own[axis, lane] = places[max(blocks[block, lane], 0), axis]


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
    constants: Floats,
    table: Floats2,
    smoothness_table: Floats2,
    forms: Floats2,
) -> None:
    """Compute the covariances between `places` and `points`. The correlation must be one without derivatives."""
    own, covariance = np.empty((3, LANES)), (constants, table, smoothness_table, forms)
    for block in range(start // LANES, -(-stop // LANES)):
        _gather_block(places, blocks, block, own)
        slots = starts[block], starts[block + 1]
        _store_slots(own, points, columns, slots, covariance, entries, slots[0] * LANES, 0)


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
    product = np.empty((LANES, LANES))
    for block in range(start // LANES, -(-stop // LANES)):
        _block_product(entries, starts[block] * LANES, columns, (starts[block], starts[block + 1]), vector, product)
        for lane in range(LANES):
            row, value = blocks[block, lane], load(product, lane * LANES)
            if row >= 0:
                if noise.size:
                    value = fma(noise[row], load(vector, row * LANES), value)
                store(out, row * LANES, value)


@kernel
def derivative_forms(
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
    constants: Floats,
    table: Floats2,
    smoothness_table: Floats2,
    forms: Floats2,
) -> None:
    """Sum leftᵀ ∂Γ right for each derivative and column. The derivatives are never stored whole."""
    own, covariance = np.empty((3, LANES)), (constants, table, smoothness_table, forms)
    last, stride = sums.shape[1] - 1, _SLOTS_A_PASS * LANES
    entries, product = np.empty(last * stride), np.empty((LANES, LANES))
    for block in range(start // LANES, -(-stop // LANES)):
        _gather_block(points, blocks, block, own)
        at = block * LANES // group * (last + 1) * LANES
        for first in range(starts[block], starts[block + 1], _SLOTS_A_PASS):
            slots = first, min(first + _SLOTS_A_PASS, starts[block + 1])
            _store_slots(own, points, columns, slots, covariance, entries, 0, stride)
            for j in range(last):
                _block_product(entries, j * stride, columns, slots, right, product)
                form = load(sums, at + j * LANES)
                for lane in range(LANES):
                    if blocks[block, lane] >= 0:
                        form = fma(load(left, blocks[block, lane] * LANES), load(product, lane * LANES), form)
                store(sums, at + j * LANES, form)
        at += last * LANES
        for row in range(block * LANES, min(block * LANES + LANES, stop)):
            store(sums, at, fma(load(left, row * LANES), load(right, row * LANES), load(sums, at)))


@inlined
def _factorise(matrix: np.ndarray, noise: np.ndarray, variance: float, inverse: np.ndarray, width: int) -> Lanes:
    """Cholesky in place, with the reciprocals of the diagonal apart. Return 1 where the last pivot is lost."""
    lost = spread(0.0)
    for j in range(width):
        row, diagonal = row_start(j), load(noise, j * LANES) + variance
        pivot, floor = diagonal - dot(matrix, row, matrix, row, j), diagonal * _LEAST_PIVOT
        lost, scale = if_greater(pivot, floor, 0.0, 1.0), 1.0 / sqrt(if_greater(pivot, floor, pivot, floor))
        if j < width - 1:  # a neighbour that the nearer ones determine is left out
            scale = scale * (1.0 - lost)
        store(inverse, j * LANES, scale)
        for i in range(j + 1, width):
            at = row_start(i) + j * LANES
            store(matrix, at, (load(matrix, at) - dot(matrix, row, matrix, row_start(i), j)) * scale)
    return lost


@kernel
def condition(
    start: int,
    stop: int,
    group: int,
    sums: Floats3,
    points: Floats2,
    site_noise: Floats,
    index: Ints2,
    rows: Floats2,
    constants: Floats,
    table: Floats2,
    smoothness_table: Floats2,
    forms: Floats2,
) -> None:
    """Find the conditional rows a under the tapered covariance, eight at once, with the row's own site last.

    A neighbour that is the site itself is absent. For J derivatives, or none, a group's `sums` are (J + 1, J + 2): the
    Fisher information beside Σ aᵀ ∂Γ a, and in the last row Σ log a₀ and the number of singular rows.
    """
    covariance, variance = (constants, table, smoothness_table, forms), constants[_VARIANCE]
    width, slopes = index.shape[1], sums.shape[1] - 1
    last, span = width - 1, width * LANES
    triangles, vectors = np.empty((max(slopes - 1, 1), row_start(width))), np.zeros((7 + slopes, span))
    matrix, noise, inverse, row, live = triangles[0], vectors[3], vectors[4], vectors[5], vectors[6]
    for first in range(start, stop, LANES):
        own_sums, filled = sums[first // group], min(LANES, stop - first)
        for lane in range(LANES):
            source, live[lane] = min(first + lane, stop - 1), lane < filled
            for p in range(width):
                site, at = index[source, p + 1 if p < last else 0], p * LANES + lane
                noise[at] = _ABSENT * variance if p < last and site == index[source, 0] else site_noise[site]
                for axis in range(3):
                    vectors[axis, at] = points[site, axis]
        for i in range(1, width):
            x, y, z = load(vectors, i * LANES), load(vectors, span + i * LANES), load(vectors, 2 * span + i * LANES)
            for p in range(0, i * LANES, LANES):
                lag = x - load(vectors, p), y - load(vectors, span + p), z - load(vectors, 2 * span + p)
                _store_covariances(lag, covariance, triangles, row_start(i) + p, triangles.shape[1])
        own_sums[slopes, 1] += total(_factorise(matrix, noise, variance, inverse, width) * load(live, 0))

        for p in range(width):
            store(row, p * LANES, spread(1.0 if p == last else 0.0))
        back_solve(matrix, inverse, row, width)
        for lane in range(filled):
            own_sums[slopes, 0] += np.log(row[last * LANES + lane])
            for p in range(width):
                rows[first + lane, p + 1 if p < last else 0] = row[p * LANES + lane]

        # The last entry of L⁻¹ ∂Γ a is aᵀ ∂Γ a. It enters the information with half the weight of the others.
        for j in range(slopes):
            change = vectors[7 + j]
            if 0 < j < slopes - 1:
                symmetric_product(triangles[j], row, 1.0, change, width)
            else:
                for p in range(0, span, LANES):
                    store(change, p, load(row, p) if j else (0.0 - load(noise, p)) * load(row, p))
            if j == 0:
                store(change, last * LANES, load(change, last * LANES) + 1.0 / load(row, last * LANES))
            forward_solve(matrix, inverse, change, width)
            for p in range(0, span, LANES):
                store(change, p, load(change, p) * load(live, 0))
            own_sums[j, slopes] += total(load(change, last * LANES))
            store(change, last * LANES, load(change, last * LANES) * np.sqrt(0.5))
            for other in range(j + 1):
                own_sums[j, other] += total(dot(vectors, (7 + other) * span, change, 0, width))
                own_sums[other, j] = own_sums[j, other]
