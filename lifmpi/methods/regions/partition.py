"""Compact regions of equal size, the bins inside them, and which regions are adjacent."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from lifmpi.data.points import to_points
from lifmpi.inference.problem import Problem
from lifmpi.methods.lif.bins import BinGroup
from lifmpi.sites.bins import spatial_bins
from lifmpi.sites.layout import group_size
from lifmpi.sites.tree import Tree

_EARLY = 1 / 8  # the share of the rows that have bins of their own


@dataclass(frozen=True)
class RegionGroup(BinGroup):
    """Bins that lie in one region, and so share a stationary model."""

    region: int = 0


@dataclass(frozen=True)
class Partition:
    sizes: np.ndarray
    centres: np.ndarray  # in the user's coordinates
    pairs: np.ndarray  # (pairs, 2) adjacent regions
    groups: list[RegionGroup]

    @classmethod
    def of(cls, problem: Problem, count: int, bin_size: int) -> "Partition":
        tree, lonlat = problem.layout.tree, problem.model.lonlat
        regions = spatial_bins(tree, count)
        centres = np.array([centre(problem.observations.coords[tree.order[sites]], lonlat) for sites in regions])
        grouped = problem.team.map(_groups, list(enumerate(regions)), tree, bin_size)
        return cls(
            np.array([len(sites) for sites in regions]),
            centres,
            adjacent_pairs(tree.place(to_points(centres, lonlat))),
            [group for groups in grouped for group in groups],
        )


def centre(coords: np.ndarray, lonlat: bool) -> np.ndarray:
    """Return the mean of the sites. On the sphere it is taken in space, and keeps their convention of longitude."""
    middle = coords.mean(axis=0)
    if lonlat:
        x, y, z = to_points(coords, True).mean(axis=0)[:3]
        turns = (coords[:, 0] - np.degrees(np.arctan2(y, x))) / 360
        nearest = np.abs(turns - np.round(turns)).argmin()
        middle[:2] = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        middle[0] += 360 * np.round(turns[nearest])
    return middle


def adjacent_pairs(centres: np.ndarray) -> np.ndarray:
    """Join each centre to the others, nearest first, except those that lie nearer to one that it has joined.

    On a grid that gives the neighbours along the axes. It always includes a spanning tree, so no gap splits the map.
    """
    pairs = set()
    for own, place in enumerate(centres):
        others = np.delete(np.arange(len(centres)), own)
        distances = ((centres[others] - place) ** 2).sum(axis=1)
        while others.size:
            nearest = int(others[distances.argmin()])
            pairs.add((min(own, nearest), max(own, nearest)))
            left = (((centres[others] - centres[nearest]) ** 2).sum(axis=1) >= distances) & (others != nearest)
            others, distances = others[left], distances[left]
    return np.array(sorted(pairs), dtype=int).reshape(-1, 2)


def _groups(region: tuple[int, np.ndarray], tree: Tree, bin_size: int) -> list[RegionGroup]:
    """Cut a region into pieces, and each piece into bins.

    Early rows reach far and tell most about the range, but only in pairs that share a bin. So they get bins of their
    own, which are wide. The bins stay disjoint, and the range comes out nearly as accurate as by the likelihood.
    """
    number, groups = region[0], []
    for piece in _cut(tree, region[1], group_size(len(tree.order))):
        early = (tree.priority[piece] < _EARLY) & (len(piece) > bin_size)
        bins = _cut(tree, piece[early], 3 * bin_size) + _cut(tree, piece[~early], bin_size)
        starts = np.cumsum([0, *map(len, bins)])
        groups.append(RegionGroup(np.concatenate(bins), None, starts, np.ones(len(bins)), region=number))
    return groups


def _cut(tree: Tree, sites: np.ndarray, size: int) -> list[np.ndarray]:
    """Return compact parts of at most `size` of the sites."""
    own = dataclasses.replace(tree, points=tree.points[sites], order=sites)
    return [sites[part] for part in spatial_bins(own, -(-len(sites) // size))] if len(sites) else []
