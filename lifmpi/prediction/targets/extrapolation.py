"""Warnings about targets that lie far outside what was fitted, which usually shows a mistake in their file."""

import numpy as np

from lifmpi.data.columns.names import role
from lifmpi.data.geometry import Geometry, corners
from lifmpi.data.observations import Observations
from lifmpi.parallel.bisection import median
from lifmpi.prediction import rules
from lifmpi.prediction.targets.rows import Rows

_NO_DATA_CODES = (-99, -999, -9999, -99999, -32768, -32767, 9999, 99999, 32767, 65535)


def far_sites(observations: Observations, coords: np.ndarray, rows: Rows) -> list[str]:
    names, known = observations.coord_names, observations.coords
    units = observations.time_units or ("",) * len(names)
    # A time or a third coordinate has a scale of its own.
    planar = len(names) > 1 and not any(units[axis] or role(names[axis]) == "time" for axis in (0, 1))
    warnings = _far_places(known[:, :2], coords[:, :2], observations.geometry, rows) if planar else []
    for axis in range(2 if planar else 0, len(names)):
        (low,), (high,) = corners(known[:, axis, None], rows.peers)
        far = _beyond(coords[:, axis], low, high) > rules.FAR * (high - low)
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
    far = beyond > rules.FAR * (high - low)
    if 0 < rows.count(far) < rules.TAIL_SHARE * rows.peers.count(len(far)):
        # Many targets reach further into a long tail than a few sites do.
        middle = median(rows.peers, known)
        above, below = np.maximum([high - middle, middle - low], (high - low) / rules.MOST_SKEW)
        far &= beyond > rules.FAR * (high - low) * np.where(column > high, above / below, below / above)
    far |= (beyond > 0.5 * (high - low)) & np.isin(column, _NO_DATA_CODES)
    if not rows.count(far):
        return []
    return [
        f"{what} is far outside its fitted range, {low:.7g} to {high:.7g}, at {rows.named(far)}: it is "
        f"{rows.first(far, column):.7g} at the first. Check its unit, or if that stands for no data, give it to "
        "--missing (NaN in Python)"
    ]


def _far_places(known: np.ndarray, places: np.ndarray, geometry: Geometry, rows: Rows) -> list[str]:
    low, high = corners(geometry.points(known), rows.peers)
    extent = (high - low).max()

    def distances(places: np.ndarray) -> np.ndarray:
        columns = geometry.points(places).T
        return np.maximum.reduce([_beyond(*each) for each in zip(columns, low, high, strict=True)])

    away = distances(places)
    far, usable = away > rules.FAR * extent, rows.count(~np.isnan(away))
    margin, most = rules.SWAP_MARGIN * extent, rules.SWAP_SHARE * usable
    swapped = rows.count(away > margin) > most and rows.count(distances(places[:, ::-1]) <= margin) > most
    if extent and swapped and (rows.count(far) or usable >= rules.SWAP_TARGETS):
        return ["the targets lie away from the data, but would lie among them with their two coordinates swapped"]
    if not (extent and rows.count(far)):
        return []
    first, ends = rows.first(far, places), zip(*corners(known, rows.peers), strict=True)
    return [
        f"the place is far from all data at {rows.named(far)}: the first is at {first[0]:.7g}, {first[1]:.7g}, and the "
        f"data span {' and '.join(f'{start:.7g} to {end:.7g}' for start, end in ends)}. Check the reference system, "
        "the unit and the order of the coordinates"
    ]


def _beyond(column: np.ndarray, low: float, high: float) -> np.ndarray:
    """Return how far each value lies outside the interval, which is negative inside."""
    return np.maximum(low - column, column - high)
