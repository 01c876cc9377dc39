"""How an optimiser moves through a model's parameters: the best step within the bounds, and the curve that it follows.

Variance, range and smoothness are confounded along a curved ridge, on which the variogram between neighbours is
constant. Steps are bent to follow that ridge.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Generic

import numpy as np

from lifmpi.inference.coupled_steps import CoupledSteps
from lifmpi.inference.neighbour_variogram import neighbour_variogram
from lifmpi.inference.problem import Problem
from lifmpi.linalg.quadratic import best_in_box
from lifmpi.model.parameters import Values
from lifmpi.optimise.fisher_scoring import STEP_SHARES
from lifmpi.optimise.objective import AnyPoint, Point


class ModelObjective(Generic[AnyPoint]):
    """The `Objective` of a problem. With a `stage`, its evaluations enter the trace under that name."""

    def __init__(self, problem: Problem, evaluate: Callable[[Values], AnyPoint], stage: str | None = None) -> None:
        self.problem, self._evaluate, self._stage = problem, evaluate, stage

    def at(self, values: Values) -> AnyPoint:
        point = self._evaluate(values)
        if self._stage:
            self.problem.context.record(self._stage, point.objective, values)
        return point

    def vector(self, values: Values) -> np.ndarray:
        return self.problem.space.vector(values)

    def best_step(self, point: Point, curvature: np.ndarray) -> tuple[np.ndarray, float]:
        return best_step(self.problem, point, curvature)

    def along(self, point: Point, step: np.ndarray) -> Iterator[dict[str, float]]:
        return backtracking(self.problem, point, step)


def best_step(problem: Problem, point: Point, curvature: np.ndarray | None = None) -> tuple[np.ndarray, float]:
    """Return the feasible step x that maximises gradient · x - xᵀ curvature x / 2, and that predicted gain."""
    curvature = point.curvature if curvature is None else curvature
    if problem.model.variables:
        step = CoupledSteps(problem, point.values).best_step(curvature, point.gradient)
    else:
        step = best_in_box(curvature, point.gradient, *problem.space.step_limits(point.values))
    return step, float(point.gradient @ step - step @ curvature @ step / 2)


def with_neighbour_variogram(problem: Problem, values: Values, level: np.ndarray) -> dict[str, float]:
    """Return `values` with the variances, where free, that give each structure this `neighbour_variogram`."""
    growth = np.exp(np.clip(level - neighbour_variogram(problem, values), -50, 50))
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


def backtracking(problem: Problem, here: Point, step: np.ndarray) -> Iterator[dict[str, float]]:
    """Yield the parameters at the end of a step, and then at those of ever shorter ones."""
    values, bend = here.values, partial(_on_time_ridge, problem, here)
    if problem.model.variables:
        cones = CoupledSteps(problem, values)
        yield from (bend(cones.moved(share * step)) for share in STEP_SHARES)
        return
    space, level, nugget = problem.space, neighbour_variogram(problem, values), problem.model.nugget
    growth = (neighbour_variogram(problem, space.moved(values, 1e-5 * step)) - level) / 1e-5
    for share in STEP_SHARES:
        # Scoring is exact for a variance on the linear scale, not on that of its logarithm.
        target = level + np.log(np.maximum(1 + share * growth, 0.1))
        trial = with_neighbour_variogram(problem, bend(space.moved(values, share * step)), target)
        yield trial
        if share == 1 and trial[nugget] < 0.01 * values[nugget]:  # it may be small without being 0
            yield {**trial, nugget: 0.05 * values[nugget]}
