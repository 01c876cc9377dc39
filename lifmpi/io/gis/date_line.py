"""Polygons in degrees whose rings jump across the date line."""

from typing import Any

import numpy as np


def without_jump(shape: Any) -> Any:
    """Return a shapely polygon with continuous longitudes, which may then run past ±180°."""
    import shapely

    parts = [[shapely.get_coordinates(ring) for ring in shapely.get_rings(part)] for part in shapely.get_parts(shape)]
    if not any((np.abs(np.diff(ring[:, 0])) > 180).any() for rings in parts for ring in rings):
        return shape
    polygons = []
    for rings in parts:
        shell, *holes = map(_unwrapped, rings)
        middle = (shell[:, 0].min() + shell[:, 0].max()) / 2
        holes = [hole + [360 * np.rint((middle - hole[0, 0]) / 360), 0] for hole in holes]
        polygons.append(shapely.Polygon(shell, holes))
    return polygons[0] if len(polygons) == 1 else shapely.union_all(shapely.make_valid(polygons))


def _unwrapped(ring: np.ndarray) -> np.ndarray:
    """A ring that is already cut along ±180°, such as the outline of the world or of Antarctica, stays as it is."""
    east, north = np.unwrap(ring[:, 0], period=360), ring[:, 1]
    steps, is_edge = np.abs(np.diff(ring[:, 0])), np.abs(ring[:, 0]) == 180
    is_cut, is_closed = np.isclose(steps, 360).any(), abs(east[-1] - east[0]) < 180
    reaches_edge = ((is_edge[1:] | is_edge[:-1]) & (steps <= 270))[steps > 180].all()
    if reaches_edge or (is_cut and (not is_closed or np.ptp(east) < 1e-9)):
        return ring
    if is_closed:
        return np.column_stack([east, north])
    pole = np.copysign(90, north.mean())  # the ring goes round it, and is closed through it
    return np.column_stack([np.append(east, east[[-1, 0]]), np.append(north, [pole, pole])])
