"""The sites in canonical order, which is also a k-d tree. Each rank holds one run of them.

The order depends on the data and the seed alone, never on the order of the rows or on the team. Node i of a level
holds the i-th run of LEAF · 2^level sites, so every aligned run whose length is a power of two is compact. Each site
also has a random priority in (0, 1): "earlier" means of lower priority. Leaves are sorted by it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from lifmpi.data.geometry import transformed
from lifmpi.data.variables import TAGS, labels_of
from lifmpi.linalg.kernel import Floats, Floats2, Floats3, kernel
from lifmpi.parallel.assignment import chunks, runs_of
from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.parallel.registry import Distributed
from lifmpi.parallel.remote import RemoteTask, take_rows

LEAF = 32  # sites in a leaf: four vectors of eight, and about one neighbourhood
HIDDEN = np.inf  # in place of a priority, for a site that no search finds
BOXES_A_RANK = 64  # by which the others know its region


class Boxes(NamedTuple):
    """A binary tree. The root is node 1, and the children of i are 2i and 2i + 1."""

    corners: np.ndarray  # (nodes, 2, d), lower and upper
    earliest: np.ndarray  # (nodes,) the least priority below a node; infinite if it is empty

    @classmethod
    def around(cls, points: np.ndarray, priority: np.ndarray, start: int) -> tuple["Boxes", int]:
        """For the sites from `start` on. Return also how many places precede them, so that nodes are true subtrees."""
        size = capacity(len(points))
        skipped = start % size
        nodes = (2 if skipped + len(points) <= size else 4) * size // LEAF
        boxes = cls(np.empty((nodes, 2, points.shape[1])), np.empty(nodes))
        _bound(points, priority, skipped, *boxes, nodes // 2)
        return boxes, skipped

    def of_regions(self, peers: Peers) -> "Boxes":
        """Collective: return a tree that has `BOXES_A_RANK` leaves for each rank."""
        leaves, level = BOXES_A_RANK << (peers.size - 1).bit_length(), min(BOXES_A_RANK, len(self.earliest) // 2)
        corners, earliest = np.full((2 * leaves, *self.corners.shape[1:]), np.inf), np.full(2 * leaves, np.inf)
        own = slice(leaves + peers.rank * BOXES_A_RANK, leaves + peers.rank * BOXES_A_RANK + level)
        corners[own], earliest[own] = self.corners[level : 2 * level] * [[1], [-1]], self.earliest[level : 2 * level]
        corners[leaves:], earliest[leaves:] = (
            peers.min(corners[leaves:]) * [[1], [-1]],
            peers.min(earliest[leaves:]),
        )
        _bound(np.empty((0, corners.shape[2])), np.empty(0), 0, corners, earliest, leaves // 2)
        return Boxes(corners, earliest)

    def leaf_diagonals(self) -> np.ndarray:
        """Of the leaves that have any extent."""
        leaves = self.corners[len(self.earliest) // 2 :]
        leaves = leaves[leaves[:, 0, 0] <= leaves[:, 1, 0]]
        diagonals = np.sqrt(((leaves[:, 1] - leaves[:, 0]) ** 2).sum(axis=1))
        return diagonals[diagonals > 0]


@dataclass(frozen=True)
class Tree(Distributed):
    """A site's number is its place in the whole order. The arrays have a row for each of this rank's own sites."""

    table: np.ndarray  # the rows that were sorted
    points: np.ndarray  # centred and in the metric, with the widest side about 1
    order: np.ndarray  # the place of each among the unsorted rows of all ranks
    priority: np.ndarray
    boxes: Boxes
    skipped: int  # see `Boxes.around`
    centre: np.ndarray
    metric: np.ndarray
    leaf_size: float  # the typical diagonal of a leaf, in the tree's frame
    edges: np.ndarray  # of all ranks' runs
    rank: int = 0
    regions: Boxes | None = None  # None if this process sees all sites
    hidden: int = 0  # see `without`
    # With several variables, a "site" is a stacked row. Then these are views that each show one variable:
    by_variable: tuple["Tree", ...] = ()
    stretches: tuple[float, ...] = ()  # if the last axis is time, one for each neighbour: see `time_neighbours.py`
    disorder: float = 1.0  # a priority is less than so many times any that follows it in its leaf

    @property
    def columns(self) -> int:
        """How many of the table's are those of the points, with any tags."""
        return len(self.metric) + TAGS * bool(self.by_variable)

    @property
    def labels(self) -> np.ndarray:
        return labels_of(self.table[:, : self.columns])

    @property
    def count(self) -> int:
        return int(self.edges[-1])

    @property
    def present(self) -> int:
        return self.count - self.hidden

    @property
    def own(self) -> range:
        return range(int(self.edges[self.rank]), int(self.edges[self.rank + 1]))

    @property
    def own_groups(self) -> list[range]:
        own = self.own
        return chunks(own, group_size(self.count))

    @property
    def box(self) -> np.ndarray:
        return (self.regions or self.boxes).corners[1]

    def place(self, points: np.ndarray) -> np.ndarray:
        """Return other points in the tree's own frame."""
        return transformed(points[:, : len(self.centre)] - self.centre, self.metric)

    def without(self, hidden: np.ndarray) -> "Tree":
        """Return a view in which searches pass over some sites. This process must see all of them."""
        assert self.regions is None
        tree = self.showing(~hidden, ALONE)
        return replace(tree, by_variable=tuple(one.showing(~hidden, ALONE) for one in self.by_variable))

    def showing(self, shown: np.ndarray, peers: Peers) -> "Tree":
        """Collective: return a view in which searches find only the sites that are `shown` and not yet hidden."""
        return self.with_priority(np.where(shown, self.priority, HIDDEN), peers)

    def with_priority(self, priority: np.ndarray, peers: Peers) -> "Tree":
        """Collective."""
        boxes, hidden = Boxes.around(self.points, priority, self.own.start)[0], peers.count((priority == HIDDEN).sum())
        regions = self.regions and boxes.of_regions(peers)
        return replace(self, priority=priority, boxes=boxes, regions=regions, hidden=hidden, by_variable=())

    @cached_property
    def neighbour_lags(self) -> np.ndarray:
        """A row for each axis of the metric, in the points' own units. Together they are as long as `spacing`."""
        return np.linalg.inv(self.metric).T * self.leaf_size / (3 * np.sqrt(len(self.metric)))

    def spacing(self) -> float:
        """Return a distance, in the points' own units, within which a typical site has some twenty others."""
        return self.leaf_size / float(np.linalg.norm(self.metric, 2)) / 3

    def spread_sites(self, most: int) -> np.ndarray:
        """Return a low-discrepancy sample of the sites, by the golden ratio, which no periodic design can alias."""
        return np.unique((np.arange(most) * 0.6180339887498949 % 1 * self.count).astype(np.int64))

    def own_sample(self, stride: int) -> np.ndarray:
        """Return this rank's sites whose global number is a multiple of `stride`."""
        return np.arange(-(-self.own.start // stride) * stride, self.own.stop, stride)

    def take(self, sites: np.ndarray, *arrays: Literal["table", "points", "priority"]) -> RemoteTask[list[np.ndarray]]:
        """Return the rows of these arrays for any sites, whichever ranks hold them."""
        return take_rows(self, self.edges, self.rank, sites, *arrays)


def capacity(count: int) -> int:
    """Return the length of the least subtree that can hold so many sites."""
    return LEAF << max(-(-count // LEAF) - 1, 0).bit_length()


def group_size(count: int) -> int:
    """Return a power of two, so that groups are compact: enough groups to share out, each worth a call.

    Calls take a tenth of the time at 2,048 sites. Larger groups come once 64 ranks would still have three each.
    """
    one_each, three_each = 1 << int(count // 64).bit_length(), 1 << int(count // 384).bit_length()
    return int(np.clip(max(min(one_each, 2048), three_each), 256, 8192))


def group_edges(count: int, ranks: int) -> np.ndarray:
    """Return edges that give the ranks whole groups, as evenly as can be."""
    starts = np.append(np.arange(0, count, group_size(count)), count)
    return starts[runs_of(np.diff(starts), ranks)]


@kernel
def _bound(points: Floats2, priority: Floats, skipped: int, boxes: Floats3, earliest: Floats, start: int) -> None:
    """Fill in the level that begins with node `start`, and all above it."""
    leaves = len(boxes) // 2
    for node in range(2 * start - 1, 0, -1):
        site = (node - leaves) * LEAF - skipped
        if node < leaves:
            earliest[node] = min(earliest[2 * node], earliest[2 * node + 1])
        else:
            earliest[node] = np.inf
            for at in range(max(site, 0), min(site + LEAF, len(points))):
                earliest[node] = min(earliest[node], priority[at])
        for axis in range(boxes.shape[2]):
            low, high = np.inf, -np.inf
            if node < leaves:
                low = min(boxes[2 * node, 0, axis], boxes[2 * node + 1, 0, axis])
                high = max(boxes[2 * node, 1, axis], boxes[2 * node + 1, 1, axis])
            else:
                for at in range(max(site, 0), min(site + LEAF, len(points))):
                    low, high = min(low, points[at, axis]), max(high, points[at, axis])
            boxes[node, 0, axis], boxes[node, 1, axis] = low, high
