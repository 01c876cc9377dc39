"""Steps for several variables, all of which end in a valid covariance.

Each structure, and the noise, has a matrix of covariances between the variables (a `Coupling`). The likelihood is
closest to quadratic in their entries, scaled by the variogram between neighbours, so a step is linear in those. A step
may go only most of the way to a singular matrix. An optimum there, such as a nugget of 0, is approached geometrically.
"""

import numpy as np

from lifmpi.inference.neighbour_variogram import neighbour_variogram
from lifmpi.inference.problem import Problem
from lifmpi.linalg.quadratic import best_positive_definite
from lifmpi.model.coupling import LEAST_EIGENVALUE
from lifmpi.model.parameters import Values

_KEPT = 0.02  # a step keeps at least this share of each covariance matrix, in every direction
_NUDGE = 1e-6  # the step of a finite difference


class CoupledSteps:
    """The couplings around one point, each scaled to a unit diagonal, and their slopes in the free parameters."""

    def __init__(self, problem: Problem, values: Values) -> None:
        self._problem, self._values, model, space = problem, values, problem.model, problem.space
        self._linear = [name for one in model.couplings for name in one.variances]
        correlations = {name for one in model.couplings for name in one.correlations}
        self._shapes = [name for name in space.free if name not in self._linear and name not in correlations]
        self._levels, self._matrices = self._at(values)
        self._changes = np.zeros((len(space.free), *self._matrices.shape))
        for change, name in zip(self._changes, space.free, strict=True):
            growth = np.isin(self._linear, name).reshape(self._levels.shape).astype(float)
            if name in self._shapes:
                parameter = model.parameters[name]
                levels, matrices = self._at(
                    {**values, name: parameter.from_search(parameter.to_search(values[name]) - _NUDGE)}
                )
                growth, change[:] = (self._levels - levels) / _NUDGE, (self._matrices - matrices) / _NUDGE
            elif name in correlations:
                nothing = dict.fromkeys(correlations, 0.0)
                change[:] = [
                    one.mixing({**values, **nothing, name: 1.0}) - np.eye(len(one.variances)) for one in model.couplings
                ]
            elif name in model.nuggets:
                growth /= values[name]
            change += self._matrices * (growth[:, :, None] + growth[:, None]) / 2

    def best_step(self, curvature: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        space, (low, high) = self._problem.space, self._problem.space.step_limits(self._values)
        for at, name in enumerate(space.free):
            if name in self._problem.model.variances:
                least, most = np.array(space.bounds[name]) / self._values[name]
                low[at], high[at] = least - 1 if least > _KEPT else -np.inf, most - 1
        bases = (1 - _KEPT) * self._matrices - 0.9 * LEAST_EIGENVALUE * np.eye(self._matrices.shape[1])
        return best_positive_definite(curvature, gradient, low, high, bases, self._changes)

    def moved(self, step: np.ndarray) -> dict[str, float]:
        model, space = self._problem.model, self._problem.space
        shaped = dict(self._values)
        for name, change in zip(space.free, step, strict=True):
            if name in self._shapes and change:
                shaped[name] = space.stepped(self._values, name, change)
        matrices = self._matrices + np.tensordot(step, self._changes, 1)
        growth = np.einsum("kaa->ka", matrices)
        factors = (growth * np.exp(self._levels - self._at(shaped)[0])).ravel()
        result = shaped | {name: shaped[name] * factor for name, factor in zip(self._linear, factors, strict=True)}
        for coupling, matrix, roots in zip(model.couplings, matrices, np.sqrt(growth), strict=True):
            result = coupling.with_mixing(result, matrix / np.outer(roots, roots))
        # A step is only linear in the levels, so one that was aimed at a variance's bound would end beside it.
        for name, change in zip(space.free, step, strict=True):
            for bound in space.bounds[name] if name in model.variances else ():
                if abs(1 + change - bound / self._values[name]) < 1e-9:
                    result[name] = bound
        return space.clipped(result)

    def _at(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Return the log levels of unit variances, (couplings, variables), and the couplings' matrices."""
        model = self._problem.model
        levels = np.append(
            neighbour_variogram(self._problem, {**values, **dict.fromkeys(model.variances, 1.0)}),
            [0.0] * len(model.nuggets),
        )
        return levels.reshape(len(model.couplings), -1), np.array([one.mixing(values) for one in model.couplings])
