"""Each site's own nearest neighbours, picked from what its block has found, which costs far less than a search."""

from dataclasses import replace

import numpy as np

from lifmpi.data.geometry import transformed
from lifmpi.linalg.kernel import Floats, Floats2, Ints2, Longs, inlined, kernel
from lifmpi.linalg.lanes import LANES, Lanes, float_at, fma, if_greater, int_at, load, spread, store, trailing
from lifmpi.linalg.scratch import aligned, arena_copy
from lifmpi.sites.store import Group, PackedPatch, Patch

_MANTISSA, _SITE_BITS = 52, 29  # a key is a squared distance in single precision, whose further bits hold the site
_NEAREST, _ABSENT = 1e-200, 1e200  # squared distances, far inside the range of doubles


def as_single_sites(
    blocks: Patch | PackedPatch, group: Group, metric: np.ndarray, neighbours: int
) -> Patch | PackedPatch:
    """Return the patch with a row for each site of the `group`, which must have the same run of rows.

    A site's candidates are its block's neighbours, and the sites before it in the block.
    """
    patch = blocks.opened()
    points, index = transformed(patch.points[:, : len(metric)], metric), patch.index
    rows, chosen = patch.sites.astype(np.int64) - group.rows[0], np.empty((len(group.rows), 1 + neighbours), np.int32)
    work = aligned(1 + len(metric), index.shape[1] * LANES, zeroed=False), aligned(1, 2 * neighbours * LANES)[0]
    _choose(points, index, patch.block, rows, *work, chosen)
    return replace(blocks, group=group, index=arena_copy(chosen, blocks.index.dtype), block=1)


@inlined
def _key(candidates: np.ndarray, own: int, other: int) -> Lanes:
    span, squared = candidates.shape[1], spread(_NEAREST)
    for axis in range(span, candidates.size, span):
        gap = load(candidates, axis + own * LANES) - load(candidates, axis + other * LANES)
        squared = fma(gap, gap, squared)
    site, last_bit = load(candidates, other * LANES), (squared - trailing(squared, _MANTISSA)) * 0.5**_MANTISSA
    return if_greater(site, -1.0, fma(site, last_bit, squared - trailing(squared, _SITE_BITS)), _ABSENT)


@kernel
def _choose(
    points: Floats2, index: Ints2, block: int, rows: Longs, candidates: Floats2, least: Floats, chosen: Ints2
) -> None:
    """Take eight blocks at once, one in each lane. Each key sinks through the least so far, which takes no branch.

    The two halves of `least` take turns, since a store in place would be compiled to a masked one, which can be slow.
    """
    width, dim, count = index.shape[1], points.shape[1], chosen.shape[1] - 1
    keys = least.view(np.int64)
    for first in range(0, len(index), LANES):
        for lane in range(LANES):
            for column in range(width):
                site, at = int_at(index, min(first + lane, len(index) - 1) * width + column), column * LANES + lane
                candidates[0, np.uint64(at)] = site
                for axis in range(dim):
                    candidates[np.uint64(1 + axis), np.uint64(at)] = float_at(points, max(site, 0) * dim + axis)
        for own in range(block):
            now = 0
            for place in range(0, least.size, LANES):
                store(least, place, spread(_ABSENT))
            for seen in range(width - block + own):
                key = _key(candidates, own, seen if seen < own else seen - own + block)
                before, now = now, count * LANES - now
                for place in range(0, min(seen + 1, count) * LANES, LANES):
                    held = load(least, before + place)
                    store(least, now + place, if_greater(key, held, held, key))
                    key = if_greater(key, held, key, held)
            for lane in range(min(LANES, len(index) - first)):
                member = int_at(index, (first + lane) * width + own)
                if member < 0:
                    continue
                row = np.uint64(rows[member])
                chosen[row, 0] = member
                for place in range(count):
                    found = keys[np.uint64(now + place * LANES + lane)] & (1 << _SITE_BITS) - 1
                    is_there = float_at(least, now + place * LANES + lane) < _ABSENT
                    chosen[row, np.uint64(1 + place)] = found if is_there else -1
