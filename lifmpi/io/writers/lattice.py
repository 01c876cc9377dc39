"""The raster that a list of targets makes, so that results can be written on it. Among peers, this is collective."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.parallel.routing import Route, even_edges, own_run, owners
from lifmpi.system.errors import InputError

_MOST_CELLS_PER_TARGET = 20
_TOLERANCE = 0.02  # of a cell, which allows for coordinates that are rounded or in single precision


class Times(NamedTuple):
    name: str
    unit: str  # as in `Observations.time_units`
    steps: np.ndarray


@dataclass(frozen=True)
class Lattice:
    x: np.ndarray  # ascending cell centres
    y: np.ndarray
    cells: np.ndarray  # for each target, its place among the (ny, nx) cells
    transform: tuple[float, ...] | None = None  # of the source raster; x and y then only count its cells
    times: np.ndarray | None = None  # of a cube, whose cells are (nt, ny, nx)

    @classmethod
    def of_raster(cls, height: int, width: int, transform: tuple[float, ...], own: range) -> "Lattice":
        """For this rank's `own` targets in a raster's own order, from its top row down."""
        down, across = np.divmod(np.arange(own.start, own.stop), width)
        cells = (height - 1 - down) * width + across
        return cls(np.arange(float(width)), np.arange(float(height)), cells, transform)

    @classmethod
    def through(cls, places: np.ndarray, degrees: bool, peers: Peers = ALONE) -> "Lattice":
        """For (m, 2) places in any order, east first, which fill a grid or a part of an even one.

        A third column holds times.
        """
        refusal = InputError(
            "the targets do not lie on a grid along the two coordinates, so they make no raster: write .csv or .h5, "
            "or give a raster as --at, or a --grid"
        )
        most = _MOST_CELLS_PER_TARGET * (count := peers.count(len(places)))
        # What each rank sees alone refuses scattered targets, before all their coordinates are gathered.
        if peers.any(not np.isfinite(places).all() or math.prod(len(np.unique(one)) for one in places.T) > most):
            raise refusal
        columns = [_joined(places[:, 0], peers) if degrees else places[:, 0], places[:, 1]]
        levels = [_levels(column, peers) for column in columns]
        (x, across), (y, up) = found = [(one, one.searchsorted(own)) for one, own in zip(levels, columns, strict=True)]
        times = _levels(places[:, 2], peers) if places.shape[1] > 2 else None
        steps, later = (1, 0) if times is None else (len(times), times.searchsorted(places[:, 2]))
        most //= steps
        evened = [_evened(*axis, most) for axis in found]
        if evened[0] and evened[1] and len(evened[0][0]) * len(evened[1][0]) <= most:
            (x, across), (y, up) = evened[0], evened[1]
        elif len(x) * len(y) * steps != count:
            raise refusal
        lattice = cls(x, y, (later * len(y) + up) * len(x) + across, times=times)
        if peers.count((lattice.spread({"": np.ones(len(places))}, peers)[""] == 1).sum()) < count:
            raise InputError("some targets share a cell, so they make no raster: write .csv or .h5")
        return lattice

    def spread(self, columns: dict[str, np.ndarray], peers: Peers = ALONE) -> dict[str, np.ndarray]:
        """Return this rank's rows of the (ny, nx) layers of these values of the targets, with NaN in other cells."""
        edges = even_edges(len(self.y) * (1 if self.times is None else len(self.times)), peers.size) * len(self.x)
        route, own, layers = Route(peers, owners(edges, self.cells)), own_run(peers, edges), {}
        cells = route.send(self.cells) - own.start
        for name, column in columns.items():
            layers[name] = np.full((len(own) // len(self.x), len(self.x)), np.nan)
            layers[name].reshape(-1)[cells] = route.send(column)
        return layers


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


def _levels(column: np.ndarray, peers: Peers) -> np.ndarray:
    return np.unique(np.concatenate(peers.allgather(np.unique(column))))


def _joined(longitudes: np.ndarray, peers: Peers) -> np.ndarray:
    """Take out the jump in a grid that straddles it."""
    ordered = _levels(longitudes, peers)
    gaps = np.diff(ordered, append=ordered[-1])
    return (
        np.where(longitudes <= ordered[gaps.argmax()], longitudes + 360, longitudes) if gaps.max() > 180 else longitudes
    )
