"""The rows of `conditional.py` under a `NonstationaryCovariance`, which has no derivatives."""

import numpy as np

from lifmpi.linalg.kernel import Floats, Floats2, Floats3, Ints2, inlined, kernel
from lifmpi.linalg.lanes import LANES, float_at, fma, int_at, load, spread, sqrt, store
from lifmpi.linalg.scratch import aligned
from lifmpi.linalg.triangles import row_start
from lifmpi.model.kernels.blocks import AXES, Terms, place
from lifmpi.model.kernels.lookup import cubic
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
        aligned(1, width * (width + 1) // 2 * LANES, zeroed=False)[0],
        aligned(4 + AXES + structures * AXES, width * LANES),
        aligned(structures * SHAPE, width * LANES).reshape(structures, SHAPE, -1),
        aligned(scaled.shape[1], width * LANES, zeroed=False),
        rows,
    )
    if table is None:
        return rows[: len(index)] / sd[index[:, :width]]
    rows[0, : len(index)] /= sd[index[:, 0]]
    return rows[:, : len(index)]


@inlined
def _gather_shapes(of_sites: np.ndarray, index: np.ndarray, first: int, shapes: np.ndarray) -> None:
    count, span = of_sites.shape[1], shapes.shape[2]
    width, flat = span // LANES, shapes.reshape(-1)
    for lane in range(LANES):
        row = min(first + lane, len(index) - 1) * index.shape[1]
        for p in range(width):
            site = int_at(index, row + column_at(p, width, 1))
            site = site if site >= 0 else int_at(index, row)
            for entry in range(count):
                flat[np.uint64(entry * span + p * LANES + lane)] = float_at(of_sites, site * count + entry)


@inlined
def _subtract(table: np.ndarray, places: np.ndarray, shapes: np.ndarray, share: float, matrix: np.ndarray) -> None:
    """Take one structure's covariances off the matrix."""
    span = shapes.shape[1]
    for i in range(LANES, span, LANES):
        start, own = row_start(i // LANES), load(shapes, (SHAPE - 1) * span + i) * (0.0 - share)
        for j in range(0, i, LANES):
            x, y = load(places, i) - load(places, j), load(places, span + i) - load(places, span + j)
            z = load(places, 2 * span + i) - load(places, 2 * span + j)
            t = load(places, 3 * span + i) - load(places, 3 * span + j)
            xx, yy = load(shapes, i) + load(shapes, j), load(shapes, span + i) + load(shapes, span + j)
            zz = load(shapes, 2 * span + i) + load(shapes, 2 * span + j)
            tt = load(shapes, 3 * span + i) + load(shapes, 3 * span + j)
            xy = load(shapes, 4 * span + i) + load(shapes, 4 * span + j)
            plane, rest = xx * yy - xy * xy, zz * tt
            root = 1.0 / sqrt(plane * rest)
            form = fma(x, yy * x - 2.0 * xy * y, xx * y * y) * rest + fma(z * z, tt, t * t * zz) * plane
            factor = own * load(shapes, (SHAPE - 1) * span + j) * root
            store(matrix, start + j, fma(factor, 1.0 - cubic(table, form * root * root)[0], load(matrix, start + j)))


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
    matrix: Floats,
    vectors: Floats2,
    shapes: Floats3,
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
        for frame in range(len(shapes)):
            _subtract(terms[1][2 * frame], places[frame * AXES :], shapes[frame], shares[frame], matrix)
        factorise(matrix, noise, inverse, row, width, width, 1)
        gather_table(table, index, first, 1, columns)
        last_row(matrix, inverse, width - 1, row)
        write_rows(row, spread(1.0), present, columns, rows, first)
