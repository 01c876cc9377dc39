"""First and second differences of irregular sites on a line (Stein, Chen and Anitescu, section 2).

With gaps dⱼ = xⱼ - xⱼ₋₁, the rows are

    order 1: (Zⱼ - Zⱼ₋₁) / √dⱼ
    order 2: ((Zⱼ₊₁ - Zⱼ) / dⱼ₊₁ - (Zⱼ - Zⱼ₋₁) / dⱼ) / 2√(dⱼ₊₁ + dⱼ)

Filtered Matérn fields of smoothness ½ and 3/2 have condition numbers that are bounded, however the sites lie.
"""

import numpy as np


def difference_rows(positions: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return index and coefficients of a row for each of the strictly rising `positions`. Order 0 is the identity.

    The rows `added_rows(order)` are no differences. They make the filter invertible: Z₀ for order 1, and Z₀ + Zₙ
    and (Zₙ - Z₀) / (xₙ - x₀) for order 2.
    """
    count, gaps = len(positions), np.diff(positions)
    index = np.arange(count, dtype=np.int32)[:, None] + np.array([0, -1, 1][: order + 1], dtype=np.int32)
    coefficients = np.zeros(index.shape)
    if order < 2:
        coefficients[:, 0] = 1.0
    if order == 1:
        coefficients[1:] = np.outer(gaps**-0.5, [1.0, -1.0])
    if order == 2:
        sides = 1 / np.column_stack([gaps[:-1], gaps[1:]]) / (2 * np.sqrt(gaps[:-1] + gaps[1:]))[:, None]
        coefficients[1:-1] = np.column_stack([-sides.sum(axis=1), sides])
        index[[0, -1]] = 0, count - 1, -1
        coefficients[0, :2] = 1.0
        coefficients[-1, :2] = np.array([-1.0, 1.0]) / (positions[-1] - positions[0])
    return index, coefficients


def added_rows(order: int) -> list[int]:
    return [0, -1][:order]
