"""The raster that a list of targets makes, so that results can be written on it."""

from dataclasses import dataclass

import numpy as np

from lifmpi.runtime.errors import InputError

_MOST_CELLS_PER_TARGET = 20
_TOLERANCE = 0.02  # of a cell, which allows for coordinates that are rounded or in single precision


@dataclass(frozen=True)
class Lattice:
    x: np.ndarray  # ascending cell centres
    y: np.ndarray
    cells: np.ndarray  # for each target, its place among the (ny, nx) cells
    transform: tuple[float, ...] | None = None  # of the source raster; x and y then only count its cells

    @classmethod
    def of_raster(cls, height: int, width: int, transform: tuple[float, ...]) -> "Lattice":
        """For targets in a raster's own order, from its top row down."""
        cells = np.arange(height * width).reshape(height, width)[::-1].ravel()
        return cls(np.arange(float(width)), np.arange(float(height)), cells, transform)

    @classmethod
    def through(cls, places: np.ndarray, degrees: bool) -> "Lattice":
        """For (m, 2) places in any order, east first, which fill a grid or a part of an even one."""
        refusal = InputError(
            "the targets do not lie on a grid along the two coordinates, so they make no raster: write .csv or .h5, "
            "or give a raster as --at, or a --grid"
        )
        if not np.isfinite(places).all():
            raise refusal
        columns = [_joined(places[:, 0]) if degrees else places[:, 0], places[:, 1]]
        (x, across), (y, up) = found = [np.unique(column, return_inverse=True) for column in columns]
        evened = [_evened(*axis, _MOST_CELLS_PER_TARGET * len(places)) for axis in found]
        if evened[0] and evened[1] and len(evened[0][0]) * len(evened[1][0]) <= _MOST_CELLS_PER_TARGET * len(places):
            (x, across), (y, up) = evened[0], evened[1]
        elif len(x) * len(y) != len(places):
            raise refusal
        cells = up * len(x) + across
        if np.bincount(cells).max() > 1:
            raise InputError("some targets share a cell, so they make no raster: write .csv or .h5")
        return cls(x, y, cells)

    def spread(self, column: np.ndarray) -> np.ndarray:
        """Return the (ny, nx) layer of a value for each target, with NaN in the other cells."""
        layer = np.full(len(self.y) * len(self.x), np.nan)
        layer[self.cells] = column
        return layer.reshape(len(self.y), len(self.x))


def cell_size(centres: np.ndarray) -> float:
    """Return the step between ascending centres, or 0 unless they are evenly spaced."""
    even, step = np.linspace(centres[0], centres[-1], len(centres), retstep=True)
    return float(step) if len(centres) > 1 and np.abs(centres - even).max() <= _TOLERANCE * step else 0.0


def _evened(centres: np.ndarray, index: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Put back the rows or columns of an even grid in which no target lies."""
    if len(centres) < 2 or cell_size(centres):
        return centres, index
    gaps = np.diff(centres)
    steps = np.concatenate([[0], np.cumsum(np.rint(gaps / gaps.min()))])
    if steps[-1] > most:
        return None
    even, step = np.linspace(centres[0], centres[-1], int(steps[-1]) + 1, retstep=True)
    kept = steps.astype(int)
    if np.abs(even[kept] - centres).max() > _TOLERANCE * step:
        return None
    even[kept] = centres
    return even, kept[index]


def _joined(longitudes: np.ndarray) -> np.ndarray:
    """Take out the jump in a grid that straddles it."""
    ordered = np.unique(longitudes)
    gaps = np.diff(ordered, append=ordered[-1])
    return (
        np.where(longitudes <= ordered[gaps.argmax()], longitudes + 360, longitudes) if gaps.max() > 180 else longitudes
    )
