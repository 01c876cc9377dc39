"""The maps that anyone could make without a covariance."""

import numpy as np

from lifmpi.data.rows import gap_patterns
from lifmpi.linalg.quadratic import stable_inverse
from lifmpi.model.trend import Trend, combination
from lifmpi.parallel.team import Team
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
    return dict(zip(BASELINES, predictions, strict=True)), distances


def _prepare(team: Team, cv: CrossValidation, trend: Trend, tested: np.ndarray) -> FoldTask:
    observations, places = cv.excerpt.observations, cv.places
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
