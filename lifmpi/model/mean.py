"""The mean of the field, m(s) = x(s)ᵀβ, as a fit sees it: its regressors, and how β is to be estimated."""

from dataclasses import dataclass

import numpy as np

from lifmpi.model.trend import Trend


@dataclass(frozen=True)
class Mean:
    """An estimator solves for the change of β from a rough least-squares fit, the store's `offset`."""

    trend: Trend
    is_ordinary: bool  # whether β is that of ordinary least squares, and not of generalised
    replicate_levels: np.ndarray  # taken off each replicate beforehand, if each has its own intercept
    average_regressors: np.ndarray  # the mean of x over the sites, with a row for each variable
    regressor_products: np.ndarray  # the mean of x xᵀ
    is_level_held: bool = False  # whether the mean's average over the sites stays at that of the data

    @property
    def regression(self) -> str:
        return "ridge" if self.trend.is_ridge else "ols" if self.is_ordinary else "gls"

    @property
    def held(self) -> np.ndarray | None:
        """A matrix H such that H · (change of β) stays 0, or None if β is free."""
        if self.is_ordinary:
            return np.eye(len(self.trend.names))
        return self.average_regressors if self.is_level_held else None
