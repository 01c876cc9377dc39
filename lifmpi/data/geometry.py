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
    """All that differs between the plane, the sphere and time, so that callers need not ask which they have."""

    dim: int  # the coordinates in space, from 1 to 3. Any time follows them
    lonlat: bool = False  # whether the first two are longitude and latitude in degrees
    has_time: bool = False

    @property
    def coordinates(self) -> int:
        """The number of coordinates, with the time."""
        return self.dim + self.has_time

    @property
    def horizontal_axes(self) -> int:
        """The number of columns of the points, without a depth and the time."""
        return min(self.dim, 2) + self.lonlat

    @property
    def spatial_axes(self) -> int:
        """The number of columns of the points, without the time."""
        return self.dim + self.lonlat

    @property
    def axes(self) -> int:
        return self.spatial_axes + self.has_time

    @property
    def limits(self) -> np.ndarray:
        """The greatest absolute value of each coordinate in space. Only a latitude has one."""
        limits = np.full(self.dim, np.inf)
        if self.lonlat:
            limits[1] = 90
        return limits

    def points(self, coords: np.ndarray) -> np.ndarray:
        return to_cartesian(coords) if self.lonlat else coords

    def spatial(self, rows: np.ndarray) -> np.ndarray:
        """Return a view of coordinates, points or lags without their time."""
        return rows[..., :-1] if self.has_time else rows

    def with_unit(self, distance: str) -> str:
        """Return the label of a distance, with its unit if that is known."""
        return f"{distance} (km)" if self.lonlat else distance

    def local_axes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the unit vectors that point east and north at each point. On a plane they are the first two axes."""
        east, north = np.zeros((2, *points.shape))
        if not self.lonlat:
            east[:, 0] = north[:, 1] = 1.0
            return east, north
        longitude = np.arctan2(points[:, 1], points[:, 0])
        east[:, 0], east[:, 1] = -np.sin(longitude), np.cos(longitude)
        north[:, :3] = np.cross(points[:, :3] / np.linalg.norm(points[:, :3], axis=1)[:, None], east[:, :3])
        return east, north

    def bearings(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Return the directions between points in degrees anticlockwise from east, or NaN for points at one place.

        On the sphere, east is taken halfway between the two.
        """
        lags = (end - start).T
        east, north = lags[:2]
        if self.lonlat:  # the lag along the local axes, times a common factor that spares a division at the poles
            x, y, z = (start + end).T[:3]
            east = (x * lags[1] - y * lags[0]) * np.sqrt(x * x + y * y + z * z)
            north = (x * x + y * y) * lags[2] - z * (x * lags[0] + y * lags[1])
        return np.where((east == 0) & (north == 0), np.nan, np.degrees(np.arctan2(north, east)))

    def bounds(self, coords: np.ndarray, peers: Peers = ALONE) -> tuple[np.ndarray, np.ndarray]:
        """Return the corners of the box around the sites. Across the date line it runs from 170 to 190, for example."""
        low, high = corners(coords, peers)
        if self.lonlat and high[0] - low[0] > 180:
            (west,), (east,) = corners(self.unwrap(coords[:, :1], peers), peers)
            if high[0] - low[0] > east - west + 3:  # sites that go all round keep their own longitudes
                low[0], high[0] = west, east
        return low, high

    def unwrap(self, coords: np.ndarray, peers: Peers = ALONE) -> np.ndarray:
        """Return the coordinates with longitudes that do not jump among the sites."""
        return self.east_of(western_edge(coords[:, 0], peers), coords) if self.lonlat else coords

    def east_of(self, west: float, coords: np.ndarray) -> np.ndarray:
        """Return the coordinates with longitudes from `west` to `west` + 360."""
        return np.column_stack([unwrapped(coords[:, 0], west), coords[:, 1:]]) if self.lonlat else coords

    def x_scale(self, y: float) -> float:
        """Return the length of a unit of the first coordinate over that of the second, at the latitude `y`."""
        return float(np.cos(np.radians(y))) if self.lonlat else 1.0

    def to_equal_area(self, coords: np.ndarray) -> np.ndarray:
        """Return coordinates in which equal boxes have equal areas: on the sphere, Lambert's cylindrical projection."""
        chart = self.unwrap(coords)
        if self.lonlat:
            chart[:, 1] = np.sin(np.radians(chart[:, 1]))
        return chart

    def from_equal_area(self, chart: np.ndarray) -> np.ndarray:
        if not self.lonlat:
            return chart
        return np.column_stack([chart[:, 0], np.degrees(np.arcsin(np.clip(chart[:, 1], -1, 1))), chart[:, 2:]])

    def centre_sums(self, coords: np.ndarray) -> np.ndarray:
        """Return what `centre` needs to know of a group of sites: their count, and the sum of their coordinates.

        On the sphere the sum of their Cartesian coordinates follows, and the longitude of a central site.
        """
        sums = [len(coords), *coords.sum(axis=0)]
        if self.lonlat:
            x, y, z = to_cartesian(coords).sum(axis=0)[:3]
            sums += [x, y, z, _nearest_longitude(coords[:, 0], np.degrees(np.arctan2(y, x)))]
        return np.array(sums)

    def centre(self, sums: np.ndarray) -> np.ndarray:
        """Return the centroid of some sites, from a row of `centre_sums` for each group of them.

        On the sphere the mean is taken in space, and keeps the sites' convention of longitude.
        """
        mean = sums[:, 1:].sum(axis=0) / sums[:, 0].sum()
        if not self.lonlat:
            return mean
        centre, (x, y, z) = mean[:-4], mean[-4:-1]
        centre[:2] = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        centre[0] += 360 * np.round((_nearest_longitude(sums[:, -1], centre[0]) - centre[0]) / 360)
        return centre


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
    """Mark the rows that are all finite. Column by column, that is several times as fast as along each short row."""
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
    """Return the whole degrees of longitude that hold a site, and the gap from each to the next."""
    occupied = np.flatnonzero(peers.sum(np.bincount((longitudes % 360).astype(int) % 360, minlength=360)))
    return occupied, np.diff(occupied, append=occupied[0] + 360)


def _nearest_longitude(longitudes: np.ndarray, meridian: float) -> float:
    turns = (longitudes - meridian) / 360
    return longitudes[np.abs(turns - np.round(turns)).argmin()]
