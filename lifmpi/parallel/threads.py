"""A rank's threads. They share out calls of kernels, which release the GIL."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import copy_context
from typing import Any


def usable_cores() -> frozenset[int]:
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def fair_share(mine: frozenset[int], on_node: Sequence[frozenset[int]]) -> int:
    """Return how many threads a rank should run, if each of its cores is split among the ranks that may use it."""
    return max(1, int(sum(1 / sum(core in cores for cores in on_node) for core in mine) + 1e-9))


class Threads:
    def __init__(self, count: int) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(count - 1) if count > 1 else None

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Return the results in order. Each thread, the caller's too, takes the next item when it is free."""
        results: list[Any] = [None] * len(items)
        waiting = iter(range(len(items)))

        def work() -> None:
            try:
                for position in waiting:
                    results[position] = function(items[position])
            finally:
                list(waiting)  # after a failure, leave nothing for the others

        helpers = min(self.count, len(items)) - 1
        others = [pool.submit(copy_context().run, work) for _ in range(helpers)] if (pool := self._pool) else []
        try:
            work()
        finally:
            wait(others)
        for other in others:
            other.result()
        return results

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown()
