"""The data in canonical order, and the patches of it that ranks keep."""

from dataclasses import dataclass

import numpy as np

from lifmpi.model.covariance import Covariance
from lifmpi.model.trend import combination
from lifmpi.runtime.assignment import spans
from lifmpi.sites.neighbours import earlier_neighbours, renumber
from lifmpi.sites.tree import Tree


@dataclass(frozen=True)
class Group:
    """Rows that are assigned and summed as one. Groups depend on the data alone, which fixes the order of all sums."""

    rows: range | np.ndarray
    weights: np.ndarray | None  # in the likelihood; None for ones

    @property
    def sites(self) -> np.ndarray:
        return np.arange(self.rows.start, self.rows.stop) if isinstance(self.rows, range) else self.rows


@dataclass(frozen=True)
class Patch:
    """Some rows, with a private copy of the sites that they touch."""

    group: Group
    index: np.ndarray  # (m, k + 1) into the arrays below: the row's own site, then its neighbours or -1
    sites: np.ndarray  # canonical numbers
    points: np.ndarray
    data: np.ndarray  # see Layout.take
    known: np.ndarray  # known noise variance; empty if there is none
    shares: np.ndarray  # of the nugget that each site has; empty unless sites are stations' means
    regressors: int

    @property
    def weights(self) -> np.ndarray:
        return np.ones(len(self.index)) if self.group.weights is None else self.group.weights

    def noise(self, covariance: Covariance) -> np.ndarray:
        return covariance.noise(self.known, len(self.points), self.shares)

    def residuals(self, coefficients: np.ndarray) -> np.ndarray:
        return residuals(self.data, coefficients)


@dataclass(frozen=True)
class Layout:
    """Shared arrays. A site's number is its position in the tree."""

    tree: Tree
    table: np.ndarray  # a row per observation: point, data, and any share of the nugget and known noise variance
    has_known_noise: bool
    offset: np.ndarray  # rough coefficients of the mean, taken off the values so that no digits are lost later
    has_shares: bool = False

    def take(self, sites: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the sites' centred points, data, and known noise variance.

        The data are the mean of the replicates less the offset, the regressors and, if there are several
        replicates, their deviations from that mean, which are infinite where a value is missing.
        """
        rows, dim = self.table.take(self.tree.order[sites], axis=0), len(self.tree.metric)
        data = rows[:, dim : rows.shape[1] - self.has_known_noise - self.has_shares].copy()
        data[:, 0] -= combination(data[:, 1 : 1 + len(self.offset)], self.offset)
        return rows[:, :dim] - self.tree.centre, data, rows[:, -1].copy() if self.has_known_noise else np.empty(0)

    def shares(self, sites: np.ndarray | slice) -> np.ndarray:
        return self.table[self.tree.order[sites], -1 - self.has_known_noise] if self.has_shares else np.empty(0)

    def patch(self, group: Group, index: np.ndarray) -> Patch:
        local, sites, _ = renumber(index)
        return Patch(group, local, sites, *self.take(sites), self.shares(sites), len(self.offset))


def group_size(count: int) -> int:
    """Return a power of two, so that groups are compact: enough groups to share out, each worth a call."""
    return int(np.clip(1 << (count // 64).bit_length(), 256, 2048 if count < 4_000_000 else 8192))


def compact_groups(count: int) -> list[Group]:
    return [Group(rows, None) for rows in spans(count, group_size(count))]


def conditioning_patch(group: Group, layout: Layout, neighbours: int) -> Patch:
    return layout.patch(group, earlier_neighbours(layout.tree, group.sites, neighbours))


def residuals(data: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Return a column for each replicate, given the coefficients relative to the offset: common, or a row for each."""
    first = 1 + coefficients.shape[-1]
    centre = np.column_stack([data[:, 0] - combination(data[:, 1:first], row) for row in np.atleast_2d(coefficients)])
    return centre + data[:, first:] if data.shape[1] > first else centre
