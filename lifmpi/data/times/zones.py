"""Time zones. Times are held in UTC, as days since 1970, and a *zone* says what the clocks showed.

A zone is "" if none was given, a name such as "Australia/Sydney", or offsets in minutes between which stand the times
of change, such as "660 19819.67 600". Data from several zones at once have `MIXED`.
"""

from collections.abc import Collection
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import pairwise
from typing import Any

import numpy as np

UNIVERSAL, MIXED = "UTC", "mixed"
Sighting = tuple[int, int]  # an hour since 1970, and an offset in minutes that a time in it had

_SHORTEST_SEASON = 24 * 20  # hours between two changes of the clocks
_GAPS = ("NoneType", "NaTType", "NAType")
_MINUTES = 1440  # a day


def is_local(zone: str) -> bool:
    return zone not in ("", UNIVERSAL, MIXED)


def zone_of(column: Any) -> str:
    """Return that of a caller's dates: a pandas column, or Python's own."""
    dtype = getattr(column, "dtype", None)
    if name := _name_of(getattr(dtype, "tz", None)):
        return name
    if not (hasattr(dtype, "tz") or getattr(dtype, "kind", "O") == "O") or not np.iterable(column):
        return ""
    if not isinstance(next((one for one in column if type(one).__name__ not in _GAPS), None), datetime):
        return ""
    moments = [one for one in column if getattr(one, "tzinfo", None)]
    names = {_name_of(one.tzinfo) for one in moments}
    if len(names) == 1 and "" not in names:
        return names.pop()
    return zone_seen({(int(one.timestamp() // 3600), one.utcoffset() // timedelta(minutes=1)) for one in moments})


def zone_named(name: str) -> str:
    """Return the zone of a name such as "Europe/Paris" or "+10:00"."""
    if name[:1] in ("+", "-"):
        return zone_seen({(0, int(datetime.strptime(name, "%z").utcoffset().total_seconds() // 60))})  # type: ignore[union-attr]
    return UNIVERSAL if name in ("Etc/UTC", "GMT", "Z") else name


def zone_seen(sightings: Collection[Sighting]) -> str:
    """The clocks are taken to change halfway between two times that differ in their offset."""
    ordered = sorted(sightings)
    if not any(offset for _, offset in ordered):
        return UNIVERSAL * bool(ordered)
    changes = [((a + b + 1) / 2, later) for (a, earlier), (b, later) in pairwise(ordered) if earlier != later]
    if any(second[0] - first[0] < _SHORTEST_SEASON for first, second in pairwise(changes)):
        return MIXED
    return " ".join([str(ordered[0][1]), *(f"{hour / 24!r} {offset}" for hour, offset in changes)])


def in_zone(days: np.ndarray, zone: str) -> np.ndarray:
    """Return what the clocks show at these times."""
    return _shifted(days, _offsets(days, zone)) if is_local(zone) else days


def in_utc(days: np.ndarray, zone: str) -> np.ndarray:
    """Undo `in_zone`."""
    return _shifted(days, -_offsets(days - _offsets(days, zone) / _MINUTES, zone)) if is_local(zone) else days


def as_datetimes(days: np.ndarray, zone: str) -> list[datetime | None]:
    """Return Python's dates with their zone."""
    if zone[0].isalpha():
        zones = [_rules(zone)] * len(days)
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


def _name_of(rules: tzinfo | None) -> str:
    return zone_named(getattr(rules, "key", None) or getattr(rules, "zone", None) or UNIVERSAL * (rules is UTC))


def _rules(name: str) -> tzinfo:
    from zoneinfo import ZoneInfo

    return ZoneInfo(name)


def _moment(day: float) -> datetime:
    return datetime.fromtimestamp(0, UTC) + timedelta(milliseconds=round(day * 864e5))


def _offsets(days: np.ndarray, zone: str) -> np.ndarray:
    if not zone[0].isalpha():
        numbers = np.array(zone.split(), dtype=float)
        return numbers[::2][np.searchsorted(numbers[1::2], days)]
    quarters, of_row = np.unique(np.floor(np.nan_to_num(days) * 96 + 1e-6), return_inverse=True)
    offsets = [_moment(quarter / 96).astimezone(_rules(zone)).utcoffset() or timedelta() for quarter in quarters]
    return np.array([offset / timedelta(minutes=1) for offset in offsets])[of_row]


def _shifted(days: np.ndarray, minutes: np.ndarray) -> np.ndarray:
    """Whole microseconds give an instant the same bits however it was written."""
    return (np.rint(days * 864e5) * 1e3 + minutes * 6e7) / 864e8
