"""The kernels that walk a tree's boxes. A *key* holds a distance and a site in one number, and so orders the sites."""

import numpy as np

from lifmpi.linalg.kernel import Floats, Floats2, Floats3, Ints, Ints2, Longs, Longs2, inlined, kernel
from lifmpi.linalg.lanes import LANES, below, float_at, gather, if_greater, load, lowest_bit, spread, store, work_space
from lifmpi.sites.tree import BOXES_A_RANK, HIDDEN, LEAF

# A distance is the bits of its square in single precision.
ANYWHERE, SAME_PLACE = 0x7F800000, 0
_NORMAL = 1 << 52  # added to every key, so that none is a subnormal double
_LAST_SITE = 0x7FFFFFFF  # of a rank's own
_MARGIN = 2.0  # of a first ball, in standard deviations of its number of sites
_CROWD = 2  # times as many sites as are wanted, at which the ball shrinks


@inlined
def _key(squared_distance: float) -> int:
    """Single precision ties the distances on a grid that differ by rounding. The site's number settles ties."""
    return (np.int64(np.float32(squared_distance).view(np.int32)) << 32) + _NORMAL  # type: ignore[return-value]


@inlined
def _squared_distance(key: int) -> float:
    return np.float64(np.int32((key - _NORMAL) >> 32).view(np.float32))


@inlined
def _box_key(boxes: np.ndarray, node: int, places: np.ndarray, row: int, dim: int, stretch: float) -> int:
    squared = 0.0
    for axis in range(dim):
        place = float_at(places, row * dim + axis)
        low, high = float_at(boxes, 2 * node * dim + axis), float_at(boxes, (2 * node + 1) * dim + axis)
        gap = max(max(low - place, place - high), 0.0) * (stretch if axis == dim - 1 else 1.0)
        squared = squared + gap * gap if axis else gap * gap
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


@inlined
def _rank(keys: np.ndarray, found: int, ordered: np.ndarray) -> None:
    """Sort distinct keys by counting the lesser ones, which takes no branch. Read as doubles, they keep their order."""
    values, ranks = keys.view(np.float64), ordered.view(np.float64)[len(ordered) - LANES :]
    for first in range(0, found, LANES):
        own, even, odd = load(values, first), spread(0.0), spread(0.0)
        for at in range(0, found - 1, 2):
            even += if_greater(own, float_at(values, at), 1.0, 0.0)
            odd += if_greater(own, float_at(values, at + 1), 1.0, 0.0)
        if found & 1:
            even += if_greater(own, float_at(values, found - 1), 1.0, 0.0)
        store(ranks, 0, even + odd)
        for lane in range(min(LANES, found - first)):
            ordered[np.uint64(np.int64(float_at(ranks, lane)))] = keys[np.uint64(first + lane)]


@inlined
def _scan(
    points: np.ndarray,
    priority: np.ndarray,
    leaf: int,
    place: tuple,
    dim: int,
    bound: int,
    keys: np.ndarray,
    found: int,
) -> int:
    """Append the keys of a leaf's sites that are below the bound, and return how many there are now."""
    (places, row, limit, stretch), squares, near = place, work_space(), 0
    beyond = _squared_distance(min(bound + (1 << 32), _NORMAL + (ANYWHERE << 32)))
    for start in range(leaf, min(leaf + LEAF, len(points)), LANES):
        site, squared = min(start, len(points) - LANES), spread(0.0)  # the last vector may overlap the one before
        for axis in range(dim):
            gap = gather(points, site * dim + axis, dim) - float_at(places, row * dim + axis)
            gap = gap * stretch if axis == dim - 1 else gap
            squared = squared + gap * gap if axis else gap * gap
        store(squares, LANES + site - leaf, squared)
        near |= (below(squared, beyond) & below(load(priority, site), limit)) >> (start - site) << (start - leaf)
        if limit <= float_at(priority, site + LANES - 1) < HIDDEN:
            break
    while near:
        at, near = lowest_bit(near), near & (near - 1)
        keys[np.uint64(found)] = key = _key(float_at(squares, LANES + at)) | (leaf + at)
        found += key < bound
    return found


@inlined
def _encloses(boxes: np.ndarray, node: int, place: tuple, dim: int, radius: float) -> bool:
    (places, row, _, stretch), room = place, np.inf
    for axis in range(dim):
        low, high = float_at(boxes, 2 * node * dim + axis), float_at(boxes, (2 * node + 1) * dim + axis)
        gap = min(float_at(places, row * dim + axis) - low, high - float_at(places, row * dim + axis))
        room = min(room, gap * stretch if axis == dim - 1 else gap)
    return room > radius


@inlined
def _around(boxes: np.ndarray, node: int, place: tuple, dim: int, bound: int) -> int:
    """Return the least subtree that holds all of a ball, by way of one that held a ball nearby."""
    radius = 1.001 * np.sqrt(_squared_distance(bound)) + 1e-20
    while node > 1 and not _encloses(boxes, node, place, dim, radius):
        node >>= 1
    while 2 * node < len(boxes):
        left, right = _encloses(boxes, 2 * node, place, dim, radius), _encloses(boxes, 2 * node + 1, place, dim, radius)
        if not (left or right):
            break
        node = 2 * node + right
    return node


@inlined
def _admitted(points: np.ndarray, place: tuple, barred: tuple, keys: np.ndarray, start: int, stop: int) -> int:
    """Drop those of a run of keys whose sites are taken or behind a wall. Return where the rest end."""
    (places, row, _, _), (walls, taken, first), dim = place, barred, points.shape[1]
    for at in range(start, stop):
        key = keys[np.uint64(at)]
        site = key & _LAST_SITE
        is_barred = _is_behind(walls, places, row, points, site * dim, site * dim)
        for column in range(0 if is_barred else taken.shape[1]):
            is_barred |= taken[np.uint64(row), np.uint64(column)] == first + site
        keys[np.uint64(start)] = key
        start += not is_barred
    return start


@inlined
def _collect(
    tree: tuple, top: int, place: tuple, barred: tuple, dim: int, count: int, bound: int, work: tuple
) -> tuple[int, int]:
    """Gather keys below the bound, among them the least `count`. Return how many, and the subtree that has them."""
    (points, priority, boxes, earliest, skipped), (places, row, limit, stretch) = tree, place
    (keys, ordered, nodes, node_keys), walls, leaves = work, barred[0], len(tree[2]) // 2
    nodes[0] = top = _around(boxes, top, place, dim, bound)
    node_keys[0] = 0
    depth, found = 1, 0
    while depth:
        depth -= 1
        node, key = nodes[np.uint64(depth)], node_keys[np.uint64(depth)]
        while key <= bound and float_at(earliest, node) < limit:
            if walls.size and _is_behind(walls, places, row, boxes, 2 * node * dim, (2 * node + 1) * dim):
                break
            if node < leaves:
                left = _box_key(boxes, 2 * node, places, row, dim, stretch)
                right = _box_key(boxes, 2 * node + 1, places, row, dim, stretch)
                node, key, further = 2 * node + np.int64(right < left), min(left, right), max(left, right)
                nodes[np.uint64(depth)], node_keys[np.uint64(depth)] = node ^ 1, further
                depth += further <= bound
                continue
            before, found = (
                found,
                _scan(points, priority, (node - leaves) * LEAF - skipped, place, dim, bound, keys, found),
            )
            if walls.size or barred[1].size:
                found = _admitted(points, place, barred, keys, before, found)
            if found > _CROWD * count:
                _rank(keys, found, ordered)
                for at in range(count):
                    keys[at] = ordered[at]
                found, bound = count, ordered[count - 1]
            break
    return found, top


@kernel
def search(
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
    """Rows that follow each other lie in much the same density, so each first tries the ball that the last suggest.

    There must be at least eight points.
    """
    count, dim, top = sites.shape[1], points.shape[1], 1
    keys, ordered = np.zeros((2, _CROWD * count + LEAF + 2 * LANES), np.int64)
    work, tree = (
        (keys, ordered, np.empty(64, np.int64), np.empty(64, np.int64)),
        (points, priority, boxes, earliest, skipped),
    )
    usual, margin = np.inf, 1 + _MARGIN / np.sqrt(max(count, 1))  # a ball's squared radius times its row's limit
    for row in range(len(places) if count else 0):
        reach, limit = _NORMAL + (np.int64(reaches[row]) << 32) + _LAST_SITE, limits[row]
        place, barred, found = (places, row, limit, stretch), (walls, taken, first), 0
        share = min(limit, 1.0) if dim < 3 else min(limit, 1.0) ** 0.75
        for attempt in range(3 if limit > 0 else 0):
            guess = usual * margin * (1 + 2 * attempt) / share if attempt < 2 and count > 3 else np.inf
            bound: int = min(_key(guess) + _LAST_SITE, reach)  # type: ignore[assignment]
            if dim == 2:
                found, top = _collect(tree, top, place, barred, 2, count, bound, work)
            else:
                found, top = _collect(tree, top, place, barred, dim, count, bound, work)
            if found >= count or bound == reach:
                break
        _rank(keys, found, ordered)
        for column in range(count):
            key = ordered[np.uint64(column)] if column < found else reach
            sites[row, column] = first + (key & _LAST_SITE) if column < found else -1
            distances[row, column] = (key - _NORMAL) >> 32
        if found >= count:
            own = _squared_distance(ordered[count - 1]) * share
            usual = own if not own / 4 < usual < 4 * own else 0.75 * usual + 0.25 * own


@kernel
def descend(boxes: Floats3, places: Floats2, found: Longs) -> None:
    leaves, dim = len(boxes) // 2, places.shape[1]
    nodes, node_keys = np.empty(64, np.int64), np.empty(64, np.int64)
    for row in range(len(places)):
        least, nodes[0], node_keys[0], depth = _NORMAL + (ANYWHERE + 1 << 32), 1, 0, 1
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
def touched(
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
def merge(rows: Longs, new_sites: Longs2, new_distances: Ints2, sites: Longs2, distances: Ints2) -> None:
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
