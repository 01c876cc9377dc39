"""Standard errors of scores by the method of batch means.

Errors at nearby sites are correlated, so the held-out values are summed in a few compact areas, the batches, and those
count as independent. The `sums` are those of `CrossValidation.batch_sums`: each batch's total, above its weight.
"""

import numpy as np

from lifmpi.inference.least_squares import student_factor


def mean_and_error(sums: np.ndarray) -> tuple[float, float]:
    """Return the weighted mean, and its standard error."""
    totals, weights = sums
    mean, count = totals.sum() / weights.sum(), np.count_nonzero(weights)
    squares = ((totals - mean * weights) ** 2).sum() * count / max(count - 1, 1)
    return float(mean), float(np.sqrt(squares) / weights.sum())


def paired_difference(sums: np.ndarray, other: np.ndarray) -> tuple[float, float]:
    """Return by how much the first mean exceeds the other on the same batches, and the standard error of that."""
    return mean_and_error(np.array([sums[0] - other[0], other[1]]))


def small_sample_factor(sums: np.ndarray) -> float:
    """Return the quantile of Student's t over the normal's, for a standard error from so few batches."""
    return float(student_factor(max(int(np.count_nonzero(sums[1])) - 1, 2)))
