"""Neighbours for kriging: the nearest sites and, in a gap, also the nearest in every direction.

In a gap the nearest sites crowd on one side and say much the same. Those across the gap are what is missing.
"""

import numpy as np

from lifmpi.sites.neighbours import add_nearest
from lifmpi.sites.tree import Tree

_PER_SECTOR = 3
_LOPSIDED = 0.4  # the neighbours' mean offset over their mean distance: 0 if they surround the site, 0.64 at an edge
# The nearest neighbour's distance over the furthest one's. It is high in the middle of a gap. At an edge, a site
# closer than the lower figure screens off whatever lies across.
_HOLLOW, _UNSCREENED = 0.55, 0.3
_TURN = 0.1  # radians, so that no wall runs along the lines of a grid


def kriging_neighbours(tree: Tree, points: np.ndarray, count: int, lonlat: bool) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return pairs of some targets' positions and their neighbours, with column 0 left free for the target."""
    places = tree.place(points)
    index = np.full((len(places), 1 + count), -1, dtype=np.int32)
    add_nearest(tree, places, index, 1, 1 + count)
    offsets = tree.points.take(index[:, 1:], axis=0) - places[:, None]
    distances = np.sqrt(np.einsum("mkd,mkd->mk", offsets, offsets))
    lopsided = np.linalg.norm(np.einsum("mkd->md", offsets), axis=1) > _LOPSIDED * distances.sum(axis=1)
    in_gap = (distances[:, 0] > np.where(lopsided, _UNSCREENED, _HOLLOW) * distances[:, -1]) & (count < len(tree.order))
    inside, gaps = np.flatnonzero(~in_gap), np.flatnonzero(in_gap)
    if not gaps.size:
        return [(inside, index)]
    sectors = _walls(points[gaps], lonlat)
    wide = np.pad(index[gaps], ((0, 0), (0, len(sectors) * _PER_SECTOR)), constant_values=-1)
    for start, walls in zip(range(1 + count, wide.shape[1], _PER_SECTOR), sectors, strict=True):
        add_nearest(tree, places[gaps], wide, start, start + _PER_SECTOR, walls)
    return [(gaps, wide), *[(inside, index[inside])] * bool(inside.size)]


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
