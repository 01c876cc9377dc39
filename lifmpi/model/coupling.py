"""How several variables go together in one structure, or in their noise: a matrix that must stay positive definite."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lifmpi.model.parameters import Interval, Values
from lifmpi.system.errors import InputError

LEAST_EIGENVALUE = 1e-6  # of a valid `Coupling.mixing`
_HALVINGS, _PROJECTIONS = 40, 200  # steps of a bisection and of alternating projections


@dataclass(frozen=True)
class Coupling:
    """The fields are the names of parameters. `correlations` are in the order of `pairs`."""

    variances: tuple[str, ...]
    correlations: tuple[str, ...]
    smoothnesses: tuple[str, ...] = ()  # if each variable has its own
    axes: int = 0  # of the points, on which that limits the correlations; 0 for a limit that holds on any number

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(itertools.combinations(range(len(self.variances)), 2))

    def names_of(self, label: int) -> list[str]:
        """Return the parameters in which one variable has a part."""
        shared = [name for pair, name in zip(self.pairs, self.correlations, strict=True) if label in pair]
        return [self.variances[label], *shared, *self.smoothnesses[label : label + 1]]

    def correlation_matrix(self, values: Values) -> np.ndarray:
        matrix = np.eye(len(self.variances))
        for (a, b), name in zip(self.pairs, self.correlations, strict=True):
            matrix[a, b] = matrix[b, a] = values[name]
        return matrix

    def matrix(self, values: Values) -> np.ndarray:
        """Return the covariances at distance 0."""
        variances = np.array([values[name] for name in self.variances])
        matrix = self.correlation_matrix(values) * np.outer(np.sqrt(variances), np.sqrt(variances))
        np.fill_diagonal(matrix, variances)
        return matrix

    def ceilings(self, values: Values) -> np.ndarray:
        """Return the greatest correlation of each pair: Theorem 1 of Gneiting, Kleiber and Schlather (2010)."""
        if not self.smoothnesses:
            return np.ones((len(self.variances),) * 2)
        own = [values[name] for name in self.smoothnesses]
        logs = np.array([[math.lgamma((a + b) / 2) for b in own] for a in own])
        if self.axes:
            logs -= [[math.lgamma((a + b + self.axes) / 2) for b in own] for a in own]
        return np.exp(logs - (np.diag(logs) + np.diag(logs)[:, None]) / 2)

    def mixing(self, values: Values) -> np.ndarray:
        """Return the matrix, of unit diagonal, that is positive definite if the model is valid."""
        return self.correlation_matrix(values) / self.ceilings(values)

    def margin(self, values: Values) -> float:
        return float(np.linalg.eigvalsh(self.mixing(values))[0])

    def with_mixing(self, values: Values, mixing: np.ndarray) -> dict[str, float]:
        matrix = mixing * self.ceilings(values)
        own = {name: float(matrix[pair]) for pair, name in zip(self.pairs, self.correlations, strict=True)}
        return {**values, **own}

    def made_valid(self, values: Values, bounds: Mapping[str, Interval]) -> dict[str, float]:
        """Move the parameters that have `bounds` towards a safe point, as little as will do."""
        if self.margin(values) >= LEAST_EIGENVALUE:
            return dict(values)
        safe, low, high = self._safe_point(values, bounds), 0.0, 1.0

        def towards(share: float) -> dict[str, float]:
            return {name: value + share * (safe[name] - value) for name, value in values.items()}

        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (low, middle) if self.margin(towards(middle)) >= LEAST_EIGENVALUE else (middle, high)
        return towards(high)

    def _safe_point(self, values: Values, bounds: Mapping[str, Interval]) -> dict[str, float]:
        """Project in turn on the positive definite matrices and on what the user allows."""

        def allowed(wanted: Values) -> dict[str, float]:
            return {**values, **{name: float(np.clip(wanted[name], *bounds[name])) for name in wanted.keys() & bounds}}

        start = dict.fromkeys(self.correlations, 0.0)
        if self.margin(allowed(start)) < 2 * LEAST_EIGENVALUE and self.smoothnesses:
            leading = [name for name in self.smoothnesses if name not in bounds] or self.smoothnesses
            start |= dict.fromkeys(self.smoothnesses, float(np.mean([values[name] for name in leading])))
        point = allowed(start)
        for floor in np.geomspace(0.1, 10 * LEAST_EIGENVALUE, _PROJECTIONS):
            if self.margin(point) >= LEAST_EIGENVALUE:
                return point
            sizes, axes = np.linalg.eigh(self.mixing(point))
            point = allowed(self.with_mixing(point, axes * np.maximum(sizes, floor) @ axes.T))
        given = ", ".join(f"{name}={point[name]:g}" for name in self.correlations if point[name])
        cause = " at these smoothnesses, whose difference limits them" if self.smoothnesses else ""
        raise InputError(f"no valid covariance has the correlations {given}{cause}: bring them nearer to 0")
