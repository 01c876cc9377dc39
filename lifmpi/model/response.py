"""The response: how a measured value depends on the Gaussian field.

Estimators and kriging work on the field's own scale. This class takes the observations there and back.
"""

from dataclasses import dataclass, replace

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.model.transforms import Transform
from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.parallel.reductions import exact_mean
from lifmpi.system.fit_warnings import FitWarning


@dataclass(frozen=True)
class GaussianResponse:
    """transform(value) = mean + field + normal noise. Methods with `peers` are collective."""

    transform: Transform = Transform()

    def to_field_scale(self, observations: Observations, peers: Peers = ALONE) -> Observations:
        """Return the transformed observations, with a warning if any had to be moved off the logit's limits."""
        if not self.transform:
            return observations
        scaled = self.transform.applied_to(observations)
        if moved := peers.count(self.transform.is_on_limits(observations.values).sum()):
            message = (
                f"{moved:,} values lie on the --limits, where the logit is infinite: they count as half as far from "
                "them as the nearest others. Widen the limits if the values can pass them"
            )
            return replace(scaled, warnings=(*scaled.warnings, FitWarning("on-limits", message)))
        return scaled

    def to_data_scale(self, scaled: Observations) -> Observations:
        values, noise_sd = self.transform.inverse(scaled.values), scaled.noise_sd
        if noise_sd is not None:
            noise_sd = noise_sd / np.nanmean(self.transform.slope(values), axis=1)
        return replace(scaled, values=values, noise_sd=noise_sd)

    def mean_log_jacobian(self, observations: Observations, peers: Peers = ALONE) -> float:
        """Return the mean of log(dz / dvalue), which each value adds to a log-likelihood on the data's scale."""
        return exact_mean(peers, np.log(self.transform.slope(observations.values)).ravel())
