"""The first stage: the P ≻ 0 that minimises ⟨S, P⟩ - log det P + ⟨Λ, |P|⟩, the paper's (3.4) with Λ = α G.

P is optimal if and only if P⁻¹ = S + W with |W| ≤ Λ, and W = Λ sign P wherever P is not zero. ADMM, the paper's (3.8),
keeps a dense and a sparse copy of P, and W is the multiplier of their difference.
"""

from dataclasses import dataclass

import numpy as np

from lifmpi.estimators.sps.eigen import eigh_single
from lifmpi.estimators.sps.metric import Metric

TOLERANCE = 3e-3  # of the residuals, relative to the iterates
MOST_ITERATIONS = 300  # after which a block counts as not converged
_RELAXATION = 1.7  # over-relaxation, for which 1.5 to 1.8 is usual
_FIRST_RHO = 50.0
_GROWTH, _LEAP = 1.05, 1.5
_CLOSEST = 0.01  # of the typical distance between neighbours


@dataclass(frozen=True)
class Solution:
    precision: np.ndarray  # the sparse copy
    covariance: np.ndarray  # S + W, which is far nearer to its limit than the inverse of either copy is
    iterations: int
    converged: bool


def distance_weights(points: np.ndarray) -> np.ndarray:
    """Return G of (3.2) and (3.3), divided by the longest distance.

    Repeated sites count as a little apart: without any weight on them, the problem has no minimum.
    """
    distances = np.sqrt(sum((column[:, None] - column) ** 2 for column in points.T))
    if not distances.any():
        return np.ones_like(distances)
    distances /= distances.max()
    least = _CLOSEST * np.median(np.where(distances > 0, distances, 1.0).min(axis=1))
    np.fill_diagonal(distances, 1.0)
    np.fill_diagonal(distances, distances.min(axis=1))
    return np.maximum(distances, max(least, 1e-9))


def log_det_prox(matrix: np.ndarray, rho: float, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the P ≻ 0 with ρ P - P⁻¹ = `matrix` (Lemma 3.2), and its eigenvalues, to a relative `tolerance`."""
    rounding = np.finfo(np.float32).eps * np.linalg.norm(matrix) / (2 * np.sqrt(rho))
    values, vectors = eigh_single(matrix) if rounding < tolerance else np.linalg.eigh(matrix)
    values = values.astype(float)
    larger = (np.abs(values) + np.sqrt(values**2 + 4 * rho)) / 2
    roots = np.where(values > 0, larger / rho, 1 / larger)  # the form without cancellation
    vectors *= np.sqrt(roots).astype(vectors.dtype)
    return (vectors @ vectors.T).astype(float), roots


def solve(
    residuals: np.ndarray, weights: np.ndarray, tolerance: float = TOLERANCE, most_iterations: int = MOST_ITERATIONS
) -> Solution:
    """Solve for the sample covariance of `residuals`, (n, replicates), and Λ = `weights`.

    It stops when the primal and the dual residual are below `tolerance`, relative to P and P⁻¹.
    """
    size, replicates = residuals.shape
    # In units of each site's own weight, one ρ suits crowded and lonely sites alike.
    scales = np.sqrt(np.diag(weights))
    units = np.outer(scales, scales)
    data, weights = residuals / (scales[:, None] * np.sqrt(replicates)), weights / units
    directions, lengths, _ = np.linalg.svd(data, full_matrices=False)
    metric, sample = Metric(directions, lengths**2), data @ data.T
    stretched_sample = metric.congruence(sample, -0.5)

    rho = max(_FIRST_RHO, float(np.exp(2 * np.log1p(lengths**2).sum() / size)))  # the typical curvature of log det
    sparse, dual = np.eye(size) / 2, metric.congruence(np.eye(size), -1.0) / rho  # W = ρ M dual M
    iterations, converged = 0, False
    while iterations < most_iterations and not converged:
        iterations += 1
        matrix = metric.congruence(sparse - dual, 0.5)
        matrix *= rho
        matrix -= stretched_sample
        stretched, roots = log_det_prox(matrix, rho, tolerance / 3)
        dense, earlier = metric.congruence(stretched, -0.5), sparse
        dual += _RELAXATION * dense
        dual += (1 - _RELAXATION) * sparse
        sparse = metric.shrink(earlier, dual, weights, rho)
        dual -= sparse

        gap = metric.norm(dense - sparse) / np.linalg.norm(roots)
        drift = rho * metric.norm(sparse - earlier) / np.linalg.norm(1 / roots)
        converged = bool(max(gap, drift) < tolerance)
        growth = _growth(gap, drift)
        rho *= growth
        dual /= growth

    multiplier = np.clip(rho * metric.congruence(dual, 1.0), -weights, weights)
    return Solution(sparse / units, (sample + multiplier) * units, iterations, converged)


def _growth(gap: float, drift: float) -> float:
    """Let ρ grow only while the copies disagree: growth without end would freeze them short of the optimum."""
    if gap > drift:
        return _LEAP if gap > 5 * drift else _GROWTH
    return 1 / _LEAP if drift > 10 * gap else 1.0
