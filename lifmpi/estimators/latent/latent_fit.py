"""The fit of a latent field: first pseudo-data, a Gaussian pilot on those, and then the search."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lifmpi.data.observations import CENSORING, Observations
from lifmpi.diagnostics.data_checks import far_sites
from lifmpi.estimators.latent import rules
from lifmpi.estimators.latent.checks import check_values, find_copies, rare_events
from lifmpi.estimators.latent.propagation import Measured, with_pseudo_data
from lifmpi.estimators.latent.search import LatentObjective
from lifmpi.estimators.latent.settling import LatentPoint, Settling, neighbours_for
from lifmpi.estimators.request import FitRequest
from lifmpi.estimators.results import as_fitted, in_conventional_form
from lifmpi.estimators.settings import Vecchia
from lifmpi.inference.coefficients import allow_for_long_memory
from lifmpi.inference.context import Context
from lifmpi.inference.likelihood import Likelihood, standard_neighbours
from lifmpi.inference.memory_check import require_fit_memory
from lifmpi.inference.nonfatal import warn_on_failure
from lifmpi.inference.pilot import fit_pilot, sorted_again
from lifmpi.inference.preparation import pose_problem
from lifmpi.inference.problem import Estimate, Problem, Restrictions
from lifmpi.inference.rough_mean import rough_mean
from lifmpi.inference.rules import MOST_SORTS, UNIDENTIFIED_ERROR
from lifmpi.inference.site_data import InputRows, Repeats, SiteData
from lifmpi.inference.site_table import build_store
from lifmpi.inference.transform_choice import choose_response
from lifmpi.inference.uncertainty import Z95
from lifmpi.model.constraints import Constraints
from lifmpi.model.distributions import Distribution, distribution_of
from lifmpi.model.fitted import FittedModel, plain
from lifmpi.model.mean import Mean
from lifmpi.model.parameters import Interval, Parameter, Values
from lifmpi.model.response import GaussianResponse
from lifmpi.model.specification import Model
from lifmpi.model.trend import Trend
from lifmpi.parallel.distributed import PerRank
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.reductions import exact_mean
from lifmpi.system.fit_warnings import FitWarning


def fit_latent(context: Context, given: Observations, request: FitRequest, is_quick: bool = False) -> FittedModel:
    """Run on the master. A quick fit is a candidate's: it stops earlier, and has no standard errors."""
    team, (model, constraints), own = context.team, request.checked(given), request.response_constraints()
    team.run(check_values, given, distribution_of(request.response), team.peers)
    regression = request.settings.regression
    response = choose_response(team, given, request.scaling, model, request.mean, regression, context.seed)
    scaled = team.run(response.to_field_scale, given, team.peers)
    distribution = team.run(_first_distribution, scaled, request.response, own.start | own.fix, team.peers)
    measured, pseudo_data = team.run(_first_pseudo_data, scaled, distribution, team.peers)
    # A resumed fit makes the pseudo-data again, and what follows rests on their last bits.
    context.journal.recall("pseudo-data", {}, dict)
    problem = _first_problem(context, pseudo_data, model, constraints, request, distribution is None)
    asked, bounds = getattr(request.settings, "neighbours", None), _own_bounds(distribution, own)
    neighbours, around = neighbours_for(problem, asked)
    always, for_each = rules.PANELS_AS_NEIGHBOURS
    require_fit_memory(problem, problem.count, around, neighbours + always + for_each * len(problem.mean.trend.names))
    problem, start = _after_pilot(problem, constraints, distribution)
    start |= vars(distribution) if distribution else {}
    start |= {one.name: float(np.clip(start[one.name], *ends)) for one, ends in bounds.items()}
    if not is_quick:
        context.clock.enter("optimise")
    free = tuple(one.name for one in bounds)
    settling = partial(Settling, measured=measured, response=request.response, free=free, asked=asked)
    result, values, own_variances, correction = _maximum(problem, settling, start, bounds, is_quick)
    result.log_likelihood = _gaussian_likelihood(result, asked, is_quick) + correction
    result.log_likelihood += team.run(_further_terms, given, measured, response, team.peers)
    result.settings = {
        "neighbours": neighbours,
        "finished_by": "likelihood",
        "approximation": "expectation propagation",
    }
    fit = as_fitted(in_conventional_form(result), model, pseudo_data, Vecchia.name, has_errors=not is_quick)
    fit = _with_own_parameters(fit, distribution, values, bounds, own_variances)
    observations = team.run(with_pseudo_data, given, result.problem.store.tree, team.peers)
    scale = response.transform
    return replace(fit, observations=observations, response=request.response, scale=scale, **scale.stated())


def _first_distribution(
    observations: Observations, response: str, given: dict[str, float], peers: Peers
) -> Distribution | None:
    if (distribution := distribution_of(response, given)) is None:
        return None
    positive = observations.values[observations.values > 0]
    start = distribution.start_for(float(np.exp(exact_mean(peers, np.log(positive)))), exact_mean(peers, positive))
    bounds = {one.name: one.bounds for one in distribution.parameters}
    return distribution_of(response, {name: float(np.clip(one, *bounds[name])) for name, one in start.items()} | given)


def _first_pseudo_data(
    observations: Observations, distribution: Distribution | None, peers: Peers
) -> tuple[PerRank[Measured], Observations]:
    """Return what was measured, and the pseudo-data that it gives if nothing is known of a site but the average."""
    events, warnings = rare_events(observations, distribution, peers)
    is_copy, of_copies = find_copies(observations, distribution, peers)
    measured = Measured.of(observations, events, is_copy)
    values, noise, rows = measured.values.copy(), measured.noise.copy(), measured.needs_pseudo_data(distribution)
    mean, variance = exact_mean(peers, values), rules.START_VARIANCE
    if distribution:
        mean = float(distribution.link(np.array(mean / exact_mean(peers, measured.sizes))))
    else:
        variance *= exact_mean(peers, (values - mean) ** 2)
    found = measured.at(rows).tilted(distribution, np.full(len(rows), mean), np.full(len(rows), variance))[0]
    precision = found.precision
    if distribution:  # a value that pulls with no curvature, such as a tiny amount, would take the pilot far away
        precision = np.maximum(precision, distribution.information(measured.sizes[rows], found.mean))
    values[rows] = found.mean + (found.pseudo_values - found.mean) * found.precision / precision
    noise[rows] = 1 / precision
    values[is_copy], noise[is_copy] = mean, rules.NOISE_OF_A_COPY
    first = replace(observations, values=values[:, None], noise_sd=np.sqrt(noise), extras={})
    return PerRank(measured), replace(first, warnings=(*first.warnings, *warnings, *of_copies))


def _first_problem(
    context: Context,
    pseudo_data: Observations,
    model: Model,
    constraints: Constraints,
    request: FitRequest,
    is_censored: bool,
) -> Problem:
    """Rows at one site stay apart, since each has noise of its own."""
    team, levels = context.team, np.zeros(1)
    trend = team.run(Trend.of, pseudo_data, request.mean, team.peers, request.settings.regression == "ridge")
    store, summary = build_store(context, pseudo_data, trend, levels, model, constraints)
    rough, count = rough_mean(team, store, trend), store.tree.count
    store, variance = (rough.store, rough.variance) if is_censored else (store, 1.0)  # a link's scale has no unit
    repeats, rows = (
        Repeats(count, pseudo_data),
        InputRows(count + pseudo_data.dropped, pseudo_data, count, False),
    )
    data = SiteData(pseudo_data, store, summary, np.array([variance]), np.array([[count]]), repeats, rows)
    mean = Mean(trend, False, levels, rough.average_regressors, rough.regressor_products)
    return replace(pose_problem(context, data, mean, model, constraints), restrictions=Restrictions(are_allowed=False))


def _after_pilot(
    problem: Problem, constraints: Constraints, distribution: Distribution | None
) -> tuple[Problem, dict[str, float]]:
    """Return the problem to solve, and a start. The pilot's nugget takes up what the first pseudo-data get wrong."""
    pilot = fit_pilot(problem, fewest=rules.NEIGHBOURS, sorts=1)  # its anisotropy is too rough to sort by
    problem, nugget = pilot.problem, problem.model.nugget
    if distribution is None:
        return problem, dict(pilot.values)
    space, named = problem.space, {*constraints.fix, *constraints.start, *constraints.bounds}
    if nugget not in named:
        space = space.with_only_free({**space.fixed, **pilot.values, nugget: 0.0}, set(space.free) - {nugget})
        problem = replace(
            problem, constraints=replace(problem.constraints, fix={**problem.constraints.fix, nugget: 0.0})
        )
    capped = (name for name in problem.model.variances if name in space.free and name not in constraints.bounds)
    largest = rules.LARGEST_VARIANCES[distribution.link_name]
    space = space.with_bounds({name: (space.bounds[name][0], largest) for name in capped})
    # Beyond the extent the likelihood is so flat that the search could end where it starts.
    within = {name: min(pilot.values[name], extent) for name, extent in problem.extents.items()}
    start, model = pilot.values | within, problem.model
    if model.sill(start) < rules.LEAST_START_VARIANCE and not named & {*model.variances}:
        start |= {name: rules.LEAST_START_VARIANCE / len(model.variances) for name in model.variances}
    return replace(problem, space=space), space.clipped(start)


def _own_bounds(distribution: Distribution | None, own: Constraints) -> dict[Parameter, Interval]:
    """Return the bounds of the distribution's free parameters."""
    free = [one for one in (distribution.parameters if distribution else ()) if one.name not in own.fix]
    return {one: own.bounds.get(one.name, one.bounds) for one in free}


def _maximum(
    problem: Problem,
    settling: Callable[[Problem, Values], Settling],
    start: Values,
    bounds: dict[Parameter, Interval],
    is_quick: bool,
) -> tuple[Estimate, Values, np.ndarray, float]:
    """Return also all parameters, the variances of the distribution's own, and the `LatentPoint`'s correction."""
    # Which sites are neighbours depends on the anisotropy, so searching and sorting take turns until they agree.
    for attempt in range(MOST_SORTS):
        objective = LatentObjective(settling(problem, start), bounds)
        best = objective.approach(start)
        if attempt == MOST_SORTS - 1 or not (resorted := sorted_again(best.settled(), best.values, not attempt)):
            break
        problem, start = resorted, best.values
        objective = best = None  # type: ignore[assignment]  # frees the solver before the next is built
    best, converged = objective.finish(best, rules.ROUGH_TOLERANCE if is_quick else rules.TOLERANCE)
    field = best.gaussian
    result = Estimate(problem, field.values, field.coefficients, converged, objective=best.objective)
    result.coefficient_covariance, result.shrinkage = field.coefficient_covariance, field.shrinkage
    variances = np.full(len(bounds), np.inf) if is_quick else _add_errors(objective, best, result)
    result.problem = best.settled()
    return result, best.values, variances, best.correction


def _further_terms(
    observations: Observations, measured: PerRank[Measured], response: GaussianResponse, peers: Peers
) -> float:
    """Return what takes the copies out of the log-likelihood, or the Jacobian of the values that are not censored."""
    if not response.transform:
        return peers.count(measured.local.is_copy.sum()) * float(np.log(2 * np.pi * rules.NOISE_OF_A_COPY)) / 2
    exact = replace(observations, values=observations.values[observations.extras[CENSORING] == 0])
    return peers.count(len(exact.values)) * response.mean_log_jacobian(exact, peers)


def _add_errors(objective: LatentObjective, best: LatentPoint, result: Estimate) -> np.ndarray:
    """Give the result its covariances and warnings. Return the variances of the distribution's own parameters."""
    problem = result.problem
    count, variances = len(problem.space.free), np.full(len(best.gradient) - len(problem.space.free), np.inf)
    problem.context.clock.enter("uncertainty")
    with warn_on_failure(result.warnings, "working out the standard errors"):
        if problem.model.space_time:
            allow_for_long_memory(best.settled(), result)
        covariance, result.added_coefficient_covariance = objective.covariance(best)
        result.covariance, variances = covariance[:count, :count], np.diag(covariance)[count:]
    with warn_on_failure(result.warnings, "the check for far sites"):
        result.warnings += far_sites(problem)
    return variances


def _gaussian_likelihood(result: Estimate, asked: int | None, is_quick: bool) -> float:
    """Return the Vecchia log-likelihood of the pseudo-data, and give the result its gain over noise."""
    problem = result.problem
    usual = rules.NEIGHBOURS if is_quick else max(standard_neighbours(problem), rules.REPORTED_NEIGHBOURS)
    likelihood = Likelihood(problem, None, asked or usual)
    point = likelihood.at(result.values)
    if not is_quick:
        with warn_on_failure(result.warnings, "the check for spatial correlation"):
            result.gain_over_noise = likelihood.gain_over_noise(point)
    return point.log_likelihood


def _with_own_parameters(
    fit: FittedModel,
    distribution: Distribution | None,
    values: Values,
    bounds: dict[Parameter, Interval],
    variances: np.ndarray,
) -> FittedModel:
    names = [one.name for one in distribution.parameters] if distribution else []
    errors: dict[str, Any] = {one.name: None for one in bounds}
    intervals, warnings = dict(errors), []
    for (one, ends), error in zip(bounds.items(), np.sqrt(variances), strict=True):
        if (value := values[one.name]) in ends:
            advice = "try another --response" if ends == one.bounds else "widen --bounds if you can"
            warnings.append(
                FitWarning("on-bound", f"{one.name} is on its bound, {value:.4g}, so it is only a guide: {advice}")
            )
        elif error < UNIDENTIFIED_ERROR:
            errors[one.name] = one.error_from_search(value, error)
            reached = [one.from_search(one.to_search(value) + side * Z95 * error) for side in (-1, 1)]
            intervals[one.name] = np.clip(reached, *ends).tolist()
    return replace(
        fit,
        estimates=fit.estimates | {name: float(values[name]) for name in names},
        standard_errors=fit.standard_errors | errors,
        intervals=fit.intervals | intervals,
        fixed=[*fit.fixed, *(name for name in names if name not in errors)],
        warnings=[*fit.warnings, *plain(warnings)],
        warning_codes=fit.warning_codes | {str(one): one.code for one in warnings},
    )
