"""Folds, and the partitions of the places that they come from: at random, in blocks, at the edges or by group."""

from dataclasses import dataclass

import numpy as np

from lifmpi.parallel.reductions import fingerprints
from lifmpi.system.errors import InputError
from lifmpi.validation import rules
from lifmpi.validation.folds.places import Places


@dataclass(frozen=True)
class Fold:
    """The rows with one label are hidden together, and some of them are scored."""

    labels: np.ndarray  # for each row; the folds of one partition share them
    label: int  # of the rows that are hidden
    rows: np.ndarray  # that are scored
    weights: np.ndarray

    @property
    def hidden(self) -> np.ndarray:
        return self.labels == self.label


def partition_folds(
    scheme: str, places: Places, is_inner: np.ndarray, groups: np.ndarray | None, generator: np.random.Generator
) -> list[Fold]:
    """Return folds that hide each row once. `groups` has a number for each row, or -1 for one that stays."""
    if scheme == "random":
        labels = random_labels(places, rules.FOLDS, generator)
    elif scheme == "blocks":
        labels = block_labels(places, _block_side(places), rules.FOLDS, generator)
    elif groups is None:
        labels = places.of_row % rules.MOST_FOLDS  # neighbours have near numbers, and so different folds
    else:  # groups are numbered in the tree's order, for the same reason
        _, at, of_row = np.unique(groups[order := np.argsort(places.of_row)], return_index=True, return_inverse=True)
        labels = np.empty(len(groups), np.int64)
        labels[order] = np.argsort(np.argsort(at))[of_row] % rules.MOST_FOLDS
        labels[groups == -1] = -1
    labels = labels.astype(np.int16)
    scored = [(label, np.flatnonzero(is_inner & (labels == label))) for label in range(labels.max() + 1)]
    folds = [Fold(labels, label, rows, np.ones(len(rows))) for label, rows in scored if rows.size]
    folds = [fold for fold in folds if _leaves_enough(places, fold)]
    if not folds:
        cause = "all rows are in one group" if len(scored) == 1 else "no fold leaves enough sites to map from"
        raise InputError(f"nothing can be held out: {cause}")
    return folds


def random_labels(places: Places, count: int, generator: np.random.Generator) -> np.ndarray:
    return (generator.permutation(places.count) % count).astype(np.int16)[places.of_row]


def block_labels(places: Places, side: float | np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """Lay a grid of blocks at a random offset, and deal those that hold a site out to `count` labels at random."""
    points = places.tree.points
    blocks, of_place = np.unique(
        _block_keys(points + side * generator.random(points.shape[1]), side), return_inverse=True
    )
    return (generator.permutation(len(blocks)) % count).astype(np.int16)[of_place][places.of_row]


def edge_labels(places: Places, direction: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Label these `shares` of the places at the two ends of a direction with 0 and 1, and all others with -1."""
    along = np.einsum("nd,d->n", places.tree.points, direction)
    low, high = np.quantile(along, [shares[0], 1 - shares[1]])
    return np.select([along < low, along > high], [0, 1], -1).astype(np.int16)[places.of_row]


def effective_size(points: np.ndarray, weights: np.ndarray, side: float) -> float:
    """Return Kish's effective sample size (Σw)² / Σw², for the total weights w of blocks with this side."""
    sums = np.bincount(np.unique(_block_keys(points, side), return_inverse=True)[1], weights)
    return float(sums.sum() ** 2 / (sums**2).sum())


def _block_keys(points: np.ndarray, side: float | np.ndarray) -> np.ndarray:
    return fingerprints(np.floor(points / side).T + 0.0)


def _block_side(places: Places) -> float:
    """Return the largest side at which enough blocks hold a site."""
    sample = places.tree.points[:: -(-places.count // 20_000)]
    sides = np.geomspace(0.5, 1e-6, 80)
    enough = (
        side for side in sides if len(np.unique(_block_keys(sample, side))) >= min(rules.BLOCKS, places.count // 3)
    )
    return float(next(enough, sides[-1]))


def _leaves_enough(places: Places, fold: Fold) -> bool:
    hidden = fold.hidden
    return places.count - hidden.sum() >= rules.FEWEST_LEFT or places.count_of(~hidden) >= rules.FEWEST_LEFT
