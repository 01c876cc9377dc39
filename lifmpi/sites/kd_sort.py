"""The kernels that put one rank's points into k-d order, by quickselect on the widest side of each run."""

import numpy as np

from lifmpi.linalg.kernel import Floats, Floats2, Ints, Longs, Longs2, inlined, kernel
from lifmpi.linalg.lanes import float_at
from lifmpi.sites.tree import LEAF

_AIMED_PIVOTS, _SHORT_RUN = 4, 6  # interpolated pivots to try, and the length at which random ones do as well
TIE_BREAK = 2.0**-33  # the span of the random priorities that follow the same leading bits


@inlined
def _swap(points: np.ndarray, order: np.ndarray, a: int, b: int) -> None:
    first, second = np.uint64(a), np.uint64(b)  # unsigned indices need no test for wrapping
    for axis in range(points.shape[1]):
        points[first, axis], points[second, axis] = points[second, axis], points[first, axis]
    order[first], order[second] = order[second], order[first]


@inlined
def _wins_tie(table: np.ndarray, numbers: np.ndarray, row: int, other: int) -> bool:
    for column in range(table.shape[1]):
        if table[row, column] != table[other, column]:
            return table[row, column] < table[other, column]
    return numbers[row] < numbers[other]  # identical rows, which may stand in either order


@inlined
def _widest_side(points: np.ndarray, start: int, stop: int) -> tuple[int, float, float]:
    """Return its axis and its ends. Two axes share a pass, which hides the latency of their comparisons."""
    dim, widest = points.shape[1], (0, 0.0, -1.0)
    for axis in range(0, dim, 2):
        other, low, high, other_low, other_high = min(axis + 1, dim - 1), np.inf, -np.inf, np.inf, -np.inf
        for at in range(start * dim, stop * dim, dim):
            value, other_value = float_at(points, at + axis), float_at(points, at + other)
            low, high = value if value < low else low, value if value > high else high
            other_low = other_value if other_value < other_low else other_low
            other_high = other_value if other_value > other_high else other_high
        for side in ((axis, low, high), (other, other_low, other_high)):
            # The margin keeps rounding from choosing between the equal sides of a square.
            if side[2] - side[1] > (widest[2] - widest[1]) * 1.000001:
                widest = side
    return widest


@inlined
def _partition(points: np.ndarray, dim: int, order: np.ndarray, run: tuple, axis: int, pivot: float) -> int:
    """Move the points below the `pivot` to the front, and return where the others begin."""
    edge = np.uint64(run[0])
    for at in range(np.uint64(run[0]), np.uint64(run[1])):
        is_below = points[at, np.uint64(axis)] < pivot
        for column in range(dim):
            points[at, column], points[edge, column] = points[edge, column], points[at, column]
        order[at], order[edge] = order[edge], order[at]
        edge += np.uint64(is_below)
    return np.int64(edge)  # type: ignore[return-value]


@inlined
def _close_in(points: np.ndarray, order: np.ndarray, start: int, middle: int, stop: int) -> tuple[int, int, int]:
    """Return the axis to cut, and a shorter run around `middle` that is still to be split.

    Sites are about evenly spread within a small box, so interpolation gives far better pivots than chance does.
    """
    axis, low, high = _widest_side(points, start, stop)
    for _ in range(_AIMED_PIVOTS):
        if stop - start <= _SHORT_RUN or middle in (start, stop):
            break
        below, above = middle - start, stop - middle
        overshoot = 1.5 * np.sqrt(min(below, above)) * (above - below) / (stop - start)  # to leave the short side
        pivot = low + (high - low) * (below + overshoot) / (stop - start)
        if points.shape[1] == 2:  # a constant gives the plane a loop of its own
            edge = _partition(points, 2, order, (start, stop), axis, pivot)
        else:
            edge = _partition(points, points.shape[1], order, (start, stop), axis, pivot)
        if edge <= middle:
            start, low = edge, pivot
        else:
            stop, high = edge, pivot
    return axis, start, stop if start < middle else start


@inlined
def split_run(
    points: np.ndarray, order: np.ndarray, table: np.ndarray, numbers: np.ndarray, start: int, middle: int, stop: int
) -> None:
    axis, start, stop = _close_in(points, order, start, middle, stop)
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
                before = _wins_tie(table, numbers, order[at], pivot_row)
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
def split(points: Floats2, order: Ints, table: Floats2, numbers: Longs, cuts: Longs2) -> None:
    """For each (start, middle, stop), rearrange that run of points and their `order` to cut its widest side there.

    It is the cut that `bisection.bisect` makes of rows on many ranks.
    """
    for at in range(len(cuts)):
        split_run(points, order, table, numbers, cuts[at, 0], cuts[at, 1], cuts[at, 2])


@kernel
def sort_subtree(
    points: Floats2,
    order: Ints,
    table: Floats2,
    numbers: Longs,
    leading_bits: Floats,
    priority: Floats,
    start: int,
    stop: int,
    size: int,
    first: int,
) -> None:
    while size > LEAF:
        for node in range(start, stop - size // 2, size):
            split_run(points, order, table, numbers, node, node + size // 2, min(node + size, stop))
        size //= 2
    for leaf in range(start, stop, LEAF):
        end = min(leaf + LEAF, stop)
        # First into an order that the data alone decide, in which the sites receive their priorities.
        for site in range(leaf + 1, end):
            for at in range(site, leaf, -1):
                here, left = points[at, 0], points[at - 1, 0]
                if here > left or (here == left and not _wins_tie(table, numbers, order[at], order[at - 1])):
                    break
                _swap(points, order, at, at - 1)
        for site in range(leaf, end):
            if leading_bits.size:
                priority[site] = leading_bits[order[site]] + priority[site] * TIE_BREAK
            if numbers[order[site]] < first:
                priority[site] = 0.0
            for at in range(site, leaf, -1):
                if priority[at] >= priority[at - 1]:
                    break
                _swap(points, order, at, at - 1)
                priority[at], priority[at - 1] = priority[at - 1], priority[at]
