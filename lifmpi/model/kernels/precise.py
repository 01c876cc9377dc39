"""The variogram and its derivatives to nearly the last digit.

The look-up table is good to about 1e-10, and its slope to 1e-8. That serves a few dozen neighbours, but a product
with the whole covariance adds the errors of a million lags, and they swamp its smallest eigenvalues. Here the same
nodes are interpolated ten at a time.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from lifmpi.linalg.kernel import Floats, Floats2, kernel
from lifmpi.model.covariance import Covariance
from lifmpi.model.families import FAMILIES
from lifmpi.model.kernels.lookup import FIRST_OCTAVE, NODES, SEGMENTS

_POINTS = 10  # nodes of each interpolating polynomial


def precise_layer(covariance: Covariance, lags: Sequence[np.ndarray], layer: int = 0) -> np.ndarray:
    """Return one of `covariance.layers`, without any taper.

    `lags` has an array for each axis of the points, and they broadcast against each other.
    """
    name, values = covariance.layers[layer], covariance.values
    structure = next(structure for structure in covariance.model.structures if name in structure.names)
    ending, tables = _tables(*structure.curve(values))
    transform = structure.transform(values)
    axes = [sum(weight * lag for weight, lag in zip(row, lags, strict=True) if weight) for row in transform]
    squared = np.ascontiguousarray(sum(axis**2 for axis in axes))
    found = np.empty_like(squared)
    table = tables[0 if name == structure.variance else 2 if name == structure.smoothness else 1]
    _interpolate(table, NODES, FIRST_OCTAVE, SEGMENTS, ending, squared.ravel(), found.ravel())
    if name not in structure.geometric:
        return found
    if structure.anisotropy == "none":
        return -2.0 * found
    form = structure.form(values, name)
    change = sum(weight * axis**2 for weight, axis in zip(form, axes, strict=False))
    if form[4]:
        change = change + form[4] * axes[0] * axes[1]
    return found * change / np.maximum(squared, NODES[0])


@lru_cache(maxsize=2)
def _tables(family: str, smoothness: float, dim: int) -> tuple[int, list[np.ndarray]]:
    """Return the last node that counts, and Newton's divided differences, in a row for each first node.

    A compactly supported correlation ends in a kink, across which no polynomial must reach.
    """
    curves, tables = FAMILIES[family].variogram(smoothness, dim), []
    ending = len(NODES) - 1 if FAMILIES[family].mixture else min(np.flatnonzero(curves[1])[-1] + 1, len(NODES) - 1)
    for differences in curves[:3]:
        table = np.empty((len(NODES) - _POINTS + 1, _POINTS))
        for level in range(_POINTS):
            table[:, level] = differences[: len(table)]
            differences = np.diff(differences) / (NODES[level + 1 :] - NODES[: -level - 1])
        tables.append(table)
    return int(ending), tables


@kernel
def _interpolate(
    table: Floats2, nodes: Floats, first_octave: int, segments: int, ending: int, squared: Floats, out: Floats
) -> None:
    for at in range(len(out)):
        x = min(squared[at], nodes[ending])
        if not x >= nodes[0]:
            out[at] = 0.0
            continue
        bits: int = np.float64(x).view(np.int64)  # type: ignore[assignment]
        octave, fraction = (bits >> 52) - 1023, (bits & (1 << 52) - 1) / (1 << 52)
        below = (octave - first_octave) * segments + int(fraction * segments)
        first = np.uint64(min(max(below - _POINTS // 2 + 1, 0), ending - _POINTS + 1))
        value = 0.0
        for level in range(_POINTS - 1, -1, -1):
            value = value * (x - nodes[first + np.uint64(level)]) + table[first, level]
        out[at] = value
