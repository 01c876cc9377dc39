"""The kernels that walk a tree's boxes. A *key* holds a distance and a site in one number, and so orders the sites."""

import numpy as np

from lifmpi.linalg.kernel import Floats, Floats2, Floats3, Ints, Ints2, Longs, Longs2, inlined, kernel
from lifmpi.linalg.lanes import (
    LANES,
    below,
    float_at,
    gather,
    if_greater,
    int_at,
    load,
    lowest_bit,
    spread,
    store,
    work_space,
)
from lifmpi.linalg.scratch import on_stack
from lifmpi.sites.tree import BOXES_A_RANK, HIDDEN, LEAF

# A distance is the bits of its square in single precision.
ANYWHERE, SAME_PLACE = 0x7F800000, 0
_NORMAL = 1 << 52  # added to every key, so that none is a subnormal double
_LAST_SITE = 0x7FFFFFFF  # of a rank's own
_MARGIN = 2.0  # of a first ball, in standard deviations of its number of sites
_CROWD = 2  # times as many sites as are wanted, at which the ball shrinks
_WORD = 64  # listed sites that are tested at once
_OCTAVES = 32  # of the limit, the priority below which a site counts. Rows of one octave have balls of one size
_SPAN, _FEWEST = 3.5, 4  # a batch is at most so many radii wide, and needs so many rows to repay its shortlist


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
def _is_behind(half_spaces: np.ndarray, places: np.ndarray, row: int, corners: np.ndarray, low: int, high: int) -> bool:
    """Say whether the box with its corners at these two places in `corners` lies wholly behind a wall."""
    for wall in range(half_spaces.shape[1]):
        furthest = 0.0
        for axis in range(places.shape[1]):
            normal = half_spaces[row, wall, axis]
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
def _keep_least(keys: np.ndarray, found: int, ordered: np.ndarray, count: int) -> int:
    """Move the least `count` keys to the front, and return the greatest of them."""
    _rank(keys, found, ordered)
    for at in range(count):
        keys[at] = ordered[at]
    return ordered[count - 1]


@inlined
def _scan(
    points: np.ndarray,
    priority: np.ndarray,
    leaf: int,
    disorder: float,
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
        if limit * disorder <= float_at(priority, site + LANES - 1) < HIDDEN:
            break
    while near:
        at, near = lowest_bit(near), near & (near - 1)
        keys[np.uint64(found)] = key = _key(float_at(squares, LANES + at)) | (leaf + at)
        found += key < bound
    return found


@inlined
def _room(boxes: np.ndarray, node: int, place: tuple, dim: int) -> float:
    """Return the radius of the largest ball around a place that a box holds, with a margin for rounding."""
    (places, row, _, stretch), room = place, np.inf
    for axis in range(dim):
        low, high = float_at(boxes, 2 * node * dim + axis), float_at(boxes, (2 * node + 1) * dim + axis)
        gap = min(float_at(places, row * dim + axis) - low, high - float_at(places, row * dim + axis))
        room = min(room, gap * stretch if axis == dim - 1 else gap)
    return 0.999 * room - 1e-20


@inlined
def _around(boxes: np.ndarray, node: int, place: tuple, dim: int, bound: int) -> int:
    """Return the least subtree that holds all of a ball, by way of one that held a ball nearby."""
    radius = np.sqrt(_squared_distance(bound))
    while node > 1 and not _room(boxes, node, place, dim) > radius:
        node >>= 1
    while 2 * node < len(boxes):
        left, right = _room(boxes, 2 * node, place, dim) > radius, _room(boxes, 2 * node + 1, place, dim) > radius
        if not (left or right):
            break
        node = 2 * node + right
    return node


@inlined
def _admitted(points: np.ndarray, place: tuple, barred: tuple, keys: np.ndarray, start: int, stop: int) -> int:
    """Drop those of a run of keys whose sites are taken or behind a wall. Return where the rest end."""
    (places, row, _, _), (half_spaces, taken, first), dim = place, barred, points.shape[1]
    for at in range(start, stop):
        key = keys[np.uint64(at)]
        site = key & _LAST_SITE
        is_barred = _is_behind(half_spaces, places, row, points, site * dim, site * dim)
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
    (points, priority, boxes, earliest, skipped, disorder), (places, row, limit, stretch) = tree, place
    (keys, ordered, nodes, node_keys), half_spaces, leaves = work, barred[0], len(tree[2]) // 2
    nodes[0] = top = _around(boxes, top, place, dim, bound)
    node_keys[0] = 0
    depth, found = 1, 0
    while depth:
        depth -= 1
        node, key = nodes[np.uint64(depth)], node_keys[np.uint64(depth)]
        while key <= bound and float_at(earliest, node) < limit:
            if half_spaces.size and _is_behind(half_spaces, places, row, boxes, 2 * node * dim, (2 * node + 1) * dim):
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
                _scan(points, priority, (node - leaves) * LEAF - skipped, disorder, place, dim, bound, keys, found),
            )
            if half_spaces.size or barred[1].size:
                found = _admitted(points, place, barred, keys, before, found)
            if found > _CROWD * count:
                found, bound = count, _keep_least(keys, found, ordered, count)
            break
    return found, top


@inlined
def _share(limit: float, dim: int) -> float:
    """Return about how the squared radius of a ball with so many sites in it shrinks with the limit."""
    return min(limit, 1.0) if dim < 3 else min(limit, 1.0) ** 0.75


@inlined
def _octave(limit: float) -> int:
    exponent: int = np.float64(limit).view(np.int64) >> 52  # type: ignore[assignment]
    return min(max(1022 - exponent, 0), _OCTAVES - 1)


@inlined
def _sort_by_octave(limits: np.ndarray, starts: np.ndarray, order: np.ndarray) -> None:
    for limit in limits:
        starts[_octave(limit) + 1] += 1
    for octave in range(_OCTAVES):
        starts[octave + 1] += starts[octave]
    for row in range(len(limits)):
        order[starts[_octave(limits[row])]] = row
        starts[_octave(limits[row])] += 1


@inlined
def _next_batch(query: tuple, order: np.ndarray, start: int, usual: float, box: np.ndarray) -> tuple[int, float]:
    """Find a run of rows that lie close together, and a box around their balls. Return its end and highest limit."""
    (places, limits, stretch), first, highest, stop = query, order[start], 0.0, start
    dim, span = places.shape[1], _SPAN * np.sqrt(usual / _share(0.5 ** _octave(limits[first]), places.shape[1]))
    for axis in range(dim):
        box[0, 0, axis] = box[0, 1, axis] = box[1, 0, axis] = box[1, 1, axis] = places[first, axis]
    while stop < len(order) and limits[order[stop]] > 0 and _octave(limits[order[stop]]) == _octave(limits[first]):
        row = order[stop]
        radius = 1.01 * np.sqrt(usual / _share(limits[row], dim))
        for axis in range(dim):
            low, high = min(box[1, 0, axis], places[row, axis]), max(box[1, 1, axis], places[row, axis])
            box[1, 0, axis], box[1, 1, axis] = low, high
            if (high - low) * (stretch if axis == dim - 1 else 1.0) > span:
                return stop, highest
        for axis in range(dim):
            reach = radius / stretch if axis == dim - 1 else radius
            box[0, 0, axis] = min(box[0, 0, axis], places[row, axis] - reach)
            box[0, 1, axis] = max(box[0, 1, axis], places[row, axis] + reach)
        stop, highest = stop + 1, max(highest, limits[row])
    return stop, highest


@inlined
def _shortlist(tree: tuple, box: np.ndarray, limit: float, dim: int, nodes: np.ndarray, listed: tuple) -> int:
    """List the sites in a box, with a row for each axis and then the priority. Return how many, or -1 if too many."""
    (points, priority, boxes, earliest, skipped, disorder), (table, sites) = tree, listed
    leaves, nodes[0], depth, found = len(boxes) // 2, 1, 1, 0
    while depth:
        depth -= 1
        node = nodes[np.uint64(depth)]
        if node < leaves:
            for child in (2 * node + 1, 2 * node):
                meets = float_at(earliest, child) < limit
                for axis in range(dim):
                    meets &= float_at(boxes, 2 * child * dim + axis) <= float_at(box, dim + axis)
                    meets &= float_at(boxes, (2 * child + 1) * dim + axis) >= float_at(box, axis)
                nodes[np.uint64(depth)] = child
                depth += meets
            continue
        if found + LEAF + _WORD > len(sites):
            return -1
        leaf, inside = (node - leaves) * LEAF - skipped, 0
        for start in range(leaf, min(leaf + LEAF, len(points)), LANES):
            site = min(start, len(points) - LANES)  # as in `_scan`
            bits = below(load(priority, site), limit)
            for axis in range(dim if bits else 0):
                values = gather(points, site * dim + axis, dim)
                bits &= ~(below(values, float_at(box, axis)) | below(spread(float_at(box, dim + axis)), values))
            inside |= bits >> (start - site) << (start - leaf)
            if limit * disorder <= float_at(priority, site + LANES - 1) < HIDDEN:
                break
        while inside:
            site, at, inside = leaf + lowest_bit(inside), np.uint64(found), inside & (inside - 1)
            table[np.uint64(dim), at], sites[at] = float_at(priority, site), site
            for axis in range(dim):
                table[np.uint64(axis), at] = float_at(points, site * dim + axis)
            found += 1
    for spare in range(0, _WORD, LANES):
        store(table, dim * table.shape[1] + found + spare, spread(HIDDEN))
    return found


@inlined
def _collect_listed(
    points: np.ndarray, listed: tuple, place: tuple, barred: tuple, dim: int, count: int, bound: int, work: tuple
) -> int:
    """Do as `_collect` for a ball that lies within the box of a shortlist."""
    (table, sites, length), (places, row, limit, stretch), keys, squares = listed, place, work[0], work_space()
    found, stride = 0, table.shape[1]
    for start in range(0, length, _WORD):
        beyond, near, before = _squared_distance(min(bound + (1 << 32), _NORMAL + (ANYWHERE << 32))), 0, found
        for at in range(0, _WORD, LANES):
            squared = spread(0.0)
            for axis in range(dim):
                gap = load(table, axis * stride + start + at) - float_at(places, row * dim + axis)
                gap = gap * stretch if axis == dim - 1 else gap
                squared = squared + gap * gap if axis else gap * gap
            store(squares, at, squared)
            near |= below(if_greater(limit, load(table, dim * stride + start + at), squared, np.inf), beyond) << at
        while near:
            at, near = lowest_bit(near), near & (near - 1)
            keys[np.uint64(found)] = key = _key(float_at(squares, at)) | int_at(sites, start + at)
            found += key < bound
        if barred[0].size or barred[1].size:
            found = _admitted(points, place, barred, keys, before, found)
        if found > _CROWD * count:
            found, bound = count, _keep_least(keys, found, work[1], count)
    return found


def search_space(places: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Return room for the keys before and after sorting, the order of the rows, and a shortlist with its sites."""
    keys, capacity = np.zeros((2, _CROWD * count + _WORD + 2 * LANES), np.int64), _WORD * (count + LANES)
    shortlist = np.zeros((places.shape[1] + 1, capacity + LANES))
    return keys, np.empty(len(places), np.int64), shortlist, np.empty(capacity, np.int32)


@kernel
def search(
    points: Floats2,
    priority: Floats,
    boxes: Floats3,
    earliest: Floats,
    skipped: int,
    disorder: float,
    first: int,
    stretch: float,
    places: Floats2,
    limits: Floats,
    half_spaces: Floats3,
    reaches: Ints,
    taken: Longs2,
    sites: Longs2,
    distances: Ints2,
    two_lists: Longs2,
    order: Longs,
    table: Floats2,
    numbers: Ints,
) -> None:
    """Rows that follow each other lie in much the same density, so each first tries the ball that the last suggest.

    Rows that are close in place and limit share a shortlist of sites, and only those that it fails walk the tree.
    There must be at least eight points. The last four arrays are the `search_space`.
    """
    count, dim, top = sites.shape[1], points.shape[1], 1
    work = two_lists[0], two_lists[1], on_stack((64,), np.int64), on_stack((64,), np.int64)
    tree, barred = (points, priority, boxes, earliest, skipped, disorder), (half_spaces, taken, first)
    (keys, ordered), box, length, stop = work[:2], on_stack((2, 2, dim), np.float64), -1, 0
    _sort_by_octave(limits, on_stack((_OCTAVES + 1,), np.int64), order)
    usual, margin = np.inf, 1 + _MARGIN / np.sqrt(max(count, 1))  # a ball's squared radius times its row's limit
    for turn in range(len(places) if count else 0):
        row = order[turn]
        reach, limit = _NORMAL + (np.int64(reaches[row]) << 32) + _LAST_SITE, limits[row]
        place, share, found = (places, row, limit, stretch), _share(limit, dim), 0
        if turn >= stop and count > 3 and usual < np.inf:
            (stop, highest), length = _next_batch((places, limits, stretch), order, turn, usual * margin, box), -1
            if stop - turn >= _FEWEST and dim == 2:
                length = _shortlist(tree, box, highest, 2, work[2], (table, numbers))
            elif stop - turn >= _FEWEST:
                length = _shortlist(tree, box, highest, dim, work[2], (table, numbers))
        room = max(_room(box, 0, place, dim), 0.0) ** 2 if turn < stop and length >= 0 else 0.0
        guess = usual * margin / share if count > 3 else np.inf
        guess = min(guess, room) if room else guess
        for attempt in range(4 if limit > 0 else 0):
            bound: int = min(_key(guess) + _LAST_SITE, reach)  # type: ignore[assignment]
            listed = table, numbers, length
            if room and guess <= room and dim == 2:
                found = _collect_listed(points, listed, place, barred, 2, count, bound, work)
            elif room and guess <= room:
                found = _collect_listed(points, listed, place, barred, dim, count, bound, work)
            elif dim == 2:
                found, top = _collect(tree, top, place, barred, 2, count, bound, work)
            else:
                found, top = _collect(tree, top, place, barred, dim, count, bound, work)
            if found >= count or bound == reach:
                break
            guess = np.inf if attempt > 1 else min(2 * guess, room) if 1.1 * guess < room else 2 * guess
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
    nodes, node_keys = on_stack((64,), np.int64), on_stack((64,), np.int64)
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


@inlined
def _bounded(regions: tuple, place: tuple, nodes: np.ndarray, furthest: np.ndarray) -> int:
    """Return a key within which so many leaves of the regions lie whole, each with a site that is early enough."""
    (boxes, earliest), (places, row, limit, stretch), dim = regions, place, place[0].shape[1]
    nodes[0], depth, count = 1, 1, len(furthest)
    for at in range(count):
        furthest[at] = _NORMAL + (ANYWHERE << 32)
    while depth:
        depth -= 1
        node = nodes[depth]
        if float_at(earliest, node) >= limit or _box_key(boxes, node, places, row, dim, stretch) > furthest[count - 1]:
            continue
        if 2 * node < len(boxes):
            left = _box_key(boxes, 2 * node, places, row, dim, stretch)
            nearer = 2 * node + np.int64(_box_key(boxes, 2 * node + 1, places, row, dim, stretch) < left)
            nodes[depth], nodes[depth + 1], depth = nearer ^ 1, nearer, depth + 2
            continue
        squared = 0.0
        for axis in range(dim):
            gap = max(places[row, axis] - boxes[node, 0, axis], boxes[node, 1, axis] - places[row, axis])
            squared += (gap * stretch if axis == dim - 1 else gap) ** 2
        key, at = _key(squared * 1.0001), count
        while at and key < furthest[at - 1]:
            furthest[min(at, count - 1)] = furthest[at - 1]
            at -= 1
        if at < count:
            furthest[at] = key
    return furthest[count - 1]


@kernel
def touched(
    boxes: Floats3,
    earliest: Floats,
    stretch: float,
    places: Floats2,
    limits: Floats,
    half_spaces: Floats3,
    reaches: Ints,
    homes: Longs,
    furthest: Longs,
    pairs: Longs2,
) -> int:
    """List, as far as there is room, each row with every rank but its home that may have a site for it. Count them.

    An early row may have found too few sites at home, and would ask every rank. Its reach is first cut down to one that
    must hold as many sites as `furthest` has room for.
    """
    ranks, dim, found, nodes = len(boxes) // 2 // BOXES_A_RANK, places.shape[1], 0, on_stack((64,), np.int64)
    for row in range(len(places)):
        if reaches[row] == ANYWHERE and not half_spaces.size:
            reaches[row] = (
                _bounded((boxes, earliest), (places, row, limits[row], stretch), nodes, furthest) - _NORMAL >> 32
            )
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
            if _is_behind(half_spaces, places, row, boxes, 2 * node * dim, (2 * node + 1) * dim):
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
