"""The direct and cross variograms of several variables, and their picture."""

import itertools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from lifmpi.model.fitted import FittedModel
from lifmpi.model.trend import combination
from lifmpi.parallel.team import Team
from lifmpi.prediction.conditioning import Conditioning
from lifmpi.reporting.variograms.empirical import Variogram, empirical_variograms
from lifmpi.sites.sorting import sort_rows

if TYPE_CHECKING:
    pass

_FEWEST_SHARED = 30  # sites, for a cross variogram


@dataclass(frozen=True)
class Cross:
    """If the two variables share too few sites for a variogram, the semivariances are covariances."""

    variograms: list[Variogram]
    is_covariance: bool = False


def cross_variograms(team: Team, fit: FittedModel, seed: int) -> dict[tuple[int, int], Cross]:
    """Collective: return one for each pair of variables."""
    observations, count = (
        fit.scale.applied_to(fit.observations) if fit.scale else fit.observations,
        len(fit.model.variables),
    )
    designs = (fit.trend.design(observations.coords, observations.covariates, at) for at in range(count))
    residuals = observations.values - np.column_stack([combination(one, fit.scaled_coefficients) for one in designs])
    points, found, first = observations.points(), {}, fit.alone(0, team.peers)
    metric = fit.covariance.metric(observations.coords, team.peers)
    for pair in itertools.combinations(range(count), 2):
        present = ~np.isnan(own := residuals[:, pair])
        is_apart = team.peers.count(present.all(axis=1).sum()) < _FEWEST_SHARED
        rows = present.any(axis=1) if is_apart else present.all(axis=1)
        table = np.column_stack([points[rows], np.nan_to_num(own[rows], nan=np.inf), np.zeros(rows.sum())])
        known = Conditioning(first.covariance, sort_rows(team, table, metric, fit.seed), None)
        measure = _covariances if is_apart else _cross_semivariances
        found[pair] = Cross(
            empirical_variograms(team, replace(first, n=known.tree.count), known, seed, measure), is_apart
        )
    return found


def _cross_semivariances(here: np.ndarray, there: np.ndarray) -> np.ndarray:
    return (here - there).prod(axis=1) / 2


def _covariances(here: np.ndarray, there: np.ndarray) -> np.ndarray:
    """Not finite for two sites that have only the same variable."""
    with np.errstate(invalid="ignore"):
        one, other = here[:, 0] * there[:, 1], here[:, 1] * there[:, 0]
    return np.where(np.isfinite(one), one, other)
