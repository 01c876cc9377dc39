"""What an estimator gives an optimiser: the objective, its gradient and its curvature at any parameters."""

from collections.abc import Iterator
from typing import Protocol, TypeVar

import numpy as np

from lifmpi.model.parameters import Values


class Point(Protocol):
    """Derivatives are in the free parameters, on the search scale."""

    @property
    def values(self) -> dict[str, float]: ...

    @property
    def objective(self) -> float:
        """What is maximised: -∞ where it cannot be computed."""

    @property
    def gradient(self) -> np.ndarray: ...

    @property
    def curvature(self) -> np.ndarray:
        """The expected negative Hessian."""


AnyPoint = TypeVar("AnyPoint", bound=Point, covariant=True)


class Objective(Protocol[AnyPoint]):
    def at(self, values: Values) -> AnyPoint: ...

    def vector(self, values: Values) -> np.ndarray:
        """Return the free parameters on the search scale."""

    def best_step(self, point: Point, curvature: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the feasible step x that maximises gradient · x - xᵀ curvature x / 2, and that maximum."""

    def along(self, point: Point, step: np.ndarray) -> Iterator[dict[str, float]]:
        """Yield the parameters at the end of a step, and then at those of ever shorter ones."""
