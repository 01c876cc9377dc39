"""Ways to divide the sites into bins. Each rank names the bins of its own sites, and most of this is collective."""

import itertools
from typing import NamedTuple

import numpy as np

from lifmpi.data.geometry import corners
from lifmpi.parallel.bisection import Middle, bisect, deal_runs, longest_run
from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.sites.draws import seed_bits, uniforms
from lifmpi.sites.kd_sort import split
from lifmpi.sites.tree import LEAF


class Members(NamedTuple):
    """Pairs of a bin and a site in it. The sites of each bin ascend."""

    bins: np.ndarray
    places: np.ndarray  # among this rank's own sites

    @classmethod
    def of(cls, labels: np.ndarray) -> "Members":
        return cls(labels, np.arange(len(labels)))

    def joined(self, others: list["Members"], own: int) -> "Members":
        """Return all pairs, each once. The rank has `own` sites."""
        pairs = np.unique(np.concatenate([one.bins * own + one.places for one in (self, *others)]))
        return Members(*np.divmod(pairs, max(own, 1)))


def from_labels(labels: np.ndarray) -> list[np.ndarray]:
    """Return the places of each label that occurs, in the labels' order."""
    order = np.argsort(labels, kind="stable")
    ordered = labels[order]
    return np.split(order, np.flatnonzero(ordered[1:] != ordered[:-1]) + 1) if len(labels) else []


def equal_parts(start: int, stop: int, count: int) -> Middle:
    """Return the cuts of a run into parts whose sizes differ by at most one."""
    total = stop - start

    def middle(low: int, high: int) -> int | None:
        first, last = part_at(low - start, total, count), part_at(high - start - 1, total, count) + 1
        return start + (first + last) // 2 * total // count if last - first > 1 else None

    return middle


def part_at(place: "int | np.ndarray", total: int, count: int) -> "int | np.ndarray":
    """Return which of `equal_parts` holds a place."""
    return ((place + 1) * count - 1) // total


def compact_parts(peers: Peers, points: np.ndarray, middle: Middle) -> np.ndarray:
    """Split the points by recursive bisection. Return for each point the global position at which its part begins."""
    given = peers.edges(len(points))
    total, sites = int(given[-1]), given[peers.rank] + np.arange(len(points))
    longest, ties = longest_run(peers, total), np.empty((len(points), 0))
    runs, edges = bisect(peers, points, ties, sites, total, lambda a, b: middle(a, b) if b - a > longest else None)
    route, held = deal_runs(peers, runs, edges)
    order, sites = np.argsort(route.send(runs), kind="stable").astype(np.int32), route.send(sites)
    points, first = route.send(points).take(order, axis=0), int(held[peers.rank])
    own, starts = edges[(edges >= first) & (edges <= held[peers.rank + 1])].tolist(), np.empty(len(order), np.int64)
    cuts, parts = all_cuts(own, middle)
    split(points, order, np.empty((len(points), 0)), sites, cuts - first)
    starts[order] = parts[:-1].repeat(np.diff(parts))
    return route.back(starts)


def own_parts(points: np.ndarray, cuts: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Bisect points that this rank holds, at `all_cuts`. This reorders them. Return their former rows, part by part."""
    order, offsets = np.arange(len(points), dtype=np.int32), starts[:-1].repeat(np.diff(starts)) * len(points)
    split(points, order, np.empty((len(points), 0)), np.arange(len(points)), cuts)
    return np.sort(offsets + order) - offsets


def all_cuts(edges: list[int], middle: Middle) -> tuple[np.ndarray, np.ndarray]:
    """Return each (start, middle, stop) by which to cut the runs between `edges`, and the edges of the parts."""
    runs, cuts = [*itertools.pairwise(edges)], []
    while runs:
        low, high = runs.pop()
        if low < high and (cut := middle(low, high)):
            cuts.append((low, cut, high))
            runs += [(low, cut), (cut, high)]
    return np.array(cuts, np.int64).reshape(-1, 3), np.array(sorted({*edges, *(cut for _, cut, _ in cuts)}), np.int64)


def spatial_bins(points: np.ndarray, count: int, peers: Peers = ALONE) -> np.ndarray:
    """Return each site's bin. Bins are compact, and their sizes differ by at most one."""
    edges = peers.edges(len(points))
    total, places = int(edges[-1]), edges[peers.rank] + np.arange(len(points))
    if total > count * LEAF // 8:  # the tree's own order will do for tiny bins
        places = compact_parts(peers, points, equal_parts(0, total, count))
    return np.asarray(part_at(places, total, count))


def rectangular_bins(coords: np.ndarray, count: int, peers: Peers = ALONE) -> np.ndarray:
    """Cut the bounding box into `count` equal boxes, as near to cubes as its factors allow. Return each site's."""
    low, high = corners(coords, peers)
    sides = high - low
    cuts = min(_factorisations(count, len(sides)), key=lambda cuts: round(((sides / sides.max() / cuts) ** 2).sum(), 9))
    # The margin puts a site that lies on a border on the same side of it in any units.
    cells = ((coords - low) / np.where(sides > 0, sides, 1.0) * cuts + 1e-9).astype(np.int64)
    return np.ravel_multi_index(tuple(cells.T), cuts, mode="clip")


def random_bins(sites: range, count: int, uniform: bool, seed: int) -> np.ndarray:
    """Draw each site's bin: with equal chances, or twice as likely from the second half (the paper's UC and NUC)."""
    chances = np.ones(count) if uniform else np.where(np.arange(count) < count // 2, 1.0, 2.0)
    draws = uniforms(sites.start, sites.stop, seed_bits(seed, 2))
    return np.searchsorted(np.cumsum(chances) / chances.sum(), draws)


def widened(labels: np.ndarray, count: int, coords: np.ndarray, overlap: float, peers: Peers = ALONE) -> Members:
    """Grow each bin's bounding box by `overlap` times its width, half on either side, and take all sites in it."""
    from scipy.spatial import KDTree

    low, high = np.full((count, coords.shape[1]), np.inf), np.full((count, coords.shape[1]), -np.inf)
    np.minimum.at(low, labels, coords)
    np.maximum.at(high, labels, coords)
    (low, high), (least, most) = peers.extremes(low, high), corners(coords)
    bins = np.flatnonzero(low[:, 0] <= high[:, 0])
    centres, reaches = (low[bins] + high[bins]) / 2, (high[bins] - low[bins]) * (1 + overlap + 1e-9) / 2
    is_near = (np.maximum(least - centres, centres - most) <= reaches).all(axis=1)
    search, grown = KDTree(coords), []
    for number, centre, reach in zip(bins[is_near], centres[is_near], reaches[is_near], strict=True):
        near = np.array(search.query_ball_point(centre, reach.max(), p=np.inf), dtype=np.int64)
        near = near[(np.abs(coords[near] - centre) <= reach).all(axis=1)]
        grown.append(Members(np.full(len(near), number), near))
    return Members.of(labels).joined(grown, len(labels))


def topped_up(labels: np.ndarray, count: int, sites: range, overlap: float, seed: int, peers: Peers = ALONE) -> Members:
    """Add to each bin `overlap` times its size in sites drawn from anywhere."""
    generator, sizes = np.random.default_rng(seed_bits(seed, 3)), peers.sum(np.bincount(labels, minlength=count))
    total, added = int(sizes.sum()), []
    for number, size in enumerate(sizes.tolist()):
        drawn = generator.integers(total, size=round(overlap * size)) - sites.start
        if (own := drawn[(drawn >= 0) & (drawn < len(sites))]).size:
            added.append(Members(np.full(len(own), number), own))
    return Members.of(labels).joined(added, len(labels))


def _factorisations(count: int, factors: int) -> list[tuple[int, ...]]:
    if factors == 1:
        return [(count,)]
    divisors = (np.flatnonzero(count % np.arange(1, count + 1) == 0) + 1).tolist()
    return [(first, *rest) for first in reversed(divisors) for rest in _factorisations(count // first, factors - 1)]
