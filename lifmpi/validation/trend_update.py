"""The coefficients of the mean without the rows of a fold, so that no held-out value helps to predict itself.

With the regressors X and residuals R of the whole fit, both whitened unless the regression is ordinary, the
coefficients change by (X'ᵀX')⁻¹X'ᵀR' - (XᵀX)⁻¹XᵀR. Primes mark what is left without the fold. Whitening takes only a
sample of the sites, whose error cancels in this difference.

The prior of a ridge regression counts as further rows, which no fold hides.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lifmpi.estimators.settings import METHODS
from lifmpi.inference.pilot import weighted_draw
from lifmpi.model.fitted import FittedModel
from lifmpi.model.trend import combination
from lifmpi.parallel.remote import run_locally
from lifmpi.prediction.conditioning import Conditioning, whitened_rows
from lifmpi.sites.draws import seed_bits
from lifmpi.sites.neighbours import earlier_neighbours
from lifmpi.validation import rules

_ROUNDING = 1e-13  # of the largest eigenvalue of XᵀX


class TrendChange(NamedTuple):
    change: np.ndarray  # (p, replicates), of the coefficients
    covariance: np.ndarray | None  # of the new coefficients
    lost: np.ndarray  # (p, k): contrasts that the remaining rows do not determine, such as a class without rows


class TrendUpdate:
    """For a complete part of a fit, and the conditioning data of all its rows."""

    def __init__(self, fit: FittedModel, known: Conditioning) -> None:
        observations, self._fit = fit.observations, fit
        self._design = fit.trend.design(observations.coords, observations.covariates, observations.labels)
        regression = fit.settings.get("regression", METHODS[fit.method].regression)
        self._is_ordinary = regression == "ols" or (bool(fit.warnings_of("held-mean")) and not fit.trend.is_ridge)
        self._prior = np.zeros((len(fit.trend.names), fit.replicates + len(fit.trend.names)))
        self._sample_size = max(rules.TREND_SITES, rules.TREND_SITES_A_COEFFICIENT * len(fit.trend.names))
        if fit.trend.is_ridge:
            precision = fit.trend.prior_precision() / fit.replicates
            self._prior = np.column_stack([*[-precision @ fit.scaled_coefficients] * fit.replicates, precision])
        if self._is_ordinary:
            residuals = observations.values - combination(self._design, fit.scaled_coefficients)[:, None]
            self._columns = np.column_stack([residuals, self._design])
            self._products = self._cross_products(self._columns)
        else:
            tree = known.tree
            sites, weights = weighted_draw(range(tree.count), tree, self._sample_size, seed_bits(fit.seed, 50))
            self._roots, (self._index, self._whitened) = np.sqrt(weights)[:, None], _whitened(known, sites)
            self._products = self._cross_products(self._whitened * self._roots) + self._prior

    def unchanged(self) -> TrendChange:
        count = len(self._fit.trend.names)
        return TrendChange(
            np.zeros((count, self._fit.replicates)), self._fit.coefficient_covariance, np.empty((count, 0))
        )

    def without(self, known: Conditioning, hidden_rows: np.ndarray, hidden_sites: np.ndarray) -> TrendChange:
        """The tree of `known` must mask the `hidden_sites`."""
        fit, replicates, covariance = self._fit, self._fit.replicates, self._fit.coefficient_covariance
        if not fit.trend.names:
            return self.unchanged()
        if self._is_ordinary:
            left = self._products - self._cross_products(self._columns[hidden_rows])
        else:
            left = self._whitened_products(known, hidden_sites)
        # In a basis in which XᵀX = I, the eigenvalues of X'ᵀX' are the shares of the information that are left.
        basis = self._basis
        shares, axes = np.linalg.eigh(basis.T @ left[:, replicates:] @ basis)
        is_sampled = known.tree.count > self._sample_size and not self._is_ordinary
        is_kept = shares > (rules.LOST_INFORMATION if is_sampled and not fit.trend.is_ridge else np.sqrt(_ROUNDING))
        kept, lost, shares = basis @ axes[:, is_kept], basis @ axes[:, ~is_kept], shares[is_kept, None]
        change = kept @ (kept.T @ left[:, :replicates] / shares - kept.T @ self._products[:, :replicates])
        if not self._is_ordinary:
            lost /= np.sqrt(fit.model.sills(fit.estimates)).repeat(len(fit.trend.centres))[:, None]  # free of units
            if covariance is not None:
                covariance = covariance + kept @ (np.maximum(1 / shares - 1, 0) * kept.T) / replicates
        return TrendChange(self._shared(change), covariance, lost)

    def needs(self, lost: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Mark the rows whose mean depends on a `lost` contrast."""
        return (np.abs(self._design[rows] @ lost) > rules.LOST_LOADING * np.abs(lost).sum(axis=0)).any(axis=1)

    @cached_property
    def _basis(self) -> np.ndarray:
        gram = self._products[:, self._fit.replicates :]
        units = np.sqrt(np.maximum(np.diag(gram), 1e-280))[:, None]
        sizes, axes = np.linalg.eigh(gram / (units * units.T))
        is_estimable = sizes > _ROUNDING * sizes[-1]
        return axes[:, is_estimable] / np.sqrt(sizes[is_estimable]) / units

    def _shared(self, change: np.ndarray) -> np.ndarray:
        """Average the replicates' changes, since they share all coefficients but perhaps the intercept."""
        common = np.broadcast_to(change.mean(axis=1, keepdims=True), change.shape)
        if not self._fit.trend.is_per_replicate:
            return common
        return np.vstack([change[0] + self._design.mean(axis=0)[1:] @ (change - common)[1:], common[1:]])

    def _whitened_products(self, known: Conditioning, hidden_sites: np.ndarray) -> np.ndarray:
        is_hidden = hidden_sites[self._index] & (self._index >= 0)
        is_left, columns = ~is_hidden[:, 0], self._whitened.copy()
        if not is_left.any():
            return self._products
        if (changed := np.flatnonzero(is_left & is_hidden.any(axis=1))).size:  # the others keep their neighbours
            columns[changed] = _whitened(known, self._index[changed, 0])[1]
        return self._cross_products((columns * self._roots)[is_left]) + self._prior

    def _cross_products(self, columns: np.ndarray) -> np.ndarray:
        """Return Xᵀ[R X], given [R X]."""
        return columns[:, self._fit.replicates :].T @ columns


def _whitened(known: Conditioning, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sites with their earlier neighbours, and their whitened data."""
    count = known.tree.count
    neighbours = count - 1 if count <= rules.TREND_ALL_NEIGHBOURS else rules.TREND_NEIGHBOURS
    index = run_locally(earlier_neighbours(known.tree, sites, neighbours))
    return index, run_locally(whitened_rows(index, known))
