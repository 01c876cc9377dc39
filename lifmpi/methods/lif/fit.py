"""The local inversion-free estimator, from pilot to standard errors."""

from typing import Any

import numpy as np

from lifmpi.inference.ascent import maximise
from lifmpi.inference.likelihood import Evaluation, Likelihood, standard_neighbours
from lifmpi.inference.pilot import MANY_SITES, Pilot, fit_pilot
from lifmpi.inference.problem import Estimate, Problem
from lifmpi.inference.sandwich import sandwich
from lifmpi.inference.sizing import require_room
from lifmpi.linalg.quadratic import larger_of, stable_inverse
from lifmpi.methods import vecchia
from lifmpi.methods.lif.bins import Plan, plan_bins
from lifmpi.methods.lif.filters import SMALL_DATA, filter_neighbours, fixed_filter
from lifmpi.methods.lif.loss import Filtered, Loss, LossPoint
from lifmpi.methods.lif.optimiser import maximise_loss
from lifmpi.methods.lif.passes import last_steps, step_of_loss
from lifmpi.methods.lif.rounds import run_rounds
from lifmpi.methods.lif.standard_errors import lif_covariance
from lifmpi.methods.settings import LIF
from lifmpi.runtime.errors import InputError

_OVERCONFIDENT = 2.0  # in variance, which leaves room for the error of the pilot's own figure
_TOLERANCE = 0.125  # the gain of a step of half a standard error
_NESTED_TOLERANCE = 0.005  # the ridges between structures are flat, and hide more than a step promises
_SPARSE = 0.25
_MISFIT = 5.0  # standard errors between the LIF optimum and the accepted estimate


def fit(problem: Problem, settings: LIF) -> Estimate:
    if settings.regions is not None:
        from lifmpi.methods.regions.fit import fit_regions

        return fit_regions(problem, settings)
    standard = standard_neighbours(problem)
    require_room(problem, problem.count, max(standard, settings.neighbours or 0), 0)
    is_plain = settings._follows_likelihood() and not settings.bin_size
    pilot = fit_pilot(problem, with_precision=is_plain and problem.count > MANY_SITES)
    if settings._follows_likelihood() and not vecchia.suits_lif(problem):
        result = vecchia.from_pilot(problem, pilot, standard)
        result.settings = {"filter": settings.filter, **result.settings, "bins": 0, "safeguarded": True}
        return result
    plan = plan_bins(problem, settings)
    if pilot.precision is not None:
        return _in_few_passes(problem, plan, pilot, settings)
    used: dict[str, Any]
    if settings.filter == "conditional":
        neighbours = filter_neighbours(problem, settings, pilot)
        require_room(problem, plan.rows, max(standard, neighbours), neighbours)
        likelihood = Likelihood(problem, plan.groups, max(standard, neighbours))
        loss, used = Loss.conditional(likelihood, plan, neighbours), {"neighbours": neighbours}
    else:
        make_rows, used = fixed_filter(problem, settings, pilot.values)
        likelihood, loss = Likelihood(problem, plan.groups, standard), Loss.with_rows(problem, plan, make_rows)
        if not sum(problem.team.each(_live_rows, loss.pieces)):
            raise InputError(f"no site has the neighbours that the {settings.filter} filter needs: lower --order")

    problem.clock.enter("optimise")
    if loss.is_conditional and problem.space.free:
        guide, result = _in_rounds(loss, likelihood, pilot, settings)
    else:
        guide, result = _in_one_search(loss, likelihood, pilot, settings)
    is_reported = likelihood.neighbours == standard and guide.values == result.values
    result.log_likelihood = (guide if is_reported else likelihood.at(result.values, standard)).log_likelihood
    guide.describe_mean(result)
    result.gain_over_noise = likelihood.gain_over_noise(guide)
    result.settings = {"filter": settings.filter, **used, "bins": plan.bins, **result.settings}
    return result


def _in_few_passes(problem: Problem, plan: Plan, pilot: Pilot, settings: LIF) -> Estimate:
    standard, neighbours = standard_neighbours(problem), filter_neighbours(problem, settings, pilot)
    thorough = max(standard, settings.neighbours or pilot.thorough)
    require_room(problem, problem.count, thorough, 0)
    likelihood = Likelihood(problem, plan.groups, thorough, is_thrifty=True)
    problem.clock.enter("optimise")
    plan, optimum, start = step_of_loss(likelihood, plan, pilot, neighbours)
    tolerance = _NESTED_TOLERANCE if _has_two_scales(problem) else _TOLERANCE
    last, end, converged = last_steps(likelihood, start, standard, tolerance)
    problem.clock.enter("uncertainty")
    guide, covariance = end if thorough == standard else last, sandwich(last.fisher, last.fisher, last.score_scatter)
    result = Estimate(end.values, guide.coefficients, converged, covariance, objective=optimum.height)
    result.log_likelihood, result.gain_over_noise = end.log_likelihood, likelihood.gain_over_noise(end)
    guide.describe_mean(result)
    result.settings = {"filter": settings.filter, "neighbours": neighbours, "bins": plan.bins}
    result.settings |= {"safeguarded": end.values != optimum.values, "likelihood_neighbours": thorough}
    if not _is_overconfident(problem, plan, optimum, pilot):
        own = sandwich(optimum.curvature, 2 * optimum.curvature, optimum.score_scatter)
        _warn_of_gap(problem, result, optimum, larger_of(own, covariance * problem.count / plan.rows))
    return result


def _in_one_search(loss: Loss, likelihood: Likelihood, pilot: Pilot, settings: LIF) -> tuple[Evaluation, Estimate]:
    """The mean comes from the pilot, since the paper's filters can leave the range far from the truth."""
    problem, guide = loss.problem, likelihood.at(pilot.values)
    loss.filter_at(guide)
    start = problem.space.clipped({**pilot.values, **problem.constraints.start})
    point, converged = maximise_loss(loss, start, tolerance=1e-3)
    problem.clock.enter("uncertainty")
    covariance = lif_covariance(loss, point, settings) if problem.space.free else None
    result = Estimate(point.values, guide.coefficients, converged, covariance, objective=point.height)
    if problem.model.is_nested and (lost := guide.height - likelihood.at(point.values).height) > _MISFIT**2:
        result.warn(
            "misfit",
            f"with --filter {settings.filter} the structures are not told apart: the log-likelihood is {lost:,.0f} "
            "below that of a rough likelihood fit. Use the default filter",
        )
    return guide, result


def _in_rounds(loss: Loss, likelihood: Likelihood, pilot: Pilot, settings: LIF) -> tuple[Evaluation, Estimate]:
    problem = loss.problem
    # The few sites that have an exact likelihood need it only at the end.
    judging_neighbours = min(
        likelihood.neighbours, max(problem.neighbours(30), filter_neighbours(problem, settings, pilot))
    )
    rounds = run_rounds(loss, likelihood, pilot.values, judging_neighbours)
    best, converged, optimum = rounds.accepted, rounds.converged, rounds.optimum
    is_noisy = _is_overconfident(problem, loss.plan, optimum, pilot)
    # Where the loss has led as far as it can, the likelihood takes the last steps. With few sites it is always
    # asked. It takes over if it sees half a standard error to gain, or a fifth if it is too flat to judge well.
    has_two_scales = _has_two_scales(problem)
    if is_noisy or has_two_scales or not converged or problem.count <= SMALL_DATA:
        tolerance = 0.02 if problem.count <= 500 else max(_TOLERANCE, 1e-5 * problem.count)
        tolerance = _NESTED_TOLERANCE if has_two_scales else tolerance
        best, converged = maximise(likelihood.objective("safeguard"), best.values, tolerance)
    point = optimum
    if not (rounds.is_current and best.values == optimum.values):
        loss.filter_at(best)
        point = loss.at(best.values, profile=False)

    problem.clock.enter("uncertainty")
    covariance = lif_covariance(loss, point, settings)
    if best.fisher.size:
        bound = sandwich(best.fisher, best.fisher, best.score_scatter if is_noisy else None)
        covariance = bound if is_noisy or not np.isfinite(bound + covariance).all() else larger_of(covariance, bound)
    result = Estimate(best.values, best.coefficients, converged, covariance, objective=point.height)
    result.settings = {"safeguarded": best.values != optimum.values}
    if has_two_scales:  # the estimate is the likelihood's, and so is its error
        result.covariance = sandwich(best.fisher, best.fisher, best.score_scatter)
    if not is_noisy:
        _warn_of_gap(problem, result, optimum, covariance)
    return best, result


def _has_two_scales(problem: Problem) -> bool:
    """A long structure shows in pairs of early rows, which seldom share a bin. Nor do the rows of a sparse variable."""
    return problem.model.is_nested or problem.counts.min() < _SPARSE * problem.counts.max()


def _is_overconfident(problem: Problem, plan: Plan, optimum: LossPoint, pilot: Pilot) -> bool:
    """No estimator beats the likelihood.

    A loss that claims to is showing the look-up table's error, which the huge weights of a smooth, noise-free field
    can amplify.
    """
    claimed = np.diag(2 * stable_inverse(optimum.curvature)) * plan.weighted_rows / problem.count
    is_compared = [not problem.model.variables or name in problem.model.ranges for name in problem.space.free]
    return bool((claimed < np.diag(stable_inverse(pilot.fisher)) / _OVERCONFIDENT)[is_compared].any())


def _warn_of_gap(problem: Problem, result: Estimate, optimum: LossPoint, covariance: np.ndarray) -> None:
    space = problem.space
    gaps = np.abs(space.vector(optimum.values) - space.vector(result.values)) / np.sqrt(np.diag(covariance))
    if gaps.max() > _MISFIT:
        result.warn(
            "misfit",
            f"the model fits badly: the LIF loss alone would move {space.free[gaps.argmax()]} by "
            f"{gaps.max():.0f} standard errors, which the likelihood rejects. Try another --family, "
            "--anisotropy or covariates, or --method vecchia",
        )


def _live_rows(filtered: Filtered) -> int:
    return 0 if filtered.coefficients is None else int(np.count_nonzero(filtered.coefficients[:, 0]))
