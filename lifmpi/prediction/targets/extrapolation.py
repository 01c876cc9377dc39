"""Warnings about targets that lie far outside what was fitted, which usually shows a mistake in their file."""

import numpy as np

from lifmpi.data.columns.names import role
from lifmpi.data.geometry import corners, to_points
from lifmpi.data.observations import Observations
from lifmpi.parallel.bisection import median
from lifmpi.prediction.targets.rows import Rows

_FAR = 2  # times the extent of the data, beyond their edge
_CODES = (-99, -999, -9999, -99999, -32768, -32767, 9999, 99999, 32767, 65535)  # for no data
_TAIL, _MOST_SKEW = 0.1, 20
_FEWEST_TO_SHOW_A_SWAP = 10


def far_sites(observations: Observations, coords: np.ndarray, rows: Rows) -> list[str]:
    names, known = observations.coord_names, observations.coords
    units = observations.time_units or ("",) * len(names)
    # A time or a third coordinate has a scale of its own.
    planar = len(names) > 1 and not any(units[axis] or role(names[axis]) == "time" for axis in (0, 1))
    warnings = _far_places(known[:, :2], coords[:, :2], observations.lonlat, rows) if planar else []
    for axis in range(2 * planar, len(names)):
        (low,), (high,) = corners(known[:, axis, None], rows.peers)
        far = _beyond(coords[:, axis], low, high) > _FAR * (high - low)
        if rows.count(far) and high > low:
            unit = f", in {units[axis]}" if units[axis] else ""
            warnings.append(
                f"'{names[axis]}' is far from all data at {rows.named(far)}: it is "
                f"{rows.first(far, coords[:, axis]):.7g} at the first, and the data span {low:.7g} to "
                f"{high:.7g}{unit}. Check its unit and origin"
            )
    return warnings


def far_values(what: str, known: np.ndarray, column: np.ndarray, rows: Rows) -> list[str]:
    known = known[~np.isnan(known)]
    (low,), (high,) = corners(known[:, None], rows.peers)
    beyond = _beyond(column, low, high)
    far = beyond > _FAR * (high - low)
    if 0 < rows.count(far) < _TAIL * rows.peers.count(len(far)):
        # Many targets reach further into a long tail than a few sites do.
        middle = median(rows.peers, known)
        above, below = np.maximum([high - middle, middle - low], (high - low) / _MOST_SKEW)
        far &= beyond > _FAR * (high - low) * np.where(column > high, above / below, below / above)
    far |= (beyond > 0.5 * (high - low)) & np.isin(column, _CODES)
    if not rows.count(far):
        return []
    return [
        f"{what} is far outside its fitted range, {low:.7g} to {high:.7g}, at {rows.named(far)}: it is "
        f"{rows.first(far, column):.7g} at the first. Check its unit, or if that stands for no data, give it to "
        "--missing (NaN in Python)"
    ]


def _far_places(known: np.ndarray, places: np.ndarray, lonlat: bool, rows: Rows) -> list[str]:
    low, high = corners(to_points(known, lonlat), rows.peers)
    extent = (high - low).max()

    def distances(places: np.ndarray) -> np.ndarray:
        columns = to_points(places, lonlat).T
        return np.maximum.reduce([_beyond(*each) for each in zip(columns, low, high, strict=True)])

    away = distances(places)
    far, usable = away > _FAR * extent, rows.count(~np.isnan(away))
    outside = rows.count(away > 0.05 * extent) > 0.9 * usable
    swapped = outside and rows.count(distances(places[:, ::-1]) <= 0.05 * extent) > 0.9 * usable
    if extent and swapped and (rows.count(far) or usable >= _FEWEST_TO_SHOW_A_SWAP):
        return ["the targets lie away from the data, but would lie among them with their two coordinates swapped"]
    if not (extent and rows.count(far)):
        return []
    first, ends = rows.first(far, places), zip(*corners(known, rows.peers), strict=True)
    return [
        f"the place is far from all data at {rows.named(far)}: the first is at {first[0]:.7g}, {first[1]:.7g}, and the "
        f"data span {' and '.join(f'{least:.7g} to {most:.7g}' for least, most in ends)}. Check the reference system, "
        "the unit and the order of the coordinates"
    ]


def _beyond(column: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.maximum(low - column, column - high)
