"""Small packed lower triangles, eight at once: one in each lane. A factor keeps its reciprocal diagonal apart."""

import numpy as np

from lifmpi.linalg.kernel import inlined
from lifmpi.linalg.lanes import LANES, Lanes, fma, load, spread, store


@inlined
def row_start(row: int) -> int:
    return row * (row + 1) * (LANES // 2)


@inlined
def dot(first: np.ndarray, at: int, second: np.ndarray, other: int, size: int) -> Lanes:
    result = spread(0.0)
    for p in range(0, size * LANES, LANES):
        result = fma(load(first, at + p), load(second, other + p), result)
    return result


@inlined
def forward_solve(factor: np.ndarray, inverse: np.ndarray, vector: np.ndarray, size: int) -> None:
    for i in range(size):
        rest = load(vector, i * LANES) - dot(factor, row_start(i), vector, 0, i)
        store(vector, i * LANES, rest * load(inverse, i * LANES))


@inlined
def back_solve(factor: np.ndarray, inverse: np.ndarray, vector: np.ndarray, size: int) -> None:
    for i in range(size - 1, -1, -1):
        value = load(vector, i * LANES) * load(inverse, i * LANES)
        store(vector, i * LANES, value)
        value = 0.0 - value
        for p in range(0, i * LANES, LANES):
            store(vector, p, fma(value, load(factor, row_start(i) + p), load(vector, p)))


@inlined
def symmetric_product(triangle: np.ndarray, vector: np.ndarray, sign: float, out: np.ndarray, size: int) -> None:
    """Multiply by `sign` times a symmetric matrix with an empty diagonal."""
    for i in range(size):
        own, gathered = load(vector, i * LANES) * sign, spread(0.0)
        for p in range(0, i * LANES, LANES):
            entry = load(triangle, row_start(i) + p)
            gathered = fma(entry, load(vector, p), gathered)
            store(out, p, fma(entry, own, load(out, p)))
        store(out, i * LANES, gathered * sign)
