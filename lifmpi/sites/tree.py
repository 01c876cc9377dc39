"""The canonical order of the sites, which is also a k-d tree.

The order depends on the data and the seed alone, never on the order of the rows or on the team. Node i of a level
holds the i-th run of LEAF · 2^level sites, so every aligned run whose length is a power of two is compact. Each site
also has a random priority in (0, 1): "earlier" means of lower priority. Leaves are sorted by it.
"""

from dataclasses import dataclass

import numpy as np

from lifmpi.data.points import corners, transformed
from lifmpi.linalg.kernel import Floats, Floats2, Floats3, Ints, inlined, kernel
from lifmpi.runtime.assignment import spans
from lifmpi.runtime.team import Team

LEAF = 32
_SUBTREES = 64  # the top is split level by level until there are so many, to be finished independently
_FILL = 1 << 16


@dataclass(frozen=True)
class Tree:
    points: np.ndarray  # (n, d) in canonical order, centred and in the metric, with the widest side about 1
    order: np.ndarray  # (n,) the row that each came from
    priority: np.ndarray  # (n,)
    boxes: np.ndarray  # (nodes, 2, d) lower and upper corners; the root is 1, and the children of i are 2i and 2i + 1
    earliest: np.ndarray  # (nodes,) the least priority below a node; infinite if it is empty
    centre: np.ndarray
    metric: np.ndarray

    def place(self, points: np.ndarray) -> np.ndarray:
        """Return other points in the tree's own frame."""
        return transformed(points - self.centre, self.metric)

    def leaf_size(self) -> float:
        """Return the typical diagonal of a leaf, in the tree's frame."""
        leaves = self.boxes[len(self.boxes) // 2 :][: -(-len(self.order) // LEAF)]
        diagonals = np.sort(np.sqrt(((leaves[:, 1] - leaves[:, 0]) ** 2).sum(axis=1)))
        diagonals = diagonals[diagonals > 0]
        return float(diagonals[len(diagonals) // 2]) if diagonals.size else 1.0

    def spacing(self) -> float:
        """Return a distance, in the points' own units, within which a typical site has some twenty others."""
        return self.leaf_size() / float(np.linalg.norm(self.metric, 2)) / 3


def build_tree(
    team: Team,
    table: np.ndarray,
    metric: np.ndarray,
    seed: int,
    first: int = 0,
    box: tuple[np.ndarray, np.ndarray] | None = None,
) -> Tree:
    """Sort the rows of a shared `table`, which begin with the points, in the distance ‖metric (s - t)‖.

    Further columns break ties between repeated sites. The `first` rows get priority 0. `box` spares finding the
    corners of the points again.
    """
    count, dim = len(table), len(metric)
    low, high = box or corners(table[:, :dim])
    metric = metric / ((np.abs(metric) * (high - low)).sum(axis=1).max() or 1.0)
    size = LEAF << (-(-count // LEAF) - 1).bit_length()
    nodes = 2 * size // LEAF
    arrays = ((count, dim), np.float64), ((count,), np.int32), ((count,), np.float64), ((nodes, 2, dim), np.float64)
    points, order, priority, boxes = (team.zeros(*array) for array in arrays)
    tree = Tree(points, order, priority, boxes, team.zeros((nodes,)), (low + high) / 2, metric)
    team.on_each_node(_fill, spans(count, _FILL), tree, table)
    while size > max(count // _SUBTREES, 8192):
        team.on_each_node(_halve, [run for run in spans(count, size) if len(run) > size // 2], tree, table, size // 2)
        size //= 2
    team.on_each_node(_finish, range(0, nodes * LEAF // 2, size), tree, table, size, seed_bits(seed), first)
    team.on_each_node(_join_top, [nodes * LEAF // 2 // size], tree)
    return tree


def seed_bits(seed: int, stream: int = 0) -> int:
    """Return a number from which `uniforms` draws, for one use of a seed."""
    return (seed * 0x2545F4914F6CDD1D + stream * 0x1D8E4E27C47D124F + 0x5851F42D4C957F2D) % 2**62


def uniforms(start: int, stop: int, bits: int) -> np.ndarray:
    """Return a random number in (0, 1) for each position of a run. Any rank can draw any run."""
    out = np.empty(stop - start)
    _uniforms(start, bits, out)
    return out


def _fill(run: range, tree: Tree, table: np.ndarray) -> None:
    tree.points[run.start : run.stop] = tree.place(table[run.start : run.stop, : len(tree.metric)])
    tree.order[run.start : run.stop] = np.arange(run.start, run.stop)


def _halve(run: range, tree: Tree, table: np.ndarray, half: int) -> None:
    split(tree.points, tree.order, table, run.start, run.start + half, run.stop)


def _finish(start: int, tree: Tree, table: np.ndarray, size: int, bits: int, first: int) -> None:
    stop = max(start, min(start + size, len(table)))
    tree.priority[start:stop] = uniforms(start, stop, bits)
    _sort_subtree(tree.points, tree.order, table, tree.priority, start, stop, size, first)
    leaf = len(tree.boxes) // 2 + start // LEAF
    _bound(tree.points, tree.priority, tree.boxes, tree.earliest, leaf, leaf + size // LEAF)


def _join_top(subtrees: int, tree: Tree) -> None:
    _bound(tree.points, tree.priority, tree.boxes, tree.earliest, subtrees // 2, subtrees)


@kernel
def _uniforms(start: int, bits: int, out: Floats) -> None:
    """SplitMix64, at a given counter."""
    for at in range(out.size):
        z = np.uint64(bits) + np.uint64(start + at) * np.uint64(0x9E3779B97F4A7C15)
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        out[at] = (np.float64((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@inlined
def _swap(points: np.ndarray, order: np.ndarray, a: int, b: int) -> None:
    first, second = np.uint64(a), np.uint64(b)  # unsigned indices need no test for wrapping
    for axis in range(points.shape[1]):
        points[first, axis], points[second, axis] = points[second, axis], points[first, axis]
    order[first], order[second] = order[second], order[first]


@inlined
def _wins_tie(table: np.ndarray, row: int, other: int) -> bool:
    for column in range(table.shape[1]):
        if table[row, column] != table[other, column]:
            return table[row, column] < table[other, column]
    return row < other  # identical rows, which may stand in either order


@inlined
def _split(points: np.ndarray, order: np.ndarray, table: np.ndarray, start: int, middle: int, stop: int) -> None:
    axis, widest = 0, -1.0
    for candidate in range(points.shape[1]):
        low = high = points[start, candidate]
        for at in range(start, stop):
            value = points[np.uint64(at), candidate]
            low, high = min(low, value), max(high, value)
        # The margin keeps rounding from choosing between the equal sides of a square.
        if high - low > widest * 1.000001:
            axis, widest = candidate, high - low
    draw = 1
    while stop - start > 1:
        draw = (draw * 1103515245 + 12345) & 0x7FFFFFFF
        _swap(points, order, start + (draw * (stop - start) >> 31), stop - 1)
        pivot, pivot_row, edge = points[stop - 1, axis], order[stop - 1], start
        # Swapping always, and only counting conditionally, leaves no branch to mispredict.
        for at in range(start, stop - 1):
            value = points[np.uint64(at), axis]
            before = value < pivot
            if value == pivot:
                before = _wins_tie(table, order[at], pivot_row)
            _swap(points, order, at, edge)
            edge += before
        _swap(points, order, edge, stop - 1)
        if edge < middle - 1:
            start = edge + 1
        elif edge > middle:
            stop = edge
        else:
            break


@kernel
def split(points: Floats2, order: Ints, table: Floats2, start: int, middle: int, stop: int) -> None:
    """Rearrange a run of points and their rows in `table`, so that its widest side is cut at `middle`."""
    _split(points, order, table, start, middle, stop)


@kernel
def _sort_subtree(
    points: Floats2, order: Ints, table: Floats2, priority: Floats, start: int, stop: int, size: int, first: int
) -> None:
    while size > LEAF:
        for node in range(start, stop - size // 2, size):
            _split(points, order, table, node, node + size // 2, min(node + size, stop))
        size //= 2
    for leaf in range(start, stop, LEAF):
        end = min(leaf + LEAF, stop)
        # First into an order that the data alone decide, in which the sites receive their priorities.
        for site in range(leaf + 1, end):
            for at in range(site, leaf, -1):
                here, left = points[at, 0], points[at - 1, 0]
                if here > left or (here == left and not _wins_tie(table, order[at], order[at - 1])):
                    break
                _swap(points, order, at, at - 1)
        for site in range(leaf, end):
            if order[site] < first:
                priority[site] = 0.0
            for at in range(site, leaf, -1):
                if priority[at] >= priority[at - 1]:
                    break
                _swap(points, order, at, at - 1)
                priority[at], priority[at - 1] = priority[at - 1], priority[at]


@kernel
def _bound(points: Floats2, priority: Floats, boxes: Floats3, earliest: Floats, start: int, stop: int) -> None:
    """Fill in a run of nodes on one level, and the ancestors that lie wholly above it."""
    leaves = len(boxes) // 2
    while stop > start > 0:
        for node in range(start, stop):
            site = (node - leaves) * LEAF
            if node < leaves:
                earliest[node] = min(earliest[2 * node], earliest[2 * node + 1])
            else:
                earliest[node] = priority[site] if site < len(points) else np.inf
            for axis in range(points.shape[1]):
                low, high = np.inf, -np.inf
                if node < leaves:
                    low = min(boxes[2 * node, 0, axis], boxes[2 * node + 1, 0, axis])
                    high = max(boxes[2 * node, 1, axis], boxes[2 * node + 1, 1, axis])
                else:
                    for at in range(site, min(site + LEAF, len(points))):
                        low, high = min(low, points[at, axis]), max(high, points[at, axis])
                boxes[node, 0, axis], boxes[node, 1, axis] = low, high
        if stop - start == 1:
            break
        start, stop = start // 2, stop // 2
