"""The parameters of a nonstationary fit at any place."""

import numpy as np

from lifmpi.covariance.model import Model, Values, transformed
from lifmpi.geometry.points import to_points
from lifmpi.parallel.assignment import spans


class LocalParameters:
    """Log variance and log range are averages of the regions' own, with weights that fall smoothly with distance."""

    def __init__(self, model: Model, values: Values, regions: list[dict]) -> None:
        self._transform = model.transform(values)
        centres = to_points(np.array([region["centre"] for region in regions], dtype=float), model.lonlat)
        self._centres = transformed(centres, self._transform)
        own = [region["estimates"] for region in regions]
        self._logs = np.log([[one["variance"], model.mean_range(one)] for one in own])
        self._logs -= np.log([values["variance"], model.mean_range(values)])
        spacings = np.sort(self._squared_distances(self._centres), axis=1)[:, 1:5]
        self._widths = np.maximum(0.35 * spacings.mean(axis=1), 1e-300) if spacings.size else np.ones(1)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the factors (m, 2) on the fit's variance and ranges."""
        factors = np.empty((len(points), 2))
        for run in spans(len(points), 1024):
            exponents = (
                self._squared_distances(transformed(points[run.start : run.stop], self._transform)) / self._widths
            )
            weights = np.exp(exponents.min(axis=1, keepdims=True) - exponents)
            factors[run.start : run.stop] = np.einsum("mb,bk->mk", weights, self._logs) / weights.sum(axis=1)[:, None]
        return np.exp(factors)

    def _squared_distances(self, places: np.ndarray) -> np.ndarray:
        return np.sum([(a[:, None] - b) ** 2 for a, b in zip(places.T, self._centres.T, strict=True)], axis=0)
