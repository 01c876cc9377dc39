"""Units of time, such as "hours since 2021-03-01, calendar noleap", and the conversion from one to another."""

import re
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from lifmpi.data.columns.arrays import is_model_date, named_columns
from lifmpi.parallel.peers import ALONE, Peers

DATES, DURATIONS = "days since 1970-01-01", "days"

MICROSECONDS = {"day": 864e8, "d": 864e8, "hour": 36e8, "hr": 36e8, "h": 36e8, "minute": 6e7, "min": 6e7}
MICROSECONDS |= {"second": 1e6, "sec": 1e6, "s": 1e6, "millisecond": 1e3, "microsecond": 1.0, "nanosecond": 1e-3}
ORIGIN = re.compile(
    r"(?P<unit>\w+?)s? +since +(?P<day>\d{1,4}-\d\d?-\d\d?)"
    r"(?:[T ]+(?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:\.\d*)?))?)?)?(?P<half>)"
    r" *(?:Z|UTC|GMT|(?P<sign>[+-])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?",
    re.IGNORECASE,
)

_REAL = ("standard", "gregorian", "proleptic_gregorian", "julian")
_COMMON, _LEAP = ((31, february, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31) for february in (28, 29))
_MONTHS = {"noleap": _COMMON, "365_day": _COMMON, "all_leap": _LEAP, "366_day": _LEAP, "360_day": (30,) * 12}


@dataclass(frozen=True)
class _Unit:
    per_day: float
    origin: float  # in days since 1970-01-01 of its calendar
    months: tuple[int, ...]  # their lengths in a model's calendar, in which all years are alike; () in a real one


def unit_of(column: Any) -> str:
    """Return the unit in which `as_floats` gives a column of dates or durations, and "" for any other."""
    kind = getattr(getattr(column, "dtype", None), "kind", "O")
    if kind == "O" and np.iterable(column):
        first = next((item for item in column if item is not None), None)
        if first is not None and is_model_date(first):
            return f"{DATES}, calendar {first.calendar}"
        kind = "M" if isinstance(first, date | np.datetime64) else kind
    return {"M": DATES, "m": DURATIONS}.get(kind, "")


def units_of(coords: Any) -> tuple[str, ...]:
    """Return the unit of each named column, or of a vector of times; or () if the columns do not show any."""
    pairs = named_columns(coords)
    if pairs is not None:
        return tuple(unit_of(column) for _, column in pairs)
    unit = unit_of(coords)
    return (unit,) * (np.shape(coords)[1:] or (1,))[0] if unit else ()


def at_each_time(coords: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return a row for each place and time, among which the time runs fastest."""
    return np.column_stack([coords.repeat(len(times), axis=0), np.tile(times, len(coords))])


def as_dates(days: np.ndarray, peers: Peers = ALONE) -> np.ndarray:
    """Return days since 1970 as datetime64, in the coarsest of days, seconds and milliseconds that holds them all."""
    ticks = np.rint(days * 864e5)
    known = ticks[np.isfinite(ticks)]
    unit = next((unit for unit, size in (("D", 864e5), ("s", 1e3)) if not peers.any((known % size).any())), "ms")
    return ticks.astype("timedelta64[ms]").view("datetime64[ms]").astype(f"datetime64[{unit}]")


def in_words(time: float, unit: str) -> str:
    """Return a date if the unit tells one, or else the number."""
    days = converted(np.array([time]), unit, DATES) if unit else None
    return f"{time:.6g}" if days is None else str(as_dates(np.round(days * 86400) / 86400)[0]).replace("T", " ")


def seconds_into_day(match: re.Match[str]) -> float | None:
    """Return the time in UTC that the groups of a date's pattern hold, or None if no clock shows it."""
    hour, minute = int(match["hour"] or 0), int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if hour > 24 or minute > 59 or second >= 61:
        return None
    if match["half"]:
        hour = hour % 12 + (12 if match["half"].lower() == "pm" else 0)
    zone = 3600 * int(match["zone_hour"] or 0) + 60 * int(match["zone_minute"] or 0)
    return 3600 * hour + 60 * minute + second + (zone if match["sign"] == "-" else -zone)


def converted(times: np.ndarray, source: str, target: str) -> np.ndarray | None:
    """Return the times in the unit `target`, or None if there is no telling. Across calendars a date stays the same."""
    if source == target:
        return times
    old, new = _parsed(source), _parsed(target)
    if old is None or new is None:
        return None
    if old.months == new.months:
        return (times / old.per_day + (old.origin - new.origin)) * new.per_day
    days = times / old.per_day + old.origin
    whole = np.floor(np.nan_to_num(days)).astype(np.int64)
    same_date = _day_number(*_month_and_day(whole, old.months), new.months)
    return (same_date - new.origin + (days - whole)) * new.per_day


def _parsed(unit: str) -> _Unit | None:
    text, _, calendar = unit.partition(", calendar ")
    match, calendar = ORIGIN.fullmatch(text.strip()), calendar or "standard"
    steps = MICROSECONDS | ({"month": 30 * 864e8} if calendar == "360_day" else {})
    seconds = seconds_into_day(match) if match else None
    if not match or seconds is None or match["unit"].lower() not in steps or calendar not in (*_REAL, *_MONTHS):
        return None
    year, month, day = map(int, match["day"].split("-"))
    months = _MONTHS.get(calendar, ())
    origin = int(_day_number(np.array(12 * (year - 1970) + month - 1), day - 1, months))
    if calendar == "julian" or (calendar in ("standard", "gregorian") and (year, month, day) < (1582, 10, 15)):
        century = (year - (month < 3)) // 100
        origin += century - century // 4 - 2  # the leap days that the Gregorian calendar has left out by then
    return _Unit(864e8 / steps[match["unit"].lower()], origin + seconds / 86400, months)


def _day_number(month: np.ndarray, day: np.ndarray | int, months: tuple[int, ...]) -> np.ndarray:
    """Months count from January 1970, and days from the first of the month."""
    if not months:
        return month.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64) + day
    return month // 12 * sum(months) + np.cumsum([0, *months])[month % 12] + day


def _month_and_day(days: np.ndarray, months: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    if months:
        month = days // sum(months) * 12 + np.searchsorted(np.cumsum(months), days % sum(months), side="right")
    else:
        month = days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
    return month, days - _day_number(month, 0, months)
