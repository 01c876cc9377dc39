"""What a rank holds of the data: its run of the sorted sites, and a `Patch` for each group of rows that it sums."""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lifmpi.linalg.scratch import arena_copy
from lifmpi.model.covariance import Covariance
from lifmpi.model.trend import combination
from lifmpi.parallel.assignment import spans
from lifmpi.parallel.remote import RemoteTask
from lifmpi.sites.neighbours import earlier_neighbours
from lifmpi.sites.numbering import renumber
from lifmpi.sites.tree import Tree, group_size

_PACKED = 2  # sites for each row, above which a patch is packed
_SMALLEST_PACKED = 2048  # groups of fewer rows are never packed


@dataclass(frozen=True)
class Group:
    """Rows that are assigned and summed as one. Groups depend on the data alone, which fixes the order of all sums."""

    rows: range | np.ndarray
    weights: np.ndarray | None  # in the likelihood; None for ones

    @property
    def sites(self) -> np.ndarray:
        return np.arange(self.rows.start, self.rows.stop) if isinstance(self.rows, range) else self.rows


class Sites(NamedTuple):
    points: np.ndarray  # centred
    # The mean of the replicates less the offset, the regressors and, if there are several replicates, their
    # deviations from that mean, which are infinite where a value is missing.
    data: np.ndarray
    known: np.ndarray  # known noise variance; empty if there is none
    shares: np.ndarray  # of the nugget, for the means of stations; else empty. Several variables have theirs as a tag


@dataclass(frozen=True)
class Patch:
    """Some rows, with a private copy of the sites that they touch."""

    group: Group
    index: np.ndarray  # (m, k + 1) into the arrays below: the row's own site, then its neighbours or -1
    sites: np.ndarray  # canonical numbers
    points: np.ndarray  # these four as in `Sites`
    data: np.ndarray
    known: np.ndarray
    shares: np.ndarray
    regressors: int
    block: int = 1  # the own sites with which a row of the index begins: see `site_blocks.py`

    @property
    def weights(self) -> np.ndarray:
        return np.ones(len(self.group.rows)) if self.group.weights is None else self.group.weights

    def opened(self) -> "Patch":
        """Return the patch as kernels take it, with a 32-bit index."""
        return replace(self, index=self.index.astype(np.int32, copy=False))

    def noise(self, covariance: Covariance) -> np.ndarray:
        return covariance.noise(self.known, self.points, self.shares)

    def residuals(self, coefficients: np.ndarray) -> np.ndarray:
        return residuals(self.data, coefficients)


@dataclass(frozen=True)
class SiteStore:
    """The tree's table has a row for each site, which `unpacked` turns into named columns.

    In order, the columns are the point with any tags, the value, the regressors, any deviations of the replicates, any
    share of the nugget, and any known noise variance.
    """

    tree: Tree
    has_known_noise: bool
    offset: np.ndarray  # rough coefficients of the mean, taken off the values so that no digits are lost later
    has_shares: bool = False

    def unpacked(self, rows: np.ndarray) -> Sites:
        dim = self.tree.columns
        data = rows[:, dim : rows.shape[1] - self.has_known_noise - self.has_shares].copy()
        data[:, 0] -= combination(data[:, 1 : 1 + len(self.offset)], self.offset)
        known = rows[:, -1].copy() if self.has_known_noise else np.empty(0)
        shares = rows[:, -1 - self.has_known_noise].copy() if self.has_shares else np.empty(0)
        points = np.empty((len(rows), dim))
        for axis, centre in itertools.zip_longest(range(dim), self.tree.centre, fillvalue=0):  # tags have no centre
            np.subtract(rows[:, axis], centre, out=points[:, axis])
        return Sites(points, data, known, shares)

    def own(self, places: np.ndarray | slice = slice(None)) -> Sites:
        """Return some of this rank's sites, by their places among its own."""
        return self.unpacked(self.tree.table[places])

    def take(self, sites: np.ndarray) -> RemoteTask[Sites]:
        return self.unpacked(*(yield from self.tree.take(sites, "table")))

    def patch(self, group: Group, index: np.ndarray) -> RemoteTask[Patch]:
        local, sites, _ = renumber(index)
        return Patch(group, local, sites, *(yield from self.take(sites)), len(self.offset))


@dataclass(frozen=True)
class PackedPatch:
    """A patch that copies only other ranks' sites, and puts the rest together whenever it is needed."""

    group: Group
    index: np.ndarray
    sites: np.ndarray
    foreign: np.ndarray  # rows of the table
    store: SiteStore
    block: int = 1

    def opened(self) -> Patch:
        store, own = self.store, self.store.tree.own
        rows = store.tree.table.take(self.sites - own.start, axis=0, mode="clip")
        if self.foreign.size:
            rows[(self.sites < own.start) | (self.sites >= own.stop)] = self.foreign
        index = self.index.astype(np.int32)
        return Patch(self.group, index, self.sites, *store.unpacked(rows), len(store.offset), self.block)


def sites_of(sites: np.ndarray, store: SiteStore) -> RemoteTask[Sites]:
    return (yield from store.take(sites))


def compact_groups(count: int) -> list[Group]:
    return [Group(rows, None) for rows in spans(count, group_size(count))]


def compact_patch(
    group: Group, store: SiteStore, neighbours: int, order: Tree | None = None
) -> RemoteTask[Patch | PackedPatch]:
    """Return the patch of a group's sites and their nearest earlier ones, perhaps by another view's priorities."""
    index = yield from earlier_neighbours(order or store.tree, group.sites, neighbours)
    return (yield from patch_of(group, store, index))


def patch_of(group: Group, store: SiteStore, index: np.ndarray, block: int = 1) -> RemoteTask[Patch | PackedPatch]:
    """Return a group's patch in narrow integers, and packed if its copy would be large, as with many neighbours."""
    tree, own = store.tree, store.tree.own
    index, sites, _ = renumber(index)
    index, narrow = (
        arena_copy(index, np.min_scalar_type(-len(sites))),
        arena_copy(sites, np.min_scalar_type(-tree.count)),
    )
    if len(sites) <= _PACKED * len(group.rows) or len(group.rows) < _SMALLEST_PACKED or not own:
        copied = Sites(*map(arena_copy, (yield from store.take(sites))))
        return Patch(group, index, narrow, *copied, len(store.offset), block)
    (foreign,) = yield from tree.take(sites[(sites < own.start) | (sites >= own.stop)], "table")
    return PackedPatch(group, index, sites, foreign, store, block)


def refilled(patch: Patch | PackedPatch, store: SiteStore) -> RemoteTask[Patch | PackedPatch]:
    """Return the patch with the data of another store, which has the same sites in the same order."""
    sites, own = patch.sites.astype(np.int64), store.tree.own
    if isinstance(patch, Patch):
        copied = Sites(*map(arena_copy, (yield from store.take(sites))))
        return replace(patch, **copied._asdict(), regressors=len(store.offset))
    (foreign,) = yield from store.tree.take(sites[(sites < own.start) | (sites >= own.stop)], "table")
    return replace(patch, foreign=foreign, store=store)


def residuals(data: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Return a column for each replicate, given the coefficients relative to the offset: common, or a row for each."""
    first = 1 + coefficients.shape[-1]
    centre = np.column_stack([data[:, 0] - combination(data[:, 1:first], row) for row in np.atleast_2d(coefficients)])
    return centre + data[:, first:] if data.shape[1] > first else centre
