"""From data and a choice of model and method to a fitted model."""

import importlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.rows import has_gaps, only_rows, rebalanced
from lifmpi.diagnostics.review import review
from lifmpi.estimators.request import FitRequest
from lifmpi.estimators.results import as_fitted, in_conventional_form, on_data_scale
from lifmpi.estimators.settings import SPS, Krylov, Settings
from lifmpi.inference.coefficients import finalise_coefficients
from lifmpi.inference.context import Context
from lifmpi.inference.nonfatal import warn_on_failure
from lifmpi.inference.preparation import prepare_problem
from lifmpi.inference.problem import Estimate, Problem
from lifmpi.inference.repeats.copies import without_copies
from lifmpi.inference.restrictions import with_mean_held, with_nugget_floor
from lifmpi.inference.transform_choice import choose_response
from lifmpi.linalg.kernel import compile_ahead
from lifmpi.model.fitted import FittedModel
from lifmpi.optimise.journal import Journal
from lifmpi.parallel.peers import Peers, require_share
from lifmpi.parallel.team import Team
from lifmpi.sites.filters.conditional import condition
from lifmpi.sites.search import search
from lifmpi.system.errors import InputError, check_count
from lifmpi.system.fit_warnings import FitWarning
from lifmpi.system.progress import Clock, step


def fit_observations(
    team: Team, observations: Observations, request: FitRequest, journal: Journal, clock: Clock
) -> FittedModel:
    """Run on the master of a team. The `observations` are distributed, as are the result's."""
    clock.enter("setup")
    check_count("seed", request.seed, 0)
    if not request.uses_covariates:
        observations = team.run(Observations.without_covariates, observations)
    model, constraints = request.checked(observations)
    settings, seed = request.settings, int(request.seed or 0)
    by_station = settings._follows_likelihood()
    observations = team.run(
        _usable, observations, by_station and getattr(settings, "regions", None) is None, team.peers
    )
    if request.is_latent(observations):
        from lifmpi.estimators.latent.latent_fit import fit_latent

        return fit_latent(Context(team, seed, journal, clock), observations, request)
    response = choose_response(team, observations, request.scaling, model, request.mean, settings.regression, seed)
    scaled = team.run(response.to_field_scale, observations, team.peers)
    # krylov and sps have ordinary least squares of their own.
    regression = "gls" if isinstance(settings, Krylov | SPS) else settings.regression

    def prepared() -> Problem:
        given = Context(team, seed, journal, clock), scaled, model, constraints, request.mean
        problem = prepare_problem(*given, by_station=by_station, regression=regression)
        return without_copies(replace(problem, response=response))

    result = _estimate(prepared, settings)
    fit = as_fitted(result, model, scaled, settings.name)
    return on_data_scale(result.problem, fit, observations if result.problem.data.rows.kept is scaled else None)


def _estimate(prepared: Callable[[], Problem], settings: Settings) -> Estimate:
    """Run the estimator, and then the checks.

    `prepared` is a function, so that the first problem can be freed if the pilot sorts the sites again.
    """
    estimator = importlib.import_module(settings.module)
    result: Estimate = estimator.fit(prepared(), settings)
    if settings._follows_likelihood():  # the pilot sees only a sample, and so may have missed the need for these
        restricted = None if result.converged else with_nugget_floor(result.problem, result.values)
        if restricted := restricted or with_mean_held(result.problem, result.coefficients):
            result = estimator.fit(restricted, settings)
    problem = result.problem
    result.settings |= {"regression": "ols"} if problem.mean.is_ordinary else {}
    with warn_on_failure(result.warnings, "the check of the mean's standard errors"):
        finalise_coefficients(problem, result)
    result.warnings += review(problem, result)
    return in_conventional_form(result)


def start_compiling(team: Team, estimator: str) -> None:
    """Collective: in a first run, start on the largest kernels. The `estimator`'s module may list its own."""
    compile_ahead([*getattr(importlib.import_module(estimator), "KERNELS", ()), condition, search], team.threads.count)


def _usable(observations: Observations, takes_gaps: bool, peers: Peers) -> Observations:
    """Return the rows that the method can use, evenly spread, if there is room to sort them."""
    if not takes_gaps and has_gaps(observations, peers):
        observations = _complete(observations, peers)
    count, (coords, values) = peers.count(len(observations.values)), (observations.coords, observations.values)
    columns = 3 * coords.shape[1] + 2 * observations.covariates.shape[1] + 2 * values.shape[1] + 6
    columns *= 2 * len(observations.variables) or 1
    require_share(peers, 8 * columns * count / peers.size, f"sorting {count:,} sites", "thin them, or use more nodes")
    step(f"sorting {count:,} sites", 0.05)
    return rebalanced(observations, peers)


def _complete(observations: Observations, peers: Peers) -> Observations:
    complete = ~np.isnan(observations.values).any(axis=1)
    lost, way_out = peers.count((~complete).sum()), "the default method and vecchia, without --regions, use every value"
    if peers.count(complete.sum()) < 2:
        raise InputError(
            f"nothing can be estimated: nearly every row has a missing value in some replicate. Only {way_out}"
        )
    warning = FitWarning("gaps", f"{lost:,} rows that lack a value in some replicate are dropped whole: {way_out}")
    kept = only_rows(observations, complete, peers)
    return replace(kept, dropped=kept.dropped + lost, warnings=(*kept.warnings, warning))
