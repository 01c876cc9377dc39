"""A fit in the form that kriging needs."""

from dataclasses import dataclass

import numpy as np

from lifmpi.api.fit import Fit
from lifmpi.data.points import to_points
from lifmpi.model.covariance import Correlation, Model
from lifmpi.model.regional import LocalParameters
from lifmpi.model.trend import combination
from lifmpi.runtime.team import Team
from lifmpi.sites.tree import Tree, build_tree


@dataclass(frozen=True)
class Conditioning:
    """The arrays are shared, and in the canonical order of the tree."""

    correlation: Correlation
    tree: Tree
    points: np.ndarray
    data: np.ndarray  # each replicate's residuals from the fitted mean, then the regressors
    noise: np.ndarray  # whole noise variance
    local: LocalParameters | None

    @classmethod
    def of(cls, team: Team, fit: Fit) -> "Conditioning":
        basis, observations = fit._basis, fit._basis.observations
        model = Model(fit.family, fit.anisotropy, observations.coords.shape[1], fit.lonlat)
        values = {name: fit.estimates[name] for name in model.names}
        design = basis.trend.design(observations.coords, observations.covariates)
        noise = values["nugget"] + (np.zeros(fit.n) if observations.noise_sd is None else observations.noise_sd**2)
        residuals = observations.values - combination(design, basis.coefficients)[:, None]
        table = team.share(np.column_stack([to_points(observations.coords, fit.lonlat), residuals, design, noise]))
        tree, dim = build_tree(team, table, model.transform(values), fit.seed), len(model.axis_ranges)
        points, data, noise = (
            team.share(part[tree.order]) for part in (table[:, :dim], table[:, dim:-1], table[:, -1])
        )
        local = LocalParameters(model, values, fit.regions) if fit.regions else None
        return cls(Correlation(model, values), tree, points, data, noise, local)
