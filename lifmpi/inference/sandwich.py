"""The covariance of an estimate that solves score = 0: H⁻¹ J H⁻¹, for a score of slope H and variance J."""

import numpy as np

from lifmpi.linalg.quadratic import larger_of, stable_inverse, whitening

ENOUGH_GROUPS = 32  # to estimate J from the scatter between them


def score_covariance(scores: np.ndarray) -> np.ndarray:
    """Return J from the scores of uncorrelated groups, one in each row; zeros if they are too few to tell."""
    centred = scores - scores.mean(axis=0)
    if len(scores) < ENOUGH_GROUPS:
        return np.zeros((scores.shape[1],) * 2)
    return np.einsum("gi,gj->ij", centred, centred) * len(scores) / (len(scores) - 1)


def sandwich(slope: np.ndarray, variance: np.ndarray, observed: np.ndarray | None = None) -> np.ndarray:
    """Return the covariance. Where the `observed` J exceeds the model's, as on data that it fits badly, that counts."""
    if not (np.isfinite(slope).all() and np.isfinite(variance).all()):
        return np.diag(np.full(len(slope), np.inf))
    inverse = stable_inverse(slope)
    variance = variance if observed is None else larger_of(variance, observed)
    with np.errstate(over="ignore", invalid="ignore"):
        covariance = inverse @ variance @ inverse
    return np.where(np.diag(slope) > 1e-270, covariance, np.diag(np.full(len(slope), np.inf)))


def transfer_covariance(covariance: np.ndarray, information: np.ndarray, new_information: np.ndarray) -> np.ndarray:
    """Carry an estimator's covariance to other parameters, keeping its ratio to the inverse of the information."""
    whiten, colour = whitening(information)
    ratios, axes = np.linalg.eigh(whiten.T @ new_information @ whiten)
    shrinkage = (whiten @ axes / np.sqrt(np.maximum(ratios, 1e-12))) @ (colour @ axes).T
    return shrinkage @ covariance @ shrinkage.T


def rescaled(variance: np.ndarray, slope: np.ndarray, new_slope: np.ndarray) -> np.ndarray:
    """Return the J of a score of `new_slope` that has, along the slopes' common axes, the same ratio of J to H."""
    whiten, colour = whitening(new_slope)
    shares, axes = np.linalg.eigh(whiten.T @ slope @ whiten)
    growth = (colour @ axes / np.sqrt(np.clip(shares, 1e-6, 1.0))) @ (whiten @ axes).T
    return growth @ variance @ growth.T
