"""The maps that anyone could make without a covariance."""

import itertools

import numpy as np

from lifmpi.data.rows import gap_patterns
from lifmpi.linalg.quadratic import stable_inverse
from lifmpi.model.fitted import FittedModel
from lifmpi.model.transforms import LOGIT
from lifmpi.model.trend import Trend, combination
from lifmpi.parallel.team import Team
from lifmpi.prediction.response_scores import Forecasts
from lifmpi.validation import rules
from lifmpi.validation.folds.cross_validation import CrossValidation
from lifmpi.validation.folds.dealing import FoldJob, FoldTask, run_job
from lifmpi.validation.folds.partitions import Fold
from lifmpi.validation.folds.places import nearest_sites

BASELINES = {
    "average": "the plain average",
    "regression": "ordinary regression",
    "nearest": "the nearest value",
    "idw": "inverse distance weighting",
}


def baselines(
    team: Team, cv: CrossValidation, mean: str, tested: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """On the master: return each baseline's predictions (held-out rows, replicates), and the distances to the data.

    The regression has an intercept and the regressors of this `mean`. Only the `tested` replicates are predicted.
    """
    trend = Trend.of(cv.excerpt.observations, "linear" if mean == "linear" else "constant")
    *predictions, distances = np.moveaxis(run_job(team, FoldJob(_prepare, cv, (trend, tested))), 2, 0)
    return {name: cv.sizes[:, None] * one for name, one in zip(BASELINES, predictions, strict=True)}, distances


def baseline_forecasts(cv: CrossValidation, fit: FittedModel, rows: np.ndarray, expected: np.ndarray) -> Forecasts:
    """Give a baseline's `expected` values at a mask of the held-out rows the fit's response.

    A baseline claims no uncertainty, and may predict 0. So it is granted the spread of η, and the step towards the
    average, that give it the best log score.
    """
    distribution, values, sizes, weights = fit.distribution, cv.truth[rows, 0], cv.sizes[rows], cv.weights[rows]
    assert distribution
    observations, is_logit = cv.excerpt.observations, distribution.link_name == LOGIT
    average = np.mean(observations.values[:, 0] / observations.sizes)

    def granted(step: float, sd: float) -> Forecasts:
        rates = ((1 - step) * expected / sizes + step * average).clip(1e-100, 1 - 1e-12 if is_logit else None)
        eta = distribution.link(rates)  # which is then moved so that the rate stays the expectation
        eta = eta * np.sqrt(1 + np.pi * sd**2 / 8) if is_logit else eta - sd**2 / 2
        return Forecasts(distribution, values, sizes, eta, np.full(len(eta), sd))

    some = slice(None, None, -(-len(values) // rules.BASELINE_VALUES))
    options = (granted(*pair) for pair in itertools.product(rules.BASELINE_STEPS, rules.BASELINE_SDS))
    return min(options, key=lambda one: np.average(one.at(some).log_scores(), weights=weights[some]))


def _prepare(team: Team, cv: CrossValidation, trend: Trend, tested: np.ndarray) -> FoldTask:
    observations, places = cv.excerpt.observations, cv.places
    rates = observations.values / observations.sizes[:, None]
    design = trend.design(observations.coords, observations.covariates)
    patterns = [(present, tested[own]) for present, own in gap_patterns(np.isfinite(observations.values[:, tested]))]

    def at_fold(fold: Fold) -> np.ndarray:
        results = np.full((len(fold.rows), observations.values.shape[1], len(BASELINES) + 1), np.nan)
        for present, columns in patterns:
            left = present & ~fold.hidden
            if not left.any():
                continue
            values, regressors, sites = rates[:, columns][left], design[left], places.of_row[left]
            average = values.mean(axis=0)
            slopes = stable_inverse(regressors.T @ regressors) @ (regressors.T @ (values - average))
            tree = places.without(~left)
            index, distances = nearest_sites(
                tree, tree.points[places.of_row[fold.rows]], min(rules.IDW_NEIGHBOURS, tree.present)
            )
            weights = np.maximum(distances, 1e-30) ** -2
            weights /= weights.sum(axis=1, keepdims=True)
            readings = np.bincount(sites, minlength=places.count)[index]
            for column, own, level, slope in zip(columns, values.T, average, slopes.T, strict=True):
                near = np.bincount(sites, own, places.count)[index] / readings
                predictions = (
                    level,
                    level + combination(design[fold.rows], slope),
                    near[:, 0],
                    (weights * near).sum(axis=1),
                )
                results[:, column] = np.column_stack(np.broadcast_arrays(*predictions, places.unit * distances[:, 0]))
        return results

    return at_fold
