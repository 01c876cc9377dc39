"""Time zones. Times are held in UTC, as days since 1970, and a *zone* converts them to local time.

A zone is a string: "" if none was given, a name such as "Australia/Sydney", or `MIXED` for data from several zones.
Data that give only offsets from UTC get those in minutes, with the days of change between them: "660 19819.67 600".
"""

from collections.abc import Collection
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import pairwise
from typing import Any

import numpy as np

from lifmpi.data import rules
from lifmpi.data.columns.arrays import dtype_kind, is_missing

UNIVERSAL, MIXED = "UTC", "mixed"
OffsetAtHour = tuple[int, int]  # an hour since 1970, and the offset from UTC in minutes of a time within it


def is_local(zone: str) -> bool:
    return zone not in ("", UNIVERSAL, MIXED)


def zone_of(column: Any) -> str:
    """Return the zone of a pandas column or of a sequence of datetimes."""
    dtype = getattr(column, "dtype", None)
    if name := _name_of(getattr(dtype, "tz", None)):
        return name
    if not (hasattr(dtype, "tz") or dtype_kind(column) == "O") or not np.iterable(column):
        return ""
    if not isinstance(next((one for one in column if not is_missing(one)), None), datetime):
        return ""
    moments = [one for one in column if getattr(one, "tzinfo", None)]
    names = {_name_of(one.tzinfo) for one in moments}
    if len(names) == 1 and "" not in names:
        return names.pop()
    offsets = {(int(one.timestamp() // 3600), one.utcoffset() // timedelta(minutes=1)) for one in moments}
    return zone_from_offsets(offsets)


def zone_named(name: str) -> str:
    """Return the zone of a name such as "Europe/Paris" or "+10:00"."""
    if name[:1] in ("+", "-"):
        offset = datetime.strptime(name, "%z").utcoffset() or timedelta()
        return zone_from_offsets({(0, offset // timedelta(minutes=1))})
    return UNIVERSAL if name in ("Etc/UTC", "GMT", "Z") else name


def zone_from_offsets(offsets: Collection[OffsetAtHour]) -> str:
    """Return the zone in which the clocks change halfway between any two successive times with different offsets."""
    ordered = sorted(offsets)
    if not any(offset for _, offset in ordered):
        return UNIVERSAL if ordered else ""
    changes = [((a + b + 1) / 2, later) for (a, earlier), (b, later) in pairwise(ordered) if earlier != later]
    if any(second[0] - first[0] < rules.SHORTEST_SEASON for first, second in pairwise(changes)):
        return MIXED
    return " ".join([str(ordered[0][1]), *(f"{hour / 24!r} {offset}" for hour, offset in changes)])


def in_zone(days: np.ndarray, zone: str) -> np.ndarray:
    """Return times in UTC as local times."""
    return _shifted(days, _offsets(days, zone)) if is_local(zone) else days


def in_utc(days: np.ndarray, zone: str) -> np.ndarray:
    """Return local times in UTC."""
    return _shifted(days, -_offsets(days - _offsets(days, zone) / (24 * 60), zone)) if is_local(zone) else days


def as_datetimes(days: np.ndarray, zone: str) -> list[datetime | None]:
    """Return times in UTC as aware datetimes in the zone."""
    if zone[0].isalpha():
        zones = [_zone_info(zone)] * len(days)
    else:
        zones = [timezone(timedelta(minutes=offset)) for offset in _offsets(days, zone).tolist()]
    return [None if day != day else _moment(day).astimezone(one) for day, one in zip(days.tolist(), zones, strict=True)]


def with_offsets(days: np.ndarray, zone: str) -> np.ndarray:
    """Return text such as 2024-03-01T14:00:00+11:00."""
    distinct, of_row = np.unique(days, return_inverse=True)
    spelt = [
        one.isoformat(timespec="milliseconds" if one.microsecond else "seconds") if one else ""
        for one in as_datetimes(distinct, zone)
    ]
    return np.array(spelt, dtype=str)[of_row]


def _name_of(zone: tzinfo | None) -> str:
    """Return the name that zoneinfo or pytz gives a zone, or "" for a bare offset."""
    return UNIVERSAL if zone is UTC else zone_named(getattr(zone, "key", None) or getattr(zone, "zone", None) or "")


def _zone_info(name: str) -> tzinfo:
    from zoneinfo import ZoneInfo  # slow to import, and seldom needed

    return ZoneInfo(name)


def _moment(day: float) -> datetime:
    return datetime.fromtimestamp(0, UTC) + timedelta(milliseconds=round(day * 864e5))


def _offsets(days: np.ndarray, zone: str) -> np.ndarray:
    """Return the offset from UTC at each time, in minutes."""
    if not zone[0].isalpha():
        numbers = np.array(zone.split(), dtype=float)
        return numbers[::2][np.searchsorted(numbers[1::2], days)]
    # Clocks change on a quarter of an hour, so each quarter is looked up once.
    quarters, of_row = np.unique(np.floor(np.nan_to_num(days) * 96 + 1e-6), return_inverse=True)
    offsets = [_moment(quarter / 96).astimezone(_zone_info(zone)).utcoffset() or timedelta() for quarter in quarters]
    return np.array([offset / timedelta(minutes=1) for offset in offsets])[of_row]


def _shifted(days: np.ndarray, minutes: np.ndarray) -> np.ndarray:
    """Whole microseconds give an instant the same bits however it was written."""
    return (np.rint(days * 864e5) * 1e3 + minutes * 6e7) / 864e8
