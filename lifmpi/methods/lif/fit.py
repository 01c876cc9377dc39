"""The local inversion-free estimator, from pilot to standard errors."""

from typing import Any

import numpy as np

from lifmpi.errors import InputError
from lifmpi.methods.lif.bins import plan_bins
from lifmpi.methods.lif.errors import lif_covariance
from lifmpi.methods.lif.filters import fixed_filter
from lifmpi.methods.lif.loss import Filtered, Loss
from lifmpi.methods.lif.optimiser import maximise_loss
from lifmpi.methods.lif.rounds import run_rounds
from lifmpi.methods.likelihood import Likelihood, standard_neighbours
from lifmpi.methods.pilot import fit_pilot
from lifmpi.methods.problem import Estimate, Problem
from lifmpi.methods.scoring import maximise
from lifmpi.methods.sizing import require_room
from lifmpi.settings import LIF

_SMALL_DATA, _SMALL_DATA_NEIGHBOURS = 5000, 30
_MISFIT = 5.0  # standard errors between the LIF optimum and the accepted estimate


def fit(problem: Problem, settings: LIF) -> Estimate:
    if settings.regions is not None:
        from lifmpi.methods.regions.fit import fit_regions

        return fit_regions(problem, settings)
    space, standard = problem.space, standard_neighbours(problem.count)
    require_room(problem, problem.count, max(standard, settings.neighbours or 0), settings.neighbours or 12)
    pilot = fit_pilot(problem)
    groups = plan_bins(problem, settings)
    costs = np.array([group.cost for group in groups])
    used: dict[str, Any]
    if settings.filter == "conditional":
        # With few sites, more neighbours cost nothing that anyone would notice.
        chosen = max(pilot.neighbours, _SMALL_DATA_NEIGHBOURS) if problem.count <= _SMALL_DATA else pilot.neighbours
        neighbours = min(settings.neighbours or chosen, problem.count - 1)
        require_room(problem, sum(len(group.rows) for group in groups), max(standard, neighbours), neighbours)
        likelihood = Likelihood(problem, groups, max(standard, neighbours), costs)
        loss, used = Loss.conditional(likelihood, groups, neighbours), {"neighbours": neighbours}
    else:
        make_rows, used = fixed_filter(problem, settings, pilot.values)
        likelihood, loss = Likelihood(problem, groups, standard, costs), Loss.with_rows(problem, groups, make_rows)
        if not sum(problem.team.each(_live_rows, loss.pieces)):
            raise InputError(f"no site has the neighbours that the {settings.filter} filter needs: lower --order")

    problem.clock.enter("optimise")
    optimum = None
    if loss.is_conditional and space.free:
        # The few sites that have an exact likelihood need it only at the end.
        rounds = run_rounds(loss, likelihood, pilot.values, min(likelihood.neighbours, max(30, neighbours)))
        best, converged, optimum = rounds.accepted, rounds.converged, rounds.optimum
        # Where the loss has led as far as it can, the likelihood takes the last steps. With few sites it is always
        # asked. It takes over if it sees half a standard error to gain, or a fifth if it is too flat to judge well.
        if not converged or problem.count <= _SMALL_DATA:
            tolerance = 0.02 if problem.count <= 500 else max(0.125, 1e-5 * problem.count)
            best, converged = maximise(likelihood, best.values, tolerance, "safeguard")
        used["safeguarded"] = best.values != optimum.values
        loss.filter_at(best)
        point = loss.at(best.values, profile=False)
    else:
        loss.filter_at(likelihood.at(pilot.values))
        start = space.clipped({**pilot.values, **problem.constraints.start})
        point, converged = maximise_loss(loss, start, tolerance=1e-3)
        best = likelihood.at(point.values)

    problem.clock.enter("uncertainty")
    covariance = lif_covariance(loss, point, groups, settings) if space.free else None
    reported = best if likelihood.neighbours == standard else likelihood.at(best.values, standard)
    warnings = []
    if optimum is not None and covariance is not None:
        gaps = np.abs(space.vector(optimum.values) - space.vector(best.values)) / np.sqrt(np.diag(covariance))
        if gaps.max() > _MISFIT:
            warnings.append(
                f"the model fits badly: the LIF loss alone would move {space.free[gaps.argmax()]} by "
                f"{gaps.max():.0f} standard errors, which the likelihood rejects. Try another --family, "
                "--anisotropy or covariates, or --method vecchia"
            )
    bins = sum(len(group.bin_weights) for group in groups if group.stripe == 0)
    return Estimate(
        values=best.values,
        coefficients=best.coefficients,
        converged=converged,
        covariance=covariance,
        coefficient_covariance=best.coefficient_covariance,
        objective=point.objective,
        log_likelihood=reported.log_likelihood,
        gain_over_noise=likelihood.gain_over_noise(best),
        warnings=warnings,
        settings={"filter": settings.filter, **used, "bins": bins},
    )


def _live_rows(filtered: Filtered) -> int:
    return 0 if filtered.coefficients is None else int(np.count_nonzero(filtered.coefficients[:, 0]))
