"""Small symmetric systems whose unknowns have unrelated units, and may be confounded."""

import numpy as np

_RIDGE = 1e-13  # the floor on the eigenvalues of a matrix that is scaled to a unit diagonal
_GAP, _LEAST_GAP = 1e-3, 1e-5  # the barrier method stops at this duality gap: relative to the gain, or absolute
_BARRIER_STEPS = 150


def stable_inverse(matrix: np.ndarray) -> np.ndarray:
    """Return the inverse of a positive semi-definite matrix. In its null space that is huge, not infinite."""
    scales = np.sqrt(np.abs(np.diag(matrix)))
    scales = np.where(scales > 1e-140, scales, 1e-140)
    values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
    vectors = vectors / scales[:, None]
    return (vectors / np.maximum(values, _RIDGE)) @ vectors.T


def best_in_box(curvature: np.ndarray, slope: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the x in [low, high] that maximises slopeᵀx - ½ xᵀ curvature x, by an active-set method."""
    x = np.clip(np.zeros(len(slope)), low, high)
    held = low == high
    for _ in range(4 * len(x) + 1):
        step, free = np.zeros(len(x)), ~held
        step[free] = stable_inverse(curvature[np.ix_(free, free)]) @ (slope - curvature @ x)[free]
        ends = np.where(step > 0, high, low)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            reach = np.where(step != 0, (ends - x) / step, np.inf)
        blocked = int(reach.argmin()) if len(x) else 0
        if len(x) and reach[blocked] < 1:
            x = np.clip(x + reach[blocked] * step, low, high)
            x[blocked], held[blocked] = ends[blocked], True
            continue
        x = x + step
        pull = (slope - curvature @ x) / np.sqrt(np.maximum(np.diag(curvature), 1e-280))
        inwards = np.where(held & (low < high), np.where(x == low, pull, -pull), 0.0)
        if not (inwards > 0).any():
            break
        held[inwards.argmax()] = False
    return x


def best_positive_definite(
    curvature: np.ndarray, slope: np.ndarray, low: np.ndarray, high: np.ndarray, bases: np.ndarray, changes: np.ndarray
) -> np.ndarray:
    """Maximise as `best_in_box` does, while each matrix `bases` + Σⱼ xⱼ `changes`ⱼ stays positive definite, as at 0.

    If that constraint binds, an interior-point method adds the barrier weight · Σ log det, with a falling weight.
    """
    x = best_in_box(curvature, slope, low, high)
    if np.linalg.eigvalsh(bases + np.tensordot(x, changes, 1)).min() > 0:
        return x
    size = bases.shape[0] * bases.shape[1]
    weight, x = max(float(slope @ x), _LEAST_GAP) / size, np.zeros(len(x))
    for _ in range(_BARRIER_STEPS):
        sizes, axes = np.linalg.eigh(bases + np.tensordot(x, changes, 1))
        whiten = axes / np.sqrt(np.maximum(sizes, 1e-30))[:, None]
        white = whiten.transpose(0, 2, 1) @ changes @ whiten
        flat = white.reshape(len(x), -1)
        bent = curvature + weight * flat @ flat.T
        step = best_in_box(bent, slope - curvature @ x + weight * np.einsum("jkaa->j", white), low - x, high - x)
        fall = -np.linalg.eigvalsh(np.tensordot(step, white, 1)).min()
        x = np.clip(x + step * (0.9 / max(fall, 0.9)), low, high)
        if step @ bent @ step < weight:  # close enough to the central path
            if weight * size < max(_GAP * (slope @ x - x @ curvature @ x / 2), _LEAST_GAP):
                break
            weight /= 8
    return x


def whitening(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return W and C, with WᵀMW = I and CCᵀ = M."""
    scales = np.sqrt(np.maximum(np.diag(matrix), 1e-280))
    values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
    roots = np.sqrt(np.maximum(values, _RIDGE))
    return vectors / roots / scales[:, None], vectors * roots * scales[:, None]


def larger_of(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return a covariance that is, along each of their common axes, the larger of the two."""
    whiten, colour = whitening(first)
    ratios, axes = np.linalg.eigh(whiten.T @ second @ whiten)
    return (colour @ axes * np.maximum(ratios, 1.0)) @ (colour @ axes).T


def smaller_of(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Do the same for the smaller."""
    whiten, colour = whitening(first)
    ratios, axes = np.linalg.eigh(whiten.T @ second @ whiten)
    return (colour @ axes * np.clip(ratios, 0.0, 1.0)) @ (colour @ axes).T


def secant_update(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return the BFGS update for a `step` over which the gradient fell by `change`. Leading axes stack problems."""
    for vector, sign in ((np.einsum("...ij,...j->...i", curvature, step), -1.0), (change, 1.0)):
        scale = sign / (step * vector).sum(axis=-1)
        curvature = curvature + vector[..., :, None] * vector[..., None, :] * scale[..., None, None]
    return curvature
