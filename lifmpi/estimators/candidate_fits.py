"""Quick fits of many models to the same data, which share the order of the sites and their neighbours."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.estimators.request import FitRequest
from lifmpi.estimators.results import as_fitted, on_data_scale
from lifmpi.inference.coefficients import rough_ordinary_covariance
from lifmpi.inference.context import Context
from lifmpi.inference.likelihood import Likelihood
from lifmpi.inference.pilot import fit_pilot, pilot_likelihood
from lifmpi.inference.preparation import pose_problem, prepare_problem
from lifmpi.inference.problem import Estimate, Problem, Restrictions
from lifmpi.inference.repeats.copies import without_copies
from lifmpi.inference.rules import PILOT_ROWS
from lifmpi.inference.site_table import first_metric
from lifmpi.inference.transform_choice import choose_response
from lifmpi.model.constraints import Constraints
from lifmpi.model.fitted import FittedModel
from lifmpi.model.response import GaussianResponse
from lifmpi.model.specification import Model
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.team import Team
from lifmpi.sites.tree import Tree

_NEIGHBOURS = 32  # with fewer, a model that is not quite right may get other parameters than its final fit's


@dataclass
class _Shared:
    sampled: Likelihood
    whole: Likelihood | None = None


class CandidateFits:
    """Such a fit has the pilot's parameters, and at those the coefficients and the likelihood of all the data."""

    def __init__(self, team: Team, observations: Observations) -> None:
        self._team, self._observations = team, observations
        self._shared: dict[tuple[str, str, str], _Shared] = {}
        self._prepared: dict[tuple[str, str], Likelihood] = {}  # the first for each mean and transform
        self._scaled: dict[str, tuple[GaussianResponse, Observations]] = {}

    def of(self, request: FitRequest) -> FittedModel:
        observations, is_ordinary = self._observations, request.settings.regression == "ols"
        model, constraints = request.checked(observations)
        key, seed = (request.mean, request.anisotropy, kind := request.scaling.kind), int(request.seed or 0)
        if kind not in self._scaled:
            response = choose_response(self._team, observations, request.scaling, model, request.mean, seed)
            self._scaled[kind] = response, self._team.run(response.to_field_scale, observations, self._team.peers)
        (response, observations), context = self._scaled[kind], Context(self._team, seed)
        if key not in self._shared:
            sampled = self._prepared.get((request.mean, kind))
            if not (sampled and _starts_in_same_order(sampled.problem, model, constraints)):
                given = context, observations, model, constraints, request.mean
                first = without_copies(prepare_problem(*given, by_station=True, is_ordinary=True))
                sampled = _like(first, (one.sampled for one in self._shared.values()), pilot_likelihood)
            self._shared[key] = _Shared(sampled)
            self._prepared.setdefault((request.mean, kind), sampled)
        shared = self._shared[key]
        first = shared.sampled.problem
        mean = replace(first.mean, is_ordinary=is_ordinary)
        problem = pose_problem(first.context.for_side_fit(), first.data, mean, model, constraints, first.warnings)
        # Beyond the sample, the held-out scores are the cheaper judge of a further structure.
        is_whole = problem.count <= PILOT_ROWS[0]
        problem = replace(problem, response=response, restrictions=Restrictions(may_drop_structures=is_whole))
        pilot = fit_pilot(problem, shared.sampled, problem.neighbours(_NEIGHBOURS))
        problem = pilot.problem
        if shared.whole is None or shared.whole.problem.store is not problem.store:
            shared.whole = _like(problem, (one.whole for one in self._shared.values()), Likelihood.standard)
        if problem.store is not first.store:  # the next of this anisotropy will want this order too
            shared.sampled = pilot.sampled.of(replace(first, data=problem.data))
        point = shared.whole.of(problem).at(pilot.values)
        used = {"neighbours": pilot.neighbours, "regression": request.settings.regression}
        result = Estimate(
            problem, pilot.values, point.coefficients, True, log_likelihood=point.log_likelihood, settings=used
        )
        result.coefficient_covariance = point.coefficient_covariance
        if is_ordinary and problem.mean.trend.names and not problem.mean.trend.is_per_replicate:
            variances, axes = np.linalg.eigh(rough_ordinary_covariance(problem, result) / problem.data.replicates)
            result.coefficient_covariance = axes * np.abs(variances) @ axes.T  # a sample's may not be definite
        fit = as_fitted(result, model, observations, request.settings.name, has_errors=False)
        return on_data_scale(problem, fit, self._observations)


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
