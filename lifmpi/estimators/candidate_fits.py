"""Quick fits of many models to the same data, which share the order of the sites and their neighbours."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.estimators.request import FitRequest
from lifmpi.estimators.results import as_fitted, on_data_scale
from lifmpi.inference.coefficients import rough_ordinary_covariance
from lifmpi.inference.context import Context
from lifmpi.inference.likelihood import Likelihood
from lifmpi.inference.pilot import Pilot, fit_pilot, pilot_likelihood
from lifmpi.inference.preparation import pose_problem, prepare_problem
from lifmpi.inference.problem import Estimate, Problem, Restrictions
from lifmpi.inference.repeats.copies import without_copies
from lifmpi.inference.rules import PILOT_ROWS
from lifmpi.inference.site_table import first_metric
from lifmpi.inference.transform_choice import choose_response
from lifmpi.model.constraints import Constraints
from lifmpi.model.conventions import conventional
from lifmpi.model.fitted import FittedModel
from lifmpi.model.response import GaussianResponse
from lifmpi.model.specification import Model
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.team import Team
from lifmpi.sites.tree import Tree

_NEIGHBOURS = 32  # with fewer, a model that is not quite right may get other parameters than its final fit's
_PRECISION = 0.2  # in the log-likelihood of the sample. Further steps only crawl along ridges, and change no map


@dataclass
class _Shared:
    sampled: Likelihood
    whole: Likelihood | None = None


class _Columns(NamedTuple):
    """What decides the values and the regressors in the store."""

    transform: str
    mean: str
    has_covariates: bool
    is_ridge: bool


class CandidateFit(NamedTuple):
    fit: FittedModel
    pilot: Pilot | None  # a latent fit has none that regions could start from


class CandidateFits:
    """Such a fit has the pilot's parameters, and at those the coefficients and the likelihood of all the data."""

    def __init__(self, team: Team, observations: Observations) -> None:
        self._team, self._observations = team, observations
        self._without_covariates: Observations | None = None
        self._shared: dict[tuple[_Columns, str], _Shared] = {}  # for each anisotropy
        self._prepared: dict[_Columns, Likelihood] = {}  # the first of those
        self._scaled: dict[_Columns, tuple[GaussianResponse, Observations]] = {}

    def of(self, request: FitRequest) -> CandidateFit:
        given, regression, team = self._given(request), request.settings.regression, self._team
        (model, constraints), seed = request.checked(given), int(request.seed or 0)
        if request.is_latent(given):
            from lifmpi.estimators.latent.latent_fit import fit_latent

            return CandidateFit(fit_latent(Context(team, seed), given, request, is_quick=True), None)
        is_ordinary, is_ridge = regression == "ols", regression == "ridge" and bool(given.covariate_names)
        columns = _Columns(request.scaling.kind, request.mean, bool(given.covariate_names), is_ridge)
        if (scale := columns._replace(mean="")) not in self._scaled:
            response = choose_response(team, given, request.scaling, model, request.mean, regression, seed)
            self._scaled[scale] = response, team.run(response.to_field_scale, given, team.peers)
        (response, observations), key = self._scaled[scale], (columns, request.anisotropy)
        if key not in self._shared:
            sampled = self._prepared.get(columns)
            if not (sampled and _starts_in_same_order(sampled.problem, model, constraints)):
                posed = Context(team, seed), observations, model, constraints, request.mean
                first = prepare_problem(*posed, by_station=True, regression="ridge" if is_ridge else "ols")
                sampled = _like(without_copies(first), (one.sampled for one in self._shared.values()), pilot_likelihood)
            self._shared[key] = _Shared(sampled)
            self._prepared.setdefault(columns, sampled)
        shared = self._shared[key]
        first = shared.sampled.problem
        mean = replace(first.mean, is_ordinary=is_ordinary)
        problem = pose_problem(first.context.for_side_fit(), first.data, mean, model, constraints, first.warnings)
        # Beyond the sample, the held-out scores are the cheaper judge of a further structure.
        is_whole = problem.count <= PILOT_ROWS[0]
        problem = replace(problem, response=response, restrictions=Restrictions(may_drop_structures=is_whole))
        pilot = fit_pilot(problem, shared.sampled, problem.neighbours(_NEIGHBOURS), precision=_PRECISION)
        problem = pilot.problem
        if shared.whole is None or shared.whole.problem.store is not problem.store:
            shared.whole = _like(problem, (one.whole for one in self._shared.values()), Likelihood.standard)
        if problem.store is not first.store:  # the next of this anisotropy will want this order too
            shared.sampled = pilot.sampled.of(replace(first, data=problem.data))
        point = shared.whole.of(problem).at(pilot.values)
        used = {"neighbours": pilot.neighbours, "regression": regression}
        values = conventional(problem.space, pilot.values).values  # so that they can start another fit
        result = Estimate(problem, values, point.coefficients, True, log_likelihood=point.log_likelihood, settings=used)
        result.coefficient_covariance, result.shrinkage = point.coefficient_covariance, point.shrinkage
        if is_ordinary and problem.mean.trend.names and not problem.mean.trend.is_per_replicate:
            variances, axes = np.linalg.eigh(rough_ordinary_covariance(problem, result) / problem.data.replicates)
            result.coefficient_covariance = axes * np.abs(variances) @ axes.T  # a sample's may not be definite
        fit = as_fitted(result, model, observations, request.settings.name, has_errors=False)
        return CandidateFit(on_data_scale(problem, fit, given), pilot)

    def _given(self, request: FitRequest) -> Observations:
        if request.uses_covariates:
            return self._observations
        if self._without_covariates is None:
            self._without_covariates = self._team.run(Observations.without_covariates, self._observations)
        return self._without_covariates


def _starts_in_same_order(prepared: Problem, model: Model, constraints: Constraints) -> bool:
    """An anisotropy mostly starts from equal ranges."""
    metrics = first_metric(model, constraints, prepared.data.summary, prepared.count), prepared.store.tree.metric
    own, other = (metric / np.abs(metric).max() for metric in metrics)
    return np.allclose(own, other, rtol=1e-12, atol=1e-12)


def _like(problem: Problem, others: Iterable[Likelihood | None], anew: Callable[[Problem], Likelihood]) -> Likelihood:
    """Return `anew(problem)`, without a search for neighbours if one of the `others` has the same."""
    team, tree = problem.team, problem.store.tree
    for other in filter(None, others):
        if team.run(_have_same_neighbours, other.problem.store.tree, tree, team.peers):
            return other.with_data_of(problem)
    return anew(problem)


def _have_same_neighbours(one: Tree, other: Tree, peers: Peers) -> bool:
    arrays = ([tree.points, tree.priority, *(view.priority for view in tree.by_variable)] for tree in (one, other))
    return not peers.any(one.stretches != other.stretches or not all(map(np.array_equal, *arrays)))
