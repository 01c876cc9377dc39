"""Exact nearest neighbours, among all sites or among the earlier ones.

These are errands. The rank whose region holds a place searches first. What it finds bounds a ball, and just the ranks
whose regions that ball touches are asked for anything nearer.
With several variables a site's neighbours are a mix of the nearest in each. With a time they are a mix of the
nearest under the tree's stretches.
"""

from collections.abc import Sequence

import numpy as np

from lifmpi.linalg.kernel import Floats, Floats2, Floats3, Ints, Ints2, Longs, Longs2, Longs3, inlined, kernel
from lifmpi.linalg.lanes import LANES, float_at, if_greater, load, spread, store
from lifmpi.runtime.errands import Errand, Request
from lifmpi.runtime.routing import owners
from lifmpi.sites.mixing import columns_by_variable
from lifmpi.sites.tree import BOXES_A_RANK, HIDDEN, LEAF, Tree

_NORMAL = 1 << 52  # added to every key, so that none is a subnormal double
_LAST_SITE = 0x7FFFFFFF  # of a rank's own
# A distance is the bits of its square in single precision.
_ANYWHERE, _SAME_PLACE = 0x7F800000, 0
_DENSER = 2  # times as many sites
Homes = np.ndarray | None  # the rank that is asked first for each row


def earlier_neighbours(tree: Tree, sites: np.ndarray, count: int) -> Errand[np.ndarray]:
    """Return a row for each site: the site itself, then its nearest earlier ones in order, padded with -1."""
    return (yield from _led_by(tree, sites, True, count, _ANYWHERE))


def all_neighbours(tree: Tree, sites: np.ndarray, count: int) -> Errand[np.ndarray]:
    """Return a row for each site: the site itself, then the nearest others in order, padded with -1."""
    return (yield from _led_by(tree, sites, False, count, _ANYWHERE))


def earlier_copies(tree: Tree, sites: np.ndarray) -> Errand[np.ndarray]:
    """Return for each site an earlier one at the same place, or -1."""
    return (yield from _led_by(tree, sites, True, 1, _SAME_PLACE))[:, 1]


def nearest(
    tree: Tree,
    places: np.ndarray,
    count: int,
    taken: np.ndarray | None = None,
    walls: np.ndarray | None = None,
    share: float = 1.0,
    stretch: float | None = None,
) -> Errand[np.ndarray]:
    """Return the `count` sites nearest to each of the `places`, which are in the tree's frame, padded with -1.

    No site counts that is in the place's row of `taken`, or that lies behind one of the planes through it whose
    normals are `walls` (m, planes, d). Only the earliest `share` of the sites take part. A `stretch` replaces the
    tree's own.
    """
    taken = np.empty((len(places), 0), np.int64) if taken is None else taken
    homes = _homes_of(tree, places)
    query = tree, count, places, np.full(len(places), float(share)), taken, walls, _ANYWHERE, homes
    return (yield from _nearest(*query) if stretch is None else _under(stretch, *query))


def stretched_nearest(
    tree: Tree, stretch: float, count: int, places: np.ndarray, limits: np.ndarray, taken: np.ndarray
) -> Errand[np.ndarray]:
    """Return the nearest of the sites whose priority is below the `limits`, with time stretched."""
    homes = _homes_of(tree, places)
    return (yield from _under(stretch, tree, count, places, limits, taken, None, _ANYWHERE, homes))


def interleaved(lists: np.ndarray, plan: Sequence[int]) -> np.ndarray:
    """Give each column the next new site in the one of a row's `lists` that the plan names, or else in another."""
    index = np.empty((lists.shape[1], len(plan)), np.int64)
    _interleave(lists, np.array(plan, np.int64), index)
    return index


def nearest_of_each(tree: Tree, places: np.ndarray, label: int, count: int) -> Errand[tuple[np.ndarray, np.ndarray]]:
    """Return the neighbours of one variable's targets, and the columns that are of that variable."""
    homes = _homes_of(tree, places)
    query = places, np.ones(len(places)), np.empty((len(places), 0), np.int64)
    return (yield from _mixed(tree, label, count, *query, homes))


def nearest_regions(tree: Tree, places: np.ndarray) -> np.ndarray:
    """Return a leaf of the tree of regions that is near each place. Leaves are in the order of the sites."""
    assert tree.regions
    leaves = np.empty(len(places), np.int64)
    _descend(tree.regions.corners, places, leaves)
    return leaves


def compacted(tree: Tree, index: np.ndarray, *arrays: np.ndarray) -> Errand[tuple[np.ndarray, ...]]:
    """Return `index` in the 32 bits of a kernel, and as much of these counterparts as it then points into."""
    if tree.regions is None:
        return index.astype(np.int32), *arrays
    local, sites, _ = renumber(index)
    return local, *(yield from tree.rows_at(sites, *arrays))


def renumber(index: np.ndarray, starts: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Number the sites of each run of rows afresh, in the order in which they first appear. -1 stays.

    Return the new index, the old numbers run after run, and where each run's begin.
    """
    starts = np.array([0, len(index)] if starts is None else starts, dtype=np.int32)
    slots = np.empty(2 << (int(np.diff(starts).max(initial=0)) * index.shape[1]).bit_length(), dtype=np.int32)
    local, sites, site_starts = np.empty(index.shape, np.int32), np.empty(index.size, np.int64), np.zeros_like(starts)
    _renumber(np.ascontiguousarray(index, np.int64), starts, slots, local, sites, site_starts)
    return local, sites[: site_starts[-1]].copy(), site_starts


def _homes_of(tree: Tree, places: np.ndarray) -> Homes:
    return None if tree.regions is None else nearest_regions(tree, places) // BOXES_A_RANK


def _led_by(tree: Tree, sites: np.ndarray, only_earlier: bool, count: int, reach: int) -> Errand[np.ndarray]:
    own = np.array(sites, np.int64)[:, None]
    places, priority = yield from tree.rows_at(own[:, 0], tree.points, tree.priority)
    limits = priority if only_earlier else np.ones(len(own))
    homes = None if tree.regions is None else owners(tree.edges, own[:, 0])
    if not tree.by_variable:
        return np.hstack([own, (yield from _nearest(tree, count, places, limits, own, None, reach, homes))])
    index, (rows,) = np.repeat(own, 1 + count, axis=1), (yield from tree.rows_at(own[:, 0], tree.table))
    for label in range(len(tree.by_variable)):
        at = np.flatnonzero(rows[:, len(tree.metric)] == label)
        query = places[at], limits[at], own[at], None if homes is None else homes[at]
        index[at, 1:], _ = yield from _mixed(tree, label, count, *query)
    return index


def _mixed(
    tree: Tree, label: int, count: int, places: np.ndarray, limits: np.ndarray, taken: np.ndarray, homes: Homes
) -> Errand[tuple[np.ndarray, np.ndarray]]:
    """Return neighbours for rows of one variable, and the columns that are of that variable.

    The nearest sites of a far denser variable all lie close by. But what it says there can only be used if it is also
    known at the row's own kind of neighbours, so half of its sites are taken beside those.
    """
    views, index = tree.by_variable, np.full((len(places), count), -1)
    available = tuple(max(view.present - taken.shape[1] * (at == label), 0) for at, view in enumerate(views))
    columns = columns_by_variable(available, label, count)
    for other in sorted(range(len(views)), key=lambda at: at != label):
        is_denser = available[other] > max(_DENSER * views[label].present, len(columns[other]))
        beside = columns[other][1::2][: len(columns[label]) * is_denser]
        near = np.setdiff1d(columns[other], beside) if beside.size else columns[other]
        index[:, near] = found = yield from _nearest(
            views[other], len(near), places, limits, taken, None, _ANYWHERE, homes
        )
        if beside.size:
            index[:, beside] = yield from _beside(views[other], index[:, columns[label][: len(beside)]], limits, found)
    return index, columns[label]


def _beside(tree: Tree, sites: np.ndarray, limits: np.ndarray, taken: np.ndarray) -> Errand[np.ndarray]:
    """Return the nearest to each of a row's `sites` that the row has not yet, or -1."""
    rows, columns = np.nonzero(sites >= 0)
    (places,), homes = (
        (yield from tree.rows_at(sites[rows, columns], tree.points)),
        owners(tree.edges, sites[rows, columns]),
    )
    found = np.full(sites.shape, -1)
    found[rows, columns] = (yield from _nearest(tree, 1, places, limits[rows], taken[rows], None, _ANYWHERE, homes))[
        :, 0
    ]
    return np.where(np.tril(found[:, :, None] == found[:, None], -1).any(axis=2), -1, found)


def _nearest(
    tree: Tree,
    count: int,
    places: np.ndarray,
    limits: np.ndarray,
    taken: np.ndarray,
    walls: np.ndarray | None,
    reach: int,
    homes: Homes,
) -> Errand[np.ndarray]:
    query = places, limits, taken, walls, reach, homes
    if not tree.stretches or count < 2 or count >= tree.present - 1:
        return (yield from _under(1.0, tree, count, *query))
    stretches, plan = np.unique(np.resize(tree.stretches, count), return_inverse=True)
    lists = np.full((len(stretches), len(places), count), -1)
    for at, stretch in enumerate(stretches.tolist()):
        own = np.flatnonzero(plan == at)
        wanted = (len(own) + own[-1] + 2) // 2  # as if half of the others before them were the same sites
        lists[at, :, :wanted] = yield from _under(stretch, tree, int(wanted), *query)
    return interleaved(lists, plan.tolist())


def _under(
    stretch: float,
    tree: Tree,
    count: int,
    places: np.ndarray,
    limits: np.ndarray,
    taken: np.ndarray,
    walls: np.ndarray | None,
    reach: int,
    homes: Homes,
) -> Errand[np.ndarray]:
    walls, reaches = np.empty((len(places), 0, 0)) if walls is None else walls, np.full(len(places), reach, np.int32)
    query = places, limits, walls, reaches, np.ascontiguousarray(taken)
    if homes is None or tree.regions is None or not count:
        return _among_own(tree, count, stretch, *query)[0]

    def asking(rows: np.ndarray, ranks: np.ndarray) -> Request:
        return Request(_among_own, (tree,), (count, stretch), ranks, tuple(part.take(rows, axis=0) for part in query))

    away = np.flatnonzero(homes != tree.rank)
    from_homes = yield asking(away, homes[away])
    # A limit of 0 admits no site, which spares picking out the rows that are at home here.
    sites, distances = _among_own(tree, count, stretch, places, np.where(homes == tree.rank, limits, 0.0), *query[2:])
    sites[away], distances[away] = from_homes
    reaches[:] = distances[:, -1]
    pairs = np.empty((2, 2 * len(places) + 4 * len(tree.edges)), np.int64)
    while (found := _touched(*tree.regions, stretch, places, limits, walls, reaches, homes, pairs)) > pairs.shape[1]:
        pairs = np.empty((2, found), np.int64)
    further_sites, further_distances = yield asking(*pairs[:, :found])
    _merge(pairs[0, :found], further_sites, further_distances, sites, distances)
    return sites


def _among_own(
    tree: Tree,
    count: int,
    stretch: float,
    places: np.ndarray,
    limits: np.ndarray,
    walls: np.ndarray,
    reaches: np.ndarray,
    taken: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the nearest of this rank's sites, and their distances. Where there is none, the distance is the reach."""
    sites, distances = np.empty((len(places), count), np.int64), np.empty((len(places), count), np.int32)
    own = tree.points, tree.priority, *tree.boxes, tree.skipped, tree.own.start
    _search(*own, stretch, places, limits, walls, reaches, taken, sites, distances)
    return sites, distances


@inlined
def _key(squared_distance: float) -> int:
    """Single precision ties the distances on a grid that differ by rounding. The site's number settles ties."""
    return (np.int64(np.float32(squared_distance).view(np.int32)) << 32) + _NORMAL  # type: ignore[return-value]


@inlined
def _box_key(boxes: np.ndarray, node: int, places: np.ndarray, row: int, dim: int, stretch: float) -> int:
    squared = 0.0
    for axis in range(dim):
        place = float_at(places, row * dim + axis)
        low, high = float_at(boxes, 2 * node * dim + axis), float_at(boxes, (2 * node + 1) * dim + axis)
        gap = max(max(low - place, place - high), 0.0) * (stretch if axis == dim - 1 else 1.0)
        squared += gap * gap
    return _key(squared)


@inlined
def _is_behind(walls: np.ndarray, places: np.ndarray, row: int, corners: np.ndarray, low: int, high: int) -> bool:
    """Say whether the box with its corners at these two places in `corners` lies wholly behind a wall."""
    for wall in range(walls.shape[1]):
        furthest = 0.0
        for axis in range(places.shape[1]):
            normal = walls[row, wall, axis]
            furthest += normal * (float_at(corners, (high if normal > 0 else low) + axis) - places[row, axis])
        if furthest < 0:
            return True
    return False


@kernel
def _search(
    points: Floats2,
    priority: Floats,
    boxes: Floats3,
    earliest: Floats,
    skipped: int,
    first: int,
    stretch: float,
    places: Floats2,
    limits: Floats,
    walls: Floats3,
    reaches: Ints,
    taken: Longs2,
    sites: Longs2,
    distances: Ints2,
) -> None:
    count, dim, leaves = sites.shape[1], points.shape[1], len(boxes) // 2
    room = -(-count // LANES) * LANES
    # Distance and site in one number, ascending after a vector of zeros. Read as doubles, the keys keep their order.
    keys = np.zeros(LANES + room, np.int64)
    best = keys.view(np.float64)
    nodes, node_keys = np.empty(64, np.int64), np.empty(64, np.int64)
    for row in range(len(places) if count else 0):
        reach = _NORMAL + (np.int64(reaches[row]) << 32) + _LAST_SITE
        limit, worst = limits[row], reach
        for at in range(LANES, LANES + room):
            keys[at] = reach
        nodes[0], node_keys[0], depth = 1, 0, 1
        while depth:
            depth -= 1
            node = nodes[depth]
            if node_keys[depth] > worst or float_at(earliest, node) >= limit:
                continue
            if _is_behind(walls, places, row, boxes, 2 * node * dim, (2 * node + 1) * dim):
                continue
            if node < leaves:
                left, right = (
                    _box_key(boxes, 2 * node, places, row, dim, stretch),
                    _box_key(boxes, 2 * node + 1, places, row, dim, stretch),
                )
                nearer = np.int64(right < left)
                nodes[depth], node_keys[depth] = 2 * node + 1 - nearer, max(left, right)
                nodes[depth + 1], node_keys[depth + 1] = 2 * node + nearer, min(left, right)
                depth += 2
                continue
            leaf = (node - leaves) * LEAF - skipped
            for site in range(leaf, min(leaf + LEAF, len(points))):
                if float_at(priority, site) >= limit:
                    if float_at(priority, site) == HIDDEN:
                        continue
                    break
                squared = 0.0
                for axis in range(dim - 1):
                    gap = float_at(points, site * dim + axis) - float_at(places, row * dim + axis)
                    squared += gap * gap
                gap = (float_at(points, site * dim + dim - 1) - float_at(places, row * dim + dim - 1)) * stretch
                key = _key(squared + gap * gap) | site
                if key >= worst or _is_behind(walls, places, row, points, site * dim, site * dim):
                    continue
                is_taken = False
                for column in range(taken.shape[1]):
                    is_taken |= taken[row, column] == first + site
                if is_taken:
                    continue
                # Insert without a branch: each entry becomes the median of itself, the one before, and the key.
                new = spread(np.int64(key).view(np.float64))  # type: ignore[arg-type]
                for at in range(room, 0, -LANES):
                    own, before = load(best, at), load(best, at - 1)
                    own = if_greater(own, new, new, own)
                    store(best, at, if_greater(before, own, before, own))
                worst = keys[LANES + count - 1]
        for column in range(count):
            key = keys[LANES + column]
            sites[row, column] = first + (key & _LAST_SITE) if key < reach else -1
            distances[row, column] = (key - _NORMAL) >> 32


@kernel
def _descend(boxes: Floats3, places: Floats2, found: Longs) -> None:
    leaves, dim = len(boxes) // 2, places.shape[1]
    nodes, node_keys = np.empty(64, np.int64), np.empty(64, np.int64)
    for row in range(len(places)):
        least, nodes[0], node_keys[0], depth = _NORMAL + (_ANYWHERE + 1 << 32), 1, 0, 1
        while depth:
            depth -= 1
            node = nodes[depth]
            if node_keys[depth] >= least or boxes[node, 0, 0] > boxes[node, 1, 0]:
                continue
            if node >= leaves:
                least, found[row] = node_keys[depth], node - leaves
                continue
            left = _box_key(boxes, 2 * node, places, row, dim, 1.0)
            right = _box_key(boxes, 2 * node + 1, places, row, dim, 1.0)
            nearer = np.int64(right < left)
            nodes[depth], node_keys[depth] = 2 * node + 1 - nearer, max(left, right)
            nodes[depth + 1], node_keys[depth + 1] = 2 * node + nearer, min(left, right)
            depth += 2


@kernel
def _touched(
    boxes: Floats3,
    earliest: Floats,
    stretch: float,
    places: Floats2,
    limits: Floats,
    walls: Floats3,
    reaches: Ints,
    homes: Longs,
    pairs: Longs2,
) -> int:
    """List, as far as there is room, each row with every rank but its home that may have a site for it. Count them."""
    ranks, dim, found, nodes = len(boxes) // 2 // BOXES_A_RANK, places.shape[1], 0, np.empty(64, np.int64)
    for row in range(len(places)):
        reach, nodes[0], depth, rank = _NORMAL + (np.int64(reaches[row]) << 32), 1, 1, -1
        settled = -1
        while depth:
            depth -= 1
            node = nodes[depth]
            if ranks <= node < 2 * ranks:  # all that is taken from the stack until the next such node lies below it
                rank = node - ranks
                settled = rank if rank == homes[row] else settled
            if (node >= ranks and rank == settled) or float_at(earliest, node) >= limits[row]:
                continue
            if _box_key(boxes, node, places, row, dim, stretch) > reach:
                continue
            if _is_behind(walls, places, row, boxes, 2 * node * dim, (2 * node + 1) * dim):
                continue
            if node < ranks * BOXES_A_RANK:
                nodes[depth], nodes[depth + 1] = 2 * node + 1, 2 * node
                depth += 2
                continue
            if found < pairs.shape[1]:
                pairs[0, found], pairs[1, found] = row, rank
            found, settled = found + 1, rank
    return found


@kernel
def _merge(rows: Longs, new_sites: Longs2, new_distances: Ints2, sites: Longs2, distances: Ints2) -> None:
    """Sort the new sites into their rows: by distance and then by number, as one search of all would have them."""
    count = sites.shape[1]
    for answer in range(len(rows)):
        row = rows[answer]
        for column in range(count):
            site, distance, at = new_sites[answer, column], new_distances[answer, column], count
            while site >= 0 and at:
                before, its_distance = sites[row, at - 1], distances[row, at - 1]
                if before >= 0 and (its_distance < distance or (its_distance == distance and before < site)):
                    break
                if at < count:
                    sites[row, at], distances[row, at] = before, its_distance
                at -= 1
            if at == count:
                break
            sites[row, at], distances[row, at] = site, distance


@kernel
def _interleave(lists: Longs3, plan: Longs, index: Longs2) -> None:
    count, length = lists.shape[0], lists.shape[2]
    used = np.zeros(count, np.int64)
    for row in range(len(index)):
        for own in range(count):
            used[own] = 0
        for column in range(len(plan)):
            site = -1
            for turn in range(count):
                own = (plan[column] + turn) % count
                while site < 0 and used[own] < length and lists[own, row, used[own]] >= 0:
                    site = lists[own, row, used[own]]
                    used[own] += 1
                    for before in range(column):
                        site = -1 if index[row, before] == site else site
            index[row, column] = site


@kernel
def _renumber(index: Longs2, starts: Ints, slots: Ints, local: Ints2, sites: Longs, site_starts: Ints) -> None:
    mask, count = slots.size - 1, 0
    for slot in range(slots.size):
        slots[slot] = -1
    for run in range(starts.size - 1):
        base = count  # a slot that points below this is left from an earlier run, and free
        for row in range(starts[run], starts[run + 1]):
            for column in range(index.shape[1]):
                site = index[row, column]
                if site < 0:
                    local[row, column] = -1
                    continue
                slot = (int(site & _LAST_SITE) * 0x9E3779B1 >> 12) & mask
                while slots[slot] >= base and sites[slots[slot]] != site:
                    slot = (slot + 1) & mask
                if slots[slot] < base:
                    slots[slot], sites[count] = count, site
                    count += 1
                local[row, column] = slots[slot] - base
        site_starts[run + 1] = count
