"""Which cell of a grid a location lies in. One on an edge goes to the east and the south, as on a north-up raster."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lifmpi.data.geometry import Geometry
from lifmpi.system.errors import InputError


class CellSearch(NamedTuple):
    find: Callable[[np.ndarray], np.ndarray]  # from places, east first, to rows and columns; -1 in both if outside
    bounds: tuple[float, ...]  # west, south, east and north

    @property
    def west(self) -> float:
        return self.bounds[0]


def affine_search(height: int, width: int, transform: tuple[float, ...]) -> CellSearch:
    """For a raster with an affine transform, which is inverted."""
    matrix, origin = np.reshape(transform, (2, 3))[:, :2], np.array(transform[2::3])
    (a, b), (c, d) = np.linalg.inv(matrix)
    corners = origin + np.array([[0, 0], [width, 0], [0, height], [width, height]]) @ matrix.T

    def find(places: np.ndarray) -> np.ndarray:
        x, y = (places - origin).T
        cells = np.floor(np.column_stack([c * x + d * y, a * x + b * y]) + 1e-9)
        return np.where(((cells >= 0) & (cells < (height, width))).all(axis=1)[:, None], cells, -1).astype(np.int64)

    return CellSearch(find, (*corners.min(axis=0), *corners.max(axis=0)))


def centre_search(centres: Sequence[np.ndarray], degrees: bool) -> CellSearch:
    """For a grid given by cell centres that broadcast to its shape. Axes may be uneven: cells meet halfway."""
    east, north = centres
    if not (1 in east.shape and 1 in north.shape):
        east, north = np.broadcast_arrays(east, north)
        return _curvilinear_search(east, north, degrees)
    axes = [np.unwrap(east.ravel(), period=360) if degrees and east.size > 2 else east.ravel(), -north.ravel()]
    if not all(np.isfinite(axis).all() and len(np.unique(axis)) == len(axis) > 1 for axis in axes):
        raise InputError("its axes need at least two cells each, with coordinates that are known and differ")
    orders = [np.argsort(axis) for axis in axes]
    edges = [_edges(axis[order]) for axis, order in zip(axes, orders, strict=True)]

    def find(places: np.ndarray) -> np.ndarray:
        along = [
            np.concatenate([[-1], order, [-1]])[own.searchsorted(column, side="right")]
            for order, own, column in zip(orders, edges, (places[:, 0], -places[:, 1]), strict=True)
        ]
        cells = np.column_stack(along[::-1] if east.shape[0] == 1 else along)  # x runs along a row, or down a column
        return np.where(cells.min(axis=1, keepdims=True) >= 0, cells, -1)

    return CellSearch(find, (edges[0][0], -edges[1][-1], edges[0][-1], -edges[1][0]))


def _edges(centres: np.ndarray) -> np.ndarray:
    steps = np.diff(centres)
    edges = np.concatenate([centres[:1] - steps[0] / 2, centres[:-1] + steps / 2, centres[-1:] + steps[-1] / 2])
    return edges - 1e-9 * steps.min()  # against rounding


def _curvilinear_search(east: np.ndarray, north: np.ndarray, degrees: bool) -> CellSearch:
    """Take the nearest centre, unless it is further off than the corners of its cell."""
    from scipy.spatial import KDTree

    points = Geometry(2, degrees).points(np.column_stack([east.ravel(), north.ravel()]))
    steps = np.gradient(points.reshape(*east.shape, -1), axis=(0, 1))
    reach = np.maximum(*(np.linalg.norm(steps[0] + sign * steps[1], axis=2) for sign in (1, -1))).ravel() / 2
    known = np.flatnonzero(np.isfinite(points).all(axis=1))
    tree = KDTree(points[known])

    def find(places: np.ndarray) -> np.ndarray:
        placed, cells = np.flatnonzero(np.isfinite(places).all(axis=1)), np.full((len(places), 2), -1)
        distances, nearest = tree.query(Geometry(2, degrees).points(places[placed]))
        is_inside = distances <= reach[known[nearest]]
        cells[placed[is_inside]] = np.column_stack(np.unravel_index(known[nearest[is_inside]], east.shape))
        return cells

    return CellSearch(find, (np.nanmin(east), np.nanmin(north), np.nanmax(east), np.nanmax(north)))
