"""Eight doubles as one value in compiled code.

LLVM maps the type to the widest registers of the processor at hand (one AVX-512, two AVX, four NEON), so the hot
loops do not depend on the auto-vectoriser. The lane count is fixed, so sums keep their order everywhere. Each
function's Python body is its definition, and is what runs, with bounds checks, under NUMBA_DISABLE_JIT=1. Its machine
code comes from `compiler/lane_code.py`.
"""

from typing import Any

import numpy as np

LANES = 8
WORK = 2048  # doubles in `work_space`
Lanes = Any

_STEPS = np.arange(LANES)


def _checked(at: Any) -> Any:
    if np.min(at) < 0:
        raise IndexError("compiled code does not wrap negative indices")
    return at


def spread(value: float) -> Lanes:
    return np.full(LANES, value)


def load(array: np.ndarray, at: int) -> Lanes:
    """Return eight neighbours in memory. Here and below, `at` counts elements, whatever the array's shape."""
    return array.reshape(-1)[_checked(at + _STEPS)]


def store(array: np.ndarray, at: int, value: Lanes) -> None:
    array.reshape(-1)[_checked(at + _STEPS)] = value


def gather(array: np.ndarray, at: int, stride: int) -> Lanes:
    return array.reshape(-1)[_checked(at + stride * _STEPS)]


def scatter(array: np.ndarray, at: int, stride: int, value: Lanes) -> None:
    array.reshape(-1)[_checked(at + stride * _STEPS)] = value


def transposed(array: np.ndarray, at: int) -> tuple[Lanes, ...]:
    """Return the columns of eight vectors that follow each other in memory."""
    return tuple(array.reshape(-1)[_checked(at + np.arange(LANES * LANES))].reshape(LANES, LANES).T)


def float_at(array: np.ndarray, at: int) -> float:
    """Return one element, without numba's test for a negative index."""
    return array.reshape(-1)[_checked(at)]


def int_at(array: np.ndarray, at: int) -> int:
    return int(array.reshape(-1)[_checked(at)])


def fma(a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    return a * b + c


def sqrt(value: Lanes) -> Lanes:
    return np.sqrt(value)


def if_greater(a: Lanes, b: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    return np.where(a > b, then, otherwise)


def below(a: Lanes, b: Lanes) -> int:
    """Return a bit for each lane, which is set where a < b."""
    return int((a < b) @ (1 << _STEPS))


def lowest_bit(bits: int) -> int:
    return (int(bits) & -int(bits)).bit_length() - 1


def total(value: Lanes) -> float:
    return sum(value)


def work_space() -> np.ndarray:
    """Return room on the stack, for the functions of this file alone."""
    return np.empty(WORK)


def row_starts(x: Lanes, shift: int, first: int) -> Lanes:
    """Name rows of a table of four columns by the bits of x above `shift`. The lanes then hold whole numbers."""
    return (((x.view(np.int64) >> shift) - first) * 4).view(np.float64)


def skip_rows(starts: Lanes, rows: Lanes) -> Lanes:
    return (starts.view(np.int64) + 4 * rows.astype(np.int64)).view(np.float64)


def trailing(x: Lanes, shift: int) -> Lanes:
    """Return x less its value with the last `shift` bits cleared."""
    return x - (x.view(np.int64) >> shift << shift).view(np.float64)


def rows_at(table: np.ndarray, starts: Lanes) -> tuple[Lanes, ...]:
    """Return the four columns of the rows that `row_starts` has named."""
    return tuple(table.reshape(-1, 4)[_checked(starts.view(np.int64) // 4)].T)


def rows_stored(table: np.ndarray, array: np.ndarray, at: int) -> tuple[Lanes, ...]:
    """Do the same for starts in memory, which are cheaper to read one by one than to pick out of a register."""
    return rows_at(table, load(array, at))
