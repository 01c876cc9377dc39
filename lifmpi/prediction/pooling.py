"""Pooling observations that say the same about the field.

Where noise dominates, a target's nearest observations are too few to average it away, and at a station they are all at
one place. The weighted mean of a cell stands for all of its observations if the field varies far less within the cell
than that mean's noise. Rows of the table here are a point, data, and last the noise variance.
"""

import numpy as np

from lifmpi.model.covariance import Covariance
from lifmpi.sites.filters.conditional import conditional_rows
from lifmpi.sites.neighbours import all_neighbours, earlier_copies
from lifmpi.sites.tree import Tree

_SAMPLE, _NEIGHBOURS = 512, 30
# The field's variogram across a site's neighbours, over the noise of their mean. Above the first figure they are
# enough, and below the second they are not. In between, four times as many must lower the variance by this factor.
_CLEAR, _DROWNED, _GAIN = 30.0, 0.5, 1.04
_SLOPE = 0.2  # how much a smooth rise within a cell counts, since its mean no longer shows it
_FEW = 0.02  # of the sites may have too few
_WITHIN = 0.08  # the field's roughness within a cell, over the noise of its mean: it costs about 1% in RMSE


def pooled(table: np.ndarray, tree: Tree, covariance: Covariance, exactly: bool) -> np.ndarray | None:
    """Return a shorter table, or None if the rows do as they are. `exactly` pools only what is at the same site."""
    sites = np.arange(0, len(table), -(-len(table) // (8 * _SAMPLE)))
    has_repeats = bool(len(earlier_copies(tree, sites)))
    is_noisy = not exactly and _are_too_few(table, tree, covariance, sites[:: -(-len(sites) // _SAMPLE)])
    if not (has_repeats or is_noisy):
        return None
    rows, places = table[tree.order], tree.points
    if has_repeats:
        order = np.lexsort(places.T)
        rows, places = rows[order], places[order]
        starts = np.flatnonzero(np.append(True, np.diff(places, axis=0).any(axis=1)))
        rows, places = _means(rows, starts, covariance), places[starts]
    return _in_cells(rows, places, tree, covariance) if is_noisy else rows


def _are_too_few(table: np.ndarray, tree: Tree, covariance: Covariance, sites: np.ndarray) -> bool:
    if len(table) <= 4 * _NEIGHBOURS:
        return False
    index = all_neighbours(tree, sites, _NEIGHBOURS)
    reach = np.linalg.norm(tree.points[index[:, -1]] - tree.points[sites], axis=1)
    precision = _precisions(table[tree.order[index], -1], covariance).sum(axis=1)
    signal = np.quantile(_variogram(covariance, tree, reach) * precision, _FEW)
    if not _DROWNED < signal < _CLEAR:
        return bool(signal <= _DROWNED)
    index = tree.order[all_neighbours(tree, sites[::4], 4 * _NEIGHBOURS)]
    rows = table[index.ravel()]
    own, points, noise = (
        np.arange(index.size, dtype=np.int32).reshape(index.shape),
        rows[:, : len(tree.metric)],
        rows[:, -1],
    )
    noise[own[:, 0]] = 0.0
    few, many = (
        conditional_rows(covariance, points.copy(), noise.copy(), own, count)[:, 0] ** -2
        for count in (_NEIGHBOURS, None)
    )
    return bool(few.sum() > _GAIN * many.sum())


def _in_cells(rows: np.ndarray, places: np.ndarray, tree: Tree, covariance: Covariance) -> np.ndarray:
    """Halve the box, one axis after the other, until a cell may be pooled. Unlike a median, that spares clusters."""
    codes, bits = _morton_codes(places)
    order = np.argsort(codes, kind="stable")
    codes, places, weights = codes[order], places[order], _precisions(rows[order, -1], covariance)
    begins, waiting = np.ones(len(rows), dtype=bool), np.arange(len(rows))
    for shift in range(bits - 1, -1, -1):
        starts = np.flatnonzero(np.append(True, np.diff(codes >> shift)))
        sizes, totals = np.diff(starts, append=len(codes)), np.add.reduceat(weights, starts)
        shares = weights / np.repeat(totals, sizes)
        offsets = places - np.repeat(np.add.reduceat(shares[:, None] * places, starts), sizes, axis=0)
        squares = np.add.reduceat(shares * np.einsum("nd,nd->n", offsets, offsets), starts)
        apart = np.maximum(1 - np.add.reduceat(shares**2, starts), 1e-300)  # the chance that two draws differ
        # A slope across the cell cancels in the second term, which for an exponential field equals the first.
        half, whole = (_variogram(covariance, tree, np.sqrt(share * squares / apart)) for share in (1, 2))
        within = apart * (_SLOPE * whole + (1 - _SLOPE) * (2 * half - whole) / (np.sqrt(2) - 1))
        is_done = np.repeat((within * totals <= _WITHIN) | (sizes == 1), sizes)
        begins[waiting[is_done]] = False
        begins[waiting[starts]] = True
        waiting, codes, places, weights = (array[~is_done] for array in (waiting, codes, places, weights))
        if not waiting.size:
            break
    return _means(rows[order], np.flatnonzero(begins), covariance)


def _means(rows: np.ndarray, starts: np.ndarray, covariance: Covariance) -> np.ndarray:
    """Offsets from each run's first row leave a site that they share as it is."""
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


def _morton_codes(places: np.ndarray) -> tuple[np.ndarray, int]:
    """Return numbers whose leading bits name a place's cell, and how many bits they have."""
    dim, low = places.shape[1], places.min(axis=0)
    depth = min(60 // dim, 30)
    cells = ((places - low) * ((2**depth - 1) / (np.ptp(places, axis=0).max() or 1.0))).astype(np.int64)
    byte = np.arange(256)
    spaced = sum((byte >> bit & 1) << (bit * dim) for bit in range(8))
    codes = np.zeros(len(places), np.int64)
    for axis, column in enumerate(cells.T):
        for shift in range(0, depth, 8):
            codes |= np.take(spaced, column >> shift & 255) << (shift * dim + axis)
    return codes, depth * dim
