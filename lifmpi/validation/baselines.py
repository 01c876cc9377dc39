"""The maps that anyone could make without a covariance."""

from collections.abc import Callable

import numpy as np

from lifmpi.data.rows import gap_patterns
from lifmpi.linalg.quadratic import stable_inverse
from lifmpi.model.trend import Trend
from lifmpi.parallel.team import Team
from lifmpi.validation.folds.design import Trial
from lifmpi.validation.folds.partitions import Fold
from lifmpi.validation.folds.places import around

BASELINES = {
    "average": "the plain average",
    "regression": "ordinary regression",
    "nearest": "the nearest value",
    "idw": "inverse distance weighting",
}
_IDW_NEIGHBOURS = 12


def baselines(team: Team, trial: Trial, mean: str, tested: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """On the master: return each one's guesses (held-out rows, replicates), and the distances to the nearest value.

    The regression has an intercept and the regressors of this `mean`. Only the `tested` replicates are guessed.
    """
    trend = Trend.of(trial.excerpt.observations, "linear" if mean == "linear" else "constant")
    *guesses, distances = np.moveaxis(trial.over_folds(team, _prepare, trend, tested), 2, 0)
    return dict(zip(BASELINES, guesses, strict=True)), distances


def _prepare(team: Team, trial: Trial, trend: Trend, tested: np.ndarray) -> Callable[[Fold], np.ndarray]:
    observations, places = trial.excerpt.observations, trial.places
    design = trend.design(observations.coords, observations.covariates)
    patterns = [(present, tested[own]) for present, own in gap_patterns(np.isfinite(observations.values[:, tested]))]

    def at_fold(fold: Fold) -> np.ndarray:
        results = np.full((len(fold.rows), observations.values.shape[1], len(BASELINES) + 1), np.nan)
        for present, columns in patterns:
            left = present & ~fold.hidden
            if not left.any():
                continue
            values, regressors, sites = observations.values[:, columns][left], design[left], places.of_row[left]
            average = values.mean(axis=0)
            slopes = stable_inverse(regressors.T @ regressors) @ (regressors.T @ (values - average))
            tree = places.without(~left)
            index, distances = around(tree, tree.points[places.of_row[fold.rows]], min(_IDW_NEIGHBOURS, tree.present))
            weights = np.maximum(distances, 1e-30) ** -2
            weights /= weights.sum(axis=1, keepdims=True)
            readings = np.bincount(sites, minlength=places.count)[index]
            for column, own, level, slope in zip(columns, values.T, average, slopes.T, strict=True):
                near = np.bincount(sites, own, places.count)[index] / readings
                guesses = level, level + design[fold.rows] @ slope, near[:, 0], (weights * near).sum(axis=1)
                results[:, column] = np.column_stack(np.broadcast_arrays(*guesses, places.unit * distances[:, 0]))
        return results

    return at_fold
