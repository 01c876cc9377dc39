import numpy as np
import pytest

from lifmpi.data.times.units import DATES, converted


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
    np.testing.assert_allclose(converted(np.array([float(time)]), source, target), expected, rtol=1e-14)


@pytest.mark.parametrize("source", ["months since 2000-01-01", "days since 2000-01-01, calendar none", "days"])
def test_what_has_no_length_or_origin_is_not_converted(source):
    assert converted(np.ones(1), source, DATES) is None
