"""Bins in levels: all rows in compact bins, then the earliest half or quarter of them again, and so on.

After the conditional filter, what the data say about the range lies in pairs of early rows, which are far apart. A
pair counts once, at the finest level at which it shares a bin. The levels cut at different places, so that a pair which
one level parts can meet at the next. A group holds as many levels as it has rows for, since those share its filter.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lifmpi.estimators.lif.groups import BinGroup, assigned
from lifmpi.estimators.lif.tiles import Bins
from lifmpi.parallel.assignment import spans
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.routing import Route, owners
from lifmpi.parallel.team import Scattered, Team
from lifmpi.sites.bins import all_cuts, from_labels, own_parts
from lifmpi.sites.tree import Tree, capacity, group_size

_CUTS = (0.62, 0.38)  # the share of a run's bins that lies before its cut, by level. Unlike halves, they never align
_BINS_A_GROUP, _FEWEST_BINS = 16, 8  # of a new group, and for a group to hold a further level
_LARGEST_TILE = 384  # rows of a compact bin whose sites still fit in the cache


class Levels(NamedTuple):
    thinning: int  # from one level to the next; a power of two
    sizes: list[int]  # of each level's bins

    def finest_span(self, count: int) -> int:
        """Return the rows in a group of the finest level."""
        return max(group_size(count), capacity(self.sizes[0] * (1 if _is_subtree(self.sizes[0]) else _FEWEST_BINS)))


class _Rows(NamedTuple):
    sites: np.ndarray | range
    labels: np.ndarray  # each row's bin, with a column for each finer level


def level_groups(team: Team, tree: Tree, levels: Levels) -> tuple[Scattered, Scattered]:
    """Collective: return the groups that hold every row once, and the groups of the coarser levels.

    The master gives each group a rank (`assigned`), unless it is one of the `compact_groups` that a rank already holds.
    """
    (thinning, sizes), peers, level, number, held = levels, team.peers, 0, 0, []
    runs = spans(tree.count, span := levels.finest_span(tree.count))
    if span == group_size(tree.count):
        ranks = owners(tree.edges, np.arange(0, tree.count, span))
    else:
        ranks = assigned(peers, np.array([*map(len, runs)]))
    own = {at: _Rows(runs[at], np.empty((len(runs[at]), 0))) for at in np.flatnonzero(ranks == peers.rank).tolist()}
    while True:
        stop = level + 1
        while stop < len(sizes) and (span >= tree.count or span // thinning**stop >= _FEWEST_BINS * sizes[stop]):
            stop += 1
        made = team.map_local(_group, [*own.values()], tree, thinning, sizes[:stop])
        held.append({number + at: group for at, (group, _) in zip(own, made, strict=True)})
        if (level := stop) == len(sizes):
            coarse = {at: group for groups in held[1:] for at, group in groups.items()}
            return Scattered(team, held[0]), Scattered(team, coarse)
        number, span = number + len(ranks), max(span, capacity(_BINS_A_GROUP * sizes[level] * thinning**level))
        ranks = assigned(peers, np.array([*map(len, spans(tree.count, span))]))
        sites = np.concatenate([np.empty(0, np.int64), *(early.sites for _, early in made)])
        labels = np.concatenate([np.empty((0, level)), *(early.labels for _, early in made)])
        route = Route(peers, ranks[sites // span])
        sites, labels = route.send(sites), route.send(labels)
        order = np.argsort(sites)
        sites, labels = sites[order], labels[order]
        own = {int(sites[rows[0]] // span): _Rows(sites[rows], labels[rows]) for rows in from_labels(sites // span)}


def _is_subtree(size: int) -> bool:
    return size & (size - 1) == 0


def _group(rows: _Rows, tree: Tree, thinning: int, sizes: list[int]) -> RemoteTask[tuple[BinGroup, _Rows]]:
    """Bin the rows at each level that they have no label for yet. Return also those that go on to the next level."""
    sites = np.arange(rows.sites.start, rows.sites.stop) if isinstance(rows.sites, range) else rows.sites
    points, priority = yield from tree.take(sites, "points", "priority")
    places, labels = np.arange(len(sites), dtype=np.int32), rows.labels
    members, counts, finer = [], [], [np.empty((0, len(sizes) - 1))]
    for level in range(labels.shape[1], len(sizes)):
        if not level and _is_subtree(sizes[0]):
            order, starts = places, np.append(places[:: sizes[0]], len(places))
        else:
            cuts, starts = _uneven_cuts(len(places), sizes[level], _CUTS[level % 2])
            order = own_parts(points.take(places, axis=0), cuts, starts)
        members.append(places[order])
        counts.append(np.diff(starts))
        if level:  # the last label stands in for the levels that are still to come
            finer.append(labels[order][:, np.minimum(np.arange(len(sizes) - 1), level - 1)])
        own = np.empty(len(places))
        own[order] = sites[places[order[starts[:-1]]]].repeat(counts[-1])  # a bin is named by a site in it
        is_early = priority[places] < thinning ** -(level + 1.0)
        places, labels = places[is_early], np.column_stack([labels[is_early], own[is_early]])
    starts = np.append(0, np.cumsum(np.concatenate(counts)))
    bins = Bins(np.concatenate(members), starts, np.ones(len(starts) - 1), np.concatenate(finer), _LARGEST_TILE)
    return BinGroup(rows.sites, None, bins), _Rows(sites[places], labels)


@lru_cache(1024)
def _uneven_cuts(rows: int, size: int, share: float) -> tuple[np.ndarray, np.ndarray]:
    def middle(low: int, high: int) -> int | None:
        count = round((high - low) / size)
        return low + (high - low) * min(max(round(share * count), 1), count - 1) // count if count > 1 else None

    return all_cuts([0, rows], middle)
