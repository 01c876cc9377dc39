"""Warnings about targets that lie far outside what was fitted, which usually shows a mistake in their file."""

from dataclasses import dataclass

import numpy as np

from lifmpi.data.column_names import role
from lifmpi.data.observations import Observations
from lifmpi.data.points import corners, to_points

_FAR = 2  # times the extent of the data, beyond their edge
_CODES = (-99, -999, -9999, -99999, -32768, -32767, 9999, 99999, 32767, 65535)  # for no data
_TAIL, _MOST_SKEW = 0.1, 20
_FEWEST_TO_SHOW_A_SWAP = 10
_ROWS_SHOWN = 5


@dataclass(frozen=True)
class Rows:
    """How messages name the targets."""

    numbers: np.ndarray | None = None  # None means 1, 2, ...
    word: str = "row"

    def named(self, chosen: np.ndarray) -> str:
        found = np.flatnonzero(chosen)
        if len(found) == len(chosen) > 1:
            return f"all {len(found):,} targets"
        shown = found[:_ROWS_SHOWN] + 1 if self.numbers is None else self.numbers[found[:_ROWS_SHOWN]]
        places = (
            f"{self.word}{'s' * (len(found) > 1)} {', '.join(map(str, shown))}{', ...' * (len(found) > len(shown))}"
        )
        return f"{len(found):,} of {len(chosen):,} targets ({places})"


def far_sites(observations: Observations, coords: np.ndarray, rows: Rows) -> list[str]:
    names, known = observations.coord_names, observations.coords
    units = observations.time_units or ("",) * len(names)
    # A time or a third coordinate has a scale of its own.
    planar = len(names) > 1 and not any(units[axis] or role(names[axis]) == "time" for axis in (0, 1))
    warnings = _far_places(known[:, :2], coords[:, :2], observations.lonlat, rows) if planar else []
    for axis in range(2 * planar, len(names)):
        low, high = known[:, axis].min(), known[:, axis].max()
        far = _beyond(coords[:, axis], low, high) > _FAR * (high - low)
        if far.any() and high > low:
            unit = f", in {units[axis]}" if units[axis] else ""
            warnings.append(
                f"'{names[axis]}' is far from all data at {rows.named(far)}: it is {coords[far.argmax(), axis]:.7g} "
                f"at the first, and the data span {low:.7g} to {high:.7g}{unit}. Check its unit and origin"
            )
    return warnings


def far_values(what: str, known: np.ndarray, column: np.ndarray, rows: Rows) -> list[str]:
    low, high = np.nanmin(known), np.nanmax(known)
    beyond = _beyond(column, low, high)
    far = beyond > _FAR * (high - low)
    if 0 < far.sum() < _TAIL * len(far):
        # Many targets reach further into a long tail than a few sites do.
        middle = np.nanmedian(known)
        above, below = np.maximum([high - middle, middle - low], (high - low) / _MOST_SKEW)
        far &= beyond > _FAR * (high - low) * np.where(column > high, above / below, below / above)
    far |= (beyond > 0.5 * (high - low)) & np.isin(column, _CODES)
    if not far.any():
        return []
    return [
        f"{what} is far outside its fitted range, {low:.7g} to {high:.7g}, at {rows.named(far)}: it is "
        f"{column[far.argmax()]:.7g} at the first. Check its unit, or if that stands for no data, give it to --missing "
        "(NaN in Python)"
    ]


def _far_places(known: np.ndarray, places: np.ndarray, lonlat: bool, rows: Rows) -> list[str]:
    low, high = corners(to_points(known, lonlat))
    extent = (high - low).max()

    def distances(places: np.ndarray) -> np.ndarray:
        columns = to_points(places, lonlat).T
        return np.maximum.reduce([_beyond(*each) for each in zip(columns, low, high, strict=True)])

    away = distances(places)
    far, usable = away > _FAR * extent, np.count_nonzero(~np.isnan(away))
    outside = np.count_nonzero(away > 0.05 * extent) > 0.9 * usable
    swapped = outside and np.count_nonzero(distances(places[:, ::-1]) <= 0.05 * extent) > 0.9 * usable
    if extent and swapped and (far.any() or usable >= _FEWEST_TO_SHOW_A_SWAP):
        return ["the targets lie away from the data, but would lie among them with their two coordinates swapped"]
    if not (extent and far.any()):
        return []
    first, ends = places[far.argmax()], zip(*corners(known), strict=True)
    return [
        f"the place is far from all data at {rows.named(far)}: the first is at {first[0]:.7g}, {first[1]:.7g}, and the "
        f"data span {' and '.join(f'{least:.7g} to {most:.7g}' for least, most in ends)}. Check the reference system, "
        "the unit and the order of the coordinates"
    ]


def _beyond(column: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.maximum(low - column, column - high)
