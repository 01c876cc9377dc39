"""The mean's coefficients, by least squares in whatever inner product a method has."""

import numpy as np

from lifmpi.linalg.quadratic import stable_inverse


def solve_mean(gram: np.ndarray, held: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients and (XᵀWX)⁻¹, given `gram` = [y X]ᵀ W [y X]. The combination `held` of them stays 0."""
    inverse = stable_inverse(gram[1:, 1:])
    coefficients = inverse @ gram[1:, 0]
    if held is not None:
        coefficients -= inverse @ held * (held @ coefficients) / (held @ inverse @ held)
    return coefficients, inverse
