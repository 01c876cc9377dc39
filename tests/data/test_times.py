import cftime
import numpy as np
import pytest

from lifmpi.data.times.units import DATES, convert_times, join_calendar


@pytest.mark.parametrize(
    ("time", "source", "target", "expected"),
    [
        (36, "hours since 2021-03-01, calendar noleap", "days since 2020-02-28, calendar 365_day", 367.5),
        (1, "months since 2000-01-01, calendar 360_day", "days since 2000-01-30, calendar 360_day", 1),
        (59.25, "days since 2020-01-01, calendar noleap", DATES, 18322.25),  # 1 March, after a leap day
        (18322.25, DATES, "hours since 2020-02-28 12:00, calendar noleap", 18),
        (17_067_072, "hours since 1-1-1 00:00:0.0", DATES, -8036),  # NCEP's reanalysis starts on 1948-01-01
        (0, "days since 1969-12-19, calendar julian", DATES, 0),
        (np.nan, DATES, "days since 2020-01-01, calendar noleap", np.nan),
    ],
)
def test_conversions(time, source, target, expected):
    np.testing.assert_allclose(convert_times(np.array([float(time)]), source, target), expected, rtol=1e-14)


@pytest.mark.parametrize("source", ["months since 2000-01-01", "days since 2000-01-01, calendar none", "days"])
def test_what_has_no_length_or_origin_is_not_converted(source):
    assert convert_times(np.ones(1), source, DATES) is None


CALENDARS = ["standard", "proleptic_gregorian", "julian", "noleap", "all_leap", "360_day"]


@pytest.mark.parametrize("calendar", CALENDARS)
@pytest.mark.parametrize(
    "origin", ["0001-01-01", "1500-02-28 06:30", "1582-10-04", "1900-03-01T12:00:00", "2100-12-30"]
)
def test_origins_agree_with_cftime(calendar, origin):
    hours, source, target = np.array([0, 7.5, 1e4, 3e6]), f"hours since {origin}", "days since 1999-02-03"
    expected = cftime.date2num(cftime.num2date(hours, source, calendar), target, calendar)
    found = convert_times(hours, join_calendar(source, calendar), join_calendar(target, calendar))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)  # a double holds 700,000 days to 1e-10


@pytest.mark.parametrize("calendar", ["noleap", "all_leap", "360_day"])
def test_a_date_is_kept_between_calendars(calendar):
    dates = [(year, month, day) for year in (1899, 1969, 2000, 2024) for month in range(1, 13) for day in (1, 28)]
    model, real = (
        cftime.date2num([cftime.datetime(*date, 6, calendar=own) for date in dates], DATES, own)
        for own in (calendar, "standard")
    )
    np.testing.assert_array_equal(convert_times(model, join_calendar(DATES, calendar), DATES), real)
    np.testing.assert_array_equal(convert_times(real, DATES, join_calendar(DATES, calendar)), model)
