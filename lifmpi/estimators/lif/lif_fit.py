"""The local inversion-free estimator: pilot, filter, L-BFGS-B on the loss of all bins, and perhaps the likelihood."""

from typing import Any

import numpy as np

from lifmpi.estimators import vecchia
from lifmpi.estimators.lif.bins import FEW_ROWS, is_worth_care, plan_bins
from lifmpi.estimators.lif.filters import filter_neighbours, fixed_filter, screening_neighbours
from lifmpi.estimators.lif.likelihood_check import SMALL_DATA, SecondOpinion, misfit_warnings
from lifmpi.estimators.lif.loss import Filtered, Loss, LossPoint
from lifmpi.estimators.lif.optimiser import maximise_loss, optimiser_of
from lifmpi.estimators.lif.standard_errors import lif_covariance
from lifmpi.estimators.settings import LIF
from lifmpi.inference.final_steps import likelihood_top
from lifmpi.inference.likelihood import Evaluation, Likelihood, standard_neighbours
from lifmpi.inference.memory_check import require_fit_memory
from lifmpi.inference.nonfatal import warn_on_failure
from lifmpi.inference.pilot import Pilot, fit_pilot
from lifmpi.inference.problem import Estimate, Problem
from lifmpi.system.errors import InputError
from lifmpi.system.fit_warnings import FitWarning

_KEPT_NEIGHBOURS = 12  # a wider filter would add a third or more to the memory of a large fit
_SHORT = 0.125  # times the root of the number of sites: the log-likelihood that a last, unchecked step may promise


def fit(problem: Problem, settings: LIF) -> Estimate:
    if settings.regions is not None:
        from lifmpi.estimators.regions.regional_fit import fit_regions

        return fit_regions(problem, settings)
    standard, is_conditional = standard_neighbours(problem), settings.filter == "conditional"
    require_fit_memory(problem, problem.count, max(standard, settings.neighbours or 0), 0)
    pilot = fit_pilot(problem).sharpened() if is_conditional else fit_pilot(problem)
    problem = pilot.problem
    if settings._follows_likelihood() and (obstacle := _obstacle(problem)):
        return _without_lif(pilot, settings, obstacle)
    finish = "never" if settings.finish == "auto" and not is_conditional else settings.finish
    thorough = standard if finish == "never" else pilot.likelihood_neighbours()
    loss, likelihood, used = _filtered(problem, pilot, settings, thorough)

    problem.context.clock.enter("optimise")
    guide = _source_of_mean(likelihood, pilot, is_conditional)
    loss.filter_at(guide or pilot)
    start = pilot.values if is_conditional else problem.space.clipped({**pilot.values, **problem.constraints.start})
    first = loss.at(start, profile=not problem.model.variables)
    optimum, reached = maximise_loss(loss, first)
    covariance, is_white, failures = None, loss.is_white, list[FitWarning]()
    with warn_on_failure(failures, "working out LIF's standard errors"):
        covariance = lif_covariance(loss, optimum, settings) if problem.space.free else None
    del loss  # its filter is the largest thing that a rank holds

    likelihood.neighbours = max(thorough, min(settings.neighbours or 0, likelihood.neighbours))
    opinion, is_small = SecondOpinion(likelihood, pilot, first, optimum), problem.count <= SMALL_DATA
    is_finished = bool(problem.space.free) and (
        finish == "always" or (finish == "auto" and (is_small or not reached or opinion.overrules()))
    )
    if is_finished:
        short = 0.0 if is_small else _SHORT * np.sqrt(problem.count)
        result = likelihood_top(likelihood, pilot, opinion.best_start(), standard, "safeguard", short)
        used["likelihood_neighbours"] = likelihood.neighbours
    else:
        guide = opinion.of_all_data if is_conditional or guide is None else guide
        result = _as_it_stands(likelihood, pilot, optimum, reached, guide)
        with warn_on_failure(result.warnings, "working out the standard errors"):
            result.covariance = opinion.own_covariance() if problem.space.free and is_white else covariance
    result.warnings += failures
    result.objective, result.lif_values = optimum.height, optimum.values
    if covariance is not None and (is_conditional or problem.model.is_nested and not is_finished):
        with warn_on_failure(result.warnings, "the comparison of LIF with the likelihood"):
            result.warnings += misfit_warnings(opinion, covariance, result, settings.filter)
    result.settings = used | {"safeguarded": is_finished, "finished_by": "likelihood" if is_finished else "lif"}
    return result


def _filtered(problem: Problem, pilot: Pilot, settings: LIF, thorough: int) -> tuple[Loss, Likelihood, dict[str, Any]]:
    """Assign the bins, and find their rows' neighbours. Return also the settings that this took."""
    if settings.filter == "conditional":
        neighbours, screening = filter_neighbours(problem, settings, pilot), screening_neighbours(problem, pilot)
        plan = plan_bins(problem, settings, is_worth_care(problem.count, pilot))
        is_kept = neighbours <= _KEPT_NEIGHBOURS or problem.count <= FEW_ROWS
        require_fit_memory(problem, plan.rows, max(thorough, neighbours), neighbours * is_kept)
        likelihood = Likelihood(problem, plan.groups, max(thorough, neighbours))
        loss, used = Loss.conditional(likelihood, plan, neighbours, is_kept), {"neighbours": neighbours}
        used |= {"screening_neighbours": screening} if neighbours != (settings.neighbours or screening) else {}
    else:
        plan, (make_rows, used) = plan_bins(problem, settings), fixed_filter(problem, settings, pilot.values)
        likelihood, loss = Likelihood(problem, plan.groups, thorough), Loss.with_rows(problem, plan, make_rows)
        if not loss.pieces.stack(_live_rows)[0].any():
            raise InputError(f"no site has the neighbours that the {settings.filter} filter needs: lower --order")
    bins = {"binning": "given" if settings.has_own_bins else settings._binning(), "bins": plan.bins}
    return loss, likelihood, {"filter": settings.filter, **used, **bins, "optimiser": optimiser_of(problem)}


def _source_of_mean(likelihood: Likelihood, pilot: Pilot, is_conditional: bool) -> Evaluation | None:
    """Return the likelihood of all data at the pilot, unless the mean of the pilot's sample will do for the filter.

    An error of the mean passes for a longer range. The paper's filters report this mean too, since they can leave the
    range far from the truth.
    """
    problem = likelihood.problem
    if not is_conditional:
        return likelihood.at(pilot.values, standard_neighbours(problem))
    is_needed = pilot.weight > 1 and is_worth_care(problem.count, pilot)
    return likelihood.at(pilot.values, min(pilot.neighbours, likelihood.neighbours)) if is_needed else None


def _as_it_stands(
    likelihood: Likelihood, pilot: Pilot, optimum: LossPoint, converged: bool, guide: Evaluation
) -> Estimate:
    """Return LIF's own estimate, with the mean of the `guide`."""
    problem = likelihood.problem
    problem.context.clock.enter("uncertainty")
    there = guide if guide.values == optimum.values else likelihood.at(optimum.values, standard_neighbours(problem))
    result = Estimate(problem, optimum.values, guide.coefficients, converged, log_likelihood=there.log_likelihood)
    with warn_on_failure(result.warnings, "the check for spatial correlation"):
        result.gain_over_noise = pilot.gain_over_noise(likelihood, guide)
    guide.describe_mean(result)
    return result


def _obstacle(problem: Problem) -> str | None:
    """Return why the loss cannot be used, if so."""
    if problem.model.variables:
        return (
            "its loss of several variables has no term for repeated readings"
            if problem.data.repeats.by_variable
            else None
        )
    if problem.data.summary.gap_patterns > 1:
        return "replicates with gaps would each need a filter of their own"
    if problem.mean.trend.is_per_replicate:
        return "an intercept for each replicate would bias it"
    return "at the nugget's floor its loss is all rounding" if problem.restrictions.has_nugget_floor else None


def _without_lif(pilot: Pilot, settings: LIF, obstacle: str) -> Estimate:
    result = vecchia.from_pilot(pilot)
    result.settings = {"filter": settings.filter, **result.settings, "bins": 0, "safeguarded": True}
    if settings.finish == "never":
        result.warn(
            "no-lif", f"LIF was not used, since {obstacle}: despite --finish never, this is the likelihood's fit"
        )
    return result


def _live_rows(filtered: Filtered) -> tuple[int]:
    return (0 if filtered.coefficients is None else int(np.count_nonzero(filtered.coefficients[:, 0])),)
