"""The conditioning data: the sites of a fit, sorted into a tree with all that kriging needs of each."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.rows import with_rows
from lifmpi.data.variables import as_targets, points_of
from lifmpi.model.covariance import Covariance
from lifmpi.model.fitted import FittedModel
from lifmpi.model.trend import combination
from lifmpi.parallel.peers import ALONE
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.team import Team
from lifmpi.prediction import rules
from lifmpi.prediction.global_kriging import GlobalKriging
from lifmpi.prediction.neighbourhoods import Neighbourhoods, kriging_neighbours
from lifmpi.prediction.pooling import pooled
from lifmpi.sites.filters.conditional import standardised_errors
from lifmpi.sites.neighbours import earlier_neighbours
from lifmpi.sites.numbering import renumber
from lifmpi.sites.sorting import Sort, sort_rows
from lifmpi.sites.time_neighbours import stretched_for
from lifmpi.sites.tree import Tree

Pooling = Literal["none", "exact", "noisy"]  # nothing is pooled, the rows at one site, or also cells of noisy data


@dataclass(frozen=True)
class Conditioning:
    """A row of the tree's table is a point, its data and its noise variance.

    The data are each replicate's residual y - Xβ, followed by the regressors X. Kriging treats all these columns alike.
    """

    covariance: Covariance
    tree: Tree
    global_kriging: GlobalKriging | None = None  # on every rank, if all targets are kriged from all sites

    @classmethod
    def of(cls, team: Team, fit: FittedModel, pooling: Pooling = "none", sort: Sort = sort_rows) -> "Conditioning":
        """Collective. The fit must be one of `complete_parts`."""
        covariance, metric = fit.local_covariance, fit.covariance.metric(fit.observations.coords, team.peers)
        tree = sort(team, _table(fit, fit.observations), metric, fit.seed, model=fit.model)
        if tree.by_variable:  # stacking has averaged the repeats
            pooling = "none"
        only_repeats = pooling == "exact" or fit.geometry.has_time
        if pooling != "none" and (shorter := pooled(team, tree, covariance, only_repeats)) is not None:
            tree = sort(team, shorter[0], metric, fit.seed, shorter[1], model=fit.model)
        tree = stretched_for(team, tree, covariance, rules.WIDE_NEIGHBOURS, for_targets=True)
        return cls(covariance, tree)

    @classmethod
    def for_global_kriging(cls, team: Team, fit: FittedModel) -> "Conditioning | None":
        """Collective: return None unless the data are small enough to be kriged exactly."""
        if fit.n > rules.GLOBAL_KRIGING_SITES or fit.model.taper or fit.is_rescaled:
            return None
        known = cls.of(team, fit, "exact")
        table = np.concatenate(team.peers.allgather(known.tree.table))
        system = GlobalKriging.of(known.covariance, *known.unpacked(table))
        return replace(known, global_kriging=system) if system else None

    @property
    def data_columns(self) -> int:
        return self.tree.table.shape[1] - self.tree.columns - 1

    def as_targets(self, points: np.ndarray, label: int) -> np.ndarray:
        return as_targets(points, label) if self.tree.by_variable else points

    def unpacked(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return points, data and noise."""
        dim = self.tree.columns
        return rows[:, :dim].copy(), rows[:, dim:-1].copy(), rows[:, -1].copy()

    def take(self, sites: np.ndarray) -> RemoteTask[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        return self.unpacked(*(yield from self.tree.take(sites, "table")))

    def neighbourhoods(self, points: np.ndarray, count: int) -> RemoteTask[Neighbourhoods]:
        return (yield from kriging_neighbours(self.tree, points, count, self.covariance.model))


@dataclass(frozen=True, kw_only=True)
class ConditioningOnDemand(Conditioning):
    """For few targets among many sites, all on this rank. The tree has just points, and rows are made when taken."""

    fit: FittedModel
    found: dict[Any, Neighbourhoods] = field(default_factory=dict)  # in this tree, perhaps for other models

    @classmethod
    def of_distinct_sites(cls, team: Team, fit: FittedModel, sort: Sort) -> "ConditioningOnDemand":
        """Do as `of` with nothing to pool, in a team of one."""
        covariance, metric = fit.local_covariance, fit.covariance.metric(fit.observations.coords)
        tree = sort(team, points_of(fit.observations), metric, fit.seed, model=fit.model)
        tree = stretched_for(team, tree, covariance, rules.WIDE_NEIGHBOURS, for_targets=True)
        return cls(covariance, tree, fit=fit)

    @property
    def data_columns(self) -> int:
        return self.fit.replicates + len(self.fit.scaled_coefficients)

    def neighbourhoods(self, points: np.ndarray, count: int) -> RemoteTask[Neighbourhoods]:
        key = hash(points.tobytes()), count, self.covariance.model.is_nested
        if key not in self.found:
            self.found[key] = yield from super().neighbourhoods(points, count)
        return self.found[key]

    def take(self, sites: np.ndarray) -> RemoteTask[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        yield None
        rows = self.tree.order[sites]
        return self.unpacked(_table(self.fit, with_rows(self.fit.observations, lambda one: one.take(rows, 0), ALONE)))


def whitened_data(sites: np.ndarray, known: Conditioning, neighbours: int) -> RemoteTask[np.ndarray]:
    """Return (z - ẑ) / sd(z - ẑ) for the data z, with ẑ kriged from earlier sites in the tree's random order."""
    return (yield from whitened_rows((yield from earlier_neighbours(known.tree, sites, neighbours)), known))


def whitened_rows(found: np.ndarray, known: Conditioning) -> RemoteTask[np.ndarray]:
    """Do the same for sites whose `earlier_neighbours` have been found."""
    index, touched, _ = renumber(found)
    points, data, noise = yield from known.take(touched)
    return standardised_errors(known.covariance, points, noise, index, data)[0]


def _table(fit: FittedModel, observations: Observations) -> np.ndarray:
    known = observations.noise_sd
    design = fit.trend.design(observations.coords, observations.covariates, observations.labels)
    points = points_of(observations)
    noise = fit.local_covariance.noise(np.empty(0) if known is None else known**2, points)
    residuals = observations.values - combination(design, fit.scaled_coefficients)[:, None]
    return np.column_stack([points, residuals, design, noise])
