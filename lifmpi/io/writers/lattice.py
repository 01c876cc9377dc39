"""The grid on which a list of targets lies, so that results can be written as a raster. All of this is collective."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lifmpi.io import rules
from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.parallel.routing import Route, even_edges, own_run, owners
from lifmpi.system.errors import InputError


class Times(NamedTuple):
    """The time axis of a cube."""

    name: str
    unit: str  # like "days since 1970-01-01", or "" for plain numbers
    steps: np.ndarray


@dataclass(frozen=True)
class Lattice:
    x: np.ndarray  # ascending cell centres
    y: np.ndarray
    cells: np.ndarray  # the flat index of each target among the (ny, nx) cells
    transform: tuple[float, ...] | None = None  # of the source raster; x and y then only count its cells
    times: np.ndarray | None = None  # of a cube, whose cells are (nt, ny, nx)

    @classmethod
    def of_raster(cls, height: int, width: int, transform: tuple[float, ...], own: range) -> "Lattice":
        """Return the lattice of targets that are a raster's cells from the top row down. This rank has `own`."""
        down, across = np.divmod(np.arange(own.start, own.stop), width)
        cells = (height - 1 - down) * width + across
        return cls(np.arange(float(width)), np.arange(float(height)), cells, transform)

    @classmethod
    def through(cls, places: np.ndarray, degrees: bool, peers: Peers = ALONE) -> "Lattice":
        """Return the lattice through (m, 2) places, east first, which fill a grid or a part of an evenly spaced one.

        A third column holds times.
        """
        refusal = InputError(
            "the targets do not lie on a grid along the two coordinates, so they make no raster: write .csv or .h5, "
            "or give a raster as --at, or a --grid"
        )
        count = peers.count(len(places))
        most = rules.MAX_CELLS_PER_TARGET * count
        # Each rank tests its own targets first, to refuse scattered ones before their coordinates are gathered.
        if peers.any(not np.isfinite(places).all() or math.prod(len(np.unique(one)) for one in places.T) > most):
            raise refusal
        columns = [_continuous(places[:, 0], peers) if degrees else places[:, 0], places[:, 1]]
        levels = [_distinct(column, peers) for column in columns]
        (x, across), (y, up) = found = [(one, one.searchsorted(own)) for one, own in zip(levels, columns, strict=True)]
        times = _distinct(places[:, 2], peers) if places.shape[1] > 2 else None
        steps, later = (1, 0) if times is None else (len(times), times.searchsorted(places[:, 2]))
        most //= steps
        evened = [_filled_axis(*axis, most) for axis in found]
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
    return float(step) if len(centres) > 1 and np.abs(centres - even).max() <= rules.GRID_TOLERANCE * step else 0.0


def _filled_axis(centres: np.ndarray, index: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return an even axis of up to `most` cells through these centres, and the targets' indices on it; or None."""
    if len(centres) < 2 or cell_size(centres):
        return centres, index
    gaps = np.diff(centres)
    steps = np.concatenate([[0], np.cumsum(np.rint(gaps / gaps.min()))])
    if steps[-1] > most:
        return None
    even, step = np.linspace(centres[0], centres[-1], int(steps[-1]) + 1, retstep=True)
    kept = steps.astype(int)
    if np.abs(even[kept] - centres).max() > rules.GRID_TOLERANCE * step:
        return None
    even[kept] = centres
    return even, kept[index]


def _distinct(column: np.ndarray, peers: Peers) -> np.ndarray:
    return np.unique(np.concatenate(peers.allgather(np.unique(column))))


def _continuous(longitudes: np.ndarray, peers: Peers) -> np.ndarray:
    """Return the longitudes of a grid that crosses the date line without their jump."""
    ordered = _distinct(longitudes, peers)
    gaps = np.diff(ordered, append=ordered[-1])
    if gaps.max() <= 180:
        return longitudes
    return np.where(longitudes <= ordered[gaps.argmax()], longitudes + 360, longitudes)
