"""Ridge regression from a Gram matrix, with the shrunk coefficients integrated out of the likelihood.

The coefficients are β = F a + B u, where a is free and u ~ N(0, τ²I), with a τ for each variable and kind of effect.
With Z = XB, the data have the covariance Σ + τ²ZZᵀ. So the log-likelihood at the best β loses uᵀu / 2τ² and
½ log |I + τ²ZᵀΣ⁻¹Z|. Each τ maximises what is left.
"""

from typing import NamedTuple

import numpy as np

from lifmpi.inference import rules
from lifmpi.inference.least_squares import solve_mean
from lifmpi.linalg.quadratic import stable_inverse
from lifmpi.model.shrinkage import PRIOR_SDS
from lifmpi.model.trend import Trend


class Ridge(NamedTuple):
    coefficients: np.ndarray
    covariance: np.ndarray  # of their posterior
    integrated: np.ndarray  # the same with a known; its product with a change of XᵀΣ⁻¹X is that of `log_determinant`
    penalty: float  # uᵀu / τ²
    log_determinant: float  # log |I + τ²ZᵀΣ⁻¹Z|
    prior_sds: np.ndarray  # τ, as in `Trend`, and 0 for a kind of effect that there is not
    effective_coefficients: float  # the degrees of freedom that u takes up


def solve_ridge(gram: np.ndarray, trend: Trend, held: np.ndarray | None = None, skipped: int = 0) -> Ridge:
    """`gram` and `held` are as for `solve_mean`. So many of the trend's first regressors are `skipped` in them."""
    root, owners = trend.prior_root()
    free, root = np.eye(len(gram) - 1)[:, trend.unshrunk[skipped:] - skipped], root[skipped:]
    # The covariates are centred, so it is the free coefficients that hold a level.
    moving = free if held is None else free @ np.linalg.svd(held @ free)[2][len(held) :].T
    gram_moving = _in_basis(gram, np.hstack([moving, root]))
    precisions = _best_precisions(gram_moving, owners, len(PRIOR_SDS) * (trend.variables or 1))
    penalties = precisions[owners]
    shrunk = slice(1 + moving.shape[1], None)
    gram_moving[shrunk, shrunk] += np.diag(penalties)

    given_free = np.linalg.inv(gram_moving[shrunk, shrunk])
    pulls = given_free @ gram_moving[shrunk, : shrunk.start]
    levels = solve_mean(gram_moving[: shrunk.start, : shrunk.start] - gram_moving[: shrunk.start, shrunk] @ pulls)[0]
    effects, integrated = pulls[:, 0] - pulls[:, 1:] @ levels, root @ given_free @ root.T
    response = free - integrated @ (gram[1:, 1:] @ free)
    return Ridge(
        moving @ levels + root @ effects,
        integrated + response @ stable_inverse(free.T @ gram[1:, 1:] @ response) @ response.T,
        integrated,
        float(penalties @ effects**2),
        float(np.linalg.slogdet(gram_moving[shrunk, shrunk] / penalties)[1]),
        precisions**-0.5,
        float(max(len(penalties) - penalties @ np.diag(given_free), 0)),
    )


def _in_basis(gram: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return the Gram matrix of [y, X basis]."""
    bordered = np.zeros((len(basis) + 1, basis.shape[1] + 1))
    bordered[0, 0], bordered[1:, 1:] = 1, basis
    return bordered.T @ gram @ bordered


def _best_precisions(gram: np.ndarray, owners: np.ndarray, count: int) -> np.ndarray:
    """Return so many 1 / τ², given which of them each effect has. They take turns, with the others integrated out."""
    free, labels, precisions = len(gram) - 1 - len(owners), np.flatnonzero(np.bincount(owners)), np.full(count, np.inf)
    owners = np.append(np.full(1 + free, -1), owners)
    for _ in range(rules.RIDGE_SWEEPS if len(labels) > 1 else 1):
        before = precisions.copy()
        for label in labels:
            is_own = (owners < 0) | (owners == label)
            own, others = np.flatnonzero(is_own), np.flatnonzero(~is_own & np.isfinite(precisions[owners]))
            across, among = gram[np.ix_(others, own)], gram[np.ix_(others, others)]
            absorbed = across.T @ np.linalg.solve(among + np.diag(precisions[owners[others]]), across)
            precisions[label] = _best_precision(gram[np.ix_(own, own)] - absorbed, free)
        if np.allclose(before, precisions, rtol=np.sqrt(rules.RIDGE_TOLERANCE), atol=0):
            break
    return precisions


def _best_precision(gram: np.ndarray, free: int) -> float:
    """Search ever finer grids, since there can be two peaks. In the eigenvectors of ZᵀΣ⁻¹Z, a trial costs little."""
    sizes, axes = np.linalg.eigh(gram[1 + free :, 1 + free :])
    sizes, loadings = np.maximum(sizes, 0), axes.T @ gram[1 + free :, : 1 + free]
    pairs = (loadings[:, :, None] * loadings[:, None, :]).reshape(len(sizes), -1)
    low, high = np.log(sizes.max(initial=0) or 1.0) + np.log(rules.RIDGE_PENALTIES)
    while high - low > rules.RIDGE_TOLERANCE:
        trials = np.linspace(low, high, rules.RIDGE_GRID)
        precisions = np.exp(trials)[:, None]
        left = gram[: 1 + free, : 1 + free] - (1 / (sizes + precisions) @ pairs).reshape(-1, 1 + free, 1 + free)
        for at in range(free, 0, -1):  # Gaussian elimination of the free coefficients
            pivots = np.where(left[:, at, at] > 0, left[:, at, at], np.inf)[:, None, None]
            left = left[:, :at, :at] - left[:, :at, at, None] * left[:, None, at, :at] / pivots
        best = int(np.argmin(left[:, 0, 0] + np.log1p(sizes / precisions).sum(axis=1)))
        low, high = trials[max(best - 1, 0)], trials[min(best + 1, len(trials) - 1)]
    return float(np.exp((low + high) / 2))
