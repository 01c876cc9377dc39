"""The variogram 1 - c as a cubic spline in x = r², found by the floating-point bits of x.

Each octave of x has 64 equal segments, so a look-up needs no square root, logarithm or search, and its relative
accuracy is the same at every distance.
"""

import numpy as np

from lifmpi.linalg.kernel import Floats, Floats2, inlined, kernel
from lifmpi.linalg.lanes import LANES, Lanes, fma, if_greater, load, segment, segment_past, store

SEGMENTS = 64
FIRST_OCTAVE, LAST_OCTAVE = -90, 64
NODES = np.outer(2.0 ** np.arange(FIRST_OCTAVE, LAST_OCTAVE + 1), 1 + np.arange(SEGMENTS) / SEGMENTS).ravel()
ROWS = len(NODES) - 1  # of a spline

_SHIFT = 46  # leaves the exponent and six bits of the mantissa
_FIRST_KEY = (1023 + FIRST_OCTAVE) * SEGMENTS
_SMALLEST, _LARGEST = 2.0**FIRST_OCTAVE, 2.0**LAST_OCTAVE


def spline(values: np.ndarray, log_slopes: np.ndarray) -> np.ndarray:
    """Return the Hermite coefficients of a function, given it and its derivative in log x at `NODES`."""
    widths, slopes = np.diff(NODES), log_slopes / NODES
    secants = np.diff(values) / widths
    left, right = slopes[:-1], slopes[1:]
    table = np.column_stack(
        [values[:-1], left, (3 * secants - 2 * left - right) / widths, (left + right - 2 * secants) / widths**2]
    )
    table[0] = 0.0  # a distance of zero lands here
    return table


@inlined
def _inside(x: Lanes) -> Lanes:
    x = if_greater(x, _SMALLEST, x, _SMALLEST)
    return if_greater(_LARGEST, x, x, _LARGEST)


@inlined
def _evaluated(found: tuple) -> tuple[Lanes, Lanes]:
    u, a, b, c, d = found
    inner = fma(d, u, c)
    outer = fma(inner, u, b)
    return fma(outer, u, a), fma(fma(d, u, inner), u, outer)


@inlined
def cubic(table: np.ndarray, x: Lanes) -> tuple[Lanes, Lanes]:
    """Return the spline and its slope."""
    return _evaluated(segment(table, _inside(x), _SHIFT, _FIRST_KEY))


@inlined
def cubic_among(table: np.ndarray, x: Lanes, which: Lanes) -> tuple[Lanes, Lanes]:
    """Do the same for splines that stand one after another, of which each lane names one."""
    return _evaluated(segment_past(table, _inside(x), _SHIFT, _FIRST_KEY, which * float(ROWS)))


@inlined
def row_of(table: np.ndarray, number: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return one of 64 rows of four. From 64 to 128, an octave's segments are the whole numbers."""
    return segment(table, number + 64.0, _SHIFT, (1023 + 6) * SEGMENTS)[1:]  # type: ignore[return-value]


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
