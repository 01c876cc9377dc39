"""The penalised objective near a point: its best step, its best penalties, and the uncertainty that is left.

With score g, information F and penalty ½ xᵀPx at the position x, a step s gains (g - Px)ᵀs - ½ sᵀ(F + P)s. Regions
touch only their neighbours and the few common parameters, so every matrix is sparse.
"""

from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lifmpi.methods.quadratic import larger_of
from lifmpi.methods.regions.evaluations import Evaluator, Point, Slopes
from lifmpi.methods.sandwich import scatter

_LADDER = 10.0 ** np.linspace(-1, 6, 29)  # the penalties that the data choose from; the last leaves a flat map
_WORTH_MOVING = 0.05  # in log marginal likelihood
_RIDGE = 0.01  # information on a parameter that the data do not see at all


class Penalty:
    """½ Σ λ (xᵣ - xₛ)² over adjacent regions r and s, with one weight λ for each parameter that varies."""

    def __init__(self, evaluator: Evaluator) -> None:
        unknowns, pairs = evaluator.unknowns, evaluator.partition.pairs
        self._ends = [unknowns.places[name][pairs] for name in unknowns.varying]
        signs, rows = np.tile([1.0, -1.0], len(pairs)), np.repeat(np.arange(len(pairs)), 2)
        shape = len(pairs), len(unknowns.names)
        differences = [sparse.csr_array((signs, (rows, ends.ravel())), shape=shape) for ends in self._ends]
        self._laplacians = [(one.T @ one).tocsc() for one in differences]

    def value(self, position: np.ndarray, weights: np.ndarray) -> float:
        return float(weights @ [(np.diff(position[ends]) ** 2).sum() for ends in self._ends] / 2)

    def matrix(self, weights: np.ndarray) -> Any:
        return sum(weight * laplacian for weight, laplacian in zip(weights, self._laplacians, strict=True))


class Quadratic:
    def __init__(self, evaluator: Evaluator, penalty: Penalty, point: Point, slopes: Slopes) -> None:
        self._unknowns = unknowns = evaluator.unknowns
        self._penalty, self._point, self._slopes, self._owners = penalty, point, slopes, evaluator.owners
        starts = np.flatnonzero(np.diff(evaluator.owners, prepend=-1))
        scores, information, squares = (
            np.add.reduceat(part, starts) for part in (slopes.scores, slopes.information, slopes.squares)
        )
        # Where the data are m times as variable as the model, scoring would move the log variance by m - 1, not log m.
        logs = np.log(np.maximum(squares / evaluator.partition.sizes, 0.05))
        information *= np.divide(np.expm1(logs), logs, out=np.ones(len(logs)), where=logs != 0)[:, None, None]
        blocks = sparse.bsr_array((information, np.arange(len(logs)), np.arange(len(logs) + 1)))
        curvature = unknowns.spread.T @ blocks.tocsr() @ unknowns.spread
        ridge = np.array([_RIDGE / len(unknowns.places[name]) for name in unknowns.names])
        ridge[unknowns.names == "nugget"] = 1e-200
        self._information = (curvature + sparse.diags_array(ridge + 1e-11 * curvature.diagonal())).tocsc()
        self._score = unknowns.spread.T @ scores.ravel()
        self._low, self._high = unknowns.bounds(point.position)

    def slope(self, weights: np.ndarray) -> np.ndarray:
        return self._score - self._penalty.matrix(weights) @ self._point.position

    def step(self, weights: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the best step within the bounds and within one stride, and the gain that it promises."""
        curvature, slope = self._information + self._penalty.matrix(weights), self.slope(weights)
        strides = np.array([stride(name) for name in self._unknowns.names])
        low, high = np.maximum(self._low, -strides), np.minimum(self._high, strides)
        below, above = (low == 0) & (slope <= 0), (high == 0) & (slope >= 0)
        best = np.zeros(len(slope)), 0.0
        for _ in range(20):  # primal-dual active sets, which change many bounds at once
            step, free = np.where(below, low, np.where(above, high, 0.0)), ~(below | above)
            if free.any():
                step[free] = _factorised(curvature[free][:, free]).solve((slope - curvature @ step)[free])
            pull, inside = slope - curvature @ step, np.clip(step, low, high)
            gain = float((inside * (slope - curvature @ inside / 2)).sum())
            best = (inside, gain) if gain > best[1] else best
            lower, upper = np.where(below, pull <= 0, step < low), np.where(above, pull >= 0, step > high)
            if (lower == below).all() and (upper == above).all():
                break
            below, above = lower, upper
        return best

    def best_weights(self, start: np.ndarray | None) -> np.ndarray:
        """Return the weights of the highest marginal likelihood, with the penalty read as a Gaussian prior."""
        count, free = len(self._unknowns.varying), self._inside()

        @cache
        def evidence(rungs: tuple[int, ...]) -> float:
            weights = _LADDER[list(rungs)]
            factor, slope = self._factor(weights, free), self.slope(weights)[free]
            gain = (slope * factor.solve(slope)).sum() / 2 - self._penalty.value(self._point.position, weights)
            return gain + ((self._unknowns.regions - 1) * np.log(weights).sum() - _log_determinant(factor)) / 2

        # Either parameter alone can explain much of what the other does, so each gets its chance.
        corners = [(10,) * count, *map(tuple, np.where(np.eye(count), 10, 20).tolist())]
        here = max(corners, key=evidence) if start is None else tuple(np.searchsorted(_LADDER, start).tolist())
        for length in (4, 2, 1) if start is None else (2, 1):
            moves = length * np.vstack([np.eye(count, dtype=int), -np.eye(count, dtype=int)])
            while True:
                trial = max(map(tuple, np.clip(here + moves, 0, len(_LADDER) - 1).tolist()), key=evidence)
                if not evidence(trial) > evidence(here) + _WORTH_MOVING:
                    break
                here = trial
        return _LADDER[list(here)]

    def effective_parameters(self, weights: np.ndarray) -> float:
        """Return tr (F + P)⁻¹F, which is the count less the slope of log |F + tP| in log t."""
        free = self._inside()
        more, less = (_log_determinant(self._factor(weights * np.exp(side), free)) for side in (0.01, -0.01))
        return float(free.sum() - (more - less) / 0.02)

    def covariance(self, weights: np.ndarray) -> np.ndarray:
        """Return that of the typical values: from (F + P)⁻¹, or from the scatter between groups where that is more."""
        regions, count = self._unknowns.regions, self._slopes.scores.shape[1]
        averaging = self._unknowns.spread.T @ np.tile(np.eye(count), (regions, 1)) / regions
        response = _factorised(self._information + self._penalty.matrix(weights)).solve(averaging)
        by_region = (self._unknowns.spread @ response).reshape(regions, count, count)
        influences = np.einsum("gi,gij->gj", self._slopes.scores, by_region[self._owners])
        covariance = np.einsum("ui,uj->ij", averaging, response)
        return larger_of((covariance + covariance.T) / 2, scatter(influences))

    def _inside(self) -> np.ndarray:
        """Leave out common parameters on a bound."""
        return np.isin(self._unknowns.names, self._unknowns.varying) | ((self._low < 0) & (self._high > 0))

    def _factor(self, weights: np.ndarray, free: np.ndarray) -> Any:
        curvature = self._information + self._penalty.matrix(weights)
        return _factorised(curvature if free.all() else curvature[free][:, free])


def stride(name: str) -> float:
    return {"variance": 12.0, "smoothness": 0.6, "angle": 0.6, "nugget": np.inf}.get(name, 1.5)


def _factorised(matrix: Any) -> Any:
    """Without pivoting this is a Cholesky factorisation, which the unknowns' units do not affect."""
    return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})


def _log_determinant(factor: Any) -> float:
    return float(np.log(np.abs(factor.U.diagonal())).sum())
