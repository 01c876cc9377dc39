"""Exact nearest neighbours, among all sites or among the earlier ones.

These are remote tasks. The rank whose region holds a place searches first. What it finds bounds a ball, and just the
ranks whose regions that ball touches are asked for anything nearer.
With several variables a site's neighbours are a mix of the nearest in each. With a time they are a mix of the
nearest under the tree's stretches.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lifmpi.linalg.kernel import Longs, Longs2, Longs3, kernel
from lifmpi.linalg.lanes import LANES
from lifmpi.linalg.scratch import on_stack
from lifmpi.parallel.distributed import DistributedArray
from lifmpi.parallel.remote import RemoteRequest, RemoteTask
from lifmpi.parallel.routing import owners
from lifmpi.sites.keys import ANYWHERE, SAME_PLACE
from lifmpi.sites.numbering import renumber
from lifmpi.sites.region_search import descend, merge, touched
from lifmpi.sites.search import search, search_space
from lifmpi.sites.tree import BOXES_A_RANK, HIDDEN, Tree
from lifmpi.sites.variable_neighbours import columns_by_variable

_DENSER = 2  # times as many sites
_MARKS = 2048  # many times a row's neighbours, so that few share one


class _Query(NamedTuple):
    """A row for each place."""

    places: np.ndarray
    limits: np.ndarray  # only sites of a lower priority count
    taken: np.ndarray  # sites that do not count
    first_ranks: np.ndarray | None  # the rank that is asked first
    half_spaces: np.ndarray | None = None  # as in `nearest`
    reach: int = ANYWHERE


def earlier_neighbours(tree: Tree, sites: np.ndarray, count: int) -> RemoteTask[np.ndarray]:
    """Return a row for each site: the site itself, then its nearest earlier ones in order, padded with -1."""
    return (yield from _neighbours_of_sites(tree, sites, True, count, ANYWHERE))


def all_neighbours(tree: Tree, sites: np.ndarray, count: int) -> RemoteTask[np.ndarray]:
    """Return a row for each site: the site itself, then the nearest others in order, padded with -1."""
    return (yield from _neighbours_of_sites(tree, sites, False, count, ANYWHERE))


def earlier_copies(tree: Tree, sites: np.ndarray) -> RemoteTask[np.ndarray]:
    """Return for each site an earlier one at the same place, or -1."""
    return (yield from _neighbours_of_sites(tree, sites, True, 1, SAME_PLACE))[:, 1]


def nearest(
    tree: Tree,
    places: np.ndarray,
    count: int,
    taken: np.ndarray | None = None,
    half_spaces: np.ndarray | None = None,
    share: float | np.ndarray = 1.0,
    stretch: float | None = None,
) -> RemoteTask[np.ndarray]:
    """Return the `count` sites nearest to each of the `places`, which are in the tree's frame, padded with -1.

    No site counts that is in the place's row of `taken`, or that lies behind one of the planes through it whose
    normals are `half_spaces` (m, planes, d). Only the earliest `share` of the sites take part. A `stretch` replaces the
    tree's own.
    """
    taken = np.empty((len(places), 0), np.int64) if taken is None else taken
    query = _Query(places, np.full(len(places), share, float), taken, _nearest_ranks(tree, places), half_spaces)
    return (yield from _nearest(tree, count, query) if stretch is None else _search_ranks(stretch, tree, count, query))


def stretched_nearest(
    tree: Tree, stretch: float, count: int, places: np.ndarray, limits: np.ndarray, taken: np.ndarray
) -> RemoteTask[np.ndarray]:
    """Return the nearest of the sites whose priority is below the `limits`, with time stretched."""
    return (yield from _search_ranks(stretch, tree, count, _Query(places, limits, taken, _nearest_ranks(tree, places))))


def interleaved(lists: np.ndarray, plan: Sequence[int]) -> np.ndarray:
    """Give each column the next new site in the one of a row's `lists` that the plan names, or else in another."""
    index = np.empty((lists.shape[1], len(plan)), np.int64)
    _interleave(lists, np.array(plan, np.int64), index)
    return index


def nearest_of_each(
    tree: Tree, places: np.ndarray, label: int, count: int
) -> RemoteTask[tuple[np.ndarray, np.ndarray]]:
    """Return the neighbours of one variable's targets, and the columns that are of that variable."""
    query = _Query(places, np.ones(len(places)), np.empty((len(places), 0), np.int64), _nearest_ranks(tree, places))
    return (yield from _mixed_variables(tree, label, count, query))


def nearest_regions(tree: Tree, places: np.ndarray) -> np.ndarray:
    """Return a leaf of the tree of regions that is near each place. Leaves are in the order of the sites."""
    assert tree.regions
    leaves = np.empty(len(places), np.int64)
    descend(tree.regions.corners, places, leaves)
    return leaves


def compacted(tree: Tree, index: np.ndarray, *arrays: DistributedArray) -> RemoteTask[list[np.ndarray]]:
    """Return `index` in the 32 bits of a kernel, and then as much of each array as it points into."""
    if tree.regions is None:
        return [index.astype(np.int32), *(array.local for array in arrays)]
    local, sites, _ = renumber(index)
    parts = [local]
    for array in arrays:
        parts.append((yield from array.take(sites)))
    return parts


def _nearest_ranks(tree: Tree, places: np.ndarray) -> np.ndarray | None:
    return None if tree.regions is None else nearest_regions(tree, places) // BOXES_A_RANK


def _neighbours_of_sites(
    tree: Tree, sites: np.ndarray, only_earlier: bool, count: int, reach: int
) -> RemoteTask[np.ndarray]:
    own = np.array(sites, np.int64)[:, None]
    places, priority = yield from tree.take(own[:, 0], "points", "priority")
    limits = priority if only_earlier else np.ones(len(own))
    first_ranks = None if tree.regions is None else owners(tree.edges, own[:, 0])
    if not tree.by_variable:
        taken = own[:, : 1 - only_earlier]  # no site is earlier than itself
        return np.hstack(
            [own, (yield from _nearest(tree, count, _Query(places, limits, taken, first_ranks, reach=reach)))]
        )
    index, (rows,) = np.repeat(own, 1 + count, axis=1), (yield from tree.take(own[:, 0], "table"))
    for label in range(len(tree.by_variable)):
        at = np.flatnonzero(rows[:, len(tree.metric)] == label)
        query = _Query(places[at], limits[at], own[at], None if first_ranks is None else first_ranks[at])
        index[at, 1:], _ = yield from _mixed_variables(tree, label, count, query)
    return index


def _mixed_variables(tree: Tree, label: int, count: int, query: _Query) -> RemoteTask[tuple[np.ndarray, np.ndarray]]:
    """Return neighbours for rows of one variable, and the columns that are of that variable.

    The nearest sites of a far denser variable all lie close by. But what it says there can only be used if it is also
    known at the row's own kind of neighbours, so half of its sites are taken beside those.
    """
    (places, limits, taken, *_), views = query, tree.by_variable
    index = np.full((len(places), count), -1)
    available = tuple(max(view.present - taken.shape[1] * (at == label), 0) for at, view in enumerate(views))
    columns = columns_by_variable(available, label, count)
    for other in sorted(range(len(views)), key=lambda at: at != label):
        is_denser = available[other] > max(_DENSER * views[label].present, len(columns[other]))
        beside = columns[other][1::2][: len(columns[label]) * is_denser]
        near = np.setdiff1d(columns[other], beside) if beside.size else columns[other]
        index[:, near] = found = yield from _nearest(views[other], len(near), query)
        if beside.size:
            index[:, beside] = yield from _beside(views[other], index[:, columns[label][: len(beside)]], limits, found)
    return index, columns[label]


def _beside(tree: Tree, sites: np.ndarray, limits: np.ndarray, taken: np.ndarray) -> RemoteTask[np.ndarray]:
    """Return the nearest to each of a row's `sites` that the row has not yet, or -1."""
    rows, columns = np.nonzero(sites >= 0)
    (places,) = yield from tree.take(sites[rows, columns], "points")
    query = _Query(places, limits[rows], taken[rows], owners(tree.edges, sites[rows, columns]))
    found = np.full(sites.shape, -1)
    found[rows, columns] = (yield from _nearest(tree, 1, query))[:, 0]
    return np.where(np.tril(found[:, :, None] == found[:, None], -1).any(axis=2), -1, found)


def _nearest(tree: Tree, count: int, query: _Query) -> RemoteTask[np.ndarray]:
    if not tree.stretches or count < 2 or count >= tree.present - 1:
        return (yield from _search_ranks(1.0, tree, count, query))
    stretches, plan = np.unique(np.resize(tree.stretches, count), return_inverse=True)
    if len(stretches) == 1:
        return (yield from _search_ranks(float(stretches[0]), tree, count, query))
    lists = np.empty((len(stretches), len(query.places), count), np.int64)
    for at, stretch in enumerate(stretches.tolist()):
        own = np.flatnonzero(plan == at)
        wanted = (len(own) + own[-1] + 2) // 2  # as if half of the others before them were the same sites
        lists[at, :, :wanted] = yield from _search_ranks(stretch, tree, int(wanted), query)
        lists[at, :, wanted : wanted + 1] = -1  # which ends the list
    return interleaved(lists, plan.tolist())


def _search_ranks(stretch: float, tree: Tree, count: int, asked: _Query) -> RemoteTask[np.ndarray]:
    places, limits, taken, first_ranks, half_spaces, reach = asked
    half_spaces, reaches = (
        np.empty((len(places), 0, 0)) if half_spaces is None else half_spaces,
        np.full(len(places), reach, np.int32),
    )
    query = places, limits, half_spaces, reaches, np.ascontiguousarray(taken)
    if first_ranks is None or tree.regions is None or not count:
        return _search_locally(tree, count, stretch, *query)[0]

    def asking(rows: np.ndarray, ranks: np.ndarray) -> RemoteRequest:
        return RemoteRequest(
            _search_locally, (tree,), (count, stretch), ranks, tuple(part.take(rows, axis=0) for part in query)
        )

    away = np.flatnonzero(first_ranks != tree.rank)
    first_answers = yield asking(away, first_ranks[away])
    # A limit of 0 admits no site, which spares picking out the rows that are at home here.
    sites, distances = _search_locally(
        tree, count, stretch, places, np.where(first_ranks == tree.rank, limits, 0.0), *query[2:]
    )
    sites[away], distances[away] = first_answers
    reaches[:] = distances[:, -1]
    pairs = np.empty((2, 2 * len(places) + 4 * len(tree.edges)), np.int64)
    given = *tree.regions, stretch, places, limits, half_spaces, reaches, first_ranks
    while (found := touched(*given, np.empty(count + taken.shape[1], np.int64), pairs)) > pairs.shape[1]:
        pairs = np.empty((2, found), np.int64)
    further_sites, further_distances = yield asking(*pairs[:, :found])
    merge(pairs[0, :found], further_sites, further_distances, sites, distances)
    return sites


def _search_locally(
    tree: Tree,
    count: int,
    stretch: float,
    places: np.ndarray,
    limits: np.ndarray,
    half_spaces: np.ndarray,
    reaches: np.ndarray,
    taken: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the nearest of this rank's sites, and their distances. Where there is none, the distance is the reach."""
    sites, distances = np.empty((len(places), count), np.int64), np.empty((len(places), count), np.int32)
    points, priority = tree.points, tree.priority
    if (lacking := LANES - len(points)) > 0:
        points, priority = np.pad(points, ((0, lacking), (0, 0))), np.append(priority, [HIDDEN] * lacking)
    own = points, priority, *tree.boxes, tree.skipped, tree.disorder, tree.own.start
    search(*own, stretch, places, limits, half_spaces, reaches, taken, sites, distances, *search_space(places, count))
    return sites, distances


@kernel
def _interleave(lists: Longs3, plan: Longs, index: Longs2) -> None:
    """Only a site whose last bits the row has met before is looked for among those that it has."""
    count, length = lists.shape[0], lists.shape[2]
    used, last_rows = on_stack((count,), np.int64), on_stack((_MARKS,), np.int64)
    for row in range(len(index)):
        for own in range(count):
            used[own] = 0
        for column in range(len(plan)):
            site, own = -1, plan[column]
            for _ in range(count):
                while site < 0 and used[own] < length and lists[own, row, used[own]] >= 0:
                    site, is_known = lists[own, row, used[own]], False
                    for before in range(column if last_rows[site % _MARKS] > row else 0):
                        is_known |= index[np.uint64(row), np.uint64(before)] == site
                    used[own], last_rows[site % _MARKS] = used[own] + 1, row + 1
                    site = -1 if is_known else site
                if site >= 0:
                    break
                own = (own + 1) % count
            index[row, column] = site
