"""Load balancing: which rank gets which items of work."""

import heapq
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

# How many rows are taken at a time: in a pass of NumPy, whose temporary arrays then stay in the cache; and in a task
# that works on each row's neighbours, which is then worth its call and still leaves many for the threads to share.
ROWS_A_PASS, ROWS_A_TASK = 1 << 15, 2048
Items = TypeVar("Items", np.ndarray, range)
_UNEVEN = 1.05  # how much heavier the heaviest rank may get for the sake of runs


def assign(costs: Sequence[float] | np.ndarray, ranks: int) -> list[Sequence[int]]:
    """Return each rank's items: a run of them, since neighbours need the same sites, unless that is too uneven."""
    costs = np.asarray(costs, dtype=float)
    firsts, totals = runs_of(costs, ranks), np.append(0, np.cumsum(costs))
    runs: list[Sequence[int]] = [range(*ends) for ends in zip(firsts[:-1].tolist(), firsts[1:].tolist(), strict=True)]
    heaviest = np.diff(totals[firsts]).max()
    if heaviest <= _UNEVEN * -(-len(costs) // ranks) * totals[-1] / max(len(costs), 1):
        return runs
    # The dearest item left always goes to the rank with the least work so far.
    shares: list[list[int]] = [[] for _ in range(ranks)]
    loads = [(0.0, rank) for rank in range(ranks)]
    for item in np.argsort(-costs, kind="stable").tolist():
        load, rank = loads[0]
        shares[rank].append(item)
        heapq.heapreplace(loads, (load + costs[item], rank))
    return runs if heaviest <= _UNEVEN * max(loads)[0] else [*shares]


def runs_of(costs: np.ndarray, ranks: int) -> np.ndarray:
    """Return each rank's first item, and last their number, for runs of about equal cost."""
    totals = np.cumsum(costs, dtype=float)
    firsts = np.searchsorted(totals - costs / 2, np.arange(ranks + 1) / ranks * (totals[-1] if len(costs) else 0))
    firsts[-1] = len(costs)
    return firsts


def chunks(items: Items, size: int = ROWS_A_TASK) -> list[Items]:
    """Cut an array or a range into runs of `size`."""
    return [items[start : start + size] for start in range(0, len(items), size)]


def spans(count: int, size: int = ROWS_A_PASS) -> list[range]:
    """Cut `count` items into runs of `size`. Unlike a split by ranks, this is the same for every team."""
    return [range(start, min(start + size, count)) for start in range(0, count, size)]
