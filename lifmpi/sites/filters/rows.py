"""Sparse filter rows: `coefficients[i, j]` belongs to the site `index[i, j]`, and is 0 where that is -1."""

import numpy as np

from lifmpi.linalg.kernel import Floats2, Ints2, kernel
from lifmpi.linalg.lanes import float_at, int_at


def apply_rows(coefficients: np.ndarray, index: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Return the filtered columns of `data`, which has a row per site. `index` may have columns to spare."""
    out = np.empty((len(coefficients), data.shape[1]))
    _apply_rows(coefficients, index, data, out)
    return out


@kernel
def _apply_rows(coefficients: Floats2, index: Ints2, data: Floats2, out: Floats2) -> None:
    width, columns = coefficients.shape[1], data.shape[1]
    for row in range(len(out)):
        # Two columns at a time, which halves the reading of the row and overlaps the sums.
        for column in range(0, columns, 2):
            partner, first, second = min(column + 1, columns - 1), 0.0, 0.0
            for entry in range(width):
                site = max(int_at(index, row * index.shape[1] + entry), 0)
                coefficient = float_at(coefficients, row * width + entry)
                first += coefficient * float_at(data, site * columns + column)
                second += coefficient * float_at(data, site * columns + partner)
            out[row, column], out[row, partner] = first, second
