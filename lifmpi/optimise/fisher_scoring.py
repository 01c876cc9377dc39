"""Fisher scoring with backtracking: θ ← θ + s · I⁻¹∇, for the first share s of the step that gains."""

from collections.abc import Iterator
from typing import Generic, Protocol, TypeVar

import numpy as np

from lifmpi.linalg.quadratic import secant_update
from lifmpi.model.parameters import Values
from lifmpi.optimise.objective import Objective, Point

_MOST_STEPS = 80  # a sound fit takes about ten
STEP_SHARES = (1.0, 0.5, 0.2, 0.05, 0.01, 1e-3)  # that backtracking tries, one after the other
Place = TypeVar("Place")
Scored = TypeVar("Scored", bound=Point)


class Stepper(Protocol[Place]):
    """How to move on one objective. Gains are in units of log-likelihood."""

    tolerance: float  # the maximum is reached when a full step is predicted to gain less
    rounding_gain: float  # what rounding in a nearly singular model can hide; it is small against the standard errors

    def propose(self, here: Place) -> tuple[np.ndarray, float]:
        """Return a step, and the gain that the quadratic model predicts for it."""

    def trials(self, here: Place, step: np.ndarray) -> Iterator[Place]:
        """Yield the end of the step, and then of ever shorter ones."""

    def is_better(self, here: Place, trial: Place) -> bool: ...

    def forget(self) -> bool:
        """Drop what earlier steps taught about the curvature. Return whether a proposal can now differ."""


def ascend(stepper: Stepper[Place], here: Place) -> tuple[Place, bool]:
    """Return the best point, and whether it is the maximum."""
    for _ in range(_MOST_STEPS):
        step, predicted_gain = stepper.propose(here)
        if predicted_gain < stepper.tolerance:
            return here, True
        better = next((trial for trial in stepper.trials(here, step) if stepper.is_better(here, trial)), None)
        if better is not None:
            here = better
        elif not stepper.forget():
            return here, predicted_gain < stepper.rounding_gain
    return here, False


def maximise(objective: Objective[Scored], start: Values, tolerance: float) -> tuple[Scored, bool]:
    return ascend(FisherScoring(objective, tolerance), objective.at(start))


class FisherScoring(Generic[Scored]):
    """Steps inside the bounds. Where the model misfits, plain scoring crawls, so secants correct the curvature."""

    rounding_gain = 0.5

    def __init__(self, objective: Objective[Scored], tolerance: float) -> None:
        self.objective, self.tolerance = objective, tolerance
        self._secants: list[tuple[np.ndarray, np.ndarray]] = []
        self._last: tuple[Scored, float] | None = None

    def propose(self, here: Scored) -> tuple[np.ndarray, float]:
        stalled = False
        if self._last and self._last[0] is not here:
            before, predicted = self._last
            moved = self.objective.vector(here.values) - self.objective.vector(before.values)
            close = np.allclose(np.diag(here.curvature), np.diag(before.curvature), rtol=0.3, atol=0)
            self._secants = [*self._secants[-2:], (moved, before.gradient - here.gradient)] if close else []
            stalled = self.has_stalled(before, here) and predicted < self.rounding_gain
        curvature = here.curvature
        for moved, change in self._secants:
            if moved @ change > 0.1 * (moved @ (curvature @ moved)) > 0:
                curvature = secant_update(curvature, moved, change)
        step, predicted_gain = self.objective.best_step(here, curvature)
        self._last = here, predicted_gain
        return step, 0.0 if stalled else predicted_gain

    def has_stalled(self, before: Scored, here: Scored) -> bool:
        return here.objective - before.objective < self.tolerance / 10

    def trials(self, here: Scored, step: np.ndarray) -> Iterator[Scored]:
        return map(self.objective.at, self.objective.along(here, step))

    def is_better(self, here: Scored, trial: Scored) -> bool:
        return trial.objective > here.objective

    def forget(self) -> bool:
        had_any, self._secants = bool(self._secants), []
        return had_any
