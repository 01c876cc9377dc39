"""Short numbers for the sites that some rows touch."""

import numpy as np

from lifmpi.linalg.kernel import Ints, Ints2, Longs, Longs2, kernel
from lifmpi.linalg.lanes import int_at

_LINE = 16  # slots in a cache line, which sites with neighbouring numbers share


def renumber(index: np.ndarray, starts: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Number the sites of each run of rows afresh, in the order in which they first appear. -1 stays.

    Return the new index, the old numbers run after run, and where each run's begin.
    """
    starts = np.array([0, len(index)] if starts is None else starts, dtype=np.int32)
    most = int(np.diff(starts).max(initial=0)) * index.shape[1]
    slots = np.full(2 * _LINE << (most // _LINE).bit_length(), -1, dtype=np.int32)
    local, sites, site_starts = (
        np.empty(index.shape, np.int32),
        np.empty(index.size + 1, np.int64),
        np.zeros_like(starts),
    )
    _renumber(np.ascontiguousarray(index, np.int64), starts, slots, local, sites, site_starts)
    return local, sites[: site_starts[-1]].copy(), site_starts


@kernel
def _renumber(index: Longs2, starts: Ints, slots: Ints, local: Ints2, sites: Longs, site_starts: Ints) -> None:
    """Whether a site is new cannot be foreseen, so no branch depends on it."""
    mask, count = slots.size - 1, 0
    for run in range(starts.size - 1):
        base = count  # a slot that points below this is left from an earlier run, and free
        for row in range(starts[run], starts[run + 1]):
            for column in range(index.shape[1]):
                site = index[np.uint64(row), np.uint64(column)]
                if site < 0:
                    local[row, column] = -1
                    continue
                sites[np.uint64(count)] = site
                slot = ((site // _LINE & 0x7FFFFFFF) * 0x9E3779B1 >> 12) + site % _LINE & mask
                number = int_at(slots, slot)
                number = number if number >= base else count
                while sites[np.uint64(number)] != site:
                    slot = (slot + _LINE + 1) & mask
                    number = int_at(slots, slot)
                    number = number if number >= base else count
                slots[np.uint64(slot)], local[np.uint64(row), np.uint64(column)] = number, number - base
                count += number == count
        site_starts[run + 1] = count
