"""Fisher scoring for the Vecchia likelihood, inside the bounds."""

from collections.abc import Iterator

import numpy as np

from lifmpi.inference.likelihood import Evaluation, Likelihood
from lifmpi.inference.problem import Problem
from lifmpi.linalg.quadratic import best_in_box
from lifmpi.model.covariance import Values

_MOST_STEPS = 80


def maximise(
    likelihood: Likelihood, start: Values, tolerance: float, stage: str, neighbours: int | None = None
) -> tuple[Evaluation, bool]:
    """Climb until a full step promises less than `tolerance`. Return the best point, and whether it was reached."""
    problem, space = likelihood.problem, likelihood.problem.space

    def evaluate(values: Values) -> Evaluation:
        result = likelihood.at(values, neighbours, gradient=bool(space.free))
        problem.record(stage, result.log_likelihood, values)
        return result

    here = evaluate(start)
    secants: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(_MOST_STEPS):
        curvature = corrected(here.fisher, secants)
        step = best_in_box(curvature, here.gradient, *space.room(here.values))
        promise = here.gradient @ step - step @ curvature @ step / 2
        if promise < tolerance:
            return here, True
        trials = map(evaluate, shortened(problem, here.values, step))
        better = next((trial for trial in trials if trial.log_likelihood > here.log_likelihood), None)
        if better is None:
            if not secants:
                # Rounding in a nearly singular model can hide a gain that is small against the standard errors.
                return here, promise < max(tolerance, 0.5)
            secants = []
            continue
        moved = space.vector(better.values) - space.vector(here.values)
        close = np.allclose(np.diag(better.fisher), np.diag(here.fisher), rtol=0.3, atol=0)
        secants = [*secants[-2:], (moved, here.gradient - better.gradient)] if close else []
        stalled = better.log_likelihood - here.log_likelihood < tolerance / 10 and promise < 0.5
        here = better
        if stalled:
            return here, True
    return here, False


def at_level(problem: Problem, values: Values, level: float) -> dict[str, float]:
    """Return `values` with the variance, if it is free, that gives the variogram between neighbours this level.

    Variance, range and smoothness are confounded along a curved ridge on which the level is constant, so steps
    that are straight in the level stay on it.
    """
    growth = np.exp(np.clip(level - problem.level(values), -50, 50))
    return problem.space.clipped({**values, "variance": values["variance"] * growth})


def shortened(problem: Problem, values: Values, step: np.ndarray) -> Iterator[dict[str, float]]:
    space, level = problem.space, problem.level(values)
    growth = (problem.level(space.moved(values, 1e-5 * step)) - level) / 1e-5
    for share in (1.0, 0.5, 0.2, 0.05, 0.01, 1e-3):
        # Scoring is exact for a variance on the linear scale, not on that of its logarithm.
        trial = at_level(problem, space.moved(values, share * step), level + np.log(max(1 + share * growth, 0.1)))
        yield trial
        if share == 1 and trial["nugget"] < 0.01 * values["nugget"]:  # it may be small without being 0
            yield {**trial, "nugget": 0.05 * values["nugget"]}


def corrected(fisher: np.ndarray, secants: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Apply BFGS updates: where the model misfits, expected and actual curvature differ, and plain scoring crawls."""
    for step, change in secants:
        expected = fisher @ step
        if step @ change > 0.1 * (step @ expected) > 0:
            fisher = (
                fisher - np.outer(expected, expected) / (step @ expected) + np.outer(change, change) / (step @ change)
            )
    return fisher
