"""What every estimator is given, and what it returns."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from lifmpi.inference.context import Context
from lifmpi.inference.site_data import SiteData
from lifmpi.model.constraints import Constraints
from lifmpi.model.covariance import Covariance
from lifmpi.model.defaults import range_extents
from lifmpi.model.joint_covariance import covariance_of
from lifmpi.model.mean import Mean
from lifmpi.model.parameter_space import ParameterSpace
from lifmpi.model.parameters import Values
from lifmpi.model.response import GaussianResponse
from lifmpi.model.specification import Model
from lifmpi.parallel.team import Team
from lifmpi.sites.sorting import whole_tree
from lifmpi.sites.store import SiteStore
from lifmpi.sites.variable_neighbours import neighbour_factor
from lifmpi.system.fit_warnings import FitWarning, WarningCode


@dataclass(frozen=True)
class Restrictions:
    """Which of the restrictions in `restrictions.py` may be applied, and whether the nugget's has been."""

    are_allowed: bool = True
    may_cap_variance: bool = True  # not where the variance differs from region to region
    may_drop_structures: bool = True  # by a test on all the data, if they do not support one
    has_nugget_floor: bool = False


@dataclass(frozen=True)
class Problem:
    """A value on the master. A step that sorts the sites again or narrows the bounds returns a new one."""

    context: Context
    data: SiteData
    mean: Mean
    space: ParameterSpace  # the covariance model, with its free parameters and their bounds
    constraints: Constraints  # what the user has said about those parameters
    response: GaussianResponse = GaussianResponse()
    restrictions: Restrictions = Restrictions()
    warnings: tuple[FitWarning, ...] = ()

    @property
    def team(self) -> Team:
        return self.context.team

    @property
    def store(self) -> SiteStore:
        return self.data.store

    @property
    def count(self) -> int:
        """The number of sites."""
        return self.data.store.tree.count

    @property
    def model(self) -> Model:
        return self.space.model

    @property
    def extents(self) -> dict[str, float]:
        """For each range, the extent of the data along it."""
        return range_extents(self.model, self.data.summary.sides)

    @cached_property
    def whole_store(self) -> SiteStore:
        """The store with all sites on every node, for the estimators that need that."""
        return replace(self.store, tree=whole_tree(self.team, self.store.tree))

    def covariance(self, values: Values, derivatives: bool = False) -> Covariance:
        return covariance_of(self.model, values, self.space.free if derivatives else ())

    def neighbours(self, for_one_variable: int) -> int:
        """Scale a number of neighbours up, so that it serves several variables as well as it serves one."""
        return round(for_one_variable * neighbour_factor(len(self.model.variables)))

    def with_model(self, model: Model) -> "Problem":
        """Return the problem of a model that has the same parameters, or fewer."""
        return replace(self, space=self.space.of(model))

    def with_warning(self, code: WarningCode, text: str) -> "Problem":
        return replace(self, warnings=(*self.warnings, FitWarning(code, text)))


@dataclass
class Estimate:
    problem: Problem  # as it was solved, after any restrictions and any new order of the sites
    values: dict[str, float]
    coefficients: np.ndarray  # of the scaled regressors, relative to the store's offset
    converged: bool
    covariance: np.ndarray | None = None  # of the free parameters, on the search scale
    coefficient_covariance: np.ndarray | None = None
    variance_inflation: np.ndarray | None = (
        None  # factors on the coefficients' variances; see `least_squares.variance_inflation`
    )
    # By the parameters' own errors. It is reported, but kriging takes the parameters as known.
    added_coefficient_covariance: np.ndarray | float = 0.0
    shrinkage: np.ndarray | None = None  # under ridge: the effective number of shrunk coefficients, then each prior sd
    objective: float | None = None
    log_likelihood: float | None = None
    gain_over_noise: float | None = None  # log-likelihood above that of the same model without correlation
    warnings: list[FitWarning] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)  # as used, including what was chosen from the data
    lif_values: dict[str, float] | None = None  # LIF's own optimum, whoever had the last word
    regions: list[dict[str, Any]] | None = None  # "centre", "n" and "estimates" of each

    def warn(self, code: WarningCode, text: str) -> None:
        self.warnings.append(FitWarning(code, text))
