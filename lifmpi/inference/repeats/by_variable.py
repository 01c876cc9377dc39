"""Repeated values of several variables. Contrasts of different variables count as independent."""

from dataclasses import dataclass

import numpy as np

from lifmpi.data.variables import Within
from lifmpi.inference.moments import Moments
from lifmpi.model.covariance import Covariance
from lifmpi.model.trend import Trend


@dataclass(frozen=True)
class VariableRepeats:
    """For each variable, the contrasts among its values at one site. They inform its nugget and its coefficients."""

    within: list[Within]
    grams: list[np.ndarray]  # of those contrasts, in the store's columns [value - offset, regressors]

    @classmethod
    def of(cls, within: list[Within], trend: Trend, offset: np.ndarray) -> "VariableRepeats":
        grams = []
        for label, own in enumerate(within):
            change, covariates = np.zeros((len(own.gram), 1 + len(trend.names))), len(own.gram) - 1
            stop, scales = 1 + trend.columns_of(label).stop, trend.scales[len(trend.scales) - covariates :]
            change[1:, stop - covariates : stop] = np.diag(1 / np.array(scales))
            change[:, 0] = np.append(1.0, -change[1:, 1:] @ offset)
            grams.append(change.T @ own.gram @ change)
        return cls(within, grams)

    def moments(self, covariance: Covariance) -> Moments:
        by = covariance.by
        products = np.zeros((1 + len(by), 1, *self.grams[0].shape))
        logs, fisher = np.zeros(2 + len(by)), np.zeros((len(by), len(by)))
        for name, own, gram in zip(covariance.model.nuggets, self.within, self.grams, strict=True):
            if not own.contrasts:
                continue
            nugget = covariance.values[name]
            products[0] += gram / nugget
            logs[:2] += own.contrasts, -(own.contrasts * np.log(nugget) + own.log_sizes) / 2
            if name in by:
                at = by.index(name)
                products[1 + at], logs[2 + at] = -gram / (2 * nugget**2), -own.contrasts / (2 * nugget)
                fisher[at, at] = own.contrasts / (2 * nugget**2)
        return Moments(products, logs, fisher)
