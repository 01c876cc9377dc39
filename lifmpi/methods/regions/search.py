"""Rounds of the penalised LIF loss, each with the filter rebuilt at every region's latest model.

As in the stationary fit, the Vecchia likelihood judges each step, and takes the last ones where the loss leads astray.
"""

from collections.abc import Iterator

import numpy as np

from lifmpi.inference.objective import at_level
from lifmpi.methods.regions.evaluations import Evaluator, Point, Slopes
from lifmpi.methods.regions.penalised import Penalty, Quadratic, Secant
from lifmpi.model.covariance import Values

_MOST_ROUNDS, _MOST_STEPS = 12, 60
_STEPS_OF_CHOICE = 6  # after which the penalties stay, so that each stage ends on one objective


class Search:
    """`here` is the best point, and `quadratic` describes the objective around it."""

    quadratic: Quadratic
    objective: float  # of the LIF loss, without the penalty

    def __init__(self, evaluator: Evaluator, start: Values, penalty: float | None) -> None:
        self._evaluator, self._choose = evaluator, penalty is None
        self._penalty = Penalty(evaluator.unknowns, evaluator.partition.pairs)
        self._secants: list[Secant] = []
        self.weights = np.full(len(evaluator.unknowns.varying), penalty or 0.0)
        self.here = evaluator.likelihood(evaluator.unknowns.uniform(start))

    def follow_loss(self) -> bool:
        """Return whether the rounds reached a point from which the loss asks for no further step."""
        settled = False
        for number in range(_MOST_ROUNDS):
            self.objective, slopes = self._evaluator.lif(self.here)
            step, promise = self._propose(slopes, number)
            # LIF and the likelihood are different estimators, and chance sets their optima apart in every parameter.
            allowance = 0.5 + 0.1 * self.quadratic.effective_parameters(self.weights)
            small = promise < 0.3 * allowance
            if promise < 0.05 or (small and settled):
                return True
            trials = self._trials(step, (1.0, 0.5), False)
            accepted = next((trial for trial in trials if self._gain(trial) > -allowance), None)
            if accepted is None:
                break
            gain, self.here, settled = self._gain(accepted), accepted, small
            if gain < 0.2 * promise - allowance:
                break
        return False

    def follow_likelihood(self) -> bool:
        """Climb by Fisher scoring. Return whether the top was reached."""
        self.here = self._evaluator.likelihood(self.here.position, gradient=True)
        tolerance, converged = max(0.05, 1e-5 * self._evaluator.problem.count), False
        for number in range(_MOST_STEPS + 1):
            step, promise = self._propose(self.here.slopes, number)
            converged = promise < tolerance
            if converged or number == _MOST_STEPS:
                break
            trials = self._trials(step, (1.0, 0.5, 0.2, 0.05, 0.01), True)
            better = next((trial for trial in trials if self._gain(trial) > 0), None)
            if better is None:
                converged = promise < max(tolerance, 0.5)
                break
            self.here = better
        self.objective, _ = self._evaluator.lif(self.here)
        return converged

    def _propose(self, slopes: Slopes, number: int) -> tuple[np.ndarray, float]:
        quadratic = Quadratic(self._evaluator, self._penalty, self.here, slopes)
        self._secants = [*self._secants[-1:], quadratic.secant(self.quadratic)] if number else []
        self.quadratic = quadratic
        if self._choose and number < _STEPS_OF_CHOICE:
            self.weights = self.quadratic.best_weights(self.weights if self.weights.any() else None)
        return self.quadratic.step(self.weights, self._secants)

    def _trials(self, step: np.ndarray, shares: tuple[float, ...], gradient: bool) -> Iterator[Point]:
        for share in shares:
            trial = self._evaluator.likelihood(self._moved(share * step), gradient)
            if gradient:
                self._evaluator.problem.record("safeguard", self._height(trial), trial.likelihood.values)
            yield trial

    def _moved(self, step: np.ndarray) -> np.ndarray:
        """Take a step, bent along the ridge of `at_level` by a common factor on the variances."""
        problem, unknowns, position = self._evaluator.problem, self._evaluator.unknowns, self.here.position
        if "variance" in unknowns.varying:
            level, end = problem.level(self.here.likelihood.values), unknowns.typical(position + step)
            growth = (problem.level(unknowns.typical(position + 1e-5 * step)) - level) / 1e-5
            bend = np.log(at_level(problem, end, level + growth)["variance"] / end["variance"])
            step = step + bend * (unknowns.names == "variance")
        return position + np.clip(step, *unknowns.bounds(position))

    def _height(self, point: Point) -> float:
        return point.likelihood.log_likelihood - self._penalty.value(point.position, self.weights)

    def _gain(self, trial: Point) -> float:
        return self._height(trial) - self._height(self.here)
