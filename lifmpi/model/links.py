"""A response's link as a transform, so that predictions return to the scale of the data as they do after any other."""

from dataclasses import dataclass

import numpy as np

from lifmpi.model.distributions import Distribution
from lifmpi.model.transforms import LOGIT, Transform, normal_nodes_around


@dataclass(frozen=True)
class _Logit(Transform):
    """Zeros and ones may leave η so uncertain that the inverse is nearly a step, which the quadrature must resolve."""

    def moments(self, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sd = np.maximum(sd, 1e-150)
        (steps, weights), median = normal_nodes_around(-mean / sd), self.inverse(mean)
        offsets = self.inverse(mean[..., None] + sd[..., None] * steps) - median[..., None]
        first, second = (weights * offsets).sum(axis=-1), (weights * offsets**2).sum(axis=-1)
        return (median + first).clip(0, 1), np.maximum(second - first**2, 0)


def link_of(distribution: Distribution) -> Transform:
    return _Logit(LOGIT, limits=(0.0, 1.0)) if distribution.link_name == LOGIT else Transform(distribution.link_name)
