"""The data on which maps are tested: all of them, or a bounded part that is as dense as they are where that matters."""

from dataclasses import dataclass, field, replace

import numpy as np

from lifmpi.data.geometry import corners
from lifmpi.data.observations import CENSORING, EXPOSURE, PSEUDO_SD, PSEUDO_VALUES, TRIALS, Observations
from lifmpi.data.rows import all_rows, only_rows
from lifmpi.data.samples import Sample, row_hashes, sample_of
from lifmpi.data.variables import only_variable
from lifmpi.parallel.distributed import kept_by_all
from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.parallel.registry import Distributed
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.routing import fetch_rows, gather_rows, place_rows
from lifmpi.parallel.team import Team
from lifmpi.sites.neighbours import nearest
from lifmpi.sites.sorting import sort_rows
from lifmpi.sites.tree import Tree
from lifmpi.system.errors import check_count
from lifmpi.validation import rules
from lifmpi.validation.default_targets import default_targets
from lifmpi.validation.folds.places import Places
from lifmpi.validation.site_orders import SiteOrders


@dataclass(frozen=True)
class Excerpt(Distributed):
    """Every rank holds all of it."""

    observations: Observations  # in an order that depends on their values alone
    is_inner: np.ndarray  # for each row, whether all the sites around it were kept too
    total: int  # of the rows that it was taken from
    targets: Sample
    target_words: str  # that describe them
    has_given_targets: bool = False
    # If this is the part of one variable among several:
    joint: Observations | None = None  # the excerpt of all
    label: int = 0
    missing_share: float = 1.0  # of the targets, at which this variable is not measured
    orders: SiteOrders = field(default_factory=SiteOrders)  # that this rank has found
    _places: dict[bytes, Places] = field(default_factory=dict)  # by their metric

    def by_variable(self, team: Team) -> list["Excerpt"]:
        """On the master: return each variable's part, whose targets are those that lack it."""
        labels = range(len(self.observations.variables))
        return [kept_by_all(team, self._of_variable(label)) for label in labels] or [self]

    def places(self, team: Team, metric: np.ndarray) -> Places:
        """On the master: return the places, which every rank then holds."""
        if (key := metric.tobytes()) not in self._places:
            self._places[key] = team.run(_places_of, team, self, metric)
        return self._places[key]

    def _of_variable(self, label: int) -> "Excerpt":
        joint, own = self.observations, only_variable(self.observations, label)
        is_present, targets, words = ~np.isnan(joint.values[:, label]), self.targets, self.target_words
        is_missing = ~np.isin(row_hashes(targets.coords), row_hashes(own.coords))
        share = float(is_missing.mean())
        if self.has_given_targets and share > rules.MISSING_SHARE:
            targets = Sample(targets.coords[is_missing], round(targets.total * share))
        else:
            empty = [joint.coords[~is_present], *([joint.empty.coords] if joint.empty else [])]
            targets, words = default_targets(replace(own, empty=sample_of(np.concatenate(empty), ALONE)), ALONE)
        total = round(self.total * is_present.mean())
        return Excerpt(own, self.is_inner[is_present], total, targets, words, False, joint, label, share)


def _places_of(team: Team, excerpt: Excerpt, metric: np.ndarray) -> Places:
    return Places.of(team, excerpt.observations, metric, excerpt.orders.sort)


def take_excerpt(team: Team, observations: Observations, like: Sample | None, seed: int) -> Excerpt:
    """Collective. `like` is a sample of the targets, if the user gave any."""
    check_count("seed", seed, 0)
    peers, total = team.peers, team.peers.count(len(observations.coords))
    targets, words = (like, "the targets") if like else default_targets(observations, peers)
    is_inner = np.ones(len(observations.coords), dtype=bool)
    if total > rules.EXCERPT_ROWS:
        # A sparse variable is kept whole, with the others around some of its sites.
        present = ~np.isnan(observations.values[:, : len(observations.variables)])
        is_sparse = present[:, peers.sum(present.sum(axis=0)) <= rules.THINNED_SITES].any(axis=1)
        tested = sample_of(observations.coords[is_sparse], peers).coords
        is_kept, is_inner = _patches(team, observations, np.concatenate([targets.coords, tested]), int(seed or 0))
        is_inner[is_sparse] |= np.isin(row_hashes(observations.coords[is_sparse]), row_hashes(tested))
        is_kept |= is_sparse
        observations, is_inner = only_rows(observations, is_kept, peers), is_inner[is_kept]
    whole, is_inner = all_rows(observations, peers), gather_rows(peers, is_inner)
    further = (
        observations.extras[name][:, None] for name in (TRIALS, EXPOSURE, CENSORING) if name in observations.extras
    )
    hashes = gather_rows(peers, row_hashes(observations.coords, observations.values, observations.covariates, *further))
    order = np.argsort(hashes)
    if not np.diff(hashes[order]).all():  # only copies need the slower, stable sort
        order = np.argsort(hashes, kind="stable")
    whole, is_inner = peers.bcast((only_rows(whole, order), is_inner[order]))
    return Excerpt(whole, is_inner, total, targets, words, bool(like))


def pseudo_data_of(excerpt: Excerpt, fitted: Observations, peers: Peers) -> dict[str, np.ndarray]:
    """Collective: find the excerpt's rows among those of a latent fit. One that the fit never saw says nothing."""

    def hashes(rows: Observations) -> np.ndarray:
        further = [rows.sizes, rows.extras.get(CENSORING), rows.noise_sd]
        columns = np.column_stack([one for one in further if one is not None])
        return row_hashes(rows.coords, rows.values, rows.covariates[:, : fitted.covariates.shape[1]], columns)

    wanted, own = hashes(excerpt.observations), hashes(fitted)
    rows = np.flatnonzero(np.isin(own, wanted))
    columns = own, fitted.extras[PSEUDO_VALUES], fitted.extras[PSEUDO_SD]
    own, values, sd = (np.concatenate(peers.allgather(one[rows])) for one in columns)
    order = np.lexsort((sd, values, own))  # copies of a row take the same, in any order of the data
    at = order[own[order].searchsorted(wanted).clip(max=len(own) - 1)]
    is_seen = own[at] == wanted
    return {PSEUDO_VALUES: np.where(is_seen, values[at], 0.0), PSEUDO_SD: np.where(is_seen, sd[at], 1e4 * sd.max())}


def _patches(team: Team, observations: Observations, targets: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Mark among this rank's rows those that are kept, and the inner ones.

    Kept are some whole patches, the sites next to each target, and a thinned sample of the rest.
    """
    peers, points = team.peers, observations.points()
    (low, high), scales = corners(points, peers), np.ones(points.shape[1])
    horizontal = observations.geometry.horizontal_axes
    for axis in range(horizontal, len(scales)):  # a depth and a time have units of their own
        scales[axis] = (high - low)[:horizontal].max() / ((high - low)[axis] or 1.0) or 1.0
    ties = (row_hashes(observations.values, observations.covariates) >> np.uint64(12)).astype(float)
    tree = sort_rows(team, np.column_stack([points, ties]), np.diag(scales), seed, box=(low, high))
    centres = ((np.arange(rules.PATCHES if peers.is_master else 0) + 0.5) * tree.count / rules.PATCHES).astype(np.int64)
    queries = [
        (fetch_rows(peers, tree.edges, centres, tree.points)[0], rules.PATCH_SITES),
        (tree.place(observations.geometry.points(targets)), rules.SITES_AT_A_TARGET),
    ]
    patches, near = peers.bcast(team.map_local(_nearest, queries if peers.is_master else [], tree))
    sites = np.arange(tree.own.start, tree.own.stop)
    is_kept = np.isin(sites, np.append(patches, near)) | (tree.priority < rules.THINNED_SITES / tree.count)
    is_inner = np.isin(sites, patches[:, : int(rules.PATCH_SITES * rules.PATCH_CORE)])
    is_kept, is_inner = place_rows(peers, peers.edges(len(points)), tree.order, is_kept, is_inner)
    return is_kept, is_inner


def _nearest(query: tuple[np.ndarray, int], tree: Tree) -> RemoteTask[np.ndarray]:
    return (yield from nearest(tree, *query))
