"""Units of time, such as "hours since 2021-03-01, calendar noleap", and the conversion from one to another."""

import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from lifmpi.data.columns.arrays import dtype_kind, is_cftime, named_columns
from lifmpi.data.times.calendars import CALENDARS, Months, day_number, day_of_date, month_and_day
from lifmpi.parallel.peers import ALONE, Peers

DATES, DURATIONS = "days since 1970-01-01", "days"

MICROSECONDS = {"day": 864e8, "d": 864e8, "hour": 36e8, "hr": 36e8, "h": 36e8, "minute": 6e7, "min": 6e7}
MICROSECONDS |= {"second": 1e6, "sec": 1e6, "s": 1e6, "millisecond": 1e3, "microsecond": 1.0, "nanosecond": 1e-3}
_CF_UNITS = re.compile(
    r"(?P<step>\w+?)s? +since +(?P<day>\d{1,4}-\d\d?-\d\d?)"
    r"(?:[T ]+(?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:\.\d*)?))?)?)?"
    r" *(?:Z|UTC|GMT|(?P<sign>[+-])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class _Unit:
    per_day: float  # steps
    origin: float  # in days since 1970-01-01 of its calendar
    months: Months


def join_calendar(units: str, calendar: str) -> str:
    """Return CF's attributes `units` and `calendar` as the one string that lifmpi stores."""
    return f"{units}, calendar {calendar}" if calendar else units


def split_calendar(unit: str) -> tuple[str, str]:
    units, _, calendar = unit.partition(", calendar ")
    return units, calendar


def unit_of(column: Any) -> str:
    """Return the unit in which `as_floats` gives a column of dates or durations, and "" for any other."""
    kind = dtype_kind(column)
    if kind == "O" and np.iterable(column):
        first = next((item for item in column if item is not None), None)
        if first is not None and is_cftime(first):
            return join_calendar(DATES, first.calendar)
        kind = "M" if isinstance(first, date | np.datetime64) else kind
    return {"M": DATES, "m": DURATIONS}.get(kind, "")


def units_of(coords: Any) -> tuple[str, ...]:
    """Return the unit of each named column, or of a vector of times; or () if the columns do not show any."""
    pairs = named_columns(coords)
    if pairs is not None:
        return tuple(unit_of(column) for _, column in pairs)
    unit = unit_of(coords)
    if not unit:
        return ()
    return (unit,) * np.shape(coords)[1] if np.ndim(coords) > 1 else (unit,)


def at_each_time(coords: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return a row for each place and time, among which the time runs fastest."""
    return np.column_stack([coords.repeat(len(times), axis=0), np.tile(times, len(coords))])


def as_dates(days: np.ndarray, peers: Peers = ALONE) -> np.ndarray:
    """Return days since 1970 as datetime64, in the coarsest of days, seconds and milliseconds that holds them all."""
    ticks = np.rint(days * 864e5)
    known = ticks[np.isfinite(ticks)]
    unit = next((unit for unit, size in (("D", 864e5), ("s", 1e3)) if not peers.any((known % size).any())), "ms")
    return ticks.astype("timedelta64[ms]").view("datetime64[ms]").astype(f"datetime64[{unit}]")


def format_time(time: float, unit: str) -> str:
    """Return a time as text: a date if the unit has an origin, or else the number."""
    days = convert_times(np.array([time]), unit, DATES) if unit else None
    return f"{time:.6g}" if days is None else str(as_dates(np.round(days * 86400) / 86400)[0]).replace("T", " ")


def seconds_into_day(match: re.Match[str]) -> float | None:
    """Return the time of day in UTC from a match's groups for the clock and the offset, or None if it is invalid."""
    hour, minute = int(match["hour"] or 0), int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if hour > 24 or minute > 59 or second >= 61:
        return None
    if meridiem := match.groupdict().get("meridiem"):
        hour = hour % 12 + (12 if meridiem.lower() == "pm" else 0)
    zone = 3600 * int(match["zone_hour"] or 0) + 60 * int(match["zone_minute"] or 0)
    return 3600 * hour + 60 * minute + second + (zone if match["sign"] == "-" else -zone)


def decoded_dates(times: np.ndarray, units: str, calendar: str) -> np.ndarray | None:
    """Return times in CF units such as "hours since 1900-1-1" as datetime64, or None unless they are Gregorian."""
    match = _CF_UNITS.fullmatch(units.strip())
    seconds = seconds_into_day(match) if match else None
    if not match or seconds is None or match["step"].lower() not in MICROSECONDS:
        return None
    try:
        origin = datetime.strptime(match["day"], "%Y-%m-%d") + timedelta(seconds=seconds)
    except (ValueError, OverflowError):
        return None
    is_standard = calendar in ("", "standard", "gregorian")  # which is Julian until October 1582
    if not (calendar == "proleptic_gregorian" or (is_standard and origin.year > 1582)):
        return None
    offsets = np.rint(times.astype(float) * MICROSECONDS[match["step"].lower()])
    return None if (np.abs(offsets) > 1e18).any() else np.datetime64(origin, "us") + offsets.astype("timedelta64[us]")


def convert_times(times: np.ndarray, source: str, target: str) -> np.ndarray | None:
    """Return the times in the unit `target`, or None if a unit is unknown. Between calendars, a date is kept."""
    if source == target:
        return times
    old, new = _parsed(source), _parsed(target)
    if old is None or new is None:
        return None
    if old.months == new.months:
        return (times / old.per_day + (old.origin - new.origin)) * new.per_day
    days = times / old.per_day + old.origin
    whole = np.floor(np.nan_to_num(days)).astype(np.int64)
    same_date = day_number(*month_and_day(whole, old.months), new.months)
    return (same_date - new.origin + (days - whole)) * new.per_day


def _parsed(unit: str) -> _Unit | None:
    units, calendar = split_calendar(unit)
    match, calendar = _CF_UNITS.fullmatch(units.strip()), calendar or "standard"
    steps = MICROSECONDS | ({"month": 30 * 864e8} if calendar == "360_day" else {})
    seconds = seconds_into_day(match) if match else None
    if not match or seconds is None or match["step"].lower() not in steps or calendar not in CALENDARS:
        return None
    year, month, day = map(int, match["day"].split("-"))
    origin = day_of_date(year, month, day, calendar) + seconds / 86400
    return _Unit(864e8 / steps[match["step"].lower()], origin, CALENDARS[calendar])
