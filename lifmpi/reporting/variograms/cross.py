"""Cross variograms, ½ mean (a(s) - a(t)) (b(s) - b(t)), of the residuals of two variables a and b."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from lifmpi.model.fitted import FittedModel
from lifmpi.model.trend import combination
from lifmpi.parallel.team import Team
from lifmpi.prediction.conditioning import Conditioning
from lifmpi.reporting import rules
from lifmpi.reporting.variograms.empirical import Variogram, empirical_variograms
from lifmpi.sites.sorting import sort_rows


@dataclass(frozen=True)
class CrossVariogram:
    """If the two variables share too few sites for a variogram, the semivariances are covariances."""

    variograms: list[Variogram]
    is_covariance: bool = False


def cross_variograms(team: Team, fit: FittedModel, seed: int) -> dict[tuple[int, int], CrossVariogram]:
    """Collective: return one for each pair of variables."""
    observations = fit.scale.applied_to(fit.observations) if fit.scale else fit.observations
    count = len(fit.model.variables)
    designs = (fit.trend.design(observations.coords, observations.covariates, at) for at in range(count))
    residuals = observations.values - np.column_stack([combination(one, fit.scaled_coefficients) for one in designs])
    points, found, first = observations.points(), {}, fit.alone(0, team.peers)
    metric = fit.covariance.metric(observations.coords, team.peers)
    for pair in itertools.combinations(range(count), 2):
        present = ~np.isnan(own := residuals[:, pair])
        is_apart = team.peers.count(present.all(axis=1).sum()) < rules.FEWEST_SHARED
        rows = present.any(axis=1) if is_apart else present.all(axis=1)
        table = np.column_stack([points[rows], np.nan_to_num(own[rows], nan=np.inf), np.zeros(rows.sum())])
        known = Conditioning(first.covariance, sort_rows(team, table, metric, fit.seed), None)
        estimator = _covariances if is_apart else _cross_semivariances
        variograms = empirical_variograms(team, replace(first, n=known.tree.count), known, seed, estimator)
        found[pair] = CrossVariogram(variograms, is_covariance=is_apart)
    return found


def _cross_semivariances(here: np.ndarray, there: np.ndarray) -> np.ndarray:
    return (here - there).prod(axis=1) / 2


def _covariances(here: np.ndarray, there: np.ndarray) -> np.ndarray:
    """Not finite for two sites that have only the same variable."""
    with np.errstate(invalid="ignore"):
        one, other = here[:, 0] * there[:, 1], here[:, 1] * there[:, 0]
    return np.where(np.isfinite(one), one, other)
