"""The groups of bins that the master assigns to the ranks, and what it knows of them."""

from dataclasses import dataclass

import numpy as np

from lifmpi.estimators.lif.tiles import Bins
from lifmpi.inference.problem import Problem
from lifmpi.parallel.assignment import assign
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.team import Scattered
from lifmpi.sites.store import Group


@dataclass(frozen=True)
class BinGroup(Group):
    """Rows, with the bins among them."""

    bins: Bins


@dataclass(frozen=True)
class BinPlan:
    """The `BinGroup`s, which their ranks keep, and the totals over them."""

    groups: Scattered  # between them they count every site once in the likelihood
    coarse: Scattered | None  # further groups, of early rows, if the bins are in levels
    first_stripes: np.ndarray  # the numbers of the groups that are whole, or the first stripe of their bins
    bins: int
    rows: int  # that the groups hold
    weighted_rows: float  # Σ weight · rows over the bins of the finest level
    common_weight: float | None  # if all bins have the same
    are_disjoint: bool  # every site is in a bin, and no pair counts twice
    is_striped: bool
    has_compact_groups: bool = False  # whether the `groups` are the `compact_groups`, on the ranks of their sites

    @classmethod
    def of(cls, problem: Problem, groups: Scattered, coarse: Scattered | None = None) -> "BinPlan":
        (figures,) = (groups | coarse if coarse else groups).stack(_group_totals)
        rows, bins, binned, weighted, least, most, is_shared, stripe = figures.T
        weight = float(least.min()) if least.min() == most.max() else None
        are_disjoint = bool(binned.sum() == problem.count and not is_shared.any())
        totals = np.flatnonzero(stripe == 0), int(bins.sum()), int(rows.sum()), weighted.sum()
        return cls(groups, coarse, *totals, weight, are_disjoint, bool(stripe.any()))

    @property
    def count(self) -> int:
        """Of the groups, with all the stripes of a bin as one."""
        return len(self.first_stripes)

    def unstriped(self, sums: np.ndarray) -> np.ndarray:
        """Add up the stripes in an array with a row for each group. Their scores are not independent."""
        return np.add.reduceat(sums, self.first_stripes)


def assigned(peers: Peers, costs: np.ndarray) -> np.ndarray:
    """Collective: the master assigns the groups by their costs. Return the rank of each."""
    ranks = np.empty(len(costs), np.intp)
    for rank, share in enumerate(assign(costs, peers.size) if peers.is_master else ()):
        ranks[list(share)] = rank
    return peers.bcast(ranks)


def _group_totals(group: BinGroup) -> tuple[list[float]]:
    """Return the group's row of the table that `BinPlan.of` names and sums."""
    bins, finest = group.bins, len(group.bins.members) - len(group.bins.labels)
    weights, is_first = bins.weights, bins.stripe == 0
    counts = len(group.rows), len(weights) * is_first, finest * is_first
    weighted = np.diff(np.minimum(bins.starts, finest)) @ weights / bins.stripes
    is_shared = group.weights is not None and is_first and (group.weights != 1).any()
    return ([*counts, weighted, weights.min(initial=np.inf), weights.max(initial=0), is_shared, bins.stripe],)
