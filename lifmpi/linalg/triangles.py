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
def _solved(rest: Lanes, inverse: np.ndarray, vector: np.ndarray, at: int) -> Lanes:
    """Store one unknown of a triangular system, and return it negated."""
    store(vector, at, rest * load(inverse, at))
    return -rest * load(inverse, at)


@inlined
def forward_solve(factor: np.ndarray, inverse: np.ndarray, vector: np.ndarray, size: int) -> None:
    """Four rows at a time share their loads, and hide the latency of their sums."""
    for i in range(size % 4):
        _solved(load(vector, i * LANES) - dot(factor, row_start(i), vector, 0, i), inverse, vector, i * LANES)
    for i in range(size % 4, size, 4):
        a, b, c, d, at = row_start(i), row_start(i + 1), row_start(i + 2), row_start(i + 3), i * LANES
        one, two = load(vector, at), load(vector, at + LANES)
        three, four = load(vector, at + 2 * LANES), load(vector, at + 3 * LANES)
        for p in range(0, at, LANES):
            known = -load(vector, p)
            one, two = fma(known, load(factor, a + p), one), fma(known, load(factor, b + p), two)
            three, four = fma(known, load(factor, c + p), three), fma(known, load(factor, d + p), four)
        one = _solved(one, inverse, vector, at)
        two = _solved(fma(one, load(factor, b + at), two), inverse, vector, at + LANES)
        three = fma(two, load(factor, c + at + LANES), fma(one, load(factor, c + at), three))
        four = fma(two, load(factor, d + at + LANES), fma(one, load(factor, d + at), four))
        three = _solved(three, inverse, vector, at + 2 * LANES)
        _solved(fma(three, load(factor, d + at + 2 * LANES), four), inverse, vector, at + 3 * LANES)


@inlined
def back_solve(factor: np.ndarray, inverse: np.ndarray, vector: np.ndarray, size: int) -> None:
    for i in range(size - 4, -1, -4):
        a, b, c, d, at = row_start(i), row_start(i + 1), row_start(i + 2), row_start(i + 3), i * LANES
        four = _solved(load(vector, at + 3 * LANES), inverse, vector, at + 3 * LANES)
        three = fma(four, load(factor, d + at + 2 * LANES), load(vector, at + 2 * LANES))
        two = fma(four, load(factor, d + at + LANES), load(vector, at + LANES))
        one = fma(four, load(factor, d + at), load(vector, at))
        three = _solved(three, inverse, vector, at + 2 * LANES)
        two = _solved(fma(three, load(factor, c + at + LANES), two), inverse, vector, at + LANES)
        one = _solved(fma(two, load(factor, b + at), fma(three, load(factor, c + at), one)), inverse, vector, at)
        for p in range(0, at, LANES):
            rest = fma(three, load(factor, c + p), fma(four, load(factor, d + p), load(vector, p)))
            store(vector, p, fma(one, load(factor, a + p), fma(two, load(factor, b + p), rest)))
    for i in range(size % 4 - 1, -1, -1):
        value = _solved(load(vector, i * LANES), inverse, vector, i * LANES)
        for p in range(0, i * LANES, LANES):
            store(vector, p, fma(value, load(factor, row_start(i) + p), load(vector, p)))


@inlined
def symmetric_product(triangle: np.ndarray, vector: np.ndarray, sign: float, out: np.ndarray, size: int) -> None:
    """Multiply by `sign` times a symmetric matrix with an empty diagonal. Two rows at a time share their stores."""
    store(out, 0, spread(0.0))
    for i in range(size % 2, size, 2):
        a, b, at = row_start(i), row_start(i + 1), i * LANES
        upper, lower = load(vector, at) * sign, load(vector, at + LANES) * sign
        one, two = spread(0.0), spread(0.0)
        for p in range(0, at, LANES):
            first, second, known = load(triangle, a + p), load(triangle, b + p), load(vector, p)
            one, two = fma(first, known, one), fma(second, known, two)
            store(out, p, fma(second, lower, fma(first, upper, load(out, p))))
        store(out, at, fma(load(triangle, b + at), lower, one * sign))
        store(out, at + LANES, fma(load(triangle, b + at), load(vector, at), two) * sign)
