"""Maximum Vecchia likelihood, started from one round of LIF."""

from lifmpi.inference.ascent import maximise
from lifmpi.inference.joint import JointProblem
from lifmpi.inference.likelihood import Likelihood, standard_neighbours
from lifmpi.inference.pilot import MANY_SITES, Pilot, fit_pilot
from lifmpi.inference.problem import Estimate, Problem
from lifmpi.inference.sandwich import sandwich
from lifmpi.inference.sizing import require_room
from lifmpi.methods.lif.bins import compact_bins
from lifmpi.methods.lif.loss import Loss
from lifmpi.methods.lif.passes import step_of_loss
from lifmpi.methods.lif.rounds import run_rounds
from lifmpi.methods.settings import Vecchia


def fit(problem: Problem, settings: Vecchia) -> Estimate:
    if settings.regions is not None:
        from lifmpi.methods.regions.fit import fit_regions

        return fit_regions(problem, settings)
    neighbours = min(settings.neighbours or standard_neighbours(problem), problem.count - 1)
    require_room(problem, problem.count, neighbours, 0)
    return from_pilot(problem, fit_pilot(problem, with_precision=problem.count > MANY_SITES), neighbours)


def from_pilot(problem: Problem, pilot: Pilot, neighbours: int) -> Estimate:
    plan = compact_bins(problem, 64)
    likelihood = Likelihood(problem, plan.groups, neighbours)
    problem.clock.enter("optimise")
    start = pilot.values
    if pilot.precision is not None and suits_lif(problem):
        start = dict(step_of_loss(likelihood, plan, pilot, min(pilot.neighbours, neighbours))[2])
    elif problem.space.free and suits_lif(problem):
        loss = Loss.conditional(likelihood, plan, min(pilot.neighbours, neighbours))
        start = run_rounds(
            loss, likelihood, start, min(neighbours, problem.neighbours(30)), most_rounds=1
        ).accepted.values
        del loss
    best, converged = maximise(likelihood.objective("vecchia"), start, 1e-3)
    problem.clock.enter("uncertainty")
    return Estimate(
        values=best.values,
        coefficients=best.coefficients,
        converged=converged,
        covariance=sandwich(best.fisher, best.fisher, best.score_scatter),
        coefficient_covariance=best.coefficient_covariance,
        widening=best.widening,
        objective=best.height,
        log_likelihood=best.log_likelihood,
        gain_over_noise=likelihood.gain_over_noise(best),
        settings={"neighbours": neighbours},
    )


def suits_lif(problem: Problem) -> bool:
    """Say whether the loss can lead the way.

    With gaps each replicate would need a filter of its own, their own intercepts would bias it, and at the nugget's
    floor it is all rounding. The loss of several variables has no term for repeated readings.
    """
    if isinstance(problem, JointProblem):
        return not problem.within
    return problem.patterns == 1 and not problem.trend.is_per_replicate and not problem.has_floor
