"""Sparse precision selection (Davanloo Tajbakhsh, Aybat and Del Castillo): their Algorithm 2."""

from dataclasses import replace

import numpy as np

from lifmpi.estimators.settings import SPS
from lifmpi.estimators.sps.blocks import Batch
from lifmpi.estimators.sps.least_squares import Squares, minimise, profile
from lifmpi.estimators.sps.partition import partition
from lifmpi.inference.likelihood import Likelihood
from lifmpi.inference.nonfatal import warn_on_failure
from lifmpi.inference.pilot import fit_pilot
from lifmpi.inference.problem import Estimate, Problem
from lifmpi.inference.rough_mean import ordinary_coefficients
from lifmpi.inference.starting_values import first_guess
from lifmpi.model.conventions import conventional
from lifmpi.model.parameters import Values
from lifmpi.parallel.assignment import spans
from lifmpi.parallel.team import Scattered
from lifmpi.sites.store import compact_groups
from lifmpi.system import progress

_TURN = 4  # batches for a thread between two looks at the signals
_MISFIT = 0.1  # log-likelihood a value: what a predicted standard deviation that is a third off would cost
_LOST_SHARE = 0.25  # of the gain over uncorrelated noise, which in noisy data is itself below that
_CLEAR_MISFIT = 10.0  # log-likelihood in all


def fit(problem: Problem, settings: SPS) -> Estimate:
    sites = partition(problem, settings)
    coefficients = ordinary_coefficients(problem.team, problem.store)  # for a constant mean, the paper's average
    batches = problem.team.scatter(Batch, list(enumerate(sites)), np.ones(len(sites)))

    problem.context.clock.enter("optimise")
    iterations, solved = _first_stage(problem, batches, len(sites), coefficients, settings.penalty).T
    best, converged = _second_stage(problem, batches)
    estimate = Estimate(
        problem,
        values=conventional(problem.space, best.values).values,  # now, so that the regions name theirs alike
        coefficients=coefficients,
        converged=converged and bool(solved.all()),
        objective=best.loss,
        settings={
            "blocks": len(iterations),
            "blocking": settings.blocking,
            "penalty": settings.penalty or (problem.count / len(iterations)) ** -0.5,
            "admm_iterations": int(iterations.max()),
        },
    )
    if not solved.all():
        estimate.warn(
            "not-converged",
            f"ADMM did not converge in {len(solved) - solved.sum()} of the {len(solved)} blocks: try another "
            "--penalty or more --blocks",
        )
    if settings.regions:
        from lifmpi.estimators.sps.regions import add_regions

        add_regions(problem, estimate, batches, [np.concatenate(blocks) for blocks in sites])
        estimate.settings["regions"] = len(sites)
    del batches

    problem.context.clock.enter("uncertainty")
    if problem.space.free:
        with warn_on_failure(estimate.warnings, "the check against the likelihood"):
            _check_by_likelihood(problem, estimate)
    if settings.regression == "gls":
        best_mean = Likelihood.standard(estimate.problem).at(estimate.values)
        estimate.coefficients, estimate.settings["regression"] = best_mean.coefficients, "gls"
        best_mean.copy_mean_errors_to(estimate)
    return estimate


def _first_stage(
    problem: Problem, batches: Scattered, count: int, coefficients: np.ndarray, penalty: float | None
) -> np.ndarray:
    """Return a row for each block: its iterations, and whether they sufficed.

    The matrices are too large for a checkpoint, so a resumed fit finds them again. The journal only hears signals.
    """
    team, reports = problem.team, []
    for turn in spans(count, _TURN * team.size * team.threads.count):
        progress.step(f"precision matrices: {turn.start:,} of {count:,} done", 0.05 + 0.9 * turn.start / count)
        problem.context.journal.recall("sps turn", {}, dict)
        for rows in batches.map(Batch.solve, turn, problem.whole_store, coefficients, penalty):
            reports += rows
    return np.array(reports, dtype=int)


def _second_stage(problem: Problem, batches: Scattered) -> tuple[Squares, bool]:
    space = problem.space

    def evaluate(values: Values) -> Squares:
        def compute() -> dict[str, np.ndarray]:
            covariance = problem.covariance(values, derivatives=True)
            return {"sums": np.sum(batches.map(Batch.moments, covariance), axis=0)}

        point = profile(space, values, problem.context.journal.recall("sps", values, compute)["sums"])
        problem.context.record("sps", point.loss, point.values)
        return point

    return minimise(evaluate, space, first_guess(problem), problem.constraints.start)


def _check_by_likelihood(problem: Problem, estimate: Estimate) -> None:
    """Warn where least squares went astray. It has no standard errors to show that, and the pilot costs little."""
    pilot = fit_pilot(problem)
    estimate.problem = replace(problem, data=pilot.problem.data)  # the pilot's order, but not its restrictions
    likelihood = Likelihood(pilot.problem, compact_groups(problem.count), pilot.neighbours)
    ours, rival = likelihood.at(estimate.values), likelihood.at(pilot.values)
    estimate.gain_over_noise = likelihood.gain_over_noise(max(ours, rival, key=lambda one: one.log_likelihood))
    shortfall, count = rival.log_likelihood - ours.log_likelihood, problem.count * problem.data.replicates
    if shortfall > max(min(_MISFIT * count, _LOST_SHARE * estimate.gain_over_noise), _CLEAR_MISFIT):
        estimate.warn(
            "misfit",
            f"the estimate's log-likelihood is {shortfall:,.0f} below that of a rough likelihood fit, so predictions "
            "and their standard deviations will be poor: least squares hardly sees short distances. Use --method "
            "lif, or --fix the nugget and any smoothness",
        )
