"""The calendars of the CF conventions. They are not left to cftime, since NetCDF-3 is read without any extra.

Days count from 1970-01-01 of their own calendar, months from January 1970, and the days of a month from 0.
"""

import numpy as np

# The lengths of the months in a climate model's calendar, whose years are all alike. () stands for real time.
Months = tuple[int, ...]

_COMMON, _LEAP = ((31, february, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31) for february in (28, 29))
CALENDARS: dict[str, Months] = {
    "standard": (),
    "gregorian": (),
    "proleptic_gregorian": (),
    "julian": (),
    "noleap": _COMMON,
    "365_day": _COMMON,
    "all_leap": _LEAP,
    "366_day": _LEAP,
    "360_day": (30,) * 12,
}


def day_of_date(year: int, month: int, day: int, calendar: str) -> int:
    """Return the day number of a date as it is written. The "standard" calendar is Julian before 15 October 1582."""
    number = int(day_number(np.array(12 * (year - 1970) + month - 1), day - 1, CALENDARS[calendar]))
    if calendar == "julian" or (calendar in ("standard", "gregorian") and (year, month, day) < (1582, 10, 15)):
        century = (year - (month < 3)) // 100
        number += century - century // 4 - 2  # the leap days that the Gregorian calendar has left out by then
    return number


def day_number(month: np.ndarray, day: np.ndarray | int, months: Months) -> np.ndarray:
    if not months:
        return month.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64) + day
    return month // 12 * sum(months) + np.cumsum([0, *months])[month % 12] + day


def month_and_day(days: np.ndarray, months: Months) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverse of `day_number`."""
    if months:
        month = days // sum(months) * 12 + np.searchsorted(np.cumsum(months), days % sum(months), side="right")
    else:
        month = days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
    return month, days - day_number(month, 0, months)
