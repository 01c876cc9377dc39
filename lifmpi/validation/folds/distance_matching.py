"""Folds whose held-out sites lie as far from the remaining data as the targets lie from all of them.

1. Hide single places, blocks of several sizes and, if targets lie beyond the data, whole sides of the area or the
   latest times. The hidden sites are the candidates.
2. Describe each candidate and each target by a few distances to the data that it would be kriged from.
3. Let each target vote for the candidates that are most like it. The votes are the weights of the scores.

Matching the distance to the nearest site is the idea of Linnenbrink et al. (2024). The further distances also tell a
gap from an edge.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lifmpi.parallel.remote import run_locally
from lifmpi.parallel.team import Team
from lifmpi.sites.neighbours import nearest
from lifmpi.sites.sorting import sort_rows
from lifmpi.sites.tree import LEAF, Tree
from lifmpi.validation import rules
from lifmpi.validation.folds.dealing import FoldJob, FoldTask, run_job
from lifmpi.validation.folds.forecasts import Times
from lifmpi.validation.folds.partitions import Fold, block_labels, edge_labels, random_labels
from lifmpi.validation.folds.places import Places, map_rows, nearest_sites

_NEAREST, _CLUSTER, _OPPOSITE = range(3)  # the columns of `_distances`
_THIN = 1e-6  # of the data's extent: the side of a block that holds one place or one time


class _Pool(NamedTuple):
    places: Places
    folds: list[Fold]  # without weights yet. Their rows are the candidates


def matched_folds(
    team: Team,
    places: Places,
    is_inner: np.ndarray,
    targets: np.ndarray,
    generator: np.random.Generator,
    times: Times | None = None,
) -> list[Fold]:
    """On the master. Every rank must hold the `places`, in whose frame the `targets` are."""
    sampler = _Sampler(places, generator, has_time := times is not None)

    def distances(folds: list[Fold]) -> list[np.ndarray]:
        return [run_job(team, FoldJob(_prepare, _Pool(places, folds), (has_time,)))] if folds else []

    wanted = map_rows(team, _target_distances, targets, places, has_time)
    offered = distances(pool := sampler.singles(is_inner))
    spacings = offered[0][:, _NEAREST]
    forecasts = sampler.forecasts(times) if times else []
    if times and times.is_forecast and forecasts:
        pool, offered = forecasts, distances(forecasts)
    else:
        further = sampler.blocks(wanted, spacings) + sampler.edges(wanted, spacings) + forecasts
        pool, offered = pool + further, offered + distances(further)
    votes = _votes(team, np.concatenate(offered), wanted, np.median(spacings), generator)
    by_fold = np.split(votes, np.cumsum([len(fold.rows) for fold in pool])[:-1])
    return [
        replace(fold, rows=fold.rows[weights > 0], weights=weights[weights > 0])
        for fold, weights in zip(pool, by_fold, strict=True)
        if weights.any()
    ]


class _Sampler:
    """Draws the candidates of each kind."""

    def __init__(self, places: Places, generator: np.random.Generator, has_time: bool) -> None:
        self._places, self._generator, self._has_time = places, generator, has_time
        # A row is drawn in proportion to the size of its leaf. That spreads the pool over the area, and keeps the rare
        # sites that stand alone. The least keys Exp(1) / size are such a sample without replacement.
        boxes = places.tree.boxes
        leaves = boxes.corners[len(boxes.earliest) // 2 :][: -(-places.count // LEAF)]
        sizes = (np.linalg.norm(leaves[:, 1] - leaves[:, 0], axis=1) + 1e-300)[places.of_row // LEAF]
        self._keys = generator.exponential(size=len(sizes)) / sizes

    def singles(self, is_inner: np.ndarray) -> list[Fold]:
        count, inner_places = rules.SINGLE_FOLDS, self._places.count_of(is_inner)
        needed = min(-(-count * rules.SINGLE_POOL // inner_places) + 1, count)
        return self._draw(random_labels(self._places, count, self._generator), needed, rules.SINGLE_POOL, is_inner)

    def forecasts(self, times: Times) -> list[Fold]:
        cuts = times.cuts()
        return [one for labels, near in cuts for one in self._draw(labels, 1, rules.SINGLE_POOL // len(cuts), near)]

    def blocks(self, wanted: np.ndarray, spacings: np.ndarray) -> list[Fold]:
        places, pool = self._places, []
        count = rules.SMALL_BLOCK_FOLDS if places.count <= rules.SMALL_DATA else rules.BLOCK_FOLDS
        draws = 2 if rules.SMALL_DATA < places.count <= rules.TWO_DRAWS else 1
        sides: list[float | np.ndarray] = [*_cube_sides(wanted, spacings)]
        if self._has_time:
            sides += _slab_sides(wanted, places.tree.points.shape[1])
        for _, side in itertools.product(range(draws), sides):
            pool += self._draw(block_labels(places, side, count, self._generator), count, rules.BLOCK_POOL // draws)
        return pool

    def edges(self, wanted: np.ndarray, spacings: np.ndarray) -> list[Fold]:
        is_one_sided = wanted[:, _OPPOSITE] == rules.ONE_SIDED * wanted[:, _CLUSTER]
        is_outside = is_one_sided & (wanted[:, _NEAREST] > np.quantile(spacings, rules.OUTSIDE_QUANTILE))
        if is_outside.mean() <= rules.OUTSIDE_SHARE:
            return []
        pool = []
        for direction in _edge_directions(self._places.tree.points, self._generator):
            labels = edge_labels(self._places, direction, self._generator.uniform(*rules.EDGE_SHARES, 2))
            pool += self._draw(labels, 2, rules.BLOCK_POOL // 2)
        return pool

    def _draw(self, labels: np.ndarray, folds: int, size: int, eligible: np.ndarray | bool = True) -> list[Fold]:
        """Hide each of the first `folds` labels in turn, and draw about `size` eligible rows from them in all."""
        places = self._places
        fewest = max(rules.FEWEST_LEFT, int(rules.LEAST_SHARE_LEFT * places.count))
        drawn = []
        for label in range(folds):
            rows = np.flatnonzero(eligible & (is_hidden := labels == label))
            if rows.size and places.count_of(~is_hidden) >= fewest:
                rows = np.sort(rows[np.argsort(self._keys[rows])[: -(-size // folds)]])
                drawn.append(Fold(labels, label, rows, np.empty(0)))
        return drawn


def _cube_sides(wanted: np.ndarray, spacings: np.ndarray) -> list[float]:
    """Return the sides of blocks, the largest first, for those distances of the targets that single places lack."""
    needs, offers = (np.quantile(one, rules.BLOCK_QUANTILES)[::-1] for one in (wanted[:, _NEAREST], spacings))
    sides = [np.inf]
    for needed, offered in zip(needs, offers, strict=True):
        side = min(rules.BLOCK_SIDE * needed, rules.WIDEST_BLOCK)
        if needed > rules.BLOCK_NEED * offered and side < sides[-1] / rules.BLOCK_STEP:
            sides.append(side)
    return sides[1:]


def _slab_sides(wanted: np.ndarray, axes: int) -> list[np.ndarray]:
    """Return two flat blocks: an area at one time, as under a cloud, and one place for a while, as in an outage."""
    side = min(2 * rules.BLOCK_SIDE * np.quantile(wanted[:, _CLUSTER], 0.8), rules.WIDEST_BLOCK)
    is_time = np.arange(axes) == axes - 1
    return [np.where(is_time, _THIN, side), np.where(is_time, side, _THIN)]


def _edge_directions(points: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Return evenly spaced directions in the plane of the points' first two principal axes, and any further axes."""
    sample, count = points[:: -(-len(points) // 5000)], rules.EDGE_DIRECTIONS
    centred = sample - sample.mean(axis=0)
    axes = np.linalg.eigh(np.einsum("na,nb->ab", centred, centred))[1].T[::-1]
    angles = (np.arange(count) + generator.random()) * np.pi / count
    if len(axes) == 1:
        return np.ones((count // 2, 1))
    return np.vstack([np.cos(angles)[:, None] * axes[0] + np.sin(angles)[:, None] * axes[1], axes[2:]])


def _target_distances(targets: np.ndarray, places: Places, has_time: bool) -> np.ndarray:
    return _distances(places.tree, targets, has_time)


def _prepare(team: Team, pool: _Pool, has_time: bool) -> FoldTask:
    places = pool.places
    return lambda fold: _distances(places.without(fold.hidden), places.tree.points[places.of_row[fold.rows]], has_time)


def _distances(tree: Tree, points: np.ndarray, has_time: bool) -> np.ndarray:
    """Return each point's distances to the nearest site, to the `CLUSTER`-th, and to the nearest on the opposite side.

    With a time, that to the nearest site at about the same time follows. A site at the point itself does not count.
    """

    def others(count: int, half_spaces: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        index, distances = nearest_sites(tree, points, count + 1, half_spaces)
        kept = np.arange(count) + (distances[:, :1] == 0)
        return np.take_along_axis(index, kept, 1), np.take_along_axis(distances, kept, 1)

    index, distances = others(min(rules.CLUSTER, tree.present - 1))
    opposite = others(1, (points - tree.points[index[:, 0]])[:, None])[1][:, 0]
    columns = [distances[:, 0], distances[:, -1], np.minimum(opposite, rules.ONE_SIDED * distances[:, -1])]
    if has_time:
        offsets = tree.points[run_locally(nearest(tree, points, 2, stretch=rules.SAME_TIME))] - points[:, None]
        offsets[..., -1] *= rules.SAME_TIME
        first, second = np.linalg.norm(offsets, axis=2).T
        columns.append(np.where(first > 0, first, second))
    return np.column_stack(columns)


def _votes(
    team: Team, pool: np.ndarray, wanted: np.ndarray, spacing: float, generator: np.random.Generator
) -> np.ndarray:
    """Return how many targets choose each candidate, as one of their nearest neighbours in log distances."""

    def features(distances: np.ndarray) -> np.ndarray:
        closest, cluster, opposite, *same_time = np.log(distances + 0.1 * spacing + 1e-300).T
        weighted = rules.CLUSTER_WEIGHT * cluster, rules.OPPOSITE_WEIGHT * (opposite - cluster)
        return np.column_stack([closest, *weighted, *same_time])

    def most_alike(offered: np.ndarray, asked: np.ndarray, count: int) -> np.ndarray:
        tree = sort_rows(team.serial(team.threads), offered, np.eye(offered.shape[1]), 0)
        return map_rows(team, _nearest_rows, asked, tree, min(count, len(offered)))

    # A target may be like no candidate, as between the cells of a raster. So each first becomes one of its most alike.
    # Otherwise all such targets would choose the few candidates that the jitter has thrown furthest.
    offered = features(pool)
    alike = most_alike(offered, features(wanted), int(np.clip(len(pool) // 500, 1, 16)))
    asked = offered[alike[np.arange(len(alike)), generator.integers(alike.shape[1], size=len(alike))]]
    offered, asked = (exact + rules.JITTER * generator.standard_normal(exact.shape) for exact in (offered, asked))
    fewest, most = rules.SCORED
    each = int(np.clip(most // len(wanted), 2 if len(pool) > most // 2 else 4, max(len(pool) // 50, 4)))
    while True:
        votes = np.bincount(most_alike(offered, asked, each).ravel(), minlength=len(pool))
        if np.count_nonzero(votes) >= min(fewest, len(pool) // 2):
            return votes.astype(float)
        each *= 2  # the targets are few, or all alike


def _nearest_rows(points: np.ndarray, tree: Tree, count: int) -> np.ndarray:
    return tree.order[run_locally(nearest(tree, tree.place(points), count))]
