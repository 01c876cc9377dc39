"""Regions by rescaling: a site and all its neighbours take the stationary model of that site's place.

That is no covariance function. It serves the fits of formats 1 to 5, and the families that `nonstationary.py` cannot.
"""

from typing import Any

import numpy as np

from lifmpi.data.geometry import transformed
from lifmpi.model.covariance import Covariance
from lifmpi.parallel.assignment import spans

_NEAREST = 16  # centres that take part at one place
_WIDTH = 0.6  # of the weights, squared, in squared distances between centres
_CORRECTIONS = 4  # rounds that bring the map near each region's estimate


class RescaledCovariance(Covariance):
    """Log variance and log range are averages over the nearest centres, with weights that fall smoothly to zero.

    Averaging alone would flatten peaks, so what is averaged is corrected until the map nearly meets each region's own
    estimate at its centre. It never leaves the span of the estimates.
    """

    def __init__(self, covariance: Covariance, regions: list[dict]) -> None:
        from scipy.spatial import KDTree

        super().__init__(covariance.model, covariance.values)
        self._given = covariance, regions
        structure, values, self._transform = covariance.model.sole, covariance.values, covariance.metric()
        centres = covariance.model.geometry.points(np.array([region["centre"] for region in regions], dtype=float))
        self._tree = KDTree(transformed(centres, self._transform))
        own = [region["estimates"] for region in regions]
        logs = np.log([[one[structure.variance], structure.mean_range(one)] for one in own])
        logs -= np.log([values[structure.variance], structure.mean_range(values)])
        spacings = self._nearest(centres, 5)[0][:, 1:]
        self._widths = np.maximum(_WIDTH * spacings.mean(axis=1), 1e-200) if spacings.size else np.ones(1)
        self._logs, self._span = logs.copy(), (logs.min(axis=0), logs.max(axis=0))
        for _ in range(_CORRECTIONS):
            self._logs += logs - self._average(centres)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._given

    def factors(self, points: np.ndarray) -> np.ndarray:
        """Return the factors (m, 2) on the fit's variance and ranges."""
        factors = np.empty((len(points), 2))
        for run in spans(len(points), 4096):
            factors[run.start : run.stop] = np.exp(np.clip(self._average(points[run.start : run.stop]), *self._span))
        return factors

    def values_at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        found, (variance, length) = super().values_at(points), self.factors(points).T
        factors = {self.model.sole.variance: variance, **dict.fromkeys(self.model.ranges, length)}
        return {name: column * factors.get(name, 1.0) for name, column in found.items()}

    def _average(self, points: np.ndarray) -> np.ndarray:
        squares, index = self._nearest(points, _NEAREST + 1)
        squares -= squares[:, :1]
        # A centre has no weight where it enters or leaves the nearest, so there are no seams.
        last = squares[:, -1:] if self._tree.n > _NEAREST else np.inf
        weights = (1 - squares / np.maximum(last, 1e-200)) ** 2
        widths = (weights * self._widths[index]).sum(axis=1) / weights.sum(axis=1)
        weights *= np.exp(-squares / widths[:, None])
        return np.einsum("mb,mbk->mk", weights, self._logs[index]) / weights.sum(axis=1)[:, None]

    def _nearest(self, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the squared distances, in ranges, to the nearest centres, and their numbers."""
        ranks = range(1, min(count, self._tree.n) + 1)
        distances, index = self._tree.query(transformed(points, self._transform), ranks)
        return distances**2, index
