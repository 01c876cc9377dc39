"""Neighbours for kriging: the nearest sites and, in a gap, also the nearest in every direction.

In a gap the nearest sites crowd on one side and say much the same. Those across the gap are what is missing.
Under a short structure they also say little about a long one, so a nested model takes some from thinned sites too.
"""

import itertools

import numpy as np

from lifmpi.data.variables import TAGS, labels_of
from lifmpi.model.specification import Model
from lifmpi.parallel.remote import RemoteTask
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
) -> RemoteTask[list[tuple[np.ndarray, np.ndarray]]]:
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
) -> RemoteTask[list[tuple[np.ndarray, np.ndarray]]]:
    """Add to the nearest sites those that a gap or a long structure calls for."""
    present = index
    if model.space_time:  # stretches that agree leave the last columns empty, and the furthest site stands in
        present = np.where(index < 0, index[np.arange(len(index)), (index >= 0).sum(axis=1) - 1, None], index)
    in_gap, is_partial = (yield from _are_in_gaps(tree, places, present)), index.shape[1] < tree.present
    is_beyond = np.zeros(len(index), dtype=bool)
    if model.space_time and is_partial:
        is_beyond = yield from _are_beyond(tree, places, present)
        in_gap &= (tree.box[0, -1] <= places[:, -1]) & (places[:, -1] <= tree.box[1, -1])
    found, rings = [], _RINGS[model.is_nested and is_partial and not model.space_time]
    for has_sectors, looks_back in itertools.product((False, True), repeat=2):
        if (among := np.flatnonzero((in_gap == has_sectors) & (is_beyond == looks_back))).size:
            sectors = _walls(points[among], model.lonlat) if has_sectors else []
            searches: list[tuple] = [
                (taken, walls, share, None) for taken, share in _IN_SECTOR[model.is_nested] for walls in sectors
            ]
            searches += [(taken, None, share, None) for taken, share in rings]
            searches += [(taken, None, *rest) for taken, *rest in _FAR_BACK * looks_back]
            own, wide = places[among], index[among]
            for taken, *how in searches:
                wide = np.hstack([wide, (yield from nearest(tree, own, taken, wide, *how))])
            found.append((among, wide))
    return found


def _are_in_gaps(tree: Tree, places: np.ndarray, index: np.ndarray) -> RemoteTask[np.ndarray]:
    def seen(rows: np.ndarray | slice, columns: list[int] | slice) -> RemoteTask[tuple[np.ndarray, np.ndarray]]:
        (offsets,) = yield from tree.take(index[rows][:, columns], "points")
        offsets -= places[rows, None]
        return offsets, np.sqrt(np.einsum("mkd,mkd->mk", offsets, offsets))

    closest, furthest = (yield from seen(slice(None), [0, -1]))[1].T
    in_gap = (closest > _UNSCREENED * furthest) & (index.shape[1] < tree.present)
    doubtful = np.flatnonzero(in_gap & (closest <= _HOLLOW * furthest))
    offsets, distances = yield from seen(doubtful, slice(None))
    in_gap[doubtful] = np.linalg.norm(np.einsum("mkd->md", offsets), axis=1) > _LOPSIDED * distances.sum(axis=1)
    return in_gap


def _are_beyond(tree: Tree, places: np.ndarray, index: np.ndarray) -> RemoteTask[np.ndarray]:
    """A target whose neighbours are all on one side in time, as a forecast's are, also looks far back and around."""
    (near,) = yield from tree.take(index, "points")
    lags = near[:, :, -1] - places[:, -1:]
    return (lags < 0).all(axis=1) | (lags > 0).all(axis=1)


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
