"""From coordinates to the points between which distances are taken."""

import numpy as np

EARTH_RADIUS = 6371.0  # km


def to_points(coords: np.ndarray, lonlat: bool) -> np.ndarray:
    """Return the coordinates, with longitude and latitude replaced by a place in space, in km."""
    if not lonlat:
        return coords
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


def corners(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest value of each column."""
    return np.array([column.min() for column in points.T]), np.array([column.max() for column in points.T])


def western_edge(longitudes: np.ndarray) -> float:
    """Return a meridian in the widest gap between the sites, from which their longitudes rise without a jump."""
    occupied, gaps = _meridians(longitudes)
    if gaps.max() <= 30:  # the sites go all round, so the jump stays where the user has it
        edge = 0.0 if longitudes.min() >= 0 else -180.0
    else:
        edge = occupied[gaps.argmax()] + (gaps.max() + 1) / 2
    # Of the turns of the circle, take the one that leaves most longitudes as they were given.
    return float(edge + 360 * np.floor((np.quantile(longitudes, 0.5, method="lower") - edge) / 360))


def unwrapped(longitudes: np.ndarray, edge: float) -> np.ndarray:
    return (longitudes - edge) % 360 + edge


def has_no_flat_chart(coords: np.ndarray) -> bool:
    """Say whether the sites surround a pole or come near one, where a slope in longitude has no meaning."""
    highest = np.abs(coords[:, 1]).max()
    return bool(highest >= 85 or (highest >= 60 and _meridians(coords[:, 0])[1].max() <= 180))


def _meridians(longitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the whole degrees that hold a site, and the way from each to the next."""
    occupied = np.flatnonzero(np.bincount((longitudes % 360).astype(int) % 360, minlength=360))
    return occupied, np.diff(occupied, append=occupied[0] + 360)
