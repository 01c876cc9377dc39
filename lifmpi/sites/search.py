"""The kernel that finds the nearest of a rank's own sites. Only those count whose priority is below a *limit*."""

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
from lifmpi.sites.keys import ANYWHERE, NORMAL, box_key, is_behind, key_of, squared_distance_of
from lifmpi.sites.octaves import OCTAVES, octave_of, sort_by_octave
from lifmpi.sites.tree import HIDDEN, LEAF

_LAST_SITE = 0x7FFFFFFF  # of a rank's own
_MARGIN = 2.0  # of a first ball, in standard deviations of its number of sites
_CROWD = 2  # times as many sites as are wanted, at which the ball shrinks
_WORD = 64  # listed sites that are tested at once
_SPAN, _FEWEST = 3.5, 4  # a batch is at most so many radii wide, and needs so many rows to repay its shortlist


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
def _behind_walls(points: np.ndarray, site: int, place: tuple, half_spaces: np.ndarray, dim: int) -> int:
    """Return a bit for each of eight sites, which is set if it lies behind a wall."""
    (places, row, _, _), bits = place, 0
    for wall in range(half_spaces.shape[1]):
        height = spread(0.0)
        for axis in range(dim):
            gap = gather(points, site * dim + axis, dim) - float_at(places, row * dim + axis)
            height += gap * float_at(half_spaces, (row * half_spaces.shape[1] + wall) * dim + axis)
        bits |= below(height, 0.0)
    return bits


@inlined
def _scan(
    points: np.ndarray,
    priority: np.ndarray,
    leaf: int,
    disorder: float,
    place: tuple,
    half_spaces: np.ndarray,
    dim: int,
    bound: int,
    keys: np.ndarray,
    found: int,
) -> int:
    """Append the keys of a leaf's sites that are below the bound and behind no wall. Return how many there are."""
    (places, row, limit, stretch), squares, near = place, work_space(), 0
    beyond = squared_distance_of(min(bound + (1 << 32), NORMAL + (ANYWHERE << 32)))
    for start in range(leaf, min(leaf + LEAF, len(points)), LANES):
        site, squared = min(start, len(points) - LANES), spread(0.0)  # the last vector may overlap the one before
        for axis in range(dim):
            gap = gather(points, site * dim + axis, dim) - float_at(places, row * dim + axis)
            gap = gap * stretch if axis == dim - 1 else gap
            squared = squared + gap * gap if axis else gap * gap
        store(squares, LANES + site - leaf, squared)
        bits = below(squared, beyond) & below(load(priority, site), limit)
        if half_spaces.size and bits:
            bits &= ~_behind_walls(points, site, place, half_spaces, dim)
        near |= bits >> (start - site) << (start - leaf)
        if limit * disorder <= float_at(priority, site + LANES - 1) < HIDDEN:
            break
    while near:
        at, near = lowest_bit(near), near & (near - 1)
        keys[np.uint64(found)] = key = key_of(float_at(squares, LANES + at)) | (leaf + at)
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
    radius = np.sqrt(squared_distance_of(bound))
    while node > 1 and not _room(boxes, node, place, dim) > radius:
        node >>= 1
    while 2 * node < len(boxes):
        left, right = _room(boxes, 2 * node, place, dim) > radius, _room(boxes, 2 * node + 1, place, dim) > radius
        if not (left or right):
            break
        node = 2 * node + right
    return node


@inlined
def _not_taken(row: int, barred: tuple, keys: np.ndarray, start: int, stop: int) -> int:
    """Drop those of a run of keys whose sites the row has taken. Return where the rest end."""
    _, taken, first = barred
    for at in range(start, stop):
        key, is_taken = keys[np.uint64(at)], False
        for column in range(taken.shape[1]):
            is_taken |= taken[np.uint64(row), np.uint64(column)] == first + (key & _LAST_SITE)
        keys[np.uint64(start)] = key
        start += not is_taken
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
            if half_spaces.size and is_behind(half_spaces, places, row, boxes, 2 * node * dim, (2 * node + 1) * dim):
                break
            if node < leaves:
                left = box_key(boxes, 2 * node, places, row, dim, stretch)
                right = box_key(boxes, 2 * node + 1, places, row, dim, stretch)
                node, key, further = 2 * node + np.int64(right < left), min(left, right), max(left, right)
                nodes[np.uint64(depth)], node_keys[np.uint64(depth)] = node ^ 1, further
                depth += further <= bound
                continue
            before, leaf = found, (node - leaves) * LEAF - skipped
            found = _scan(points, priority, leaf, disorder, place, half_spaces, dim, bound, keys, found)
            if barred[1].size:
                found = _not_taken(row, barred, keys, before, found)
            if found > _CROWD * count:
                found, bound = count, _keep_least(keys, found, ordered, count)
            break
    return found, top


@inlined
def _share(limit: float, dim: int) -> float:
    """Return about how the squared radius of a ball with so many sites in it shrinks with the limit."""
    return min(limit, 1.0) if dim < 3 else min(limit, 1.0) ** 0.75


@inlined
def _next_batch(query: tuple, order: np.ndarray, start: int, usual: float, box: np.ndarray) -> tuple[int, float]:
    """Find a run of rows that lie close together, and a box around their balls. Return its end and highest limit."""
    (places, limits, stretch), first, highest, stop = query, order[start], 0.0, start
    dim, span = places.shape[1], _SPAN * np.sqrt(usual / _share(0.5 ** octave_of(limits[first]), places.shape[1]))
    for axis in range(dim):
        box[0, 0, axis] = box[0, 1, axis] = box[1, 0, axis] = box[1, 1, axis] = places[first, axis]
    while stop < len(order) and limits[order[stop]] > 0 and octave_of(limits[order[stop]]) == octave_of(limits[first]):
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
def _collect_listed(listed: tuple, place: tuple, barred: tuple, dim: int, count: int, bound: int, work: tuple) -> int:
    """Do as `_collect` for a ball that lies within the box of a shortlist, and has no walls."""
    (table, sites, length), (places, row, limit, stretch), keys, squares = listed, place, work[0], work_space()
    found, stride = 0, table.shape[1]
    for start in range(0, length, _WORD):
        beyond, near, before = squared_distance_of(min(bound + (1 << 32), NORMAL + (ANYWHERE << 32))), 0, found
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
            keys[np.uint64(found)] = key = key_of(float_at(squares, at)) | int_at(sites, start + at)
            found += key < bound
        if barred[1].size:
            found = _not_taken(row, barred, keys, before, found)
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
    sort_by_octave(limits, 1, on_stack((OCTAVES + 1,), np.int64), order)
    usual, margin = np.inf, 1 + _MARGIN / np.sqrt(max(count, 1))  # a ball's squared radius times its row's limit
    for turn in range(len(places) if count else 0):
        row = order[turn]
        reach, limit = NORMAL + (np.int64(reaches[row]) << 32) + _LAST_SITE, limits[row]
        place, share, found = (places, row, limit, stretch), _share(limit, dim), 0
        if turn >= stop and count > 3 and usual < np.inf and not half_spaces.size:
            (stop, highest), length = _next_batch((places, limits, stretch), order, turn, usual * margin, box), -1
            if stop - turn >= _FEWEST and dim == 2:
                length = _shortlist(tree, box, highest, 2, work[2], (table, numbers))
            elif stop - turn >= _FEWEST:
                length = _shortlist(tree, box, highest, dim, work[2], (table, numbers))
        room = max(_room(box, 0, place, dim), 0.0) ** 2 if turn < stop and length >= 0 else 0.0
        guess = usual * margin / share if count > 3 else np.inf
        guess = min(guess, room) if room else guess
        for attempt in range(4 if limit > 0 else 0):
            bound: int = min(key_of(guess) + _LAST_SITE, reach)  # type: ignore[assignment]
            listed = table, numbers, length
            if room and guess <= room and dim == 2:
                found = _collect_listed(listed, place, barred, 2, count, bound, work)
            elif room and guess <= room:
                found = _collect_listed(listed, place, barred, dim, count, bound, work)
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
            distances[row, column] = (key - NORMAL) >> 32
        if found >= count:
            own = squared_distance_of(ordered[count - 1]) * share
            usual = own if not own / 4 < usual < 4 * own else 0.75 * usual + 0.25 * own
