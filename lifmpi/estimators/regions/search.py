"""Rounds of the penalised LIF loss, each with the filter rebuilt at every region's latest model.

As in the stationary fit, the Vecchia likelihood judges each step, and takes the last ones where the loss leads astray.
"""

from collections.abc import Iterator

import numpy as np

from lifmpi.estimators.regions import rules
from lifmpi.estimators.regions.evaluations import Evaluator, RegionalPoint, Slopes
from lifmpi.estimators.regions.penalised import Penalty, Quadratic, Secant
from lifmpi.inference.neighbour_variogram import neighbour_variogram
from lifmpi.inference.rules import HEAVY_KURTOSIS
from lifmpi.inference.steps import with_neighbour_variogram
from lifmpi.model.parameters import Values
from lifmpi.optimise.fisher_scoring import ascend


class Search:
    """`here` is the best point, and `quadratic` describes the objective around it. It is the driver's `Stepper`."""

    quadratic: Quadratic
    objective: float  # of the LIF loss, without the penalty

    def __init__(
        self,
        evaluator: Evaluator,
        start: Values,
        penalty: float | None,
        stage: str,
        tolerance: float = rules.TOLERANCE,
        kurtosis: float = 3.0,
    ) -> None:
        self.tolerance, self.rounding_gain = tolerance, 10 * tolerance
        self._evaluator, self._choose, self._stage, self._steps = evaluator, penalty is None, stage, 0
        self._penalty = Penalty(evaluator.unknowns, evaluator.partition.pairs)
        # A variance or a nugget should follow a few wild errors, but an ellipse that does so distorts the map.
        is_shape = [name.startswith("anisotropy") for name in evaluator.unknowns.fields]
        self._dispersions = np.where(is_shape, max(kurtosis / HEAVY_KURTOSIS, 1.0), 1.0)
        self._secants: list[Secant] = []
        self.weights = np.full(
            len(evaluator.unknowns.fields), rules.FIRST_WEIGHT if penalty is None else float(penalty)
        )
        self.here = evaluator.likelihood(evaluator.unknowns.uniform(start), gradient=stage == "vecchia")

    def follow_loss(self) -> bool:
        """Return whether the rounds reached a point from which the loss asks for no further step."""
        settled, self._steps = False, 0
        for _ in range(rules.MOST_ROUNDS):
            self.objective, slopes = self._evaluator.lif(self.here)
            step, predicted_gain = self._propose(self.here, slopes)
            # LIF and the likelihood are different estimators, and chance sets their optima apart in every parameter.
            allowance = 0.5 + 0.1 * self.quadratic.effective_parameters(self.weights)
            small = predicted_gain < 0.3 * allowance
            if predicted_gain < self.tolerance or (small and settled):
                return True
            trials = self._trials(self.here, step, (1.0, 0.5), False)
            accepted = next((trial for trial in trials if self._gain(self.here, trial) > -allowance), None)
            if accepted is None:
                break
            gain, self.here, settled = self._gain(self.here, accepted), accepted, small
            if gain < 0.2 * predicted_gain - allowance:
                break
        return False

    def follow_likelihood(self, tolerance: float = 0.0) -> bool:
        """Ascend by Fisher scoring. Return whether the maximum was reached."""
        self.tolerance, self._steps = max(tolerance, self.tolerance), 0
        if not self.here.slopes.scores.size:
            self.here = self._evaluator.likelihood(self.here.position, gradient=True)
        self._record(self.here)
        self.here, converged = ascend(self, self.here)
        if not converged:
            self.quadratic = Quadratic(self._evaluator, self._penalty, self.here, self.here.slopes)
        return converged

    def propose(self, here: RegionalPoint) -> tuple[np.ndarray, float]:
        return self._propose(here, here.slopes)

    def trials(self, here: RegionalPoint, step: np.ndarray) -> Iterator[RegionalPoint]:
        return self._trials(here, step, (1.0, 0.5, 0.2, 0.05, 0.01), True)

    def is_better(self, here: RegionalPoint, trial: RegionalPoint) -> bool:
        return self._gain(here, trial) > 0

    def forget(self) -> bool:
        return False  # a region's secant is checked before it is used

    def _propose(self, here: RegionalPoint, slopes: Slopes) -> tuple[np.ndarray, float]:
        quadratic = Quadratic(self._evaluator, self._penalty, here, slopes)
        self._secants = [*self._secants[-1:], quadratic.secant(self.quadratic)] if self._steps else []
        self.quadratic, self._steps = quadratic, self._steps + 1
        if self._choose and self._steps <= rules.STEPS_OF_CHOICE:
            self.weights = self.quadratic.better_weights(
                self.weights, rules.WEIGHT_ROUNDS[self._steps > 1], self._dispersions
            )
        return self.quadratic.step(self.weights, self._secants)

    def _trials(
        self, here: RegionalPoint, step: np.ndarray, shares: tuple[float, ...], gradient: bool
    ) -> Iterator[RegionalPoint]:
        for share in shares:
            trial = self._evaluator.likelihood(self._moved(here, share * step), gradient)
            if gradient:
                self._record(trial)
            yield trial

    def _record(self, point: RegionalPoint) -> None:
        self._evaluator.problem.context.record(self._stage, self._penalised(point), point.likelihood.values)

    def _moved(self, here: RegionalPoint, step: np.ndarray) -> np.ndarray:
        """Take a step, bent along the ridge of `with_neighbour_variogram` by a common factor on the variances."""
        problem, unknowns, position = self._evaluator.problem, self._evaluator.unknowns, here.position
        level, end = neighbour_variogram(problem, here.likelihood.values), unknowns.typical(position + step)
        growth = (neighbour_variogram(problem, unknowns.typical(position + 1e-5 * step)) - level) / 1e-5
        bent = with_neighbour_variogram(problem, end, level + growth)
        for variance in set(problem.model.variances) & set(unknowns.varying):
            step = step + np.log(bent[variance] / end[variance]) * (unknowns.names == variance)
        return position + np.clip(step, *unknowns.bounds(position))

    def _penalised(self, point: RegionalPoint) -> float:
        return point.likelihood.objective - self._penalty.value(point.position, self.weights)

    def _gain(self, here: RegionalPoint, trial: RegionalPoint) -> float:
        return self._penalised(trial) - self._penalised(here)
