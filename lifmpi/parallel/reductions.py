"""Summaries of distributed arrays whose bits depend neither on the ranks nor on the order of the rows."""

from collections.abc import Iterable

import numpy as np

from lifmpi.parallel.assignment import spans
from lifmpi.parallel.peers import Peers

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def exact_mean(peers: Peers, column: np.ndarray) -> float:
    """Return the mean of what is not NaN. Whole numbers add up alike in any order, so the sum is in fixed point."""
    column = column[~np.isnan(column)]
    power = 62 - int(np.frexp(peers.max(np.abs(column).max(initial=0.0)))[1])
    steps = np.rint(np.ldexp(column, power)).astype(np.int64)
    high, low, count = peers.sum([(steps >> 31).sum(), (steps & 0x7FFFFFFF).sum(), len(steps)]).tolist()
    return float(np.ldexp(((high << 31) + low) / count, -power))


def exact_sums(peers: Peers, rows: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """Return the sum of the rows in each of `count` groups, in fixed point. Rows must be sorted by their `groups`."""
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    largest, sums = np.zeros((count, rows.shape[1])), np.zeros((count, rows.shape[1]), np.int64)
    largest[groups[starts]] = np.maximum.reduceat(np.abs(rows), starts)
    powers = np.minimum(62 - peers.count(len(rows)).bit_length() - np.frexp(peers.max(largest))[1], 1000)
    steps = np.ldexp(1.0, powers)[groups]
    steps *= rows
    sums[groups[starts]] = np.add.reduceat(np.rint(steps, out=steps).astype(np.int64), starts)
    return np.ldexp(peers.sum(sums).astype(float), -powers)


def fingerprints(columns: Iterable[np.ndarray]) -> np.ndarray:
    """Return a number for each row of these columns of eight bytes. Any change of one cell changes it."""
    mixed = np.zeros((), np.uint64)
    for column in columns:
        mixed = (mixed ^ column.view(np.uint64)) * _GOLDEN
        mixed ^= mixed >> np.uint64(32)
        mixed *= _GOLDEN
        mixed ^= mixed >> np.uint64(29)
    return mixed


def digest(peers: Peers, arrays: list[np.ndarray], start: int | None = None) -> int:
    """Return a checksum of the rows of matrices side by side. Their order counts if this rank's `start` is given."""
    total = 0
    for run in spans(len(arrays[0])):
        positions = [] if start is None else [np.arange(start + run.start + 1, start + run.stop + 1)]
        columns = [column for array in arrays for column in array[run.start : run.stop].T]
        total += int(fingerprints([*positions, *columns]).sum())
    return sum(peers.allgather(total)) % 2**64
