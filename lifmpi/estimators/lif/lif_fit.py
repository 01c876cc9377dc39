"""The local inversion-free estimator: pilot, filter, L-BFGS-B on the loss of all bins, and perhaps the likelihood."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from lifmpi.estimators import vecchia
from lifmpi.estimators.lif import rules
from lifmpi.estimators.lif.bins import affords_accuracy, plan_bins
from lifmpi.estimators.lif.filters import filter_neighbours, fixed_filter, screening_neighbours
from lifmpi.estimators.lif.groups import BinGroup
from lifmpi.estimators.lif.likelihood_check import LikelihoodCheck, misfit_warnings
from lifmpi.estimators.lif.loss import Filtered, Loss, LossPoint
from lifmpi.estimators.lif.search import maximise_loss, optimiser_of
from lifmpi.estimators.lif.standard_errors import lif_covariance
from lifmpi.estimators.lif.tile_kernel import accumulate
from lifmpi.estimators.settings import LIF
from lifmpi.inference.final_steps import maximise_likelihood
from lifmpi.inference.likelihood import Likelihood, VecchiaPoint, standard_neighbours, takes_blocks
from lifmpi.inference.memory_check import require_fit_memory
from lifmpi.inference.nonfatal import warn_on_failure
from lifmpi.inference.pilot import Pilot, fit_pilot
from lifmpi.inference.problem import Estimate, Problem
from lifmpi.inference.rules import FEW_ROWS
from lifmpi.parallel.team import Scattered
from lifmpi.sites.block_members import as_single_sites
from lifmpi.sites.store import PackedPatch, Patch, compact_patch
from lifmpi.sites.tree import Tree, group_size
from lifmpi.system.errors import InputError
from lifmpi.system.fit_warnings import FitWarning

KERNELS = (accumulate,)


def fit(problem: Problem, settings: LIF) -> Estimate:
    if settings.regions is not None:
        from lifmpi.estimators.regions.regional_fit import fit_regions

        return fit_regions(problem, settings)
    standard, is_conditional = standard_neighbours(problem), settings.filter == "conditional"
    require_fit_memory(problem, problem.count, max(standard, settings.neighbours or 0), 0)
    pilot = fit_pilot(problem).refined() if is_conditional else fit_pilot(problem)
    problem = pilot.problem
    if settings._follows_likelihood() and (reason := _why_not_lif(problem)):
        return _without_lif(pilot, settings, reason)
    finish = "never" if settings.finish == "auto" and not is_conditional else settings.finish
    accurate_neighbours = standard if finish == "never" else pilot.likelihood_neighbours()
    # Where the likelihood of all the data checks the result, the loss need not be evaluated at its maximum too.
    is_near = bool(problem.space.free) and finish != "never" and problem.count > FEW_ROWS and not pilot.has_heavy_tails
    loss, likelihood_of_all, used = _filtered(problem, pilot, settings, accurate_neighbours, is_near)

    problem.context.clock.enter("optimise")
    mean_source = _source_of_mean(likelihood_of_all, pilot, is_conditional)
    loss.filter_at(mean_source or pilot)
    start = pilot.values if is_conditional else problem.space.clipped({**pilot.values, **problem.constraints.start})
    first = loss.at(start, profile=not problem.model.variables)
    optimum, reached = maximise_loss(loss, first, is_near)
    covariance, is_white, failures = None, loss.is_white, list[FitWarning]()
    with warn_on_failure(failures, "working out LIF's standard errors"):
        covariance = lif_covariance(loss, optimum, settings) if problem.space.free else None
    del loss  # its filter is the largest thing that a rank holds

    likelihood = likelihood_of_all()
    likelihood.neighbours = max(accurate_neighbours, min(settings.neighbours or 0, likelihood.neighbours))
    check, is_small = LikelihoodCheck(likelihood, pilot, first, optimum), problem.count <= rules.SMALL_DATA
    likelihood_finishes = bool(problem.space.free) and (
        finish == "always" or (finish == "auto" and (is_small or not reached or check.overrules()))
    )
    if likelihood_finishes:
        result = maximise_likelihood(likelihood, pilot, check.best_start(), standard, "safeguard", not is_small)
        used["likelihood_neighbours"] = likelihood.neighbours
    else:
        mean_source = check.of_all_data if is_conditional or mean_source is None else mean_source
        result = _lif_estimate(likelihood, pilot, optimum, reached, mean_source)
        with warn_on_failure(result.warnings, "working out the standard errors"):
            result.covariance = check.own_covariance() if problem.space.free and is_white else covariance
    result.warnings += failures
    result.objective, result.lif_values = optimum.objective, optimum.values
    if covariance is not None and (is_conditional or problem.model.is_nested and not likelihood_finishes):
        with warn_on_failure(result.warnings, "the comparison of LIF with the likelihood"):
            result.warnings += misfit_warnings(check, covariance, result, settings.filter)
    result.settings = used | {
        "safeguarded": likelihood_finishes,
        "finished_by": "likelihood" if likelihood_finishes else "lif",
    }
    return result


def _filtered(
    problem: Problem, pilot: Pilot, settings: LIF, accurate_neighbours: int, is_near: bool
) -> tuple[Loss, Callable[[], Likelihood], dict[str, Any]]:
    """Assign the bins, and find their rows' neighbours. Return also the likelihood, and the settings that this took.

    The filter and the likelihood share one search where they can: the likelihood takes the bins' groups, or the filter
    picks its neighbours from the likelihood's blocks. Otherwise the likelihood is made late, when the filter has gone.
    """
    is_conditional = settings.filter == "conditional"
    plan = plan_bins(problem, settings, is_conditional and affords_accuracy(problem.count, pilot))
    neighbours = filter_neighbours(problem, settings, pilot) if is_conditional else 0
    wanted, is_shared = max(accurate_neighbours, neighbours), not (takes_blocks(problem) or plan.is_striped)
    likelihood = cache(lambda: Likelihood(problem, plan.groups if is_shared else None, wanted))
    if is_conditional:
        screening = screening_neighbours(problem, pilot)
        # A search that `is_near` its end makes one or two evaluations, which do not repay the memory of a kept filter.
        is_kept = problem.count <= FEW_ROWS or (neighbours <= rules.KEPT_FILTER_NEIGHBOURS and not is_near)
        require_fit_memory(problem, plan.rows, wanted, neighbours if is_kept else 0)
        order = None
        if is_shared:
            patches = likelihood().patches
        elif plan.has_compact_groups:
            order = likelihood().order
            patches = plan.groups.derive(_from_blocks, likelihood().patches, order, neighbours)
        else:
            patches = plan.groups.derive(compact_patch, problem.store, neighbours)
        loss, used = Loss.conditional(problem, patches, plan, neighbours, is_kept, order), {"neighbours": neighbours}
        used |= {"screening_neighbours": screening} if neighbours != (settings.neighbours or screening) else {}
    else:
        make_rows, used = fixed_filter(problem, settings, pilot.values)
        loss = Loss.with_rows(problem, plan, make_rows)
        if not loss.groups.stack(_live_rows)[0].any():
            raise InputError(f"no site has the neighbours that the {settings.filter} filter needs: lower --order")
    bins = {"binning": "given" if settings.has_own_bins else settings._binning(), "bins": plan.bins}
    return loss, likelihood, {"filter": settings.filter, **used, **bins, "optimiser": optimiser_of(problem)}


def _from_blocks(group: BinGroup, blocks: Scattered, tree: Tree, neighbours: int) -> Patch | PackedPatch:
    return as_single_sites(blocks.local[group.rows[0] // group_size(tree.count)], group, tree.metric, neighbours)


def _source_of_mean(of_all: Callable[[], Likelihood], pilot: Pilot, is_conditional: bool) -> VecchiaPoint | None:
    """Return the likelihood of all data at the pilot, unless the mean of the pilot's sample will do for the filter.

    An error of the mean passes for a longer range. The paper's filters report this mean too, since they can leave the
    range far from the truth.
    """
    if not is_conditional:
        return of_all().at(pilot.values, standard_neighbours(pilot.problem))
    is_needed = pilot.weight > 1 and affords_accuracy(pilot.problem.count, pilot)
    return of_all().at(pilot.values, min(pilot.neighbours, of_all().neighbours)) if is_needed else None


def _lif_estimate(
    likelihood: Likelihood, pilot: Pilot, optimum: LossPoint, converged: bool, mean_source: VecchiaPoint
) -> Estimate:
    """Return LIF's own estimate, with the mean of the `mean_source`."""
    problem = likelihood.problem
    problem.context.clock.enter("uncertainty")
    there = (
        mean_source
        if mean_source.values == optimum.values
        else likelihood.at(optimum.values, standard_neighbours(problem))
    )
    result = Estimate(problem, optimum.values, mean_source.coefficients, converged, log_likelihood=there.log_likelihood)
    with warn_on_failure(result.warnings, "the check for spatial correlation"):
        result.gain_over_noise = pilot.gain_over_noise(likelihood, mean_source)
    mean_source.copy_mean_errors_to(result)
    return result


def _why_not_lif(problem: Problem) -> str | None:
    """Return why the loss cannot be used, if so."""
    if problem.mean.trend.is_ridge:
        return "its loss cannot integrate out the coefficients of a ridge regression"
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


def _without_lif(pilot: Pilot, settings: LIF, reason: str) -> Estimate:
    result = vecchia.from_pilot(pilot)
    result.settings = {"filter": settings.filter, **result.settings, "bins": 0, "safeguarded": True}
    if settings.finish == "never":
        result.warn("no-lif", f"LIF was not used, since {reason}: despite --finish never, this is the likelihood's fit")
    return result


def _live_rows(filtered: Filtered) -> tuple[int]:
    return (0 if filtered.coefficients is None else int(np.count_nonzero(filtered.coefficients[:, 0])),)
