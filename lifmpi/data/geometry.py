"""Where sites lie: on a line, a plane, in space or on the sphere, with or without a time.

Distances are Euclidean between *points*. Those are the coordinates, except that on the sphere longitude and latitude
become three Cartesian coordinates in km, so that distances are chords. Functions with `peers` are collective.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from lifmpi.parallel.bisection import order_statistic
from lifmpi.parallel.peers import ALONE, Peers

EARTH_RADIUS = 6371.0  # km


@dataclass(frozen=True)
class Geometry:
    dim: int  # the coordinates in space, from 1 to 3. Any time follows them
    lonlat: bool = False  # whether the first two are longitude and latitude in degrees
    has_time: bool = False

    @property
    def spatial_axes(self) -> int:
        """The number of columns of the points, without the time."""
        return self.dim + self.lonlat

    @property
    def axes(self) -> int:
        return self.spatial_axes + self.has_time

    def points(self, coords: np.ndarray) -> np.ndarray:
        return to_cartesian(coords) if self.lonlat else coords


def to_points(coords: np.ndarray, lonlat: bool) -> np.ndarray:
    return to_cartesian(coords) if lonlat else coords


def to_cartesian(coords: np.ndarray) -> np.ndarray:
    """Return the coordinates, with longitude and latitude replaced by a place in space, in km."""
    # Rounding to about 0.1 mm gives a site the same bits in every convention of longitude.
    longitude = np.radians(np.round(coords[:, 0] % 360, 9) % 360)
    latitude = np.radians(coords[:, 1])
    ring = np.where(np.abs(coords[:, 1]) == 90, 0.0, EARTH_RADIUS * np.cos(latitude))
    return np.column_stack(
        [ring * np.cos(longitude), ring * np.sin(longitude), EARTH_RADIUS * np.sin(latitude), coords[:, 2:]]
    )


def transformed(points: np.ndarray, transform: np.ndarray) -> np.ndarray:
    """Return T s for every point. BLAS is avoided: its last bit can depend on a row's position."""
    result = np.empty((len(points), len(transform)))
    for axis, weights in enumerate(transform):
        result[:, axis] = sum(weight * column for weight, column in zip(weights, points.T, strict=True) if weight)
    return result


def corners(points: np.ndarray, peers: Peers = ALONE) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest value of each column."""
    low = np.array([column.min(initial=np.inf) for column in points.T])
    return peers.extremes(low, np.array([column.max(initial=-np.inf) for column in points.T]))


def is_finite(rows: np.ndarray) -> np.ndarray:
    """Mark the rows that lack nothing. Column by column, that is several times as fast as along each short row."""
    return reduce(np.logical_and, map(np.isfinite, rows.T), np.ones(len(rows), dtype=bool))


def western_edge(longitudes: np.ndarray, peers: Peers = ALONE) -> float:
    """Return a meridian in the widest gap between the sites, from which their longitudes rise without a jump."""
    occupied, gaps = _meridians(longitudes, peers)
    if gaps.max() <= 30:  # the sites go all round, so the jump stays where the user has it
        edge = -180.0 if peers.any((longitudes < 0).any()) else 0.0
    else:
        edge = occupied[gaps.argmax()] + (gaps.max() + 1) / 2
    # Of the turns of the circle, take the one that leaves most longitudes as they were given.
    middle = order_statistic(peers, longitudes, lambda count: (count - 1) // 2) or 0.0
    return float(edge + 360 * np.floor((middle - edge) / 360))


def unwrapped(longitudes: np.ndarray, edge: float) -> np.ndarray:
    return (longitudes - edge) % 360 + edge


def has_no_flat_chart(coords: np.ndarray, peers: Peers = ALONE) -> bool:
    """Say whether the sites surround a pole or come near one, where a slope in longitude has no meaning."""
    highest = peers.max(np.abs(coords[:, 1]).max(initial=0.0))
    return bool(highest >= 85 or (highest >= 60 and _meridians(coords[:, 0], peers)[1].max() <= 180))


def _meridians(longitudes: np.ndarray, peers: Peers) -> tuple[np.ndarray, np.ndarray]:
    """Return the whole degrees that hold a site, and the way from each to the next."""
    occupied = np.flatnonzero(peers.sum(np.bincount((longitudes % 360).astype(int) % 360, minlength=360)))
    return occupied, np.diff(occupied, append=occupied[0] + 360)
