"""Nonstationary fits (the LIF paper's section 6): a variance and a range for each region, with changes penalised."""

from dataclasses import replace
from typing import Any

import numpy as np

from lifmpi.estimators.lif.bins import default_bin_size
from lifmpi.estimators.lif.filters import screening_neighbours
from lifmpi.estimators.lif.loss import Loss
from lifmpi.estimators.regions.evaluations import Evaluator
from lifmpi.estimators.regions.partition import Partition
from lifmpi.estimators.regions.search import Search
from lifmpi.estimators.regions.unknowns import Unknowns, varying_names
from lifmpi.estimators.settings import FEWEST_SITES_A_REGION, LIF, Vecchia
from lifmpi.inference.likelihood import Likelihood, VecchiaPoint, standard_neighbours
from lifmpi.inference.memory_check import require_fit_memory
from lifmpi.inference.nonfatal import warn_on_failure
from lifmpi.inference.pilot import fit_pilot
from lifmpi.inference.problem import Estimate, Problem
from lifmpi.model.conventions import conventional
from lifmpi.system.errors import InputError
from lifmpi.system.fit_warnings import FitWarning

MOST_REGIONS = 4096  # the master solves a system with unknowns for each
LARGEST_BIN = 4096  # a bin is not split among ranks here
_NOTABLE_RATIO = 1.5  # of variances
LARGEST_PENALTY = 1e9  # beyond which rounding hides the data


def fit_regions(problem: Problem, settings: LIF | Vecchia) -> Estimate:
    """LIF goes in rounds, since the filter must follow each region's model. Vecchia's is the likelihood alone."""
    count, lif = _checked_count(problem, settings), settings if isinstance(settings, LIF) else None
    standard = standard_neighbours(problem)
    if not lif:
        standard = min(settings.neighbours or standard, problem.count - 1)
    require_fit_memory(problem, problem.count, max(standard, settings.neighbours or 0), settings.neighbours or 12)
    pilot = fit_pilot(replace(problem, restrictions=replace(problem.restrictions, may_cap_variance=False)))
    problem = pilot.problem
    neighbours = min(lif.neighbours or screening_neighbours(problem, pilot), problem.count - 1) if lif else 0
    require_fit_memory(problem, problem.count, max(standard, neighbours), neighbours)
    partition = Partition.of(problem, count, (lif and lif.bin_size) or default_bin_size(problem.count))
    plan, unknowns = partition.plan, Unknowns(problem.space, count)
    likelihood = Likelihood(problem, plan.groups, max(standard, neighbours))
    if lif:
        likelihood.neighbours = max(min(standard, 30), neighbours)  # an exact likelihood is for the end only
    loss = Loss.conditional(likelihood.problem, likelihood.patches, plan, neighbours) if lif else None
    evaluator = Evaluator(likelihood, loss, partition, unknowns)

    problem.context.clock.enter("optimise")
    search = Search(evaluator, pilot.values, settings.penalty, "safeguard" if lif else "vecchia")
    used: dict[str, Any] = {"neighbours": standard, "finished_by": "likelihood"}
    lif_values = None
    if lif:
        converged, lif_values = search.follow_loss(), search.here.likelihood.values
        likelihood_finishes = lif.finish == "always" or (lif.finish == "auto" and not converged)
        used = {"filter": lif.filter, "neighbours": neighbours, "binning": "regions", "bins": plan.bins}
        used |= {"optimiser": "Gauss-Newton in rounds", "safeguarded": likelihood_finishes}
        used["finished_by"] = "likelihood" if likelihood_finishes else "lif"
        if likelihood_finishes:
            converged = search.follow_likelihood(max(0.05, 1e-5 * problem.count))
            search.objective = evaluator.lif(search.here)[0]
    else:
        converged = search.follow_likelihood(0.05)
        search.objective = search.here.likelihood.log_likelihood

    problem.context.clock.enter("uncertainty")
    position, best = search.here.position, search.here.likelihood
    reported = best if likelihood.neighbours == standard else evaluator.likelihood(position, False, standard).likelihood
    # Variances that differ would beat stationary noise without any correlation, so their noise is a rival too.
    uncorrelated = evaluator.likelihood(position, False, 0).likelihood
    local = unknowns.local(position)
    covariance, warnings = None, _bound_warnings(problem, unknowns.varying, local)
    with warn_on_failure(warnings, "working out the standard errors"):
        covariance = search.quadratic.covariance(search.weights)
    return Estimate(
        problem,
        values=best.values,
        coefficients=best.coefficients,
        converged=converged,
        covariance=covariance,
        coefficient_covariance=best.coefficient_covariance,
        variance_inflation=_variance_inflation(best, likelihood.at(pilot.values)),
        shrinkage=best.shrinkage,
        objective=search.objective,
        lif_values=lif_values,
        log_likelihood=reported.log_likelihood,
        gain_over_noise=min(likelihood.gain_over_noise(best), best.log_likelihood - uncorrelated.log_likelihood),
        warnings=warnings,
        settings={
            **used,
            "regions": count,
            **{
                name.partition("_")[0] + "_penalty": weight
                for name, weight in zip(unknowns.varying, search.weights, strict=True)
            },
            "effective_parameters": search.quadratic.effective_parameters(search.weights),
        },
        regions=[
            {
                "centre": centre,
                "n": size,
                "estimates": problem.model.estimates(conventional(problem.space, values).values),
            }
            for centre, size, values in zip(partition.centres, partition.sizes, local, strict=True)
        ],
    )


def _variance_inflation(regional: VecchiaPoint, stationary: VecchiaPoint) -> np.ndarray:
    """Where one model for all sites leaves a coefficient far more uncertain, that counts.

    The mean rests on the earliest rows, which reach across many regions and yet take the model of their own.
    """
    own, common = (
        np.atleast_2d(np.diagonal(one.coefficient_covariance, 0, -2, -1))[0] for one in (regional, stationary)
    )
    ratios = common * stationary.variance_inflation / own
    return np.maximum(regional.variance_inflation, np.where(ratios > _NOTABLE_RATIO, ratios, 1.0))


def _checked_count(problem: Problem, settings: LIF | Vecchia) -> int:
    assert settings.regions is not None
    if isinstance(settings, LIF) and (settings.bin_size or 0) > LARGEST_BIN:
        raise InputError(f"with --regions, --bin-size must be at most {LARGEST_BIN:,}, not {settings.bin_size:,}")
    if (settings.penalty or 0) > LARGEST_PENALTY:
        raise InputError(
            f"--penalty must be at most {LARGEST_PENALTY:g}, not {settings.penalty:g}: for one model everywhere, "
            "leave out --regions"
        )
    most = min(max(problem.count // FEWEST_SITES_A_REGION, 1), MOST_REGIONS)
    if settings.regions > most:
        raise InputError(
            f"--regions must be at most {most:,} for {problem.count:,} sites, not {settings.regions:,}: a region needs "
            f"{FEWEST_SITES_A_REGION} sites, and the limit is {MOST_REGIONS:,} regions"
        )
    varying, (first, *further) = varying_names(problem.space), problem.model.ranges
    if not varying:
        raise InputError("nothing can vary between the regions, as variance and range are fixed: free one of them")
    for name in further:
        if first in varying and name in problem.constraints.bounds:
            raise InputError(f"with --regions, {name} keeps its ratio to {first}, so it takes no bounds: bound {first}")
    return int(settings.regions)


def _bound_warnings(problem: Problem, varying: list[str], local: list[dict[str, float]]) -> list[FitWarning]:
    """Where all regions are on a bound the typical value is too, which has a warning of its own."""
    counts = {name: sum(values[name] in problem.space.bounds[name] for values in local) for name in varying}
    return [
        FitWarning(
            "on-bound",
            f"{name} is on a bound in {count} of the {len(local)} regions: widen --bounds if you can, raise --penalty, "
            "or look for areas of constant values",
        )
        for name, count in counts.items()
        if 0 < count < len(local)
    ]
