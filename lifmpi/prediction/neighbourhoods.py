"""Neighbours for kriging: the nearest sites and, in a gap, also the nearest in every direction.

In a gap the nearest sites crowd on one side and say much the same. Those across the gap are what is missing.
Under a short structure they also say little about a long one, so a nested model takes some from thinned sites too.
"""

from collections.abc import Sequence

import numpy as np

from lifmpi.data.variables import TAGS, labels_of
from lifmpi.model.specification import Model
from lifmpi.runtime.errands import Errand
from lifmpi.sites.neighbours import nearest, nearest_of_each
from lifmpi.sites.tree import Tree

# Pairs of how many sites are taken, and from what share of all: around any target, and in each sector of a gap.
_RINGS = {False: (), True: ((6, 1 / 8), (6, 1 / 64))}
_IN_SECTOR = {False: ((3, 1.0),), True: ((2, 1.0), (1, 1 / 32))}
# For a forecast: how many sites, from what share, and under what stretch of time.
_FAR_BACK = ((24, 1.0, 1 / 64), (16, 1 / 16, 1.0), (16, 1 / 256, 1 / 4))
_LOPSIDED = 0.4  # the neighbours' mean offset over their mean distance: 0 if they surround the site, 0.64 at an edge
# The nearest neighbour's distance over the furthest one's. It is high in the middle of a gap. At an edge, a site
# closer than the lower figure screens off whatever lies across.
_HOLLOW, _UNSCREENED = 0.55, 0.3
_TURN = 0.1  # radians, so that no wall runs along the lines of a grid


def kriging_neighbours(
    tree: Tree, points: np.ndarray, count: int, model: Model
) -> Errand[list[tuple[np.ndarray, np.ndarray]]]:
    """Return pairs of some targets' positions and their neighbours. With several variables, all are of one."""
    places = tree.place(points)
    if not tree.by_variable:
        return (yield from _around(tree, points, places, (yield from nearest(tree, places, count)), model))
    label = int(labels_of(points[0])) if len(points) else 0
    index, own = yield from nearest_of_each(tree, places, label, count)
    found = yield from _around(tree.by_variable[label], points[:, :-TAGS], places, index.take(own, axis=1), model)
    return [(among, np.hstack([near, np.delete(index[among], own, axis=1)])) for among, near in found]


def _around(
    tree: Tree, points: np.ndarray, places: np.ndarray, index: np.ndarray, model: Model
) -> Errand[list[tuple[np.ndarray, np.ndarray]]]:
    """Add to the nearest sites those that a gap or a long structure calls for."""
    count = index.shape[1]
    if model.space_time:
        return (yield from _in_time(tree, places, index))
    in_gap = yield from _are_in_gaps(tree, places, index)
    inside, gaps = np.flatnonzero(~in_gap), np.flatnonzero(in_gap)
    rings = [(taken, share, None) for taken, share in _RINGS[model.is_nested and count < tree.present]]
    found = [(inside, (yield from _widened(tree, places[inside], index[inside], rings)))] if inside.size else []
    if gaps.size:
        sectors = _walls(points[gaps], model.lonlat)
        searches = [(taken, share, walls) for taken, share in _IN_SECTOR[model.is_nested] for walls in sectors]
        found.append((gaps, (yield from _widened(tree, places[gaps], index[gaps], [*searches, *rings]))))
    return found


def _are_in_gaps(tree: Tree, places: np.ndarray, index: np.ndarray) -> Errand[np.ndarray]:
    def seen(rows: np.ndarray | slice, columns: list[int] | slice) -> Errand[tuple[np.ndarray, np.ndarray]]:
        (offsets,) = yield from tree.rows_at(index[rows][:, columns], tree.points)
        offsets -= places[rows, None]
        return offsets, np.sqrt(np.einsum("mkd,mkd->mk", offsets, offsets))

    closest, furthest = (yield from seen(slice(None), [0, -1]))[1].T
    in_gap = (closest > _UNSCREENED * furthest) & (index.shape[1] < tree.present)
    doubtful = np.flatnonzero(in_gap & (closest <= _HOLLOW * furthest))
    offsets, distances = yield from seen(doubtful, slice(None))
    in_gap[doubtful] = np.linalg.norm(np.einsum("mkd->md", offsets), axis=1) > _LOPSIDED * distances.sum(axis=1)
    return in_gap


def _in_time(tree: Tree, places: np.ndarray, index: np.ndarray) -> Errand[list[tuple[np.ndarray, np.ndarray]]]:
    """A target whose neighbours are all on one side in time, as a forecast's are, also looks far back and around."""
    (near,) = yield from tree.rows_at(np.where(index < 0, index[:, :1], index), tree.points)
    lags = near[:, :, -1] - places[:, -1:]
    is_beyond = ((lags < 0).all(axis=1) | (lags > 0).all(axis=1)) & (index.shape[1] < tree.present)
    inside, beyond = np.flatnonzero(~is_beyond), np.flatnonzero(is_beyond)
    found, wide = [(inside, index[inside])] if inside.size else [], index[beyond]
    for count, share, stretch in _FAR_BACK if beyond.size else ():
        wide = np.hstack([wide, (yield from nearest(tree, places[beyond], count, wide, None, share, stretch))])
    return found + [(beyond, wide)] * bool(beyond.size)


def _widened(
    tree: Tree, places: np.ndarray, index: np.ndarray, searches: Sequence[tuple[int, float, np.ndarray | None]]
) -> Errand[np.ndarray]:
    for count, share, walls in searches:
        index = np.hstack([index, (yield from nearest(tree, places, count, index, walls, share))])
    return index


def _walls(points: np.ndarray, lonlat: bool) -> list[np.ndarray]:
    """Return, for each sector, the inward normals (m, walls, d) of its walls around each point."""
    count, dim = points.shape
    axes = [np.tile(axis, (count, 1)) for axis in np.eye(dim)]
    if dim == 1:
        return [side * axes[0][:, None] for side in (1.0, -1.0)]
    east, north = axes[:2]
    if lonlat:
        longitude = np.arctan2(points[:, 1], points[:, 0])
        east = np.cos(longitude)[:, None] * axes[1] - np.sin(longitude)[:, None] * axes[0]
        north = np.zeros_like(east)
        north[:, :3] = np.cross(points[:, :3] / np.linalg.norm(points[:, :3], axis=1)[:, None], east[:, :3])
    floors = [[axes[-1]], [-axes[-1]]] if dim - lonlat == 3 else [[]]
    angles = _TURN + np.linspace(0, 2 * np.pi, 16 // len(floors) + 1)
    normals = [np.cos(angle) * north - np.sin(angle) * east for angle in angles]
    pairs = zip(normals[:-1], normals[1:], strict=True)
    return [np.stack([first, -second, *floor], axis=1) for first, second in pairs for floor in floors]
