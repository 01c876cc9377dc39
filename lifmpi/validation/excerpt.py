"""The data on which maps are tested: all of them, or a bounded part that is as dense as they are where that matters."""

from dataclasses import dataclass, replace

import numpy as np

from lifmpi.data.geometry import corners
from lifmpi.data.observations import Observations
from lifmpi.data.rows import all_rows, only_rows
from lifmpi.data.samples import Sample, row_prints, sample_of
from lifmpi.data.variables import only_variable
from lifmpi.parallel.peers import ALONE
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.routing import fetch_rows, gather_rows, place_rows
from lifmpi.parallel.team import Team
from lifmpi.sites.neighbours import nearest
from lifmpi.sites.sorting import sort_rows
from lifmpi.sites.tree import Tree
from lifmpi.system.errors import check_count
from lifmpi.validation.default_targets import usual_targets

MOST_ROWS = 250_000
_PATCHES, _PATCH, _THINNED, _AT_A_TARGET = 32, 2048, 40_000, 12
_FEW_OPEN = 0.02


@dataclass(frozen=True)
class Excerpt:
    observations: Observations  # whole, and in an order that their numbers alone decide
    is_inner: np.ndarray  # for each row, whether all the sites around it are there too
    total: int  # of the rows that it was taken from
    targets: Sample
    target_words: str
    has_own_targets: bool = False  # whether they were given
    among: tuple[Observations, int] | None = None  # if this is one variable's: the excerpt of all, and its label

    def of_variable(self, label: int) -> tuple["Excerpt", float]:
        """Return one variable's, whose targets are those that lack it; and what share of all targets these are."""
        whole, own = self.observations, only_variable(self.observations, label)
        is_present, targets, words = ~np.isnan(whole.values[:, label]), self.targets, self.target_words
        is_open = ~np.isin(row_prints(targets.coords), row_prints(own.coords))
        if self.has_own_targets and is_open.mean() > _FEW_OPEN:
            targets = Sample(targets.coords[is_open], round(targets.total * is_open.mean()))
        else:
            empty = [whole.coords[~is_present], *([whole.empty.coords] if whole.empty else [])]
            targets, words = usual_targets(replace(own, empty=sample_of(np.concatenate(empty), ALONE)), ALONE)
        total = round(self.total * is_present.mean())
        return Excerpt(own, self.is_inner[is_present], total, targets, words, among=(whole, label)), float(
            is_open.mean()
        )


def take_excerpt(team: Team, observations: Observations, like: Sample | None, seed: int) -> Excerpt:
    """Collective: return it on the master."""
    check_count("seed", seed, 0)
    peers, total = team.peers, team.peers.count(len(observations.coords))
    targets, words = (like, "the targets") if like else usual_targets(observations, peers)
    is_inner = np.ones(len(observations.coords), dtype=bool)
    if total > MOST_ROWS:
        # A sparse variable is kept whole, with the others around some of its sites.
        present = ~np.isnan(observations.values[:, : len(observations.variables)])
        is_sparse = present[:, peers.sum(present.sum(axis=0)) <= _THINNED].any(axis=1)
        tested = sample_of(observations.coords[is_sparse], peers).coords
        is_kept, is_inner = _patches(team, observations, np.concatenate([targets.coords, tested]), int(seed or 0))
        is_inner[is_sparse] |= np.isin(row_prints(observations.coords[is_sparse]), row_prints(tested))
        is_kept |= is_sparse
        observations, is_inner = only_rows(observations, is_kept, peers), is_inner[is_kept]
    whole, is_inner = all_rows(observations, peers), gather_rows(peers, is_inner)
    order = np.argsort(row_prints(whole.coords, whole.values, whole.covariates), kind="stable")
    return Excerpt(only_rows(whole, order), is_inner[order], total, targets, words, bool(like))


def _patches(team: Team, observations: Observations, targets: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Mark among this rank's rows those that are kept, and the inner ones.

    Kept are some whole patches, the sites next to each target, and a thinned sample of the rest.
    """
    peers, points = team.peers, observations.points()
    (low, high), scales = corners(points, peers), np.ones(points.shape[1])
    level = min(2, observations.coords.shape[1] - observations.has_time) + observations.lonlat
    for axis in range(level, len(scales)):  # a depth and a time have units of their own
        scales[axis] = (high - low)[:level].max() / ((high - low)[axis] or 1.0) or 1.0
    ties = (row_prints(observations.values, observations.covariates) >> np.uint64(12)).astype(float)
    tree = sort_rows(team, np.column_stack([points, ties]), np.diag(scales), seed, box=(low, high))
    centres = ((np.arange(_PATCHES * peers.is_master) + 0.5) * tree.count / _PATCHES).astype(np.int64)
    queries = [(fetch_rows(peers, tree.edges, centres, tree.points)[0], _PATCH)]
    queries += [(tree.place(observations.geometry.points(targets)), _AT_A_TARGET)]
    patches, near = peers.bcast(team.map_local(_nearest, queries * peers.is_master, tree))
    sites = np.arange(tree.own.start, tree.own.stop)
    is_kept = np.isin(sites, np.append(patches, near)) | (tree.priority < _THINNED / tree.count)
    is_inner = np.isin(sites, patches[:, : _PATCH * 2 // 3])
    is_kept, is_inner = place_rows(peers, peers.edges(len(points)), tree.order, is_kept, is_inner)
    return is_kept, is_inner


def _nearest(query: tuple[np.ndarray, int], tree: Tree) -> RemoteTask[np.ndarray]:
    return (yield from nearest(tree, *query))
