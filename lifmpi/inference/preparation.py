"""From observations to the table of sites that a method works on, and to a first, rough mean."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lifmpi.data.checks.collinearity import check_collinearity
from lifmpi.data.geometry import corners
from lifmpi.data.observations import Observations
from lifmpi.data.rows import gap_patterns, has_gaps
from lifmpi.inference.least_squares import solve_mean
from lifmpi.model.specification import Model
from lifmpi.model.trend import Trend
from lifmpi.parallel.assignment import spans
from lifmpi.parallel.distributed import PerRank
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.reductions import exact_mean
from lifmpi.parallel.registry import Distributed
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.team import Team
from lifmpi.sites.sorting import sort_rows
from lifmpi.sites.store import SiteStore, residuals, sites_of
from lifmpi.sites.tree import Tree
from lifmpi.system.errors import InputError

_SAMPLE = 8192  # sites for the rough mean and spread


@dataclass(frozen=True)
class SiteTable(Distributed):
    """The unsorted rows of a `SiteStore`, and what is known of all ranks' rows."""

    rows: np.ndarray
    count: int
    box: tuple[np.ndarray, np.ndarray]
    patterns: int  # of gaps among the replicates
    value_count: int
    span: tuple[float, float]  # of the first replicate
    average_share: float  # of the nugget

    @classmethod
    def of(
        cls,
        observations: Observations,
        trend: Trend,
        levels: np.ndarray,
        shares: PerRank[np.ndarray] | None,
        peers: Peers,
    ) -> "SiteTable":
        """`levels` are taken off the replicates. A missing value's deviation is infinite, which unlike NaN sorts."""
        points = observations.points()
        design = trend.design(observations.coords, observations.covariates, observations.labels)
        if len(trend.centres) > (trend.mean != "zero") and shares is None:
            check_collinearity(peers.bcast(peers.sum(design.T @ design)), trend.names)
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
        return cls(rows, count, corners(points, peers), patterns, value_count, (float(low), float(high)), share)


def sorted_table(team: Team, table: SiteTable, metric: np.ndarray, seed: int, model: Model) -> Tree:
    return sort_rows(team, table.rows, metric, seed, box=table.box, model=model)


def own_levels(observations: Observations, peers: Peers) -> np.ndarray:
    return np.array([exact_mean(peers, column) for column in observations.values.T])


def sample_data(team: Team, store: SiteStore) -> np.ndarray:
    count = store.tree.count
    return team.map(sites_of, [np.arange(0, count, -(-count // _SAMPLE))], store)[0].data


def rough_mean(team: Team, store: SiteStore, sample: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """Return coefficients by least squares on a sample, the variance that they leave, and the regressors' average."""
    regressors = len(store.offset)
    for total in (lambda *call: call[0](sample, *call[1:]), lambda *call: summed(team, store, *call)):
        gram, offset = total(_plain_gram, regressors), np.zeros(regressors)
        inverse = np.linalg.pinv(gram[2:, 2:])
        for _ in range(2):  # the second pass removes the rounding of the first
            offset += inverse @ total(_left_over, offset)[2:]
        squares, count = total(_left_over, offset)[:2]
        if (spread := float(squares / count)) > 1e-28 * gram[1, 1] / gram[0, 0]:
            break
    else:
        raise InputError("nothing can be estimated: the mean's regressors explain the values exactly")
    if spread < 1e-120:
        raise InputError(f"the values vary by about {spread**0.5:.0e}, below the limit of 1e-60: rescale them")
    return offset, spread, gram[0, 2:] / gram[0, 0]


def ordinary_coefficients(team: Team, store: SiteStore) -> np.ndarray:
    """Return those of ordinary least squares on all values, relative to the layout's offset."""
    return solve_mean(summed(team, store, _products, len(store.offset)))[0]


def summed(team: Team, store: SiteStore, function: Callable[..., np.ndarray], *arguments: Any) -> np.ndarray:
    """Return the sum of `function(data, *arguments)` over fixed runs of all sites."""
    return np.sum(team.map(_of_run, spans(store.tree.count, 1 << 15), store, function, arguments), axis=0)


def _of_run(
    run: range, store: SiteStore, function: Callable[..., np.ndarray], arguments: Any
) -> RemoteTask[np.ndarray]:
    return function((yield from store.take(np.arange(run.start, run.stop))).data, *arguments)


def _plain_gram(data: np.ndarray, regressors: int) -> np.ndarray:
    """Of ones, the values and the regressors."""
    columns = np.vstack([np.ones(len(data)), data[:, : 1 + regressors].T])
    return np.einsum("in,jn->ij", columns, columns)


def _left_over(data: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Return the residuals' sum of squares, their number, and their products with the regressors."""
    left = residuals(data, offset)
    present = np.isfinite(left)
    products = np.einsum("ni,n->i", data[:, 1 : 1 + len(offset)], left.mean(axis=1, where=present))
    return np.concatenate([[np.sum(left**2, where=present), present.sum()], products])


def _products(data: np.ndarray, regressors: int) -> np.ndarray:
    columns, deviations = np.split(data, [1 + regressors], axis=1)
    counts = np.maximum(np.isfinite(deviations).sum(axis=1, keepdims=True), 1)
    return np.einsum("na,nb->ab", columns * counts, columns)
