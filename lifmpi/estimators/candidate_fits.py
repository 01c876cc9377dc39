"""Quick fits of many models to the same data, which share the order of the sites and their neighbours."""

from dataclasses import dataclass

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.estimators.fitting import FitRequest, as_fitted, on_data_scale
from lifmpi.inference.coefficients import rough_ordinary_covariance
from lifmpi.inference.joint import problem_of
from lifmpi.inference.likelihood import Likelihood
from lifmpi.inference.pilot import fit_pilot, pilot_likelihood
from lifmpi.inference.problem import Estimate, Problem
from lifmpi.inference.repeats.copies import without_copies
from lifmpi.inference.transform_choice import choose_transform, on_scale
from lifmpi.model.fitted import FittedModel
from lifmpi.model.transforms import Transform
from lifmpi.optimise.journal import Journal
from lifmpi.parallel.team import Team
from lifmpi.system.progress import Clock

_NEIGHBOURS = 32  # with fewer, a model that is not quite right may get other parameters than its final fit's


@dataclass
class _Shared:
    problem: Problem
    sampled: Likelihood
    whole: Likelihood | None = None


class CandidateFits:
    """A sketch has the pilot's parameters, and at those the coefficients and the likelihood of all the data."""

    def __init__(self, team: Team, observations: Observations) -> None:
        self._team, self._observations = team, observations
        self._shared: dict[tuple[str, str, str], _Shared] = {}
        self._scaled: dict[str, tuple[Transform, Observations]] = {}

    def of(self, request: FitRequest) -> FittedModel:
        observations, is_ordinary = self._observations, request.settings.regression == "ols"
        model, constraints = request.checked(observations)
        key, seed = (request.mean, request.anisotropy, kind := request.scaling.kind), int(request.seed or 0)
        if kind not in self._scaled:
            transform = choose_transform(self._team, observations, request.scaling, model, request.mean, seed)
            self._scaled[kind] = (
                transform,
                self._team.run(on_scale, observations, transform, self._team.peers) if transform else observations,
            )
        transform, observations = self._scaled[kind]
        if key not in self._shared:
            settings = request.mean, seed, Journal(), Clock("setup")
            first = problem_of(
                self._team, observations, model, constraints, *settings, by_station=True, is_ordinary=True
            )
            first = without_copies(first)
            self._shared[key] = _Shared(first, pilot_likelihood(first))
        shared = self._shared[key]
        problem = shared.problem.afresh(model, constraints, is_ordinary)
        pilot = fit_pilot(problem, shared.sampled, problem.neighbours(_NEIGHBOURS))
        if shared.whole is None or shared.whole.problem.store is not problem.store:
            shared.whole = Likelihood.standard(problem)
        if problem.store is not shared.problem.store:  # the next of this anisotropy will want this order too
            shared.problem.store = problem.store
            shared.sampled = pilot_likelihood(shared.problem)
        point = shared.whole.of(problem).at(pilot.values)
        used = {"neighbours": pilot.neighbours, "regression": request.settings.regression}
        result = Estimate(pilot.values, point.coefficients, True, log_likelihood=point.log_likelihood, settings=used)
        result.coefficient_covariance = point.coefficient_covariance
        if is_ordinary and problem.trend.names and not problem.trend.is_per_replicate:
            variances, axes = np.linalg.eigh(rough_ordinary_covariance(problem, result) / problem.replicates)
            result.coefficient_covariance = axes * np.abs(variances) @ axes.T  # a sample's may not be definite
        fit = as_fitted(problem, result, model, observations, request.settings.name)
        return on_data_scale(problem, fit, transform, self._observations)
