"""Maximum tapered likelihood, after Liu, Chu, Zhu and Wang."""

import numpy as np

from lifmpi.estimators.krylov.likelihood import TaperedEvaluation, TaperedLikelihood
from lifmpi.estimators.krylov.system import NEIGHBOURS
from lifmpi.estimators.krylov.taper import default_taper, require_pairs, require_rough_room
from lifmpi.estimators.settings import Krylov
from lifmpi.inference.likelihood import Likelihood
from lifmpi.inference.nonfatal import warn_on_failure
from lifmpi.inference.pilot import fit_pilot
from lifmpi.inference.problem import Estimate, Problem
from lifmpi.inference.sandwich import sandwich
from lifmpi.inference.starting_values import first_guess
from lifmpi.inference.steps import ModelObjective, best_step
from lifmpi.linalg.quadratic import stable_inverse
from lifmpi.optimise.fisher_scoring import maximise
from lifmpi.system import progress
from lifmpi.system.errors import InputError

_LEAST_TOLERANCE = 2e-3  # in log-likelihood
_ACCEPTED_SHIFT = 1.0  # standard errors, in the direction in which the taper moves the estimates most


def fit(problem: Problem, settings: Krylov) -> Estimate:
    if settings.taper is not None:
        require_rough_room(problem.team, problem.whole_store, settings.taper, NEIGHBOURS)
        if problem.space.free:
            require_pairs(problem.whole_store.tree, settings.taper)
    start = first_guess(problem)
    if problem.space.free:
        pilot = fit_pilot(problem)
        problem, start = pilot.problem, pilot.values
        del pilot
    taper = float(settings.taper or default_taper(problem.whole_store.tree, problem.model.sole, start))
    if settings.taper is None:
        progress.note(f"tapering the covariance to zero at a distance of {taper:.4g}; --taper sets another")
    likelihood = TaperedLikelihood(problem, taper, settings.probes, settings.regression)
    problem.context.clock.enter("optimise")
    best, converged = _maximise(likelihood, start)

    problem.context.clock.enter("uncertainty")
    estimate = Estimate(
        problem,
        values=best.values,
        coefficients=best.coefficients,
        converged=converged,
        coefficient_covariance=likelihood.coefficient_covariance(best),
        objective=best.log_likelihood,
        log_likelihood=best.log_likelihood,
        settings={"taper": taper, "probes": likelihood.probes, "regression": settings.regression},
    )
    if likelihood.probes > 1:
        estimate.settings["probe_error"] = best.probe_error
    del likelihood  # frees the matrix
    if problem.space.free:
        with warn_on_failure(estimate.warnings, "working out the standard errors"):
            _assess(problem, estimate, best, taper)
    return estimate


def _maximise(likelihood: TaperedLikelihood, start: dict[str, float]) -> tuple[TaperedEvaluation, bool]:
    problem, space, model = likelihood.problem, likelihood.problem.space, likelihood.problem.model
    first = likelihood.at(start)
    if not np.isfinite(first.log_likelihood) and model.nugget in space.free:
        start = space.clipped({**start, model.nugget: start[model.nugget] + 1e-6 * model.sill(start)})
        first = likelihood.at(start)
    if not np.isfinite(first.log_likelihood):
        raise InputError(
            "the tapered covariance is singular to rounding, since the field is smooth and some sites lie very close: "
            "allow a nugget, shorten --taper, or use --method lif"
        )
    # A step that the probes' error in the gradient could explain is not worth an evaluation.
    noise = float(np.sum(stable_inverse(first.fisher) * first.probe_scatter)) if likelihood.probes > 1 else 0.02
    return maximise(ModelObjective(problem, likelihood.at, "krylov"), start, min(max(_LEAST_TOLERANCE, 2 * noise), 0.5))


def _assess(problem: Problem, estimate: Estimate, best: TaperedEvaluation, taper: float) -> None:
    """Give standard errors only if the likelihood without the taper has its maximum close by."""
    untapered = Likelihood.standard(problem)
    there = untapered.at(best.values, gradient=True)
    estimate.gain_over_noise = untapered.gain_over_noise(best)
    shift = float(np.sqrt(max(2 * best_step(problem, there)[1], 0.0)))
    if shift <= _ACCEPTED_SHIFT:
        estimate.covariance = sandwich(best.fisher, best.fisher + best.probe_scatter, there.score_scatter)
        return
    estimate.coefficient_covariance = None
    size = f"about {shift:.2g}" if shift < 99 else "over 100"
    estimate.warn(
        "taper",
        f"the estimates lie {size} standard errors from those of the Vecchia likelihood without the taper of "
        f"{taper:.4g}, so none are given. The estimates, derived figures included, describe only the tapered "
        "covariance: for the field's own parameters, lengthen --taper or use --method lif",
    )
