"""Ways to divide the sites into bins. A bin is an ascending array of canonical site numbers."""

import numpy as np

from lifmpi.sites.tree import LEAF, Tree, seed_bits, split, uniforms


def from_labels(labels: np.ndarray) -> list[np.ndarray]:
    """Return a bin for each label that occurs, in the labels' order."""
    order = np.argsort(labels, kind="stable")
    ordered = labels[order]
    return np.split(order, np.flatnonzero(ordered[1:] != ordered[:-1]) + 1)


def spatial_bins(tree: Tree, count: int) -> list[np.ndarray]:
    """Return compact bins whose sizes differ by at most one."""
    total = len(tree.order)
    edges = (np.arange(count + 1) * total // count).tolist()
    points, order = tree.points.copy(), np.arange(total, dtype=np.int32)
    tiebreak = np.empty((total, 0))
    waiting = [(0, count)] if total > count * LEAF // 8 else []  # the tree's own order will do for tiny bins
    while waiting:
        first, last = waiting.pop()
        if last - first > 1:
            middle = (first + last) // 2
            split(points, order, tiebreak, edges[first], edges[middle], edges[last])
            waiting += [(first, middle), (middle, last)]
    return [np.sort(sites) for sites in np.split(order, edges[1:-1])]


def rectangular_bins(coords: np.ndarray, count: int) -> list[np.ndarray]:
    """Cut the bounding box into `count` equal boxes, as near to cubes as its factors allow. Empty ones are left out."""
    low, sides = coords.min(axis=0), np.ptp(coords, axis=0)
    cuts = min(_factorisations(count, len(sides)), key=lambda cuts: round(((sides / sides.max() / cuts) ** 2).sum(), 9))
    # The margin puts a site that lies on a border on the same side of it in any units.
    cells = ((coords - low) / np.where(sides > 0, sides, 1.0) * cuts + 1e-9).astype(np.int64)
    return from_labels(np.ravel_multi_index(tuple(cells.T), cuts, mode="clip"))


def random_bins(total: int, count: int, uniform: bool, seed: int) -> list[np.ndarray]:
    """Draw each site's bin: with equal chances, or twice as likely from the second half (the paper's UC and NUC)."""
    chances = np.ones(count) if uniform else np.where(np.arange(count) < count // 2, 1.0, 2.0)
    draws = uniforms(0, total, seed_bits(seed, 2))
    return from_labels(np.searchsorted(np.cumsum(chances) / chances.sum(), draws))


def widened(bins: list[np.ndarray], coords: np.ndarray, overlap: float) -> list[np.ndarray]:
    """Grow each bin's bounding box by `overlap` times its width, half on either side, and take all sites in it."""
    from scipy.spatial import KDTree

    search, grown = KDTree(coords), []
    for sites in bins:
        low, high = coords[sites].min(axis=0), coords[sites].max(axis=0)
        centre, reach = (low + high) / 2, (high - low) * (1 + overlap + 1e-9) / 2
        near = np.array(search.query_ball_point(centre, reach.max(), p=np.inf), dtype=np.int64)
        grown.append(np.union1d(sites, near[(np.abs(coords[near] - centre) <= reach).all(axis=1)]))
    return grown


def topped_up(bins: list[np.ndarray], total: int, overlap: float, seed: int) -> list[np.ndarray]:
    """Add to each bin `overlap` times its size in sites drawn from anywhere."""
    generator = np.random.default_rng(seed_bits(seed, 3))
    return [np.union1d(sites, generator.integers(total, size=round(overlap * len(sites)))) for sites in bins]


def _factorisations(count: int, factors: int) -> list[tuple[int, ...]]:
    if factors == 1:
        return [(count,)]
    divisors = (np.flatnonzero(count % np.arange(1, count + 1) == 0) + 1).tolist()
    return [(first, *rest) for first in reversed(divisors) for rest in _factorisations(count // first, factors - 1)]
