"""Compact regions of equal size, the bins inside them, and which regions are adjacent."""

from dataclasses import dataclass

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.estimators.lif.bins import own_coords
from lifmpi.estimators.lif.groups import BinGroup, BinPlan, assigned
from lifmpi.estimators.lif.tiles import Bins
from lifmpi.inference.problem import Problem
from lifmpi.parallel.routing import Route, owners
from lifmpi.parallel.team import Scattered, Team
from lifmpi.sites.bins import compact_parts, equal_parts, from_labels, part_at, spatial_bins
from lifmpi.sites.tree import Tree, group_size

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
    plan: BinPlan
    owners: np.ndarray  # each group's region

    @classmethod
    def of(cls, problem: Problem, count: int, bin_size: int) -> "Partition":
        tree, geometry = problem.store.tree, problem.model.geometry
        groups, regions, sums = problem.team.run(
            _groups, problem.team, tree, problem.data.observations, count, bin_size
        )
        centres = np.array([geometry.centre(sums[own]) for own in from_labels(regions)])
        sizes = np.bincount(regions, sums[:, 0]).astype(int)
        pairs = adjacent_pairs(tree.place(geometry.points(centres)))
        return cls(sizes, centres, pairs, BinPlan.of(problem, groups), regions)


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


def _groups(
    team: Team, tree: Tree, observations: Observations, count: int, bin_size: int
) -> tuple[Scattered, np.ndarray, np.ndarray]:
    """Cut the sites into regions, and those into groups. Return these, their regions, and on the master their sums."""
    peers, total = team.peers, tree.count
    borders = [region * total // count for region in range(count + 1)]
    sizes = np.diff(borders).tolist()
    parts = [-(-size // group_size(total)) for size in sizes]
    starts = [borders[at] + np.arange(parts[at]) * sizes[at] // parts[at] for at in range(count)]
    edges, regions = np.append(np.concatenate(starts), total), np.arange(count).repeat(parts)

    def middle(low: int, high: int) -> int | None:
        at = int(part_at(low, total, count))
        return equal_parts(0, total, count)(low, high) or equal_parts(borders[at], borders[at + 1], parts[at])(
            low, high
        )

    numbers = owners(edges, compact_parts(peers, tree.points, middle))
    route = Route(peers, assigned(peers, np.diff(edges))[numbers])
    own = numbers, np.arange(tree.own.start, tree.own.stop), tree.points, tree.priority
    numbers, sites, points, priority, coords = map(route.send, (*own, own_coords(peers, tree, observations)))

    def grouped(rows: np.ndarray) -> tuple[int, RegionGroup, np.ndarray]:
        bins, number = _bins(points[rows], priority[rows], bin_size), int(numbers[rows[0]])
        ordered, starts = sites[rows[np.concatenate(bins)]], np.cumsum([0, *map(len, bins)])
        group = RegionGroup(ordered, None, Bins.of_runs(starts, np.ones(len(bins))), region=int(regions[number]))
        return number, group, observations.geometry.centre_sums(coords[rows])

    made = team.map_local(grouped, from_labels(numbers))
    sums = {number: one for own in peers.gather([(number, one) for number, _, one in made]) for number, one in own}
    groups = Scattered(team, {number: group for number, group, _ in made})
    return groups, regions, np.array([sums[number] for number in sorted(sums)])


def _bins(points: np.ndarray, priority: np.ndarray, size: int) -> list[np.ndarray]:
    """Return the places of the rows in each bin of a group.

    Early rows reach far and tell most about the range, but only in pairs that share a bin. So they get bins of their
    own, which are wide. The bins stay disjoint, and the range comes out nearly as accurate as by the likelihood.
    """
    is_early, bins = (priority < _EARLY) & (len(points) > size), []
    for rows, most in ((np.flatnonzero(is_early), 3 * size), (np.flatnonzero(~is_early), size)):
        if len(rows):
            bins += [rows[own] for own in from_labels(spatial_bins(points[rows], -(-len(rows) // most)))]
    return bins
