"""The one driver of Fisher scoring: propose a step, shorten it until it gains, and go on to the top."""

from collections.abc import Iterator
from functools import partial
from typing import Generic, Protocol, TypeVar

import numpy as np

from lifmpi.inference.coupled_steps import CoupledSteps
from lifmpi.inference.problem import Problem
from lifmpi.linalg.quadratic import best_in_box, secant_update
from lifmpi.model.parameters import Values
from lifmpi.optimise.objective import Objective, Point

_MOST_STEPS = 80
_SHARES = (1.0, 0.5, 0.2, 0.05, 0.01, 1e-3)  # of a step
Place = TypeVar("Place")
Scored = TypeVar("Scored", bound=Point)


class Stepper(Protocol[Place]):
    """How to move on one objective. Gains are in units of log-likelihood."""

    tolerance: float  # the top is reached when a full step promises less
    hidden_gain: float  # what rounding in a nearly singular model can hide; it is small against the standard errors

    def propose(self, here: Place) -> tuple[np.ndarray, float]:
        """Return a step, and the gain that it promises."""

    def trials(self, here: Place, step: np.ndarray) -> Iterator[Place]:
        """Yield the end of the step, and then of ever shorter ones."""

    def is_better(self, here: Place, trial: Place) -> bool: ...

    def forget(self) -> bool:
        """Drop what earlier steps taught about the curvature. Return whether a proposal can now differ."""


def climb(stepper: Stepper[Place], here: Place) -> tuple[Place, bool]:
    """Return the best point, and whether it is the top."""
    for _ in range(_MOST_STEPS):
        step, promise = stepper.propose(here)
        if promise < stepper.tolerance:
            return here, True
        better = next((trial for trial in stepper.trials(here, step) if stepper.is_better(here, trial)), None)
        if better is not None:
            here = better
        elif not stepper.forget():
            return here, promise < stepper.hidden_gain
    return here, False


def maximise(objective: Objective[Scored], start: Values, tolerance: float) -> tuple[Scored, bool]:
    return climb(FisherScoring(objective, tolerance), objective.at(start))


class FisherScoring(Generic[Scored]):
    """Steps inside the bounds. Where the model misfits, plain scoring crawls, so secants correct the curvature."""

    hidden_gain = 0.5

    def __init__(self, objective: Objective[Scored], tolerance: float) -> None:
        self.objective, self.space, self.tolerance = objective, objective.problem.space, tolerance
        self._secants: list[tuple[np.ndarray, np.ndarray]] = []
        self._last: tuple[Scored, float] | None = None

    def propose(self, here: Scored) -> tuple[np.ndarray, float]:
        stalled = False
        if self._last and self._last[0] is not here:
            before, promised = self._last
            moved = self.space.vector(here.values) - self.space.vector(before.values)
            close = np.allclose(np.diag(here.curvature), np.diag(before.curvature), rtol=0.3, atol=0)
            self._secants = [*self._secants[-2:], (moved, before.gradient - here.gradient)] if close else []
            stalled = self.has_stalled(before, here) and promised < self.hidden_gain
        curvature = here.curvature
        for moved, change in self._secants:
            if moved @ change > 0.1 * (moved @ (curvature @ moved)) > 0:
                curvature = secant_update(curvature, moved, change)
        step, promise = best_step(self.objective.problem, here, curvature)
        self._last = here, promise
        return step, 0.0 if stalled else promise

    def has_stalled(self, before: Scored, here: Scored) -> bool:
        return here.height - before.height < self.tolerance / 10

    def trials(self, here: Scored, step: np.ndarray) -> Iterator[Scored]:
        return map(self.objective.at, shortened(self.objective.problem, here, step))

    def is_better(self, here: Scored, trial: Scored) -> bool:
        return trial.height > here.height

    def forget(self) -> bool:
        had_any, self._secants = bool(self._secants), []
        return had_any


def best_step(problem: Problem, point: Point, curvature: np.ndarray | None = None) -> tuple[np.ndarray, float]:
    """Return the best step of the quadratic model within one stride, and the gain that it promises."""
    curvature = point.curvature if curvature is None else curvature
    if problem.model.variables:
        step = CoupledSteps(problem, point.values).best_step(curvature, point.gradient)
    else:
        step = best_in_box(curvature, point.gradient, *problem.space.room(point.values))
    return step, float(point.gradient @ step - step @ curvature @ step / 2)


def at_level(problem: Problem, values: Values, level: np.ndarray) -> dict[str, float]:
    """Return `values` with the variances, where free, that give each structure this `Problem.level`.

    Variance, range and smoothness are confounded along a curved ridge on which the level is constant, so steps
    that are straight in the level stay on it.
    """
    growth = np.exp(np.clip(level - problem.level(values), -50, 50))
    grown = {name: values[name] * factor for name, factor in zip(problem.model.variances, growth, strict=True)}
    return problem.space.clipped({**values, **grown})


def _on_time_ridge(problem: Problem, here: Point, trial: dict[str, float]) -> dict[str, float]:
    """Bend a step so that it is straight in log(ψ - 1) = time_smoothness · log u, at the lags that the data have.

    The two parameters of ψ are confounded along a curve on which that is constant. A slope in the second is one in the
    first times -½ log u, so their curvature shows the typical log u.
    """
    free = problem.space.free
    for names in (one.temporal[:2] for one in problem.model.structures if one.temporal):
        if set(names) <= set(free) and here.curvature[(at := free.index(names[0])), at] > 0:
            log_u = -2 * here.curvature[at, free.index(names[1])] / here.curvature[at, at]
            longer, smoother = (np.log(trial[name] / here.values[name]) for name in names)
            bent = (log_u - (log_u * (1 + smoother) - 2 * longer) * np.exp(-smoother)) / 2
            trial = {**trial, names[0]: problem.space.stepped(here.values, names[0], bent)}
    return trial


def shortened(problem: Problem, here: Point, step: np.ndarray) -> Iterator[dict[str, float]]:
    """Yield the end of a step, and then of ever shorter ones."""
    values, bend = here.values, partial(_on_time_ridge, problem, here)
    if problem.model.variables:
        cones = CoupledSteps(problem, values)
        yield from (bend(cones.moved(share * step)) for share in _SHARES)
        return
    space, level, nugget = problem.space, problem.level(values), problem.model.nugget
    growth = (problem.level(space.moved(values, 1e-5 * step)) - level) / 1e-5
    for share in _SHARES:
        # Scoring is exact for a variance on the linear scale, not on that of its logarithm.
        target = level + np.log(np.maximum(1 + share * growth, 0.1))
        trial = at_level(problem, bend(space.moved(values, share * step)), target)
        yield trial
        if share == 1 and trial[nugget] < 0.01 * values[nugget]:  # it may be small without being 0
            yield {**trial, nugget: 0.05 * values[nugget]}
