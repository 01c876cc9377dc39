"""Block conjugate gradients (O'Leary), which drop search directions that have become dependent."""

from collections.abc import Callable

import numpy as np

_DEPENDENT = 1e-12  # a direction is dropped below this eigenvalue of the scaled Gram matrix
_ROUNDING = 30.0  # how far the true residual may lie above the tolerance


def solve_block(
    times: Callable[[np.ndarray], np.ndarray], right: np.ndarray, tolerance: float, most_iterations: int
) -> tuple[np.ndarray, float]:
    """Solve A x = b for the rows b of `right`, until every residual is below `tolerance` times its b.

    Return the solutions and the number of iterations. That is infinite if they did not suffice, or if rounding has
    made A indefinite or the solutions wrong.
    """
    solution, residual, directions = np.zeros(right.shape), right.copy(), right.copy()
    goal = tolerance**2 * _squares(right)
    for iteration in range(most_iterations + 1):
        if (_squares(residual) <= goal).all():
            # The updated residual goes on falling after rounding has stalled the true one, so check that too.
            is_true = (_squares(right - times(solution)) <= _ROUNDING**2 * goal).all()
            return solution, iteration if is_true else np.inf
        images = times(directions)
        inverse = _pseudo_inverse(directions @ images.T)
        if inverse is None:
            break
        steps = residual @ directions.T @ inverse
        solution += steps @ directions
        residual -= steps @ images
        directions = -(residual @ images.T @ inverse) @ directions
        directions += residual
    return solution, np.inf


def _squares(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("in,in->i", vectors, vectors)


def _pseudo_inverse(gram: np.ndarray) -> np.ndarray | None:
    """Return None for a matrix that is not positive semi-definite."""
    if not np.isfinite(gram).all() or (np.diag(gram) < 0).any():
        return None
    scales = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
    values, vectors = np.linalg.eigh((gram + gram.T) / 2 / np.outer(scales, scales))
    if values[0] < -1e-3:
        return None
    kept = values > max(_DEPENDENT, -10 * values[0])
    vectors = vectors[:, kept] / scales[:, None]
    return (vectors / values[kept]) @ vectors.T
