"""The variogram 1 - c as a cubic spline in x = r², found by the floating-point bits of x.

Each octave of x has 64 equal segments, so a look-up needs no square root, logarithm or search, and its relative
accuracy is the same at every distance.
"""

from collections.abc import Sequence

import numpy as np

from lifmpi.linalg.kernel import Floats, Floats2, inlined, kernel
from lifmpi.linalg.lanes import (
    LANES,
    WORK,
    Lanes,
    fma,
    if_greater,
    load,
    row_starts,
    rows_at,
    rows_stored,
    skip_rows,
    store,
    trailing,
)
from lifmpi.linalg.scratch import aligned

SEGMENTS = 64  # in an octave, which leaves an error of about 1e-10
FIRST_OCTAVE, LAST_OCTAVE = -90, 64  # r from 3e-14 to 4e9 ranges
NODES = np.outer(2.0 ** np.arange(FIRST_OCTAVE, LAST_OCTAVE + 1), 1 + np.arange(SEGMENTS) / SEGMENTS).ravel()
ROWS = len(NODES) - 1  # of a spline
SHELF = WORK // 8  # a part of a work space

_SHIFT = 46  # leaves the exponent and six bits of the mantissa
_FIRST_KEY = (1023 + FIRST_OCTAVE) * SEGMENTS
_SMALLEST, _LARGEST = 2.0**FIRST_OCTAVE, 2.0**LAST_OCTAVE


def splines(*curves: Sequence[np.ndarray] | None) -> np.ndarray:
    """Return the Hermite coefficients of functions, each given with its derivative in log x at `NODES`. None is 0.

    They are laid out as by `stacked`.
    """
    tables = aligned(len(curves), 4 * ROWS, zeroed=False).reshape(len(curves), ROWS, 4)
    for table, curve in zip(tables, curves, strict=True):
        if curve:
            _hermite(NODES, np.ascontiguousarray(curve[0], float), np.ascontiguousarray(curve[1], float), table)
        table[: 1 if curve else ROWS] = 0.0  # a distance of zero lands in the first segment
    return tables


@kernel
def _hermite(nodes: Floats, values: Floats, log_slopes: Floats, table: Floats2) -> None:
    right = log_slopes[0] / nodes[0]
    for row in range(len(table)):
        width, left, right = nodes[row + 1] - nodes[row], right, log_slopes[row + 1] / nodes[row + 1]
        per_width = 1.0 / width  # exact, for a power of two
        secant = (values[row + 1] - values[row]) * per_width
        table[row, 0], table[row, 1] = values[row], left
        table[row, 2] = (3 * secant - 2 * left - right) * per_width
        table[row, 3] = (left + right - 2 * secant) * per_width * per_width


def stacked(splines: Sequence[np.ndarray]) -> np.ndarray:
    """Return splines, or runs of them, as one array in which no segment straddles two cache lines."""
    rows = len(splines[0]) if len(splines) else ROWS
    out = aligned(len(splines), 4 * rows, zeroed=False).reshape(len(splines), rows, 4)
    for target, source in zip(out, splines, strict=True):
        target[:] = source
    return out


@inlined
def _inside(x: Lanes) -> Lanes:
    x = if_greater(x, _SMALLEST, x, _SMALLEST)
    return if_greater(_LARGEST, x, x, _LARGEST)


@inlined
def _evaluated(x: Lanes, coefficients: tuple) -> tuple[Lanes, Lanes]:
    (a, b, c, d), u = coefficients, trailing(x, _SHIFT)
    inner = fma(d, u, c)
    outer = fma(inner, u, b)
    return fma(outer, u, a), fma(fma(d, u, inner), u, outer)


@inlined
def cubic(table: np.ndarray, x: Lanes) -> tuple[Lanes, Lanes]:
    """Return the spline and its slope."""
    x = _inside(x)
    return _evaluated(x, rows_at(table, row_starts(x, _SHIFT, _FIRST_KEY)))


@inlined
def locate(work: np.ndarray, at: int, x: Lanes) -> None:
    """Store x, and on the next shelf its segment. In two loops, a look-up's long chain of steps takes half the time."""
    x = _inside(x)
    store(work, at, x)
    store(work, at + SHELF, row_starts(x, _SHIFT, _FIRST_KEY))


@inlined
def choose_spline(work: np.ndarray, at: int, which: Lanes) -> None:
    """Of splines that stand one after another, have each lane that is located at `at` use one."""
    store(work, at + SHELF, skip_rows(load(work, at + SHELF), which * float(ROWS)))


@inlined
def cubic_located(table: np.ndarray, work: np.ndarray, at: int) -> tuple[Lanes, Lanes]:
    return _evaluated(load(work, at), rows_stored(table, work, at + SHELF))


@inlined
def row_of(table: np.ndarray, number: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return one of 64 rows of four. From 64 to 128, an octave's segments are the whole numbers."""
    return rows_at(table, row_starts(number + 64.0, _SHIFT, (1023 + 6) * SEGMENTS))  # type: ignore[return-value]


def look_up(table: np.ndarray, x: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Return the spline and its slope at squared distances of any shape."""
    x = np.asarray(x, dtype=float)
    values = np.zeros(-(-x.size // LANES) * LANES)
    values[: x.size] = x.ravel()
    slopes = np.empty_like(values)
    _look_up(table, values, slopes)
    return values[: x.size].reshape(x.shape), slopes[: x.size].reshape(x.shape)


@kernel
def _look_up(table: Floats2, values: Floats, slopes: Floats) -> None:
    for at in range(0, values.size, LANES):
        value, slope = cubic(table, load(values, at))
        store(values, at, value)
        store(slopes, at, slope)
