"""Folds whose held-out sites lie as far from the remaining data as the targets lie from all of them.

Single places are hidden, and blocks of several sizes, and if targets lie beyond the data, whole sides of the area.
That gives a pool of held-out sites in all sorts of situations.
Each target then gives its weight to those whose situation is most like its own. Matching the distances to the data is
the idea of Linnenbrink et al. (2024); a situation also tells a gap from an edge.
"""

from dataclasses import replace

import numpy as np

from lifmpi.parallel.remote import run_locally
from lifmpi.parallel.team import Team
from lifmpi.sites.neighbours import nearest
from lifmpi.sites.sorting import sort_rows
from lifmpi.sites.tree import LEAF, Tree
from lifmpi.validation.folds.forecasts import Times
from lifmpi.validation.folds.partitions import FEWEST_LEFT, Fold, block_labels, edge_labels, random_labels
from lifmpi.validation.folds.places import Places, around

_FEWEST_SCORED, _SCORED = 100, 8000  # held-out values, at least and at most
_SINGLE_POOL, _BLOCK_POOL = 8000, 4000  # held-out sites from which to choose: in all, and for each size
_SINGLE_FOLDS, _BLOCK_FOLDS = 25, {False: 5, True: 8}  # the latter by whether the data are small
_SMALL = 2000  # places, up to which hiding many at once would thin the data
_QUANTILES = (0.2, 0.45, 0.65, 0.8, 0.92, 0.99)  # of the targets' distances, for each of which there may be blocks
_SIDE = 4.0  # of a block, in such distances
_WIDEST, _THIN = 0.5, 1e-6  # of the data's extent
_CROWD = 8  # neighbours, the distance to the last of which shows how dense the nearest data are
_ONE_SIDED = 6.0  # times that distance, within which nothing lies on the other side
_UNLIKE_SIDES = 1.4
_DEALT_TWICE = 30_000  # places, up to which a second set of blocks is cheap, and leaves less to luck
_MANY_OUTSIDE, _EDGES, _EDGE_SHARES = 0.1, 6, (0.05, 0.3)  # of the targets; directions; and the places that are cut off
_ALIKE = 16
_SAME_TIME = 16.0  # a stretch of time
_BLUR = 0.04  # of a logarithm, so that the many alike sites of a raster all get their turn


def gap_folds(
    team: Team,
    places: Places,
    is_inner: np.ndarray,
    targets: np.ndarray,
    generator: np.random.Generator,
    times: Times | None = None,
) -> list[Fold]:
    """`targets` are in the frame of the places, and the `team` is of one rank."""
    # Drawing by the room around a site spreads the pool over the area, and keeps the rare sites that stand alone.
    leaves = places.tree.boxes.corners[len(places.tree.boxes.earliest) // 2 :][places.of_row // LEAF]
    room = np.linalg.norm(leaves[:, 1] - leaves[:, 0], axis=1) + 1e-300
    turns = generator.exponential(size=len(room)) / room

    def pooled(labels: np.ndarray, chosen: range, eligible: np.ndarray, size: int) -> list[tuple[Fold, np.ndarray]]:
        def draw(label: int) -> tuple[Fold, np.ndarray] | None:
            rows, tree = np.flatnonzero(eligible & (labels == label)), places.without(labels == label)
            if not rows.size or tree.present < max(FEWEST_LEFT, places.count // 4):
                return None
            rows = np.sort(rows[np.argsort(turns[rows])[: -(-size // len(chosen))]])
            return Fold(labels, label, rows, np.empty(0)), _situations(
                tree, tree.points[places.of_row[rows]], bool(times)
            )

        return [found for found in team.threads.map(draw, chosen) if found]

    is_small, wanted = places.count <= _SMALL, _situations(places.tree, targets, bool(times))
    count = _SINGLE_FOLDS
    enough = min(-(-count * _SINGLE_POOL // len(np.unique(places.of_row[is_inner]))) + 1, count)
    pool = pooled(random_labels(places, count, generator), range(enough), is_inner, _SINGLE_POOL)
    singles = np.concatenate([situations[:, 0] for _, situations in pool])
    count, everywhere = _BLOCK_FOLDS[is_small], np.ones(len(room), dtype=bool)
    cuts = times.cuts() if times else []
    ahead = [one for labels, near in cuts for one in pooled(labels, range(1), near, _SINGLE_POOL // len(cuts))]
    if times and times.is_forecast and ahead:
        pool = ahead
    else:
        deals = 1 + (_SMALL < places.count <= _DEALT_TWICE)
        for side in [*_sides(wanted, singles), *(_flat_sides(wanted, targets.shape[1]) if times else ())] * deals:
            labels = block_labels(places, side, count, generator)
            pool += pooled(labels, range(count), everywhere, _BLOCK_POOL // deals)
        is_outside = (wanted[:, 2] == _ONE_SIDED * wanted[:, 1]) & (wanted[:, 0] > np.quantile(singles, 0.9))
        for direction in _directions(places.tree.points, generator) if is_outside.mean() > _MANY_OUTSIDE else ():
            labels = edge_labels(places, direction, generator.uniform(*_EDGE_SHARES, 2))
            pool += pooled(labels, range(2), everywhere, _BLOCK_POOL // 2)
        pool += ahead
    weights = _matched(team, np.concatenate([one for _, one in pool]), wanted, np.median(singles), generator)
    parts = np.split(weights, np.cumsum([len(fold.rows) for fold, _ in pool])[:-1])
    return [
        replace(fold, rows=fold.rows[own > 0], weights=own[own > 0])
        for (fold, _), own in zip(pool, parts, strict=True)
        if own.any()
    ]


def _sides(wanted: np.ndarray, singles: np.ndarray) -> list[float]:
    """Return those of blocks that give the distances which single places do not."""
    sides = [np.inf]
    for needed, offered in zip(*(np.quantile(one, _QUANTILES)[::-1] for one in (wanted[:, 0], singles)), strict=True):
        if needed > 1.2 * offered and (side := min(_SIDE * needed, _WIDEST)) < sides[-1] / _UNLIKE_SIDES:
            sides.append(side)
    return sides[1:]


def _flat_sides(wanted: np.ndarray, axes: int) -> list[np.ndarray]:
    """A cloud hides an area at one time, and a broken sensor one place for a while."""
    side, is_time = min(2 * _SIDE * np.quantile(wanted[:, 1], 0.8), _WIDEST), np.arange(axes) == axes - 1
    return [np.where(is_time, _THIN, side), np.where(is_time, side, _THIN)]


def _directions(points: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Return directions that are spread evenly over the plane in which the points spread most, and any third axis."""
    centred = (sample := points[:: -(-len(points) // 5000)]) - sample.mean(axis=0)
    axes = np.linalg.eigh(np.einsum("na,nb->ab", centred, centred))[1].T[::-1]
    angles = (np.arange(_EDGES) + generator.random()) * np.pi / _EDGES
    if len(axes) == 1:
        return np.ones((_EDGES // 2, 1))
    return np.vstack([np.cos(angles)[:, None] * axes[0] + np.sin(angles)[:, None] * axes[1], axes[2:]])


def _situations(tree: Tree, points: np.ndarray, has_time: bool) -> np.ndarray:
    """Return the distances to the nearest site, to a crowd of them, and to the nearest on the other side.

    With a time, that to the nearest site at about the same time follows.
    A target that lies on a site counts as that site held out.
    """

    def others(count: int, walls: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        index, distances = around(tree, points, count + 1, walls)
        kept = np.arange(count) + (distances[:, :1] == 0)
        return np.take_along_axis(index, kept, 1), np.take_along_axis(distances, kept, 1)

    index, distances = others(min(_CROWD, tree.present - 1))
    across = others(1, (points - tree.points[index[:, 0]])[:, None])[1][:, 0]
    found = [distances[:, 0], distances[:, -1], np.minimum(across, _ONE_SIDED * distances[:, -1])]
    if has_time:
        offsets = tree.points[run_locally(nearest(tree, points, 2, stretch=_SAME_TIME))] - points[:, None]
        offsets[..., -1] *= _SAME_TIME
        first, second = np.linalg.norm(offsets, axis=2).T
        found.append(np.where(first > 0, first, second))
    return np.column_stack(found)


def _matched(
    team: Team, pool: np.ndarray, wanted: np.ndarray, spacing: float, generator: np.random.Generator
) -> np.ndarray:
    """Return how many targets have chosen each situation of the pool."""

    def features(situations: np.ndarray) -> np.ndarray:
        closest, crowd, across, *at_one_time = np.log(situations + 0.1 * spacing + 1e-300).T
        return np.column_stack([closest, 0.7 * crowd, 0.4 * (across - crowd), *at_one_time])

    def most_alike(offered: np.ndarray, asked: np.ndarray, count: int) -> np.ndarray:
        tree = sort_rows(team, offered, np.eye(offered.shape[1]), 0)
        return tree.order[around(tree, tree.place(asked), min(count, len(offered)))[0]]

    # A target that is like none, as between the cells of a raster, first takes a situation that exists. Otherwise all
    # such targets would choose the few sites that the blur has thrown furthest.
    offered = features(pool)
    alike = most_alike(offered, features(wanted), int(np.clip(len(pool) // 500, 1, _ALIKE)))
    asked = offered[alike[np.arange(len(alike)), generator.integers(alike.shape[1], size=len(alike))]]
    each = int(np.clip(_SCORED // len(wanted), 2 if len(pool) > _SCORED // 2 else 4, max(len(pool) // 50, 4)))
    offered, asked = (exact + _BLUR * generator.standard_normal(exact.shape) for exact in (offered, asked))
    # Few targets, or targets that are all alike, would choose too few sites to tell models apart.
    while np.count_nonzero(weights := np.bincount(most_alike(offered, asked, each).ravel(), minlength=len(pool))) < min(
        _FEWEST_SCORED, len(pool) // 2
    ):
        each *= 2
    return weights.astype(float)
