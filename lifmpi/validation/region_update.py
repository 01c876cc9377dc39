"""A nonstationary covariance without the regions that a fold hides.

A region's parameters come from its own values. Targets in a wide gap, or outside the data, have no such help.
"""

import numpy as np

from lifmpi.data.geometry import transformed
from lifmpi.model.covariance import Covariance
from lifmpi.model.fitted import FittedModel
from lifmpi.model.nonstationary import NonstationaryCovariance
from lifmpi.validation import rules


class RegionUpdate:
    def __init__(self, fit: FittedModel) -> None:
        from scipy.spatial import KDTree

        self._fit, self._centres, metric = fit, fit.region_centres, fit.covariance.metric()
        self._rows = slice(None, None, -(-len(fit.observations.coords) // (rules.SITES_A_REGION * len(self._centres))))
        points = fit.geometry.points(fit.observations.coords[self._rows])
        self._regions = KDTree(transformed(self._centres, metric)).query(transformed(points, metric))[1]

    def without(self, hidden: np.ndarray) -> Covariance:
        fit, count = self._fit, len(self._centres)
        lost, sizes = (np.bincount(self._regions, weights, count) for weights in (hidden[self._rows], None))
        kept = np.flatnonzero(lost <= rules.LOST_REGION * sizes)
        if not (fit.regions and 0 < len(kept) < count):
            return fit.local_covariance
        models = [fit.regions[at]["estimates"] for at in kept]
        return NonstationaryCovariance.through(fit.covariance, self._centres[kept], models)
