"""The penalised objective near a point: its best step, its best penalties, and the uncertainty that is left.

With score g, information F and penalty ½ xᵀPx at the position x, a step s gains (g - Px)ᵀs - ½ sᵀ(F + P)s. Regions
touch only their neighbours and the few common parameters, so every matrix is sparse.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lifmpi.estimators.regions import rules
from lifmpi.estimators.regions.evaluations import Evaluator, RegionalPoint, Slopes
from lifmpi.estimators.regions.unknowns import Unknowns
from lifmpi.inference.sandwich import score_covariance
from lifmpi.linalg.quadratic import larger_of, secant_update

Secant = tuple[np.ndarray, np.ndarray]  # each region's last move, and the fall of its score


class Penalty:
    """½ λ Σᵣ (Σₛ xᵣ - xₛ)², with s the regions adjacent to r, and one weight λ for each field that varies.

    Summing before squaring spares a steady trend, which the squares of single differences would flatten.
    """

    def __init__(self, unknowns: Unknowns, pairs: np.ndarray) -> None:
        signs, rows = np.tile([1.0, -1.0], len(pairs)), np.repeat(np.arange(len(pairs)), 2)
        differences = sparse.csr_array((signs, (rows, pairs.ravel())), shape=(len(pairs), unknowns.regions))
        laplacian, identity = differences.T @ differences, sparse.eye_array(len(unknowns.names), format="csr")
        self._sums = [
            sparse.vstack([laplacian @ identity[unknowns.places[name]] for name in names], format="csr")
            for names in unknowns.fields.values()
        ]
        self._squares = [(sums.T @ sums).tocsc() for sums in self._sums]

    def value(self, position: np.ndarray, weights: np.ndarray) -> float:
        return float(weights @ self.roughness(position) / 2)

    def roughness(self, position: np.ndarray) -> np.ndarray:
        return np.array([((sums @ position) ** 2).sum() for sums in self._sums])

    def gradient(self, position: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.sum([one * (sums.T @ (sums @ position)) for one, sums in zip(weights, self._sums, strict=True)], 0)

    def matrix(self, weights: np.ndarray) -> Any:
        return sum(weight * squares for weight, squares in zip(weights, self._squares, strict=True))


class Quadratic:
    def __init__(self, evaluator: Evaluator, penalty: Penalty, point: RegionalPoint, slopes: Slopes) -> None:
        self._unknowns = unknowns = evaluator.unknowns
        self._penalty, self._point, self._slopes, self._owners = penalty, point, slopes, evaluator.owners
        starts = np.flatnonzero(np.diff(evaluator.owners, prepend=-1))
        scores, information, squares = (
            np.add.reduceat(part, starts) for part in (slopes.scores, slopes.information, slopes.squares)
        )
        # Where the data are m times as variable as the model, scoring would move the log variance by m - 1, not log m.
        logs = np.log(np.maximum(squares / evaluator.partition.sizes, 0.05))
        information *= np.divide(np.expm1(logs), logs, out=np.ones(len(logs)), where=logs != 0)[:, None, None]
        self._scores, self._blocks, self._information = scores, information, self._assembled(information)
        self._score = unknowns.spread.T @ scores.ravel()
        self._low, self._high = unknowns.bounds(point.position)

    def secant(self, earlier: "Quadratic") -> Secant:
        """A region whose information changed much on the way counts as not having moved."""
        moves = self._unknowns.spread @ (self._point.position - earlier._point.position)
        now, before = (np.einsum("rii->ri", one._blocks) for one in (self, earlier))
        close = np.isclose(now, before, rtol=0.3, atol=0).all(axis=1, keepdims=True)
        return moves.reshape(now.shape) * close, earlier._scores - self._scores

    def step(self, weights: np.ndarray, secants: Sequence[Secant]) -> tuple[np.ndarray, float]:
        """Return the best step within the bounds and within one stride, and the gain that it promises."""
        curvature = self._assembled(corrected(self._blocks, secants)) + self._penalty.matrix(weights)
        slope = self._slope(weights)
        low, high = np.maximum(self._low, -self._unknowns.strides), np.minimum(self._high, self._unknowns.strides)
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

    def better_weights(self, weights: np.ndarray, rounds: int, dispersions: np.ndarray | float = 1.0) -> np.ndarray:
        """Return weights of a higher marginal likelihood, with the penalty read as a Gaussian prior.

        At its top, each field's weight times its roughness equals its effective parameters beyond a constant. Fellner
        and Schall's update multiplies a weight by the ratio of the two. `dispersions` are the variances of a field's
        scores, over those that the information implies.
        """
        free, probes, owners = self._inside(), *self._probes()
        pushed = (self._information @ probes)[free]
        for _ in range(rounds):
            end = self._point.position.copy()
            solved = self._factor(weights, free).solve(np.column_stack([self._slope(weights)[free], pushed]))
            end[free] += solved[:, 0]
            effective = np.bincount(owners, (probes[free] * solved[:, 1:]).sum(axis=0))
            ratios = (
                dispersions * np.maximum(effective, 1e-12) / np.maximum(weights * self._penalty.roughness(end), 1e-200)
            )
            factors = np.clip(ratios, 1 / rules.WEIGHT_STEP, rules.WEIGHT_STEP) ** rules.WEIGHT_POWER
            weights = np.clip(weights * factors, *rules.WEIGHTS)
            if np.abs(np.log(ratios) * np.sqrt(effective.clip(0))).max() < rules.WEIGHT_TOLERANCE:
                break
        return weights

    def _probes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return vectors whose quadratic forms add up to a trace over each field less its mean, and each one's field.

        Regions that share a vector lie apart, and have random signs. With few regions the trace is exact.
        """
        unknowns, numbers = self._unknowns, np.arange(self._unknowns.regions)
        signs = np.where(np.random.default_rng(0).random(len(numbers)) < 0.5, 1.0, -1.0)
        own = signs[:, None] * (numbers[:, None] % rules.PROBES == np.arange(rules.PROBES))
        probes = np.zeros((len(unknowns.names), len(unknowns.varying), rules.PROBES))
        for at, name in enumerate(unknowns.varying):
            probes[unknowns.places[name], at] = own - own.mean(axis=0)
        sizes = [rules.PROBES * len(names) for names in unknowns.fields.values()]
        return probes.reshape(len(probes), -1), np.arange(len(sizes)).repeat(sizes)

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
        slopes = self._unknowns.typical_jacobian(self._point.position)
        return slopes @ larger_of((covariance + covariance.T) / 2, score_covariance(influences)) @ slopes.T

    def _assembled(self, blocks: np.ndarray) -> Any:
        """Return the information on the unknowns, from that of each region on its own parameters."""
        unknowns, numbers = self._unknowns, np.arange(len(blocks) + 1)
        matrix = unknowns.spread.T @ sparse.bsr_array((blocks, numbers[:-1], numbers)).tocsr() @ unknowns.spread
        ridge = rules.RIDGE / np.where(np.isin(unknowns.names, unknowns.varying), unknowns.regions, 1)
        if unknowns.space.model.nugget not in unknowns.fields:  # then it has the data's units
            ridge[unknowns.names == unknowns.space.model.nugget] = 1e-200
        return (matrix + sparse.diags_array(ridge + 1e-11 * matrix.diagonal())).tocsc()

    def _slope(self, weights: np.ndarray) -> np.ndarray:
        return self._score - self._penalty.gradient(self._point.position, weights)

    def _inside(self) -> np.ndarray:
        """Leave out common parameters on a bound."""
        return np.isin(self._unknowns.names, self._unknowns.varying) | ((self._low < 0) & (self._high > 0))

    def _factor(self, weights: np.ndarray, free: np.ndarray) -> Any:
        curvature = self._information + self._penalty.matrix(weights)
        return _factorised(curvature if free.all() else curvature[free][:, free])


def corrected(blocks: np.ndarray, secants: Sequence[Secant]) -> np.ndarray:
    """Apply BFGS updates to each region on its own: where the model misfits, plain scoring overshoots."""
    blocks = blocks.copy()
    for moves, changes in secants:
        expected = np.einsum("rij,rj->ri", blocks, moves)
        modelled, seen = (moves * expected).sum(axis=1), (moves * changes).sum(axis=1)
        # After a short move, the change may be mostly that of the common mean.
        plausible = (changes**2 <= 20 * seen[:, None] * np.einsum("rii->ri", blocks)).all(axis=1)
        used = plausible & (seen > 0.3 * modelled) & (modelled > 1e-9)
        blocks[used] = secant_update(blocks[used], moves[used], changes[used])
    return blocks


def _factorised(matrix: Any) -> Any:
    """Without pivoting this is a Cholesky factorisation, which the unknowns' units do not affect."""
    return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})


def _log_determinant(factor: Any) -> float:
    return float(np.log(np.abs(factor.U.diagonal())).sum())
