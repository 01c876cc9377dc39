"""Solving the score equations by Fisher scoring, inside the bounds.

The slope of the equations is the Vecchia likelihood's information, which costs no solves with the whole covariance.
It sets the pace, and has no say in where the root lies.
"""

from dataclasses import dataclass

import numpy as np

from lifmpi.inference.likelihood import Evaluation, Likelihood
from lifmpi.inference.objective import corrected, shortened
from lifmpi.inference.problem import Problem
from lifmpi.linalg.quadratic import best_in_box
from lifmpi.methods.score.equations import Equations, Scores
from lifmpi.model.covariance import Values

_MOST_STEPS = 40
_TOLERANCE = 1e-3  # of log-likelihood: a step of 0.045 standard errors
_LINEAR = 0.01


@dataclass(frozen=True)
class Point:
    scores: Scores
    vecchia: Evaluation

    @property
    def values(self) -> dict[str, float]:
        return self.scores.values


def evaluate(equations: Equations, likelihood: Likelihood, values: Values) -> Point | None:
    scores = equations.at(values)
    if scores is None:
        return None
    vecchia = likelihood.at(values, gradient=bool(equations.problem.space.free))
    equations.problem.record("score", vecchia.log_likelihood, values)
    return Point(scores, vecchia)


def find_root(equations: Equations, likelihood: Likelihood, here: Point) -> tuple[dict[str, float], Point, bool]:
    """Return the root, the last point evaluated, which is next to it, and whether the root was reached."""
    problem, space = equations.problem, equations.problem.space
    secants: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(_MOST_STEPS):
        step, promise = _step(problem, here, corrected(here.vecchia.fisher, secants))
        if promise < 0.5 and _is_linear(problem, here.vecchia.fisher, step):
            return space.moved(here.values, step), here, True
        if promise < _TOLERANCE:
            return here.values, here, True
        trials = (evaluate(equations, likelihood, values) for values in shortened(problem, here.values, step))
        better = next((trial for trial in trials if trial and _is_better(problem, here, trial)), None)
        if better is None:
            if not secants:
                return here.values, here, promise < 0.05
            secants = []
            continue
        moved = space.vector(better.values) - space.vector(here.values)
        close = np.allclose(np.diag(better.vecchia.fisher), np.diag(here.vecchia.fisher), rtol=0.3, atol=0)
        secants = [*secants[-2:], (moved, here.scores.gradient - better.scores.gradient)] if close else []
        here = better
    return here.values, here, False


def _step(problem: Problem, point: Point, curvature: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the step, and the log-likelihood that it promises."""
    step = best_in_box(curvature, point.scores.gradient, *problem.space.room(point.values))
    return step, float(point.scores.gradient @ step - step @ curvature @ step / 2)


def _is_better(problem: Problem, here: Point, trial: Point) -> bool:
    """There is no likelihood to compare: take its rise by the trapezoid rule, or else the equations' residuals."""
    moved = problem.space.vector(trial.values) - problem.space.vector(here.values)
    left, before = (_step(problem, point, point.vecchia.fisher)[1] for point in (trial, here))
    return bool((here.scores.gradient + trial.scores.gradient) @ moved > 0) or left < before


def _is_linear(problem: Problem, fisher: np.ndarray, step: np.ndarray) -> bool:
    """Say whether a step changes the covariance so little that it needs no check, which spares big grids a solve.

    Confounded parameters magnify what the linear model leaves out, by the root of the condition number.
    """
    scales = np.sqrt(np.maximum(np.diag(fisher), 1e-280))
    relative = scales * np.sqrt(2 / (problem.count * problem.replicates))
    change = np.abs(step) * np.maximum(relative, [name != "nugget" for name in problem.space.free])
    least = np.linalg.eigvalsh(fisher / np.outer(scales, scales))[0]
    return bool(change.max() ** 2 < _LINEAR**2 * least)
