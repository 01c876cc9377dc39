"""From observations to the sorted store of sites."""

from dataclasses import dataclass

import numpy as np

from lifmpi.data.checks.collinearity import check_collinearity
from lifmpi.data.geometry import corners
from lifmpi.data.observations import Observations
from lifmpi.data.rows import gap_patterns, has_gaps
from lifmpi.inference.context import Context
from lifmpi.model.constraints import Constraints
from lifmpi.model.defaults import default_values
from lifmpi.model.specification import Model
from lifmpi.model.trend import Trend
from lifmpi.parallel.distributed import PerRank
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.reductions import exact_mean
from lifmpi.parallel.team import Team
from lifmpi.sites.sorting import sort_rows
from lifmpi.sites.store import SiteStore
from lifmpi.sites.time_neighbours import UNINFORMED, with_stretches
from lifmpi.sites.tree import Tree


@dataclass(frozen=True)
class TableSummary:
    """Totals over the rows of all ranks."""

    box: tuple[np.ndarray, np.ndarray]  # the lower and the upper corner of the points
    gap_patterns: int  # how many different sets of sites the replicates have values at
    value_count: int
    value_range: tuple[float, float]  # of the first replicate
    average_share: float  # of the nugget at a site, which is below 1 where a site is the mean of several readings

    @property
    def sides(self) -> np.ndarray:
        return self.box[1] - self.box[0]


def build_store(
    context: Context,
    observations: Observations,
    trend: Trend,
    levels: np.ndarray,
    model: Model,
    constraints: Constraints,
    shares: PerRank[np.ndarray] | None = None,
) -> tuple[SiteStore, TableSummary]:
    """Sort the sites in the metric of a first guess at the parameters. The store's `offset` is still 0."""
    team = context.team
    table, count, summary = team.run(_table, observations, trend, levels, shares, team.peers)
    metric = first_metric(model, constraints, summary, count)
    tree = team.run(_sorted, team, table, metric, context.seed, summary.box, model)
    return SiteStore(tree, observations.noise_sd is not None, np.zeros(len(trend.names)), shares is not None), summary


def first_metric(model: Model, constraints: Constraints, summary: TableSummary, count: int) -> np.ndarray:
    guess = default_values(model, constraints, summary.sides, np.ones(len(model.nuggets)))
    return model.metric(guess, summary.sides[-1], count)


def _sorted(team: Team, table: PerRank[np.ndarray], metric: np.ndarray, seed: int, box: tuple, model: Model) -> Tree:
    tree = sort_rows(team, table.local, metric, seed, box=box, model=model)
    return with_stretches(team, tree, UNINFORMED) if model.geometry.has_time else tree


def _table(
    observations: Observations, trend: Trend, levels: np.ndarray, shares: PerRank[np.ndarray] | None, peers: Peers
) -> tuple[PerRank[np.ndarray], int, TableSummary]:
    """Collective: return the unsorted rows in the columns of `SiteStore`, their number, and their summary.

    `levels` are taken off the replicates. A missing value's deviation is infinite, which unlike NaN sorts.
    """
    points = observations.points()
    design = trend.design(observations.coords, observations.covariates, observations.labels)
    if len(trend.centres) > (trend.mean != "zero") and shares is None and (free := trend.unshrunk).size:
        own = design[:, free] if trend.is_ridge else design
        may_shrink = bool(observations.covariate_names) and not trend.is_ridge
        check_collinearity(peers.bcast(peers.sum(own.T @ own)), [trend.names[at] for at in free], may_shrink)
    values = observations.values - levels if levels.any() else observations.values
    count, blocks = peers.count(len(points)), [points, values, design]
    patterns, value_count = 1, count * values.shape[1]
    if is_gappy := has_gaps(observations, peers):
        present = ~np.isnan(values)
        patterns, value_count = len(gap_patterns(present, peers)), peers.count(present.sum())
    if values.shape[1] > 1:
        centre = (np.nanmean if is_gappy else np.mean)(values, axis=1, keepdims=True)
        blocks = [points, centre, design, np.nan_to_num(values - centre, copy=False, nan=np.inf)]
    blocks[1:1] = [] if observations.tags is None else [observations.tags]
    blocks += [] if shares is None else [shares.local[:, None]]
    blocks += [] if observations.noise_sd is None else [observations.noise_sd[:, None] ** 2]
    first = observations.values[:, 0]
    low, high = peers.extremes(np.fmin.reduce(first, initial=np.inf), np.fmax.reduce(first, initial=-np.inf))
    share = 1.0 if shares is None else exact_mean(peers, shares.local)
    rows = np.concatenate(blocks, axis=1, out=np.empty((len(points), sum(block.shape[1] for block in blocks))))
    value_range = float(low), float(high)
    return PerRank(rows), count, TableSummary(corners(points, peers), patterns, value_count, value_range, share)
