"""Exact maximum likelihood but for the probes' error, on a line or a full grid (Stein, Chen and Anitescu)."""

import math

import numpy as np

from lifmpi.estimators.score.equations import BLOCK, Equations
from lifmpi.estimators.score.products import torus_around
from lifmpi.estimators.score.roots import find_root, score_objective
from lifmpi.estimators.score.sites import Sites, arrange
from lifmpi.estimators.score.standard_errors import covariance_at
from lifmpi.estimators.score.system import check_order, choose_system, unsolvable
from lifmpi.estimators.score.whitening import NEIGHBOURS
from lifmpi.estimators.settings import Score
from lifmpi.inference.likelihood import Likelihood, standard_neighbours
from lifmpi.inference.memory_check import require_fit_memory
from lifmpi.inference.nonfatal import warn_on_failure
from lifmpi.inference.pilot import fit_pilot
from lifmpi.inference.problem import Estimate, Problem
from lifmpi.optimise.fisher_scoring import maximise
from lifmpi.system.fit_warnings import FitWarning
from lifmpi.system.memory import require_memory

_NOTABLE_ERROR = 0.4  # the probes' error over the standard error: it then widens the intervals by 9%


def fit(problem: Problem, settings: Score) -> Estimate:
    sites, space = arrange(problem), problem.space
    check_order(sites, settings.order)
    # Replicates shrink the statistical error, and leave that of the probes as it is.
    probes = settings.probes or int(np.clip(16 * problem.data.replicates, 64, 2048))
    _require_room(problem, sites, probes)
    pilot = fit_pilot(problem)
    problem = pilot.problem
    likelihood = Likelihood.standard(problem)
    start = maximise(likelihood.objective("pilot"), pilot.values, 0.02)[0]
    system, used = choose_system(problem, sites, settings.order, start.values)
    objective = score_objective(Equations(problem, sites, system, probes, start.coefficients), likelihood)

    problem.context.clock.enter("optimise")
    point = objective.at(start.values)
    if point.scores is None:
        raise unsolvable(settings.order)
    values, converged, covariance, warnings = point.values, True, None, list[FitWarning]()
    if space.free:
        values, point, converged = find_root(objective, point)
    scores, vecchia = point.scores, point.vecchia
    assert scores and vecchia
    if space.free:
        problem.context.clock.enter("uncertainty")
        used["probes"], share = probes, 0.0
        with warn_on_failure(warnings, "working out the standard errors"):
            covariance, share = covariance_at(problem, system, scores, vecchia)
            used["probe_error"] = share
        if share > _NOTABLE_ERROR:
            message = (
                f"the probes' error is up to {share:.0%} of a standard error. The intervals include it: more "
                f"--probes than {probes:,} would narrow them"
            )
            warnings.append(FitWarning("probes", message))
    reported = vecchia if values == point.values else likelihood.at(values)
    return Estimate(
        problem,
        values=values,
        coefficients=scores.coefficients,
        converged=converged,
        covariance=covariance,
        coefficient_covariance=scores.coefficient_covariance,
        variance_inflation=reported.variance_inflation,
        objective=reported.log_likelihood,
        log_likelihood=reported.log_likelihood,
        gain_over_noise=likelihood.gain_over_noise(reported),
        warnings=warnings,
        settings={**used, "iterations": scores.iterations},
    )


def _require_room(problem: Problem, sites: Sites, probes: int) -> None:
    team, count, standard = problem.team, problem.count, standard_neighbours(problem)
    require_fit_memory(problem, count, standard, 0)
    parts = 1 + sum(name in problem.space.free for name in problem.model.shape_names)
    torus = math.prod(torus_around(sites.lattice)) if sites.lattice else 0
    shared = parts * (4 * torus or 8 * count**2) + count * (12 * NEIGHBOURS + 16 * sites.data.shape[1] + 100)
    workers = min(team.ranks_on_node * team.threads.count, 2 + (probes + problem.data.replicates) // BLOCK)
    each = 40 * torus + 80 * count * max(BLOCK, 1 + len(problem.mean.trend.names), 2 + len(problem.space.free))
    require_memory(
        shared + workers * each,
        f"the method score on {count:,} sites",
        "use fewer ranks and --threads on a node, or --method lif",
    )
