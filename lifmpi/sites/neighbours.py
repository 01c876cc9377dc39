"""Exact nearest neighbours in the tree, among all sites or among the earlier ones."""

import numpy as np

from lifmpi.linalg.kernel import Floats, Floats2, Floats3, Ints, Ints2, inlined, kernel
from lifmpi.linalg.lanes import LANES, float_at, if_greater, load, spread, store
from lifmpi.sites.tree import LEAF, Tree

_NORMAL = 1 << 52  # added to every key, so that none is a subnormal double
_ANYWHERE = _NORMAL + (0x7F800000 << 32) + 0x7FFFFFFF  # the key of an infinite distance
_SAME_PLACE = _NORMAL + 0x7FFFFFFF
_NO_WALLS = np.empty((0, 0, 0))


def earlier_neighbours(tree: Tree, sites: np.ndarray, count: int) -> np.ndarray:
    """Return a row for each site: the site itself, then its nearest earlier ones in order, padded with -1."""
    return _led_by(tree, sites, tree.priority[sites], count, _ANYWHERE)


def all_neighbours(tree: Tree, sites: np.ndarray, count: int) -> np.ndarray:
    """Return a row for each site: the site itself, then the nearest others in order, padded with -1."""
    return _led_by(tree, sites, np.ones(len(sites)), count, _ANYWHERE)


def earlier_copies(tree: Tree, sites: np.ndarray) -> np.ndarray:
    """Return the pairs (site, an earlier site at the same place)."""
    pairs = _led_by(tree, sites, tree.priority[sites], 1, _SAME_PLACE)
    return pairs[pairs[:, 1] >= 0]


def add_nearest(
    tree: Tree,
    places: np.ndarray,
    index: np.ndarray,
    start: int,
    stop: int,
    walls: np.ndarray | None = None,
    share: float = 1.0,
) -> None:
    """Fill columns `start` to `stop` of `index` with the sites nearest to `places`, given in the tree's frame.

    No site counts that the row already has in an earlier column, or that lies behind one of the planes through its
    place whose normals are `walls` (m, planes, d). Only the earliest `share` of the sites take part.
    """
    limits, walls = np.full(len(places), float(share)), _NO_WALLS if walls is None else walls
    _search(tree.points, tree.priority, tree.boxes, tree.earliest, places, limits, walls, _ANYWHERE, index, start, stop)


def renumber(index: np.ndarray, starts: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Number the sites of each run of rows afresh, in the order in which they first appear. -1 stays.

    Return the new index, the old numbers run after run, and where each run's begin.
    """
    starts = np.array([0, len(index)] if starts is None else starts, dtype=np.int32)
    slots = np.empty(2 << (int(np.diff(starts).max(initial=0)) * index.shape[1]).bit_length(), dtype=np.int32)
    local, sites, site_starts = np.empty_like(index), np.empty(index.size, np.int32), np.zeros_like(starts)
    _renumber(index, starts, slots, local, sites, site_starts)
    return local, sites[: site_starts[-1]].copy(), site_starts


def _led_by(tree: Tree, sites: np.ndarray, limits: np.ndarray, count: int, reach: int) -> np.ndarray:
    index = np.empty((len(sites), count + 1), dtype=np.int32)
    index[:, 0] = sites
    places = tree.points.take(sites, axis=0)
    _search(
        tree.points, tree.priority, tree.boxes, tree.earliest, places, limits, _NO_WALLS, reach, index, 1, count + 1
    )
    return index


@inlined
def _key(squared_distance: float) -> int:
    """Single precision ties the distances on a grid that differ by rounding. The site's number settles ties."""
    return (np.int64(np.float32(squared_distance).view(np.int32)) << 32) + _NORMAL  # type: ignore[return-value]


@inlined
def _box_key(boxes: np.ndarray, node: int, places: np.ndarray, row: int, dim: int) -> int:
    squared = 0.0
    for axis in range(dim):
        place = float_at(places, row * dim + axis)
        low, high = float_at(boxes, 2 * node * dim + axis), float_at(boxes, (2 * node + 1) * dim + axis)
        gap = max(max(low - place, place - high), 0.0)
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
    places: Floats2,
    limits: Floats,
    walls: Floats3,
    reach: int,
    index: Ints2,
    start: int,
    stop: int,
) -> None:
    count, dim, leaves = stop - start, points.shape[1], len(boxes) // 2
    room = -(-count // LANES) * LANES
    # Distance and site in one number, ascending after a vector of zeros. Read as doubles, the keys keep their order.
    keys = np.zeros(LANES + room, np.int64)
    best = keys.view(np.float64)
    nodes, node_keys = np.empty(64, np.int64), np.empty(64, np.int64)
    for row in range(len(places) if count else 0):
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
                    _box_key(boxes, 2 * node, places, row, dim),
                    _box_key(boxes, 2 * node + 1, places, row, dim),
                )
                nearer = np.int64(right < left)
                nodes[depth], node_keys[depth] = 2 * node + 1 - nearer, max(left, right)
                nodes[depth + 1], node_keys[depth + 1] = 2 * node + nearer, min(left, right)
                depth += 2
                continue
            for site in range((node - leaves) * LEAF, min((node - leaves + 1) * LEAF, len(points))):
                if float_at(priority, site) >= limit:
                    break
                squared = 0.0
                for axis in range(dim):
                    gap = float_at(points, site * dim + axis) - float_at(places, row * dim + axis)
                    squared += gap * gap
                key = _key(squared) | site
                if key >= worst or _is_behind(walls, places, row, points, site * dim, site * dim):
                    continue
                taken = False
                for column in range(start):
                    taken |= index[row, column] == site
                if taken:
                    continue
                # Insert without a branch: each entry becomes the median of itself, the one before, and the key.
                new = spread(np.int64(key).view(np.float64))  # type: ignore[arg-type]
                for at in range(room, 0, -LANES):
                    own, before = load(best, at), load(best, at - 1)
                    own = if_greater(own, new, new, own)
                    store(best, at, if_greater(before, own, before, own))
                worst = keys[LANES + count - 1]
        for column in range(count):
            index[row, start + column] = keys[LANES + column] & 0x7FFFFFFF if keys[LANES + column] < reach else -1


@kernel
def _renumber(index: Ints2, starts: Ints, slots: Ints, local: Ints2, sites: Ints, site_starts: Ints) -> None:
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
                slot = (int(np.int64(site)) * 0x9E3779B1 >> 12) & mask
                while slots[slot] >= base and sites[slots[slot]] != site:
                    slot = (slot + 1) & mask
                if slots[slot] < base:
                    slots[slot], sites[count] = count, site
                    count += 1
                local[row, column] = slots[slot] - base
        site_starts[run + 1] = count
