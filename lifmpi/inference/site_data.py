"""The data as an estimator gets them: sorted into a store over the ranks, with what the master knows about them."""

from dataclasses import dataclass, replace

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.rows import rows_at
from lifmpi.inference.moments import Moments, contrast_moments
from lifmpi.inference.repeats.by_variable import VariableRepeats
from lifmpi.inference.repeats.readings import Readings
from lifmpi.inference.site_table import TableSummary
from lifmpi.model.covariance import Covariance
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.routing import fetch_rows
from lifmpi.parallel.team import Team, master_only
from lifmpi.sites.stations import Stations
from lifmpi.sites.store import SiteStore
from lifmpi.sites.tree import Tree


@dataclass(frozen=True)
class Repeats:
    """What is known about values that share a site."""

    distinct_sites: int
    unmerged: Observations  # before the readings of each station were averaged
    need_nugget: bool = False  # whether the covariance would be singular without noise
    stations: Stations | None = None
    readings: Readings | None = None  # the contrasts within stations, if the store's sites are their means
    by_variable: VariableRepeats | None = None  # the same for several variables
    nugget_start: float | None = None  # as those contrasts suggest it, if there are enough

    def moments(self, covariance: Covariance, means: int) -> Moments | None:
        """Return what the contrasts within sites add to the likelihood."""
        if self.readings:
            return contrast_moments(self.readings.contrasts(covariance.nugget), covariance, means)
        return self.by_variable.moments(covariance) if self.by_variable else None


@dataclass(frozen=True)
class InputRows:
    """How the store's sites relate to the rows that were given."""

    given: int  # with those that were dropped
    kept: Observations  # what the finished fit will hold
    kept_count: int
    by_station: bool  # whether readings at one station were to be averaged


@dataclass(frozen=True)
class SiteData:
    """The `observations` and the store are distributed. With several variables, a "site" is one stacked row."""

    observations: Observations  # a row for each site, in the order given
    store: SiteStore
    summary: TableSummary
    variances: np.ndarray  # of each variable, about a rough mean
    shared_sites: np.ndarray  # for each pair of variables, the number of sites that have both
    repeats: Repeats
    rows: InputRows

    @property
    def variance(self) -> float:
        """That of the first variable, for code that admits only one."""
        return float(self.variances[0])

    @property
    def counts(self) -> np.ndarray:
        """The number of sites of each variable."""
        return np.diag(self.shared_sites)

    @property
    def replicates(self) -> int:
        return self.observations.values.shape[1]

    @property
    def reading_count(self) -> int:
        """The number of values in the likelihood, where a station's mean stands for all its readings."""
        readings = self.repeats.readings
        return self.summary.value_count + (readings.count * self.replicates if readings else 0)

    def with_tree(self, tree: Tree) -> "SiteData":
        return replace(self, store=replace(self.store, tree=tree))

    def observations_at(self, team: Team, sites: np.ndarray) -> Observations:
        """Return the observations of some sites, with all their rows on the master."""
        return team.run(_fetch_observations, self.observations, self.store.tree, master_only(sites), team.peers)


def _fetch_observations(observations: Observations, tree: Tree, sites: np.ndarray | None, peers: Peers) -> Observations:
    sites = np.empty(0, np.int64) if sites is None else sites
    return rows_at(observations, fetch_rows(peers, tree.edges, sites, tree.order)[0], peers)
