"""Solving the score equations by Fisher scoring, inside the bounds.

The slope of the equations is the Vecchia likelihood's information, which costs no solves with the whole covariance.
It sets the pace, and has no say in where the root lies.
"""

from dataclasses import dataclass

import numpy as np

from lifmpi.estimators.score.equations import Equations, Scores
from lifmpi.inference.likelihood import Likelihood, VecchiaPoint
from lifmpi.inference.problem import Problem
from lifmpi.inference.steps import ModelObjective, best_step
from lifmpi.model.parameters import Values
from lifmpi.optimise.fisher_scoring import FisherScoring, ascend

_TOLERANCE = 1e-3  # of log-likelihood: a step of 0.045 standard errors
_LINEAR = 0.01  # the relative change of the covariance that needs no check


@dataclass(frozen=True)
class ScorePoint:
    """Where the solves fail there are no `scores`, and the objective is -∞. Otherwise it is Vecchia's."""

    values: dict[str, float]
    objective: float
    gradient: np.ndarray
    curvature: np.ndarray
    scores: Scores | None = None
    vecchia: VecchiaPoint | None = None


def score_objective(equations: Equations, likelihood: Likelihood) -> ModelObjective[ScorePoint]:
    def evaluate(values: Values) -> ScorePoint:
        scores = equations.at(values)
        if scores is None:
            return ScorePoint(dict(values), -np.inf, np.empty(0), np.empty((0, 0)))
        vecchia = likelihood.objective("score").at(values)
        return ScorePoint(scores.values, vecchia.objective, scores.gradient, vecchia.fisher, scores, vecchia)

    return ModelObjective(equations.problem, evaluate)


def find_root(objective: ModelObjective[ScorePoint], start: ScorePoint) -> tuple[dict[str, float], ScorePoint, bool]:
    """Return the root, the last point evaluated, which is next to it, and whether the root was reached."""
    stepper = _TowardsRoot(objective, _TOLERANCE)
    last, converged = ascend(stepper, start)
    root = last.values if stepper.unchecked is None else objective.problem.space.moved(last.values, stepper.unchecked)
    return root, last, converged


class _TowardsRoot(FisherScoring[ScorePoint]):
    objective: ModelObjective[ScorePoint]
    rounding_gain = 0.05
    unchecked: np.ndarray | None = None  # a last step that is too short to need an evaluation

    def propose(self, here: ScorePoint) -> tuple[np.ndarray, float]:
        step, predicted_gain = super().propose(here)
        if predicted_gain < 0.5 and _is_linear(self.objective.problem, here.curvature, step):
            self.unchecked, predicted_gain = step, 0.0
        return step, predicted_gain

    def has_stalled(self, before: ScorePoint, here: ScorePoint) -> bool:
        return False

    def is_better(self, here: ScorePoint, trial: ScorePoint) -> bool:
        """There is no likelihood to compare: take its rise by the trapezoid rule, or else the equations' residuals."""
        if trial.scores is None:
            return False
        moved = self.objective.vector(trial.values) - self.objective.vector(here.values)
        left, before = (best_step(self.objective.problem, point)[1] for point in (trial, here))
        return bool((here.gradient + trial.gradient) @ moved > 0) or left < before


def _is_linear(problem: Problem, fisher: np.ndarray, step: np.ndarray) -> bool:
    """Say whether a step changes the covariance so little that it needs no check, which spares big grids a solve.

    Confounded parameters magnify what the linear model leaves out, by the root of the condition number.
    """
    scales = np.sqrt(np.maximum(np.diag(fisher), 1e-280))
    relative = scales * np.sqrt(2 / (problem.count * problem.data.replicates))
    change = np.abs(step) * np.maximum(relative, [name != problem.model.nugget for name in problem.space.free])
    least = np.linalg.eigvalsh(fisher / np.outer(scales, scales))[0]
    return bool(change.max() ** 2 < _LINEAR**2 * least)
