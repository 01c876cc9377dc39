"""What a method gives an optimiser: a height, a gradient and a curvature at any parameters."""

from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

import numpy as np

from lifmpi.inference.problem import Problem
from lifmpi.model.parameters import Values


class Point(Protocol):
    """Derivatives are in the free parameters, on the search scale."""

    @property
    def values(self) -> dict[str, float]: ...

    @property
    def height(self) -> float:
        """What is maximised: -∞ where it cannot be computed."""

    @property
    def gradient(self) -> np.ndarray: ...

    @property
    def curvature(self) -> np.ndarray:
        """The expected negative Hessian."""


AnyPoint = TypeVar("AnyPoint", bound=Point, covariant=True)


class Objective(Protocol[AnyPoint]):
    @property
    def problem(self) -> Problem: ...

    def at(self, values: Values) -> AnyPoint: ...


class Recorded(Generic[AnyPoint]):
    """An objective whose evaluations enter the problem's trace, as those of a `stage`."""

    def __init__(self, problem: Problem, stage: str, evaluate: Callable[[Values], AnyPoint]) -> None:
        self.problem, self._stage, self._evaluate = problem, stage, evaluate

    def at(self, values: Values) -> AnyPoint:
        point = self._evaluate(values)
        self.problem.record(self._stage, point.height, values)
        return point
