"""Recognising sites that lie on a regular grid."""

from dataclasses import dataclass

import numpy as np

_TOLERANCE = 2e-3  # of a cell: published grids have rounded coordinates


@dataclass(frozen=True)
class Lattice:
    shape: tuple[int, ...]
    steps: np.ndarray  # (d,)
    cells: np.ndarray  # (n,) each site's cell, counted in C order


def find_lattice(coords: np.ndarray, tolerance: float = _TOLERANCE) -> Lattice | None:
    """Return the grid on which the sites lie, one to a cell, or None. It may have holes, up to 99% of it."""
    shape, steps, positions = [], [], []
    for column in coords.T:
        levels = np.unique(column)
        width = levels[-1] - levels[0]
        gaps = np.diff(levels)
        gaps = gaps[gaps > 1e-9 * width]
        intervals = int(np.round(gaps / gaps.min()).sum()) if gaps.size else 0
        step = width / intervals if intervals else 1.0
        position = (column - levels[0]) / step
        if np.abs(position - np.round(position)).max() > tolerance:
            return None
        shape.append(intervals + 1)
        steps.append(step)
        positions.append(np.round(position).astype(np.int64))
    if np.prod(shape, dtype=float) > 100 * len(coords):
        return None
    cells = np.ravel_multi_index(positions, shape)
    return Lattice(tuple(shape), np.array(steps), cells) if np.bincount(cells).max() == 1 else None
