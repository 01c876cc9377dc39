"""Nonstationary fits (the LIF paper's section 6): a model for each region, with changes between them penalised."""

import importlib
from dataclasses import replace
from typing import Any

import numpy as np

from lifmpi.estimators.lif.bins import default_bin_size
from lifmpi.estimators.lif.filters import screening_neighbours
from lifmpi.estimators.lif.loss import Loss
from lifmpi.estimators.regions import rules
from lifmpi.estimators.regions.change_test import shows_change
from lifmpi.estimators.regions.evaluations import Evaluator
from lifmpi.estimators.regions.layout import Layout
from lifmpi.estimators.regions.partition import Partition
from lifmpi.estimators.regions.search import Search
from lifmpi.estimators.regions.tempering import tempered
from lifmpi.estimators.regions.unknowns import Unknowns
from lifmpi.estimators.settings import AUTO, LIF, Vecchia
from lifmpi.inference.likelihood import Likelihood, VecchiaPoint, standard_neighbours
from lifmpi.inference.memory_check import require_fit_memory
from lifmpi.inference.nonfatal import warn_on_failure
from lifmpi.inference.pilot import fit_pilot
from lifmpi.inference.problem import Estimate, Problem
from lifmpi.model.conventions import conventional
from lifmpi.system.fit_warnings import FitWarning


def fit_regions(given: Problem, settings: LIF | Vecchia) -> Estimate:
    """LIF goes in rounds, since the filter must follow each region's model. Vecchia's is the likelihood alone."""
    lif, is_auto = settings if isinstance(settings, LIF) else None, settings.regions == AUTO
    standard = standard_neighbours(given)
    if not lif:
        standard = min(settings.neighbours or standard, given.count - 1)
    Layout.of(given, settings)  # refuses before the pilot
    require_fit_memory(given, given.count, max(standard, settings.neighbours or 0), settings.neighbours or 12)
    # A structure that one model for all places can do without may still serve some regions.
    pilot = fit_pilot(
        replace(given, restrictions=replace(given.restrictions, may_cap_variance=False, may_drop_structures=False))
    )
    problem, start = pilot.problem, conventional(pilot.problem.space, pilot.values).values
    layout = Layout.of(problem, settings, start)
    if is_auto and not (layout.regions > 1 and layout.fields and shows_change(pilot)):
        stationary = replace(settings, regions=None, vary=None, penalty=None)
        return importlib.import_module(settings.module).fit(given, stationary)
    del given

    neighbours = min(lif.neighbours or screening_neighbours(problem, pilot), problem.count - 1) if lif else 0
    require_fit_memory(problem, problem.count, max(standard, neighbours), neighbours)
    partition = Partition.of(problem, layout.regions, (lif and lif.bin_size) or default_bin_size(problem.count))
    offset = rules.NUGGET_OFFSET * np.exp(2 * pilot.point.mean_log_sd)
    plan, unknowns = partition.plan, Unknowns(problem.space, layout.regions, layout.fields, offset)
    likelihood = Likelihood(problem, plan.groups, max(standard, neighbours))
    if lif:
        likelihood.neighbours = max(min(standard, 30), neighbours)  # an exact likelihood is for the end only
    loss = Loss.conditional(likelihood.problem, likelihood.patches, plan, neighbours) if lif else None
    evaluator = Evaluator(likelihood, loss, partition, unknowns)

    problem.context.clock.enter("optimise")
    tolerance = max(rules.TOLERANCE, rules.MAP_TOLERANCE * problem.count * is_auto)
    search = Search(evaluator, start, settings.penalty, "safeguard" if lif else "vecchia", tolerance, pilot.kurtosis)
    used: dict[str, Any] = {"neighbours": standard, "finished_by": "likelihood"}
    lif_values = None
    if lif:
        converged, lif_values = search.follow_loss(), search.here.likelihood.values
        is_needed = not converged or problem.mean.trend.is_ridge  # whose coefficients the loss cannot integrate out
        likelihood_finishes = lif.finish == "always" or (lif.finish == "auto" and is_needed)
        used = {"filter": lif.filter, "neighbours": neighbours, "binning": "regions", "bins": plan.bins}
        used |= {"optimiser": "Gauss-Newton in rounds", "safeguarded": likelihood_finishes}
        used["finished_by"] = "likelihood" if likelihood_finishes else "lif"
        if likelihood_finishes:
            converged = search.follow_likelihood(rules.FINISH_TOLERANCE * problem.count)
    else:
        converged = search.follow_likelihood()

    problem.context.clock.enter("uncertainty")
    position, best = search.here.position, search.here.likelihood
    # Variances that differ would beat stationary noise without any correlation, so their noise is a rival too.
    gain = best.log_likelihood - evaluator.likelihood(position, False, 0).likelihood.log_likelihood
    typical, local = tempered(best.values, unknowns.local(position), layout.unseen)
    if layout.vary:
        best = reported = evaluator.nonstationary_likelihood(typical, local, standard)
    else:
        reported = evaluator.likelihood(position, False, standard).likelihood
    covariance, warnings = None, [] if is_auto else _bound_warnings(problem, unknowns.varying, local)
    with warn_on_failure(warnings, "working out the standard errors"):
        covariance = search.quadratic.covariance(search.weights)
    return Estimate(
        problem,
        values=best.values,
        coefficients=best.coefficients,
        converged=converged,
        covariance=covariance,
        coefficient_covariance=best.coefficient_covariance,
        variance_inflation=best.variance_inflation if layout.vary else _variance_inflation(best, pilot.point),
        shrinkage=best.shrinkage,
        objective=search.objective if lif else reported.log_likelihood,
        lif_values=lif_values,
        log_likelihood=reported.log_likelihood,
        gain_over_noise=min(likelihood.gain_over_noise(best), gain),
        warnings=warnings,
        settings={
            **used,
            "regions": layout.regions,
            **({"vary": ",".join(layout.vary)} if layout.vary else {}),
            **{f"{name}_penalty": weight for name, weight in zip(unknowns.fields, search.weights, strict=True)},
            "effective_parameters": search.quadratic.effective_parameters(search.weights),
        },
        regions=[
            {
                "centre": centre,
                "n": size,
                "estimates": problem.model.estimates(conventional(problem.space, values, best.values).values),
            }
            for centre, size, values in zip(partition.centres, partition.sizes, local, strict=True)
        ],
    )


def _variance_inflation(regional: VecchiaPoint, stationary: VecchiaPoint) -> np.ndarray:
    """Where one model for all sites leaves a coefficient far more uncertain, that counts.

    Under rescaling, the mean rests on the earliest rows, which reach across many regions but take the model of one.
    """
    own, common = (
        np.atleast_2d(np.diagonal(one.coefficient_covariance, 0, -2, -1))[0] for one in (regional, stationary)
    )
    ratios = common * stationary.variance_inflation / own
    return np.maximum(regional.variance_inflation, np.where(ratios > rules.NOTABLE_INFLATION, ratios, 1.0))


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
        if 0 < count < len(local) and name != problem.model.nugget
    ]
