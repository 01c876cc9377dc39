"""A score test of whether a field's parameters change from place to place.

Under one model for all places, the scores of the sites' conditional likelihoods are uncorrelated. Where a parameter is
higher than the model says, its scores are positive together. A few wild errors would drown that, so the
ranks of the errors' sizes are tested too.
"""

import numpy as np

from lifmpi.estimators.regions import rules
from lifmpi.inference.pilot import Pilot
from lifmpi.model.covariance import Covariance
from lifmpi.sites.filters.conditional import rows_and_derivatives
from lifmpi.sites.store import PackedPatch, Patch


def shows_change(pilot: Pilot) -> bool:
    """Ask the pilot's sample, whose rows stand in the order of the tree, so that a run of them is compact."""
    problem = pilot.problem
    if problem.data.summary.gap_patterns > 1 or not problem.space.free:
        return False

    def compute() -> dict[str, float]:
        given = problem.covariance(pilot.values, derivatives=True), pilot.coefficients, pilot.neighbours
        squares, scores = np.hsplit(np.concatenate(pilot.sampled.patches.map(_scores, *given)), [1])
        ranks = np.sort(squares, axis=None).searchsorted(squares).astype(float)
        return {"statistic": max(likeness(scores), likeness(ranks))}

    return bool(problem.context.journal.recall("change", pilot.values, compute)["statistic"] > rules.CHANGE_BY_CHANCE)


def likeness(scores: np.ndarray) -> float:
    """Return the sum of the products of the whitened scores within each run, over its standard deviation by chance."""
    scores = scores - scores.mean(axis=0)
    scores /= np.maximum(np.abs(scores).max(axis=0), 1e-300)
    variances, axes = np.linalg.eigh(scores.T @ scores)
    is_seen = variances > 1e-8 * variances[-1]
    white = np.pad(scores @ axes[:, is_seen] / np.sqrt(variances[is_seen]), ((0, -len(scores) % rules.RUN), (0, 0)))
    runs = white.reshape(len(white) // rules.RUN, rules.RUN, -1)
    products = np.triu(runs @ runs.transpose(0, 2, 1), 1)
    return float(products.sum() / max(np.sqrt((products**2).sum()), 1e-300))


def _scores(patch: Patch | PackedPatch, covariance: Covariance, mean: np.ndarray, neighbours: int) -> np.ndarray:
    """Return for each row its squared standardised error, and then its scores."""
    patch = patch.opened()
    given = patch.points, patch.noise(covariance), patch.index, neighbours
    found = rows_and_derivatives(covariance, *given, shares=patch.shares, table=patch.residuals(mean))[0]
    products = (found[:, 1:] * found[0, 1:]).mean(axis=1)
    return np.vstack([products[0], found[1:, 0] / found[0, 0] - products[1:]]).T
