"""The mean's coefficients, by least squares in whatever inner product a method has."""

import numpy as np

from lifmpi.inference import rules
from lifmpi.linalg.quadratic import stable_inverse


def solve_mean(gram: np.ndarray, held: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients and (XᵀWX)⁻¹, given `gram` = [y X]ᵀ W [y X].

    Each row of `held` is a combination of the coefficients that stays 0.
    """
    inverse = stable_inverse(gram[1:, 1:])
    coefficients = inverse @ gram[1:, 0]
    if held is not None and len(held) == len(inverse):
        coefficients = np.zeros(len(inverse))
    elif held is not None:
        left = inverse
        for row in held:
            pull, spread = left @ row, row @ left @ row
            coefficients, left = (
                coefficients - pull * (row @ coefficients) / spread,
                left - np.outer(pull, pull / spread),
            )
    return coefficients, inverse


class OwnIntercepts:
    """A stack of the Gram matrices of replicates that share all coefficients but the first."""

    def __init__(self, grams: np.ndarray) -> None:
        ones, others = grams[:, 1, 1], [0, *range(2, grams.shape[1])]
        means = grams[:, 1, others] / ones[:, None]
        self._ones, self._means = ones, means
        # The Gram matrix from which the shared coefficients follow.
        self.pooled = grams[:, others][:, :, others].sum(axis=0) - np.einsum("r,ra,rb->ab", ones, means, means)

    def solution(self, shared: np.ndarray, inverse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what `solve_mean` does for each replicate, given its result for the `pooled` matrix."""
        means, covariances = self._means, self.spread(inverse)
        covariances[:, 0, 0] += 1 / self._ones
        return np.column_stack([means[:, 0] - means[:, 1:] @ shared, np.tile(shared, (len(means), 1))]), covariances

    def spread(self, shared: np.ndarray) -> np.ndarray:
        """Return for each replicate what this covariance of the shared coefficients gives all of its own."""
        means = self._means
        response = np.concatenate([-means[:, None, 1:], np.tile(np.eye(len(shared)), (len(means), 1, 1))], axis=1)
        return response @ shared @ response.transpose(0, 2, 1)


def variance_inflation(scores: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Return factors on the coefficients' variances, given the scores and information of compact groups in order.

    If the field has a longer scale than the model, large blocks of sites disagree about a coefficient by more than
    the model allows. Where that is beyond chance, the factor is their largest excess, widened as Student's t is.
    """
    inverse, factors = stable_inverse(information.sum(axis=0)), np.ones(scores.shape[1])
    is_rare = np.zeros(len(factors), dtype=bool)
    influences, variances = scores @ inverse, ((information @ inverse) * inverse).sum(axis=1)
    for count in (count for count in rules.INFLATION_BLOCKS if count <= len(scores)):
        starts, degrees = np.arange(count) * len(scores) // count, count - 1
        pulls, spreads = (np.add.reduceat(part, starts) for part in (influences, variances))
        spreads = np.maximum(spreads, 1e-12 * spreads.sum(axis=0))
        excess = ((pulls - spreads * pulls.sum(axis=0) / spreads.sum(axis=0)) ** 2 / spreads).sum(axis=0) / degrees
        limit = (
            1 - 2 / (9 * degrees) + rules.INFLATION_BY_CHANCE * np.sqrt(2 / (9 * degrees))
        ) ** 3  # Wilson and Hilferty's
        factors, is_rare = np.maximum(factors, excess * student_factor(degrees) ** 2), is_rare | (excess > limit)
    return np.where(is_rare, factors, 1.0)


def student_factor(degrees: np.ndarray | float) -> np.ndarray | float:
    """Return the 97.5% point of Student's t over the normal's, by its series. From 3 degrees on, that is good to 1%."""
    return 1 + 1.2104 / degrees + 1.4401 / degrees**2 + 1.3040 / degrees**3
