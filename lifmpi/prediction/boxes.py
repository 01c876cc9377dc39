"""Kriging a fine grid in boxes of 4 × 4 cells, which share their neighbours and so one factorisation.

Boxes lie at multiples of their size, and take the neighbours of their centre. So a cell's result depends on the
size of the cells, but not on which others are mapped.
"""

import numpy as np

from lifmpi.data.geometry import corners
from lifmpi.linalg.kernel import Floats, Floats2, Floats3, Ints2, kernel
from lifmpi.linalg.lanes import LANES, scatter, spread
from lifmpi.linalg.scratch import aligned
from lifmpi.linalg.triangles import dot, forward_solve, row_start
from lifmpi.model.covariance import Covariance
from lifmpi.model.fitted import FittedModel
from lifmpi.model.kernels.blocks import AXES, Terms, fill, place
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.remote import RemoteTask
from lifmpi.prediction import rules
from lifmpi.prediction.conditioning import Conditioning
from lifmpi.prediction.distances import distances_to_neighbours
from lifmpi.sites.filters.systems import blend, factorise, gather_sites, gather_table, left_over, scale_noise
from lifmpi.sites.numbering import renumber

_SIDE = 4
_CELLS = _SIDE**2
_OFF_EDGE = 0.013  # of a cell, so that the centres of no usual grid lie on the edge of a box


def suits_boxes(fit: FittedModel, steps: np.ndarray | None, peers: Peers) -> bool:
    """Collective: say whether a grid with these `steps` is fine enough for boxes, and the model simple enough."""
    if steps is None or len(steps) != 2 or not steps.all():
        return False
    if fit.variables or fit.geometry.has_time or fit.regions or fit.model.taper:
        return False
    low, high = corners(fit.observations.coords[:, :2], peers)
    return bool(np.prod((high - low) / steps) >= max(rules.FINE_GRID, fit.n))


def box_order(coords: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return an order in which the cells of each box follow each other."""
    across, up = _boxes(coords, steps).T
    low, high = across.min(initial=np.inf), across.max(initial=-np.inf)
    return np.argsort((up - up[:1]) * (high - low + 1) + (across - low), kind="stable")


def box_centres(coords: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return (_boxes(coords, steps) + 0.5) * (_SIDE * steps)


def _boxes(coords: np.ndarray, steps: np.ndarray) -> np.ndarray:
    boxes = np.empty(coords.shape, order="F")
    for axis, column in enumerate(boxes.T):
        np.floor(coords[:, axis] / (_SIDE * steps[axis]) + _OFF_EDGE / _SIDE, out=column)
    return boxes


def kriged_in_boxes(
    known: Conditioning, points: np.ndarray, centres: np.ndarray, neighbours: int, with_distances: bool
) -> RemoteTask[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Return the simple kriging of the data at the points, its variance, and any distances from the data.

    `centres` has each point's box. The variance is NaN where the sites are too dense for a box.
    The caller kriges those points singly.
    """
    tree, count = known.tree, min(round(rules.BOX_NEIGHBOURS * neighbours), known.tree.present)
    members = _members(centres)
    middles, systems = centres[members[:, 0]], []
    for among, found in (yield from known.neighbourhoods(middles, count)):
        index, sites, _ = renumber(found)
        systems.append((among, index, *(yield from known.take(sites))))
    yield None
    kriged, variance = np.empty((len(points), known.data_columns)), np.full(len(points), np.nan)
    distances = np.empty(len(points) if with_distances else 0)
    places, origins = tree.place(points), tree.place(middles)
    for among, index, sites, data, noise in systems:
        reach = rules.BOX_REACH**2 * ((tree.place(sites[index[:, count - 1]]) - origins[among]) ** 2).sum(axis=1)
        offsets = places.take(members[among], axis=0) - origins[among, None]
        is_near = np.einsum("bcd,bcd->bc", offsets, offsets) <= reach[:, None]
        is_used = is_near.any(axis=1)
        targets, index = members[among[is_used]], index[is_used]
        if with_distances:
            distances[targets] = distances_to_neighbours(tree, sites, index, points.take(targets, axis=0))
        # The nearest site is the origin, and the targets follow the sites, with no noise.
        index = np.hstack([index[:, :1], index, len(sites) + targets], dtype=np.int32)
        every, noise = np.concatenate([sites, points]), np.append(noise, np.zeros(len(points)))
        results = _shared_kriging(known.covariance, every, noise, index, data).reshape(targets.size, 1 + data.shape[1])
        kriged[targets.ravel()] = results[:, 1:]
        variance[targets.ravel()] = np.where(is_near[is_used].ravel(), results[:, 0], np.nan)
    return kriged, variance, distances


def _members(centres: np.ndarray) -> np.ndarray:
    """Return the targets of each box, as (boxes, cells). A box with fewer targets repeats its last one."""
    is_first = np.arange(len(centres)) == 0
    for column in centres.T:
        is_first[1:] |= column[1:] != column[:-1]
    starts = np.flatnonzero(is_first)
    while (is_long := np.diff(starts, append=len(centres)) > _CELLS).any():
        starts = np.union1d(starts, starts[is_long] + _CELLS)
    return np.minimum(starts[:, None] + np.arange(_CELLS), np.append(starts[1:], len(centres))[:, None] - 1)


def _shared_kriging(
    covariance: Covariance, points: np.ndarray, noise: np.ndarray, index: np.ndarray, data: np.ndarray
) -> np.ndarray:
    """Return (boxes, cells, 1 + columns): each target's variance, and then its prediction of each column."""
    width, padded = index.shape[1], -(-len(index) // LANES) * LANES
    results = np.empty((padded, _CELLS, 1 + data.shape[1]))
    triangles = len(covariance.layers) + bool(covariance.mixture.size)
    _krige_boxes(
        points,
        noise,
        index,
        np.roll(index[:, 1:-_CELLS], 1, axis=1),  # since a row's first site is laid out last
        data,
        np.ones((2, padded)),
        covariance.sill,
        covariance.terms,
        covariance.mixture,
        aligned(triangles, width * (width + 1) // 2 * LANES),
        aligned(4 + AXES + covariance.place_rows, width * LANES),
        aligned(data.shape[1], (width - 1 - _CELLS) * LANES),
        results,
    )
    return results[: len(index)]


@kernel
def _krige_boxes(
    points: Floats2,
    site_noise: Floats,
    index: Ints2,
    measured: Ints2,
    data: Floats2,
    factors: Floats2,
    sill: float,
    terms: Terms,
    mixture: Floats,
    triangles: Floats2,
    vectors: Floats2,
    columns: Floats2,
    results: Floats3,
) -> None:
    matrix, noise, present, inverse, diagonal = triangles[0], vectors[0], vectors[1], vectors[2], vectors[3]
    offsets, places, stride = vectors[4:], vectors[4 + AXES :], triangles.shape[1]
    known, width, size = columns.shape[1] // LANES, index.shape[1] - 1, results.shape[2]
    for first in range(0, len(results), LANES):
        gather_sites(points, site_noise, index, factors, first, 1, points.shape[1], present, noise, offsets)
        scale_noise(noise, present, spread(1.0 / sill))
        place(terms, offsets, width * LANES, places)
        for i in range(1, width):
            to = min(mixture.size, 1) * stride + row_start(i)
            fill(terms, places, i * LANES, places, (0, min(i, known)), True, triangles, to, stride)
        if mixture.size:
            blend(triangles, mixture)
        factorise(matrix, noise, inverse, diagonal, width, known, 1)
        gather_table(data, measured, first, 1, columns)
        for column in range(len(columns)):
            forward_solve(matrix, inverse, columns[column], known)
        for i in range(known, width):
            at = (first * _CELLS + i - known) * size
            scatter(results, at, _CELLS * size, left_over(matrix, diagonal, i, known)[0] * sill)
            for column in range(len(columns)):
                scatter(results, at + 1 + column, _CELLS * size, dot(matrix, row_start(i), columns[column], 0, known))
