"""The kernels that take a search across ranks: which regions to ask, and how to merge their answers."""

import numpy as np

from lifmpi.linalg.kernel import Floats, Floats2, Floats3, Ints, Ints2, Longs, Longs2, inlined, kernel
from lifmpi.linalg.lanes import float_at
from lifmpi.linalg.scratch import on_stack
from lifmpi.sites.keys import ANYWHERE, NORMAL, box_key, is_behind, key_of
from lifmpi.sites.tree import BOXES_A_RANK


@kernel
def descend(boxes: Floats3, places: Floats2, found: Longs) -> None:
    leaves, dim = len(boxes) // 2, places.shape[1]
    nodes, node_keys = on_stack((64,), np.int64), on_stack((64,), np.int64)
    for row in range(len(places)):
        least, nodes[0], node_keys[0], depth = NORMAL + (ANYWHERE + 1 << 32), 1, 0, 1
        while depth:
            depth -= 1
            node = nodes[depth]
            if node_keys[depth] >= least or boxes[node, 0, 0] > boxes[node, 1, 0]:
                continue
            if node >= leaves:
                least, found[row] = node_keys[depth], node - leaves
                continue
            left = box_key(boxes, 2 * node, places, row, dim, 1.0)
            right = box_key(boxes, 2 * node + 1, places, row, dim, 1.0)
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
        furthest[at] = NORMAL + (ANYWHERE << 32)
    while depth:
        depth -= 1
        node = nodes[depth]
        if float_at(earliest, node) >= limit or box_key(boxes, node, places, row, dim, stretch) > furthest[count - 1]:
            continue
        if 2 * node < len(boxes):
            left = box_key(boxes, 2 * node, places, row, dim, stretch)
            nearer = 2 * node + np.int64(box_key(boxes, 2 * node + 1, places, row, dim, stretch) < left)
            nodes[depth], nodes[depth + 1], depth = nearer ^ 1, nearer, depth + 2
            continue
        squared = 0.0
        for axis in range(dim):
            gap = max(places[row, axis] - boxes[node, 0, axis], boxes[node, 1, axis] - places[row, axis])
            squared += (gap * stretch if axis == dim - 1 else gap) ** 2
        key, at = key_of(squared * 1.0001), count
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
                _bounded((boxes, earliest), (places, row, limits[row], stretch), nodes, furthest) - NORMAL >> 32
            )
        reach, nodes[0], depth, rank = NORMAL + (np.int64(reaches[row]) << 32), 1, 1, -1
        settled = -1
        while depth:
            depth -= 1
            node = nodes[depth]
            if ranks <= node < 2 * ranks:  # all that is taken from the stack until the next such node lies below it
                rank = node - ranks
                settled = rank if rank == homes[row] else settled
            if (node >= ranks and rank == settled) or float_at(earliest, node) >= limits[row]:
                continue
            if box_key(boxes, node, places, row, dim, stretch) > reach:
                continue
            if is_behind(half_spaces, places, row, boxes, 2 * node * dim, (2 * node + 1) * dim):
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
