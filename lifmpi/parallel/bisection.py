"""Cutting distributed rows at exact counts, without moving or gathering them.

A cut is found by histograms that narrow in on it, so ranks exchange counts alone.
"""

from collections.abc import Callable

import numpy as np

from lifmpi.parallel.assignment import runs_of
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.routing import Route

_COUNTS, _FEWEST_CELLS = 8192, 64  # in one message, and for each run that is being cut
_BEYOND = 1e200  # stands for infinity, which a histogram cannot hold
_FEW = 1 << 16  # values that the master may as well gather

Middle = Callable[[int, int], int | None]  # where the run from a start to a stop is cut, if at all


def bisect(
    peers: Peers, points: np.ndarray, ties: np.ndarray, numbers: np.ndarray, total: int, middle: Middle
) -> tuple[np.ndarray, np.ndarray]:
    """Cut all rows again and again across their widest side. Return each row's run, and the runs' edges.

    Rows that are level go by the columns of `ties`, and then by their `numbers`, which differ.
    """
    runs, edges = np.zeros(len(points), np.intp), [0, total]
    while any(middles := [middle(*ends) for ends in zip(edges, edges[1:], strict=False)]):
        wanted = np.array([cut - start if cut else 0 for cut, start in zip(middles, edges, strict=False)])
        low, high = _extremes(peers, points.T, runs, len(wanted))
        axes, widest = np.zeros(len(wanted), np.intp), np.full(len(wanted), -1.0)
        for axis, side in enumerate(high - low):
            # The margin keeps rounding from choosing between the equal sides of a square.
            is_wider = side > widest * 1.000001
            axes[is_wider], widest[is_wider] = axis, side[is_wider]
        keys = points.reshape(-1).take(np.arange(len(points)) * points.shape[1] + axes.take(runs))
        ends = low[axes, np.arange(len(axes))], high[axes, np.arange(len(axes))]
        is_upper = ~_are_lowest(peers, keys, ties, numbers, runs, wanted, ends)
        runs = 2 * runs + is_upper
        # A run that is not cut has all its rows in its upper half.
        runs = (np.cumsum(np.column_stack([wanted > 0, np.ones(len(wanted), bool)])) - 1).take(runs)
        edges = sorted([*edges, *filter(None, middles)])
    return runs, np.array(edges, np.int64)


def halves(longest: int) -> Middle:
    return lambda start, stop: (start + stop) // 2 if stop - start > longest else None


def longest_run(peers: Peers, total: int) -> int:
    """Return how far runs are cut before they are dealt out: so far that no rank gets much more than its share."""
    return total if peers.size == 1 else max(int(0.55 * total / peers.size), 32)


def deal_runs(peers: Peers, runs: np.ndarray, edges: np.ndarray) -> tuple[Route, np.ndarray]:
    """Return the way of the rows to the ranks that take on their runs, and the edges of those ranks."""
    firsts = runs_of(np.diff(edges), peers.size)
    return Route(peers, np.repeat(np.arange(peers.size), np.diff(firsts)).take(runs)), edges[firsts]


def sorted_values(peers: Peers, values: np.ndarray) -> np.ndarray:
    """Return this rank's run of all values in ascending order."""
    edges = peers.edges(len(values))
    numbers, total = edges[peers.rank] + np.arange(len(values)), int(edges[-1])
    runs = bisect(peers, values[:, None], np.empty((len(values), 0)), numbers, total, halves(longest_run(peers, total)))
    return np.sort(deal_runs(peers, *runs)[0].send(values)) if total else values


def order_statistic(peers: Peers, values: np.ndarray, below: Callable[[int], int]) -> float | None:
    """Return the finite value that `below(count)` of all values precede, or None if there are none."""
    edges = peers.edges(len(values))
    if not (total := int(edges[-1])):
        return None
    if total <= _FEW or peers.size == 1:
        parts, at = peers.gather(values), below(total)
        return peers.bcast(float(np.partition(np.concatenate(parts), at)[at]) if parts else None)
    numbers, runs = edges[peers.rank] + np.arange(len(values)), np.zeros(len(values), np.intp)
    lowest = _are_lowest(peers, values.copy(), np.empty((len(values), 0)), numbers, runs, np.array([below(total)]))
    return float(peers.min(values[~lowest].min(initial=np.inf)))


def median(peers: Peers, values: np.ndarray) -> float:
    lower = order_statistic(peers, values, lambda count: (count - 1) // 2)
    upper = order_statistic(peers, values, lambda count: count // 2)
    return np.nan if lower is None or upper is None else (lower + upper) / 2


def _extremes(peers: Peers, columns: np.ndarray, runs: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.full((len(columns), count), np.inf), np.full((len(columns), count), -np.inf)
    for least, most, column in zip(low, high, columns, strict=True):
        np.minimum.at(least, runs, column)
        np.maximum.at(most, runs, column)
    return peers.extremes(low, high)


def _are_lowest(
    peers: Peers,
    keys: np.ndarray,
    ties: np.ndarray,
    numbers: np.ndarray,
    runs: np.ndarray,
    wanted: np.ndarray,
    ends: tuple[np.ndarray, np.ndarray] | None = None,
) -> np.ndarray:
    """Mark the `wanted` lowest rows of each run. `keys` are overwritten, and `ends` are their extremes if known."""
    lowest, rows, count = np.zeros(len(keys), bool), np.arange(len(keys)), len(wanted)
    wanted, columns_used = wanted.copy(), np.zeros(count, np.intp)
    while (is_open := wanted > 0).any():
        low, high = ends or (end[0] for end in _extremes(peers, keys[None], runs, count))
        ends, is_level = None, is_open & (low == high)
        if is_level.any():
            level = np.flatnonzero(is_level.take(runs))
            columns = columns_used.take(runs[level])
            keys[level], by_data = numbers[rows[level]], columns < ties.shape[1]
            keys[level[by_data]] = np.clip(ties[rows[level[by_data]], columns[by_data]], -_BEYOND, _BEYOND)
            columns_used += is_level
            continue
        # Runs that are finished share one row of cells.
        slots, width = np.where(is_open, np.cumsum(is_open), 0), max(_COUNTS // is_open.sum(), _FEWEST_CELLS)
        shares = (keys - low.take(runs)) / np.where(high > low, high - low, 1.0).take(runs)
        cells = (shares * (width - 1)).astype(np.intp)
        counts = np.bincount(cells + (slots * width).take(runs), minlength=(slots.max() + 1) * width)
        counts = peers.sum(counts[width:]).reshape(-1, width)
        is_below, cuts = np.cumsum(counts, axis=1) <= wanted[is_open, None], np.zeros(count, np.intp)
        cuts[is_open] = is_below.sum(axis=1)
        wanted[is_open] -= (counts * is_below).sum(axis=1)
        cells -= cuts.take(runs)
        lowest[rows] = cells < 0
        left = np.flatnonzero(cells == 0)
        left = left[wanted.take(runs[left]) > 0]
        rows, keys, runs = rows[left], keys[left], runs[left]
    return lowest
