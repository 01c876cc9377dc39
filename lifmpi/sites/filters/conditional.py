"""A site less its best linear prediction from its neighbours, over that prediction's standard deviation.

These rows are the default filter, the Vecchia likelihood, kriging and sequential simulation. Eight sites are
solved at once, one in each lane.
"""

import numpy as np

from lifmpi.linalg.kernel import Floats, Floats2, Floats3, Ints2, inlined, kernel
from lifmpi.linalg.lanes import LANES, Lanes, fma, if_greater, load, scatter, spread, sqrt, store, total
from lifmpi.linalg.scratch import aligned
from lifmpi.linalg.triangles import back_solve, dot, forward_solve, row_start, symmetric_product
from lifmpi.model.covariance import Correlation
from lifmpi.model.lookup import store_variograms

_ABSENT = 1e60  # the noise of a neighbour that is not there
# Jitter, relative to a site's variance v given the nearest neighbour, keeps a smooth model positive definite. It must
# outweigh rounding, and the look-up table's error, which for such a model grows as v⁴.
_ROUNDING, _TABLE_ERROR = 1e-13, 2e-9
_LEAST_VARIANCE = 1e-40


def conditional_rows(
    correlation: Correlation,
    points: np.ndarray,
    noise: np.ndarray,
    index: np.ndarray,
    neighbours: int | None = None,
    local: np.ndarray | None = None,
) -> np.ndarray:
    """Return coefficients (m, k + 1) on the sites `index[:, :k + 1]`, of which the first is the row's own.

    `noise` is each site's whole noise variance. `local` (m, 2) multiplies each row's variance and ranges.
    """
    return _solve(correlation, points, noise, index, neighbours, local, None)[0][0]


def rows_and_derivatives(
    correlation: Correlation,
    points: np.ndarray,
    noise: np.ndarray,
    index: np.ndarray,
    neighbours: int,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows followed by their derivatives, and the Fisher information, summed with `weights`.

    The derivatives are in the log variance, the parameters `correlation.by`, and the nugget.
    """
    return _solve(correlation, points, noise, index, neighbours, None, weights)


def _solve(
    correlation: Correlation,
    points: np.ndarray,
    noise: np.ndarray,
    index: np.ndarray,
    neighbours: int | None,
    local: np.ndarray | None,
    weights: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    width = index.shape[1] if neighbours is None else min(neighbours + 1, index.shape[1])
    shapes = 0 if weights is None else len(correlation.by)
    slopes = 0 if weights is None else shapes + 2
    padded = -(-len(index) // LANES) * LANES
    rows, fisher = np.empty((1 + slopes, padded, width)), np.zeros((slopes, slopes))
    factors = np.ones((3, padded))
    if local is not None:
        factors[:2, : len(index)] = local.T
    factors[0] *= correlation.values["variance"]
    factors[2, : len(index)], factors[2, len(index) :] = 0.0 if weights is None else weights, 0.0
    _condition(
        points,
        noise,
        index,
        factors,
        correlation.transform,
        correlation.table,
        correlation.smoothness_table if shapes else np.empty((0, 4)),
        correlation.forms if shapes else np.empty((0, 5)),
        aligned(1 + shapes, width * (width + 1) // 2 * LANES, zeroed=False),
        aligned(12 + slopes, width * LANES),
        rows,
        fisher,
    )
    return rows[:, : len(index)], fisher


@inlined
def _factorise(matrix: np.ndarray, noise: np.ndarray, inverse: np.ndarray, diagonal: np.ndarray, width: int) -> None:
    """Turn variograms into the Cholesky factor of 1 - γ + noise, with the reciprocals of its diagonal apart."""
    # The first step is done by hand, so that no 1 is ever subtracted from a correlation close to it.
    own = load(noise, 0)
    share = 1.0 / (1.0 + own)
    root = sqrt(share)
    store(inverse, 0, root)
    for i in range(1, width):
        to_first = load(matrix, row_start(i))
        base, slope = (own + to_first) * share, (1.0 - to_first) * share
        for j in range(1, i):
            at = row_start(i) + j * LANES
            store(matrix, at, fma(slope, load(matrix, row_start(j)), base - load(matrix, at)))
        store(diagonal, i * LANES, fma(slope, to_first, base + load(noise, i * LANES)))
    for i in range(1, width):
        store(matrix, row_start(i), (1.0 - load(matrix, row_start(i))) * root)
    for j in range(1, width):
        pivot_row, before = row_start(j), load(diagonal, j * LANES)
        explained = spread(0.0)
        for p in range(LANES, j * LANES, LANES):
            entry = load(matrix, pivot_row + p)
            explained = fma(entry, entry, explained)
        size = if_greater(before, 1.0, 1.0, before)
        floor = fma(before, fma(size * size * size, _TABLE_ERROR, _ROUNDING), _LEAST_VARIANCE)
        pivot = before - explained + floor
        scale = 1.0 / sqrt(if_greater(pivot, floor, pivot, floor))
        if j < width - 1:  # a neighbour that the nearer ones determine to rounding is left out
            scale = if_greater(pivot, floor, scale, 0.0)
        store(inverse, j * LANES, scale)
        # Four rows at a time hide the latency of the sums. Past the end, the last row stands in.
        for i in range(j + 1, width, 4):
            a, b = row_start(i), row_start(min(i + 1, width - 1))
            c, d = row_start(min(i + 2, width - 1)), row_start(min(i + 3, width - 1))
            at = j * LANES
            one, two, three, four = (
                load(matrix, a + at),
                load(matrix, b + at),
                load(matrix, c + at),
                load(matrix, d + at),
            )
            for p in range(LANES, at, LANES):
                entry = 0.0 - load(matrix, pivot_row + p)
                one, two = fma(entry, load(matrix, a + p), one), fma(entry, load(matrix, b + p), two)
                three, four = fma(entry, load(matrix, c + p), three), fma(entry, load(matrix, d + p), four)
            store(matrix, a + at, one * scale)
            store(matrix, b + at, two * scale)
            store(matrix, c + at, three * scale)
            store(matrix, d + at, four * scale)


@inlined
def _write(vector: np.ndarray, scale: Lanes, present: np.ndarray, rows: np.ndarray, part: int, first: int) -> None:
    width = rows.shape[2]
    for p in range(width):
        value = load(vector, p * LANES) * scale * load(present, p * LANES)
        scatter(rows, (part * rows.shape[1] + first) * width + (p + 1 if p + 1 < width else 0), width, value)


@kernel
def _condition(
    points: Floats2,
    site_noise: Floats,
    index: Ints2,
    factors: Floats2,
    transform: Floats2,
    table: Floats2,
    smoothness_table: Floats2,
    forms: Floats2,
    triangles: Floats2,
    vectors: Floats2,
    rows: Floats3,
    fisher: Floats2,
) -> None:
    """Work with the neighbours first and the site itself last, in units of the field's variance."""
    padded, width, dim, slopes = rows.shape[1], rows.shape[2], points.shape[1], len(fisher)
    last, span = width - 1, width * LANES
    matrix, noise, present = triangles[0], vectors[4], vectors[5]
    inverse, spare, row = vectors[6], vectors[7], vectors[8]
    for first in range(0, padded, LANES):
        # Offsets from the site go through vectors 8 to 11 on their way, in ranges, to vectors 0 to 3.
        for lane in range(LANES):
            source = min(first + lane, len(index) - 1)
            own = np.uint64(index[source, 0])
            for p in range(width):
                neighbour, at = index[source, p + 1 if p < last else 0], p * LANES + lane
                site = np.uint64(neighbour) if neighbour >= 0 else own
                present[at], noise[at] = neighbour >= 0, site_noise[site]
                for axis in range(dim):
                    vectors[8 + axis, at] = points[site, axis] - points[own, axis]
        precision, shrink = 1.0 / load(factors, first), 1.0 / load(factors, padded + first)
        for p in range(0, span, LANES):
            store(noise, p, if_greater(load(present, p), 0.0, load(noise, p) * precision, _ABSENT))
            for axis in range(dim):
                place = spread(0.0)
                for other in range(dim):
                    place = fma(load(vectors, (8 + other) * span + p), transform[axis, other], place)
                store(vectors, axis * span + p, place * shrink)
        for i in range(1, width):
            x, y = load(vectors, i * LANES), load(vectors, span + i * LANES)
            z, t = load(vectors, 2 * span + i * LANES), load(vectors, 3 * span + i * LANES)
            for p in range(0, i * LANES, LANES):
                lag = (
                    x - load(vectors, p),
                    y - load(vectors, span + p),
                    z - load(vectors, 2 * span + p),
                    t - load(vectors, 3 * span + p),
                )
                store_variograms(
                    lag, dim, table, smoothness_table, forms, triangles, row_start(i) + p, triangles.shape[1]
                )

        _factorise(matrix, noise, inverse, spare, width)
        scale, unit = load(inverse, last * LANES), sqrt(precision)
        for p in range(0, last * LANES, LANES):
            store(row, p, (0.0 - scale) * load(matrix, row_start(last) + p))
        back_solve(matrix, inverse, row, last)
        store(row, last * LANES, scale)
        _write(row, unit, present, rows, 0, first)

        # With a the row, v = ∂Σ a and q = aᵀv, the row changes by -Σ⁻¹v - q a / 2, where Σ⁻¹ is the neighbours'.
        for j in range(slopes):
            change = vectors[12 + j]
            if j == 0:
                for p in range(0, span, LANES):
                    store(change, p, (0.0 - load(noise, p)) * load(row, p))
                store(change, last * LANES, load(change, last * LANES) + 1.0 / scale)
            elif j == slopes - 1:
                for p in range(0, span, LANES):
                    store(change, p, load(row, p) * precision)
            else:
                symmetric_product(triangles[j], row, -1.0, change, width)
            growth = dot(change, 0, row, 0, width)
            forward_solve(matrix, inverse, change, last)
            for p in range(0, last * LANES, LANES):
                store(spare, p, load(change, p))
            store(change, last * LANES, growth * np.sqrt(0.5))
            for other in range(j + 1):
                fisher[j, other] += total(
                    dot(vectors, (12 + other) * span, change, 0, width) * load(factors, 2 * padded + first)
                )
                fisher[other, j] = fisher[j, other]
            back_solve(matrix, inverse, spare, last)
            store(spare, last * LANES, spread(0.0))
            for p in range(0, span, LANES):
                store(spare, p, fma(growth * 0.5, load(row, p), load(spare, p)))
            _write(spare, 0.0 - unit, present, rows, 1 + j, first)
