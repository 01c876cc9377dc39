"""The parts from which kernels set up and factorise the covariances of eight small sets of sites, one in each lane."""

import numpy as np

from lifmpi.linalg.kernel import inlined
from lifmpi.linalg.lanes import LANES, Lanes, float_at, fma, if_greater, int_at, load, scatter, spread, sqrt, store
from lifmpi.linalg.triangles import back_solve, dot, row_start

_ABSENT = 1e60  # the noise of a neighbour that is not there
# Jitter, relative to a site's variance v given the nearest neighbour, keeps a smooth model positive definite. It must
# outweigh rounding, and the look-up table's error, which for such a model grows as v⁴.
_ROUNDING, TABLE_ERROR = 1e-13, 2e-9
_LEAST_VARIANCE = 1e-40


@inlined
def column_at(position: int, width: int, block: int) -> int:
    """An index has a `block` of own sites and then their neighbours. A factorisation takes the neighbours first."""
    return position + block if position + block < width else position + block - width


@inlined
def gather_sites(
    points: np.ndarray,
    site_noise: np.ndarray,
    index: np.ndarray,
    factors: np.ndarray,
    first: int,
    block: int,
    dim: int,
    present: np.ndarray,
    noise: np.ndarray,
    offsets: np.ndarray,
) -> None:
    """Lay out the sites of eight rows, each row's own last."""
    width, columns = present.size // LANES, points.shape[1]
    for lane in range(LANES):
        row = min(first + lane, len(index) - 1) * index.shape[1]
        own, shrink = int_at(index, row), 1.0 / factors[1, first + lane]
        for p in range(width):
            neighbour, at = int_at(index, row + column_at(p, width, block)), np.uint64(p * LANES + lane)
            site = neighbour if neighbour >= 0 else own
            present[at], noise[at] = 1.0 if neighbour >= 0 else 0.0, float_at(site_noise, site)
            for axis in range(dim):
                offset = float_at(points, site * columns + axis) - float_at(points, own * columns + axis)
                offsets[np.uint64(axis), at] = offset * shrink


@inlined
def scale_noise(noise: np.ndarray, present: np.ndarray, precision: Lanes) -> None:
    for p in range(0, noise.size, LANES):
        store(noise, p, if_greater(load(present, p), 0.0, load(noise, p) * precision, _ABSENT))


@inlined
def gather_table(table: np.ndarray, index: np.ndarray, first: int, block: int, columns: np.ndarray) -> None:
    width = columns.shape[1] // LANES
    for column in range(0, len(columns), 2):
        partner = min(column + 1, len(columns) - 1)
        for lane in range(LANES):
            row = min(first + lane, len(index) - 1) * index.shape[1]
            for p in range(width):
                site = max(int_at(index, row + column_at(p, width, block)), 0) * len(columns)
                at = np.uint64(p * LANES + lane)
                columns[np.uint64(column), at] = float_at(table, site + column)
                columns[np.uint64(partner), at] = float_at(table, site + partner)


@inlined
def blend(triangles: np.ndarray, mixture: np.ndarray) -> None:
    """Make the first triangle the weighted sum of those behind it."""
    size = triangles.shape[1]
    for at in range(0, size, LANES):
        store(triangles, at, load(triangles, size + at) * mixture[0])
    for layer in range(1, len(mixture)):
        for at in range(0, size if mixture[layer] else 0, LANES):
            store(triangles, at, fma(load(triangles, (1 + layer) * size + at), mixture[layer], load(triangles, at)))


@inlined
def left_over(matrix: np.ndarray, diagonal: np.ndarray, row: int, known: int) -> tuple[Lanes, Lanes]:
    """Return a site's variance given the first `known`, which are factorised, and the least that it may be."""
    before, explained = load(diagonal, row * LANES), spread(0.0)
    for p in range(row_start(row) + LANES, row_start(row) + known * LANES, LANES):
        entry = load(matrix, p)
        explained = fma(entry, entry, explained)
    size = if_greater(before, 1.0, 1.0, before)
    floor = fma(before, fma(size * size * size, TABLE_ERROR, _ROUNDING), _LEAST_VARIANCE)
    pivot = before - explained + floor
    return if_greater(pivot, floor, pivot, floor), floor


@inlined
def _pivot(matrix: np.ndarray, inverse: np.ndarray, diagonal: np.ndarray, column: int, neighbours: int) -> Lanes:
    pivot, floor = left_over(matrix, diagonal, column, column)
    scale = 1.0 / sqrt(pivot)
    if column < neighbours:  # a neighbour that the nearer ones determine to rounding is left out
        scale = if_greater(pivot, floor, scale, 0.0)
    store(inverse, column * LANES, scale)
    return scale


@inlined
def _load_two(matrix: np.ndarray, at: int) -> tuple[Lanes, Lanes]:
    return load(matrix, at), load(matrix, at + LANES)


@inlined
def _added(sums: tuple, factors: tuple, entry: Lanes) -> tuple[Lanes, Lanes]:
    return fma(factors[0], entry, sums[0]), fma(factors[1], entry, sums[1])


@inlined
def _store_two(matrix: np.ndarray, at: int, sums: tuple, scales: tuple) -> None:
    store(matrix, at, sums[0] * scales[0])
    store(matrix, at + LANES, fma(sums[0] * scales[0], scales[1], sums[1]) * scales[2])


@inlined
def _eliminate_two(matrix: np.ndarray, column: int, width: int, scales: tuple) -> None:
    """Finish two columns below their pivots. Past the end, the last row stands in.

    Three rows at a time share loads. The sums of four would not fit in the registers of AVX2.
    """
    upper, lower, at = row_start(column), row_start(column + 1), column * LANES
    for i in range(column + 2, width, 3):
        a, b, c = row_start(i), row_start(min(i + 1, width - 1)), row_start(min(i + 2, width - 1))
        one, two, three = _load_two(matrix, a + at), _load_two(matrix, b + at), _load_two(matrix, c + at)
        for p in range(LANES, at, LANES):
            factors = -load(matrix, upper + p), -load(matrix, lower + p)
            one, two = _added(one, factors, load(matrix, a + p)), _added(two, factors, load(matrix, b + p))
            three = _added(three, factors, load(matrix, c + p))
        _store_two(matrix, a + at, one, scales)
        _store_two(matrix, b + at, two, scales)
        _store_two(matrix, c + at, three, scales)


@inlined
def factorise(
    matrix: np.ndarray, noise: np.ndarray, inverse: np.ndarray, diagonal: np.ndarray, width: int, known: int, block: int
) -> None:
    """Turn variograms into the Cholesky factor of 1 - γ + noise, with the reciprocals of its diagonal apart.

    Only the first `known` columns are needed and made. The last `block` sites are no neighbours.
    """
    # The first step is done by hand, so that no 1 is ever subtracted from a correlation close to it.
    own = load(noise, 0)
    share = 1.0 / (1.0 + own)
    root = sqrt(share)
    store(inverse, 0, root)
    for i in range(1, width):
        to_first = load(matrix, row_start(i))
        base, slope = (own + to_first) * share, (1.0 - to_first) * share
        for j in range(1, min(i, known)):
            at = row_start(i) + j * LANES
            store(matrix, at, fma(slope, load(matrix, row_start(j)), base - load(matrix, at)))
        store(diagonal, i * LANES, fma(slope, to_first, base + load(noise, i * LANES)))
    for i in range(1, width):
        store(matrix, row_start(i), (1.0 - load(matrix, row_start(i))) * root)
    for j in range(1, known, 2):
        scale, here, below = _pivot(matrix, inverse, diagonal, j, width - block), row_start(j), row_start(j + 1)
        for i in range(j + 1, j + 2 if j + 1 < known else width):
            at = row_start(i) + j * LANES
            explained = dot(matrix, row_start(i) + LANES, matrix, here + LANES, j - 1)
            store(matrix, at, (load(matrix, at) - explained) * scale)
        if j + 1 < known:
            second = _pivot(matrix, inverse, diagonal, j + 1, width - block)
            _eliminate_two(matrix, j, width, (scale, -load(matrix, below + j * LANES), second))


@inlined
def last_row(factor: np.ndarray, inverse: np.ndarray, last: int, row: np.ndarray) -> None:
    """Store the row of the factor's inverse that standardises the error of site `last`, given those before it."""
    scale = load(inverse, last * LANES)
    for p in range(0, last * LANES, LANES):
        store(row, p, -scale * load(factor, row_start(last) + p))
    back_solve(factor, inverse, row, last)
    store(row, last * LANES, scale)


@inlined
def write_rows(
    vector: np.ndarray, scale: Lanes, present: np.ndarray, columns: np.ndarray, rows: np.ndarray, first: int
) -> None:
    """Store eight rows, or what they make of the `columns`."""
    width, last = vector.size // LANES, vector.size - LANES
    if not len(columns):
        for p in range(width):
            value = load(vector, p * LANES) * scale * load(present, p * LANES)
            scatter(rows, first * width + (p + 1 if p + 1 < width else 0), width, value)
        return
    store(rows, first, load(vector, last) * scale * load(present, last))
    for column in range(len(columns)):
        result = spread(0.0)
        for p in range(0, vector.size, LANES):
            result = fma(load(vector, p) * load(present, p), load(columns, column * vector.size + p), result)
        store(rows, (1 + column) * rows.shape[1] + first, result * scale)
