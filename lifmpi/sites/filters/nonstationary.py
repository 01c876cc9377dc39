"""The rows of `conditional.py` under a `NonstationaryCovariance`, which has no derivatives."""

import numpy as np

from lifmpi.linalg.kernel import Floats, Floats2, Ints, Ints2, inlined, kernel
from lifmpi.linalg.lanes import LANES, Lanes, float_at, fma, int_at, load, spread, sqrt, store, work_space
from lifmpi.linalg.scratch import aligned
from lifmpi.linalg.triangles import row_start
from lifmpi.model.kernels.blocks import AXES, Terms, place
from lifmpi.model.kernels.lookup import SHELF, cubic_located, locate
from lifmpi.model.nonstationary import SHAPE, NonstationaryCovariance
from lifmpi.sites.filters.systems import (
    column_at,
    factorise,
    gather_sites,
    gather_table,
    last_row,
    scale_noise,
    write_rows,
)

_ROUNDING = 1e-14  # of the sill. So much noise outweighs the rounding of 1 less a correlation


def nonstationary_rows(
    covariance: NonstationaryCovariance,
    points: np.ndarray,
    noise: np.ndarray,
    index: np.ndarray,
    width: int,
    table: np.ndarray | None,
) -> np.ndarray:
    """Return the rows on the first `width` columns of the index, or what they make of the `table`.

    The kernel sees a field of unit variance, so its sites are divided by their standard deviations.
    """
    (sd, shapes), padded = covariance.shapes(points), -(-len(index) // LANES) * LANES
    sd, structures = sd * np.sqrt(covariance.sill), len(shapes)
    scaled = np.empty((0, 0)) if table is None else table / sd[:, None]
    rows = np.empty((padded, width) if table is None else (1 + table.shape[1], padded))
    _condition(
        points,
        noise / sd**2 + _ROUNDING,
        np.ascontiguousarray(shapes.reshape(structures * SHAPE, len(points)).T),
        index,
        scaled,
        np.ones((2, padded)),
        covariance.terms,
        covariance.shares,
        covariance.local.stretched_axes,
        aligned(1, width * (width + 1) // 2 * LANES, zeroed=False)[0],
        aligned(4 + AXES + structures * AXES, width * LANES),
        aligned(structures * SHAPE, width * LANES),
        aligned(scaled.shape[1], width * LANES, zeroed=False),
        rows,
    )
    if table is None:
        return rows[: len(index)] / sd[index[:, :width]]
    rows[0, : len(index)] /= sd[index[:, 0]]
    return rows[:, : len(index)]


@inlined
def _gather_shapes(of_sites: np.ndarray, index: np.ndarray, first: int, shapes: np.ndarray) -> None:
    count, width = len(shapes), shapes.shape[1] // LANES
    for lane in range(LANES):
        row = min(first + lane, len(index) - 1) * index.shape[1]
        for p in range(width):
            site = int_at(index, row + column_at(p, width, 1))
            site = site if site >= 0 else int_at(index, row)
            for entry in range(count):
                shapes[np.uint64(entry), np.uint64(p * LANES + lane)] = float_at(of_sites, site * count + entry)


@inlined
def _lag(rows: np.ndarray, axis: int, i: int, j: int) -> Lanes:
    return load(rows, axis * rows.shape[1] + i) - load(rows, axis * rows.shape[1] + j)


@inlined
def _mean(shapes: np.ndarray, entry: int, i: int, j: int) -> Lanes:
    return load(shapes, entry * shapes.shape[1] + i) + load(shapes, entry * shapes.shape[1] + j)


@inlined
def _locate_pairs(places: np.ndarray, shapes: np.ndarray, i: int, run: tuple, dim: int, work: np.ndarray) -> None:
    """Locate r² between site i and a run of others, and shelve |M|^-½. M is 1 beyond `dim` axes."""
    for j in range(run[0], run[1], LANES):
        x, y, root = _lag(places, 0, i, j), _lag(places, 1, i, j), spread(1.0)
        if not dim:
            z, t = _lag(places, 2, i, j), _lag(places, 3, i, j)
            squared = fma(x, x, fma(y, y, fma(z, z, t * t)))
        else:
            xx, yy, xy = _mean(shapes, 0, i, j), _mean(shapes, 1, i, j), _mean(shapes, AXES, i, j)
            size, form = xx * yy - xy * xy, fma(x, yy * x - 2.0 * xy * y, xx * y * y)
            for axis in range(2, dim):
                z, zz = _lag(places, axis, i, j), _mean(shapes, axis, i, j)
                size, form = size * zz, fma(form, zz, z * z * size)
            root = 1.0 / sqrt(size)
            squared = form * root * root
        locate(work, j - run[0], squared)
        store(work, 2 * SHELF + j - run[0], root)


@inlined
def _subtract(
    table: np.ndarray, places: np.ndarray, shapes: np.ndarray, dim: int, share: float, matrix: np.ndarray
) -> None:
    """Take one structure's covariances off the matrix."""
    span, work = shapes.shape[1], work_space()
    for i in range(LANES, span, LANES):
        start, own = row_start(i // LANES), load(shapes, (SHAPE - 1) * span + i) * (0.0 - share)
        for first in range(0, i, SHELF):
            run = first, min(first + SHELF, i)
            if dim == 2:  # a constant number of axes gives the plane a loop of its own
                _locate_pairs(places, shapes, i, run, 2, work)
            else:
                _locate_pairs(places, shapes, i, run, dim, work)
            for j in range(run[0], run[1], LANES):
                factor = own * load(shapes, (SHAPE - 1) * span + j) * load(work, 2 * SHELF + j - first)
                correlation = 1.0 - cubic_located(table, work, j - first)[0]
                store(matrix, start + j, fma(factor, correlation, load(matrix, start + j)))


@kernel
def _condition(
    points: Floats2,
    site_noise: Floats,
    site_shapes: Floats2,
    index: Ints2,
    table: Floats2,
    factors: Floats2,
    terms: Terms,
    shares: Floats,
    stretched: Ints,
    matrix: Floats,
    vectors: Floats2,
    shapes: Floats2,
    columns: Floats2,
    rows: Floats2,
) -> None:
    noise, present, inverse, row = vectors[0], vectors[1], vectors[2], vectors[3]
    offsets, places, width = vectors[4:], vectors[4 + AXES :], vectors.shape[1] // LANES
    for first in range(0, factors.shape[1], LANES):
        gather_sites(points, site_noise, index, factors, first, 1, points.shape[1], present, noise, offsets)
        _gather_shapes(site_shapes, index, first, shapes)
        scale_noise(noise, present, spread(1.0))
        place(terms, offsets, width * LANES, places)
        for at in range(0, matrix.size, LANES):
            store(matrix, at, spread(1.0))
        for frame in range(len(shares)):
            _subtract(
                terms[1][2 * frame],
                places[frame * AXES :],
                shapes[frame * SHAPE :],
                stretched[frame],
                shares[frame],
                matrix,
            )
        factorise(matrix, noise, inverse, row, width, width, 1)
        gather_table(table, index, first, 1, columns)
        last_row(matrix, inverse, width - 1, row)
        write_rows(row, spread(1.0), present, columns, rows, first)
