"""Who does what."""

import heapq
from collections.abc import Sequence

import numpy as np


def assign(costs: Sequence[float] | np.ndarray, ranks: int) -> list[list[int]]:
    """Return each rank's items: the dearest item left always goes to the rank with the least work so far."""
    shares: list[list[int]] = [[] for _ in range(ranks)]
    loads = [(0.0, rank) for rank in range(ranks)]
    for item in np.argsort(-np.asarray(costs, dtype=float), kind="stable").tolist():
        load, rank = loads[0]
        shares[rank].append(item)
        heapq.heapreplace(loads, (load + costs[item], rank))
    return shares


def spans(count: int, size: int) -> list[range]:
    """Cut `count` items into runs of `size`. Unlike a split by ranks, this is the same for every team."""
    return [range(start, min(start + size, count)) for start in range(0, count, size)]
