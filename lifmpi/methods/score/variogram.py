"""The variogram and its derivatives to nearly the last digit.

The look-up table is good to about 1e-10, and its slope to 1e-8. That serves a few dozen neighbours, but a product
with the whole covariance adds the errors of a million lags, and they swamp its smallest eigenvalues. Here the same
nodes are interpolated ten at a time.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from lifmpi.linalg.kernel import Floats, Floats2, kernel
from lifmpi.model.covariance import Correlation
from lifmpi.model.families import FAMILIES
from lifmpi.model.lookup import FIRST_OCTAVE, NODES, SEGMENTS

_POINTS = 10


def variogram(correlation: Correlation, lags: Sequence[np.ndarray], part: int = 0) -> np.ndarray:
    """Return 1 - c for part 0, and for part j its derivative in `correlation.by[j - 1]`.

    `lags` has an array for each axis of the points, and they broadcast against each other.
    """
    model = correlation.model
    value, log_slope, by_smoothness = _tables(model.family, correlation.values.get("smoothness", 0.0), model.dim)
    axes = [sum(weight * lag for weight, lag in zip(row, lags, strict=True) if weight) for row in correlation.transform]
    squared = np.ascontiguousarray(sum(axis**2 for axis in axes))
    if part == 0 or correlation.by[part - 1] == "smoothness":
        return _at(by_smoothness if part else value, squared)
    form = correlation.forms[part - 1]
    if len(form) == 1:
        return form[0] * _at(log_slope, squared)
    change = sum(weight * axis**2 for weight, axis in zip(form, axes, strict=False))
    if form[4]:
        change = change + form[4] * axes[0] * axes[1]
    return _at(log_slope, squared) * change / np.maximum(squared, NODES[0])


@lru_cache(maxsize=2)
def _tables(family: str, smoothness: float, dim: int) -> list[np.ndarray]:
    """Return Newton's divided differences, in a row for each first node."""
    tables = []
    for differences in FAMILIES[family].variogram(smoothness, dim)[:3]:
        table = np.empty((len(NODES) - _POINTS + 1, _POINTS))
        for level in range(_POINTS):
            table[:, level] = differences[: len(table)]
            differences = np.diff(differences) / (NODES[level + 1 :] - NODES[: -level - 1])
        tables.append(table)
    return tables


def _at(table: np.ndarray, squared: np.ndarray) -> np.ndarray:
    out = np.empty_like(squared)
    _interpolate(table, NODES, FIRST_OCTAVE, SEGMENTS, squared.ravel(), out.ravel())
    return out


@kernel
def _interpolate(table: Floats2, nodes: Floats, first_octave: int, segments: int, squared: Floats, out: Floats) -> None:
    for at in range(len(out)):
        x = min(squared[at], nodes[-1])
        if not x >= nodes[0]:
            out[at] = 0.0
            continue
        fraction, exponent = math.frexp(x)
        below = (exponent - 1 - first_octave) * segments + int((2 * fraction - 1) * segments)
        first = np.uint64(min(max(below - _POINTS // 2 + 1, 0), len(table) - 1))
        value = 0.0
        for level in range(_POINTS - 1, -1, -1):
            value = value * (x - nodes[first + np.uint64(level)]) + table[first, level]
        out[at] = value
