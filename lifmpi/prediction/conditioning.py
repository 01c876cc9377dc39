"""A fit in the form that kriging needs."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from lifmpi.data.points import to_points
from lifmpi.model.covariance import Covariance
from lifmpi.model.fitted import FittedModel
from lifmpi.model.regional import LocalParameters
from lifmpi.model.trend import combination
from lifmpi.prediction.pooling import pooled
from lifmpi.runtime.team import Team
from lifmpi.sites.tree import Tree, build_tree

Pooling = Literal["none", "exact", "noisy"]  # what is pooled: nothing, rows at one site, or all that `pooled` finds


@dataclass(frozen=True)
class Conditioning:
    """The arrays are shared, and in the canonical order of the tree."""

    covariance: Covariance
    tree: Tree
    points: np.ndarray
    data: np.ndarray  # each replicate's residuals from the fitted mean, then the regressors
    noise: np.ndarray  # whole noise variance
    local: LocalParameters | None

    @classmethod
    def of(cls, team: Team, fit: FittedModel, pooling: Pooling = "none") -> "Conditioning":
        """The fit must be one of `complete_parts`."""
        observations, covariance = fit.observations, fit.covariance
        design = fit.trend.design(observations.coords, observations.covariates)
        noise = covariance.noise(np.empty(0) if observations.noise_sd is None else observations.noise_sd**2, fit.n)
        residuals = observations.values - combination(design, fit.scaled_coefficients)[:, None]
        table = team.share(np.column_stack([to_points(observations.coords, fit.lonlat), residuals, design, noise]))
        tree, dim = build_tree(team, table, covariance.metric(), fit.seed), covariance.model.axes
        if pooling != "none" and (shorter := pooled(table, tree, covariance, pooling == "exact")) is not None:
            table = team.share(shorter)
            tree = build_tree(team, table, covariance.metric(), fit.seed)
        points, data, noise = (
            team.share(part[tree.order]) for part in (table[:, :dim], table[:, dim:-1], table[:, -1])
        )
        local = LocalParameters(covariance, fit.regions) if fit.regions else None
        return cls(covariance, tree, points, data, noise, local)
