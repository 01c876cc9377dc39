"""All sites within a plain distance of blocks of eight places, in a whole tree of any metric."""

import numpy as np

from lifmpi.linalg.kernel import Floats, Floats2, Floats3, Ints, Ints2, Longs, kernel
from lifmpi.linalg.lanes import LANES, float_at, fma, if_greater, load, spread, total
from lifmpi.linalg.scratch import on_stack
from lifmpi.sites.tree import LEAF, Tree

_FAR = 1e100


def compact_blocks(places: np.ndarray) -> np.ndarray:
    """Return the numbers of the places in rows of eight, padded with -1. Each run of a leaf's size is halved twice."""
    members = np.arange(-(-len(places) // LEAF) * LEAF, dtype=np.int32).reshape(-1, LEAF)
    while members.shape[1] > LANES:
        points = places.take(members, axis=0, mode="clip")
        widest = np.ptp(points, axis=1).argmax(axis=1)
        along = np.where(members < len(places), points[np.arange(len(points)), :, widest], np.inf)
        order = np.argsort(along, axis=1, kind="stable")
        members = np.take_along_axis(members, order, axis=1).reshape(-1, members.shape[1] // 2)
    return np.where(members < len(places), members, np.int32(-1))


def count_within(tree: Tree, places: np.ndarray, blocks: np.ndarray, radius: float) -> tuple[np.ndarray, int]:
    """Return how many sites lie near each block of `places` (in the tree's frame), and the number of near pairs."""
    counts = np.empty(len(blocks), np.int64)
    return counts, _search(*_arguments(tree, radius), places, blocks, counts, np.empty(0, np.int32))


def sites_within(tree: Tree, places: np.ndarray, blocks: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Return how many sites lie near each block, and those sites: block after block, each in ascending order."""
    counts = count_within(tree, places, blocks, radius)[0]
    sites = np.empty(counts.sum(), np.int32)
    _search(*_arguments(tree, radius), places, blocks, counts, sites)
    return counts, sites


def _arguments(tree: Tree, radius: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Add the map from the tree's frame to units of the radius, and the half sides there of a box round the ball."""
    back = np.ascontiguousarray(np.linalg.inv(tree.metric) / radius)
    return tree.points, tree.boxes.corners, back, radius * np.hypot.reduce(tree.metric, axis=1, initial=0.0)


@kernel
def _search(
    points: Floats2,
    boxes: Floats3,
    back: Floats2,
    reach: Floats,
    places: Floats2,
    blocks: Ints2,
    counts: Longs,
    sites: Ints,
) -> int:
    """Count, and list the sites too if there is room for them."""
    dim, leaves, found, pairs = points.shape[1], len(boxes) // 2, 0, 0.0
    members, box, nodes = on_stack((dim, LANES), np.float64), on_stack((2, dim), np.float64), on_stack((64,), np.int64)
    for block in range(len(blocks)):
        for axis in range(dim):
            low, high = np.inf, -np.inf
            for lane in range(LANES):
                place, members[axis, lane] = blocks[block, lane], _FAR
                if place >= 0:
                    low, high = min(low, places[place, axis]), max(high, places[place, axis])
                    members[axis, lane] = 0.0
                    for other in range(dim):
                        members[axis, lane] += back[axis, other] * places[place, other]
            box[0, axis], box[1, axis] = low - reach[axis], high + reach[axis]
        before, nodes[0], depth = found, 1, 1
        while depth:
            depth -= 1
            node, apart = nodes[depth], False
            for axis in range(dim):
                apart |= boxes[node, 0, axis] > box[1, axis] or boxes[node, 1, axis] < box[0, axis]
            if apart:
                continue
            if node < leaves:
                nodes[depth], nodes[depth + 1] = 2 * node + 1, 2 * node
                depth += 2
                continue
            for site in range((node - leaves) * LEAF, min((node - leaves + 1) * LEAF, len(points))):
                squared = spread(0.0)
                for axis in range(dim):
                    position = 0.0
                    for other in range(dim):
                        position += float_at(back, axis * dim + other) * float_at(points, site * dim + other)
                    gap = load(members, axis * LANES) - position
                    squared = fma(gap, gap, squared)
                near = total(if_greater(1.0, squared, 1.0, 0.0))
                if found < sites.size:  # writing always, and only counting conditionally, leaves no branch to miss
                    sites[found] = site
                found += near > 0
                pairs += near
        counts[block] = found - before
    return int(pairs)
