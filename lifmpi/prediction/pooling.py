"""Pooling observations that say the same about the field.

Where noise dominates, a target's nearest observations are too few to average it away, and at a station they are all at
one place. The weighted mean of a cell stands for all of its observations if the field varies far less within the cell
than that mean's noise. Rows of the table here are a point, data, and last the noise variance. All of this is
collective.
"""

from functools import partial

import numpy as np

from lifmpi.data.geometry import corners
from lifmpi.model.covariance import Covariance
from lifmpi.parallel.assignment import runs_of
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.reductions import fingerprints
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.routing import Route
from lifmpi.parallel.team import Team
from lifmpi.prediction import rules
from lifmpi.sites.filters.conditional import conditional_rows
from lifmpi.sites.neighbours import all_neighbours, earlier_copies
from lifmpi.sites.tree import Tree

_SAMPLE = 512  # sites, by which the need for pooling is judged
_LARGEST = 1 << 16  # rows in a cell, which lie on one rank when they are pooled


def pooled(team: Team, tree: Tree, covariance: Covariance, only_repeats: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """Return a shorter table and a site number for each of its rows, or None if there is nothing to pool."""
    peers, stride = team.peers, -(-tree.count // (8 * _SAMPLE))
    has_repeats = peers.any((team.map_local(partial(earlier_copies, tree), [tree.own_sample(stride)])[0] >= 0).any())
    stride *= -(-len(range(0, tree.count, stride)) // _SAMPLE)
    is_noisy = not only_repeats and _needs_pooling(team, tree, covariance, stride)
    if not (has_repeats or is_noisy):
        return None
    rows, places, sites = tree.table, tree.points, np.arange(tree.own.start, tree.own.stop)
    if has_repeats:
        route = Route(peers, (fingerprints(places.T + 0.0) % np.uint64(peers.size)).astype(np.intp))
        rows, places, sites = map(route.send, (rows, places, sites))
        order = np.lexsort(places.T)
        starts = np.flatnonzero(np.diff(places[order], axis=0, prepend=np.inf).any(axis=1))
        rows, places, sites = (
            _weighted_means(rows[order], starts, covariance),
            places[order[starts]],
            sites[order[starts]],
        )
    return _pool_cells(peers, rows, places, sites, tree, covariance) if is_noisy else (rows, sites)


def _needs_pooling(team: Team, tree: Tree, covariance: Covariance, stride: int) -> bool:
    """Say whether the default number of neighbours is too few to average the noise away."""
    if tree.count <= 4 * rules.NEIGHBOURS[0]:
        return False
    ratios = team.peers.allgather(*team.map_local(_signal_to_noise, [tree.own_sample(stride)], tree, covariance))
    ratio = np.quantile(np.concatenate(ratios), rules.POOLING_QUANTILE)
    noisy, clear = rules.POOLING_RATIOS
    if not noisy < ratio < clear:
        return bool(ratio <= noisy)
    variances = team.peers.allgather(
        *team.map_local(_kriging_variances, [tree.own_sample(4 * stride)], tree, covariance)
    )
    few, many = np.concatenate(variances, axis=1).sum(axis=1)
    return bool(few > rules.POOLING_GAIN * many)


def _signal_to_noise(sites: np.ndarray, tree: Tree, covariance: Covariance) -> RemoteTask[np.ndarray]:
    index = yield from all_neighbours(tree, sites, rules.NEIGHBOURS[0])
    places, rows = yield from tree.take(index, "points", "table")
    reach = np.linalg.norm(places[:, -1] - places[:, 0], axis=1)
    return _variogram(covariance, tree, reach) * _precisions(rows[:, :, -1], covariance).sum(axis=1)


def _kriging_variances(sites: np.ndarray, tree: Tree, covariance: Covariance) -> RemoteTask[np.ndarray]:
    """Return the kriging variance at each site from the default number of neighbours, and from four times as many."""
    few = rules.NEIGHBOURS[0]
    index = yield from all_neighbours(tree, sites, 4 * few)
    (rows,) = yield from tree.take(index.ravel(), "table")
    own = np.arange(index.size, dtype=np.int32).reshape(index.shape)
    points, noise = rows[:, : len(tree.metric)].copy(), rows[:, -1].copy()
    noise[own[:, 0]] = 0.0
    return np.array([conditional_rows(covariance, points, noise, own, count)[:, 0] ** -2 for count in (few, None)])


def _largest_cells(peers: Peers, codes: np.ndarray, bits: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split the Morton codes into cells of at most `_LARGEST` rows. Return their first codes, free bits and sizes."""
    ordered, firsts, found = np.sort(codes), np.zeros(1, np.int64), []
    for shift in range(bits, -1, -1):
        sizes = peers.sum(ordered.searchsorted(firsts + (1 << shift)) - ordered.searchsorted(firsts))
        is_small = (sizes <= _LARGEST) | (shift == 0)
        found.append(np.stack([firsts, np.full(len(firsts), shift), sizes])[:, is_small & (sizes > 0)])
        if is_small.all():
            break
        firsts = np.append(firsts[~is_small], firsts[~is_small] + (1 << shift - 1))
    blocks = np.hstack(found)
    firsts, shifts, sizes = blocks[:, np.argsort(blocks[0])]
    return firsts, shifts, sizes


def _pool_cells(
    peers: Peers, rows: np.ndarray, places: np.ndarray, sites: np.ndarray, tree: Tree, covariance: Covariance
) -> tuple[np.ndarray, np.ndarray]:
    """Halve the box along one axis after another, until the field varies little within a cell, and pool each cell.

    Unlike a split at the median, halving leaves clusters whole.
    """
    codes, bits = _morton_codes(places, peers)
    firsts, shifts, sizes = _largest_cells(peers, codes, bits)
    ranks = np.arange(peers.size).repeat(np.diff(runs_of(sizes, peers.size)))
    route = Route(peers, ranks[firsts.searchsorted(codes, side="right") - 1])
    rows, places, sites, codes = map(route.send, (rows, places, sites, codes))
    order = np.argsort(sites, kind="stable")
    order = order[np.argsort(codes[order], kind="stable")]
    codes, places, weights = codes[order], places[order], _precisions(rows[order, -1], covariance)
    begins, waiting = np.ones(len(rows), dtype=bool), np.arange(len(rows))
    for shift in range(min(shifts.max(), bits - 1), -1, -1):
        if not waiting.size:
            break
        starts = np.flatnonzero(np.append(True, np.diff(codes >> shift)))
        sizes, totals = np.diff(starts, append=len(codes)), np.add.reduceat(weights, starts)
        shares = weights / np.repeat(totals, sizes)
        offsets = places - np.repeat(np.add.reduceat(shares[:, None] * places, starts), sizes, axis=0)
        squares = np.add.reduceat(shares * np.einsum("nd,nd->n", offsets, offsets), starts)
        apart = np.maximum(1 - np.add.reduceat(shares**2, starts), 1e-300)  # the chance that two draws differ
        # A slope across the cell cancels in the second term, which for an exponential field equals the first.
        half, whole = (_variogram(covariance, tree, np.sqrt(share * squares / apart)) for share in (1, 2))
        within = apart * (rules.CELL_SLOPE * whole + (1 - rules.CELL_SLOPE) * (2 * half - whole) / (np.sqrt(2) - 1))
        is_whole = shift <= shifts[firsts.searchsorted(codes[starts], side="right") - 1]
        is_done = np.repeat(is_whole & ((within * totals <= rules.CELL_ROUGHNESS) | (sizes == 1)), sizes)
        begins[waiting[is_done]] = False
        begins[waiting[starts]] = True
        waiting, codes, places, weights = (array[~is_done] for array in (waiting, codes, places, weights))
    return _weighted_means(rows[order], np.flatnonzero(begins), covariance), sites[order[begins]]


def _weighted_means(rows: np.ndarray, starts: np.ndarray, covariance: Covariance) -> np.ndarray:
    """Return the precision-weighted mean of each run. As offsets from its first row, equal coordinates stay exact."""
    weights, sizes = _precisions(rows[:, -1], covariance), np.diff(starts, append=len(rows))
    totals, means = np.add.reduceat(weights, starts), rows[starts]
    means += np.add.reduceat(weights[:, None] * (rows - np.repeat(means, sizes, axis=0)), starts) / totals[:, None]
    means[:, -1] = np.where(sizes > 1, 1 / totals, means[:, -1])
    return means


def _precisions(noise: np.ndarray, covariance: Covariance) -> np.ndarray:
    return 1 / np.maximum(noise, 1e-30 * covariance.sill)


def _variogram(covariance: Covariance, tree: Tree, distances: np.ndarray) -> np.ndarray:
    """`distances` are in the tree's frame."""
    return covariance.variograms(np.linalg.inv(tree.metric)[:, 0], distances).sum(axis=0)


def _morton_codes(places: np.ndarray, peers: Peers) -> tuple[np.ndarray, int]:
    """Return numbers whose leading bits name a place's cell, and how many bits they have."""
    dim, (low, high) = places.shape[1], corners(places, peers)
    depth = min(60 // dim, 30)
    cells = ((places - low) * ((2**depth - 1) / ((high - low).max() or 1.0))).astype(np.int64)
    byte = np.arange(256)
    spaced = sum((byte >> bit & 1) << (bit * dim) for bit in range(8))
    codes = np.zeros(len(places), np.int64)
    for axis, column in enumerate(cells.T):
        for shift in range(0, depth, 8):
            codes |= np.take(spaced, column >> shift & 255) << (shift * dim + axis)
    return codes, depth * dim
