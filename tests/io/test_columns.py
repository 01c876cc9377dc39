"""The choice of columns, missing-value codes, dates, and files of sites."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from lifmpi.cli.arguments import names
from lifmpi.io.reading import read_observations
from lifmpi.io.sites import read_sites
from lifmpi.system.errors import InputError


@pytest.fixture
def headed(save):
    """Save a table under a header. Column k, from 1, starts with k."""

    def headed(header):
        width = header.count(",") + 1
        rows = [",".join(str(k + row * 1.5) for k in range(1, width + 1)) for row in range(4)]
        return save("\n".join([header, *rows]))

    return headed


@pytest.mark.parametrize(
    ("header", "options", "expected"),
    [
        ("x,y,z", {}, [1, 2, 3]),
        ("x,y,z,grade", {}, [1, 2, 3, 4]),
        ("x,y,z,grade", {"dim": 2, "value": ["grade"]}, [1, 2, 4]),
        ("Latitude,Longitude,t2m", {}, [2, 1, 3]),
        ("ID,Northing,Easting,pH", {}, [3, 2, 4]),
        ("year,flow", {}, [1, 2]),
        ("x,y,elev,value", {}, [1, 2, 4]),
        ("x,y,value_1,value_2", {}, [1, 2, 3, 4]),
        ("x,y,lon,lat,v", {"lonlat": True, "value": ["v"]}, [3, 4, 5]),
        ("a,b,Soil pH,d", {"coords": ["B", "1"], "value": ["soil_ph"]}, [2, 1, 3]),
        ("x,y,v,V", {"value": ["V"]}, [1, 2, 4]),
    ],
)
def test_choice_of_columns(header, options, expected, headed, table_of):
    assert table_of(headed(header), **options)[0].tolist() == expected


def test_covariates_and_noise_are_not_taken_for_the_value(headed):
    read = read_observations(headed("x,y,z,sd,grade"), covariates=["z", "x"], noise_sd="sd")
    assert (read.coord_names, read.value_names, read.covariate_names) == (("x", "y"), ("grade",), ("z", "x"))
    assert (read.covariates[0].tolist(), read.noise_sd[0]) == ([3, 1], 4)


@pytest.mark.parametrize(
    ("header", "options", "expected"),
    [
        ("a,b,c", {}, "no names show the coordinates. The columns are 'a', 'b', 'c'. Choose with --coords"),
        ("x,y,a,b", {}, "it may be 'a', 'b'. The columns are 'x', 'y', 'a', 'b'. Choose with --value"),
        ("x,y,lon,lat,v", {}, "they may be x,y or lon,lat"),
        ("x,y,zinc", {"value": ["zink"]}, "(did you mean 'zinc'?). The columns are 'x', 'y', 'zinc'. Choose with"),
        ("x,y,v,v", {"value": ["v"]}, "'v' is ambiguous: it names columns 3 and 4"),
        ("x,y,depth (ft)", {"value": ["depth (m)"]}, "there is no column 'depth (m)'"),
        ("x,y,v", {"coords": ["x", "y"], "value": ["y"]}, "column 'y' is given twice"),
        ("a,b,c,d,e", {"coords": list("abcd")}, "--coords must name 1 to 3 of the columns"),
    ],
)
def test_unknown_or_ambiguous_columns(header, options, expected, headed, refusal):
    assert expected in refusal(headed(header), **options)


def test_column_of_text_is_given_as_the_cause(save, refusal):
    assert "there are no plain numbers in 'cover'" in refusal(save("x,y,cover\n1,2,3%\n2,1,4%\n"))


def test_choice_by_position_is_printed(save):
    notes = []
    read_observations(save("0 1 5\n1 0 6\n"), note=notes.append)
    assert notes == ["no header, so by position: coordinates 'column_1', 'column_2'; value 'column_3'"]


def test_series_by_row_number_keeps_its_gaps(save, table_of):
    assert table_of(save("flow\n5\nNA\n7\n"), dim=1).tolist() == [[1, 5], [3, 7]]


def test_blank_line_in_a_series_is_pointed_out(save):
    notes = []
    read_observations(save("flow\n5\n\n7\n"), dim=1, note=notes.append)
    assert "write NA where a value is missing" in notes[-1]


def test_sentinel_is_warned_of_until_it_is_declared(save):
    path = save("x,y,v\n0,0,1.5\n0,1,-9999\n1,0,2.5\n")
    assert "give --missing -9999" in read_observations(path).warnings[0]
    read = read_observations(path, missing=[-9999])
    assert (read.values.ravel().tolist(), read.dropped, read.warnings) == ([1.5, 2.5], 1, ())


def test_missing_code_stays_in_a_coordinate_only_where_it_is_a_place(save, table_of):
    path = save("x,y,v\n-1,5,1\n0,6,2\n1,7,0\n1,0,3\n2,6,4\n")
    assert table_of(path, missing=[0]).tolist() == [[-1, 5, 1], [0, 6, 2], [2, 6, 4]]


@pytest.mark.parametrize(
    "dates",
    [
        ("2024-01-05", "2024-02-17"),
        ("2024/1/5", "2024/2/17"),
        ("05.01.2024", "17.02.2024"),
        ("1/5/2024", "2/17/2024"),
        ("5 Jan 2024", "17 February 2024"),
        ("20240105", "20240217"),
        ("2024-01-05T02:00:00+02:00", "2024-02-17T00:00:00Z"),
        ("1/5/2024 12:00 AM", "2/16/2024 7:00 PM -05:00"),
    ],
)
def test_dates_are_days(dates, save):
    notes = []
    read = read_observations(save("date,v\n{},1\n{},2\n".format(*dates)), note=notes.append)
    assert read.coords.ravel().tolist() == [19727, 19770]
    assert "'date' is read in days since 1970-01-01" in notes


def test_ambiguous_day_and_month_are_refused(save, refusal):
    message = refusal(save("date,v\n01/01/2024,1\n01/02/2024,2\n"))
    assert message.startswith("line 3, column 'date': the date '01/02/2024' is ambiguous")


def test_impossible_date_is_refused(save, refusal):
    assert "line 3, column 'date': '2023-02-30' is not a date" in refusal(save("date,v\n2023-02-27,1\n2023-02-30,2\n"))


def test_sites_keep_every_row_in_order(save):
    sites = read_sites(save("Elev,Y,X\n7,2,1\n,4,3\n9,,5\n"), coords=["x", "y"], columns=["elev"])
    assert_array_equal(sites.coords, [[1, 2], [3, 4], [5, np.nan]])
    assert_array_equal(sites.columns["elev"], [7, np.nan, 9])


def test_sites_without_a_header_are_in_the_order_of_the_fit(save):
    sites = read_sites(save("1 2 7\n"), coords=["east", "north"], columns=["elev"])
    assert (sites.coords.tolist(), sites.coord_names) == ([[1, 2]], ("east", "north"))
    assert sites.columns["elev"].tolist() == [7]


def test_sites_that_lack_a_covariate_are_refused(save):
    with pytest.raises(InputError, match="no column 'elev'. The columns are 'x', 'y'"):
        read_sites(save("x,y\n1,2\n"), columns=["elev"])


@pytest.mark.parametrize(
    "pair",
    [
        ("Xlocation", "Ylocation"),
        ("station_longitude_deg", "station_latitude_deg"),
        ("SiteEasting", "SiteNorthing"),
        ("GPS Long", "GPS Lat"),
        ("centroid_x", "centroid_y"),
    ],
)
def test_coordinates_within_longer_names(pair, save):
    path = save(f"lat_error,{pair[1]},{pair[0]},long_term_mean\n1,2,3,4\n5,6,7,9\n")
    assert read_observations(path, value=["long_term_mean"]).coord_names == pair


def test_longer_names_yield_to_plain_ones_and_are_checked_as_they_are(save, refusal):
    path = save("x,y,start_lon,start_lat,v\n1,2,3,4,5\n5,6,7,9,1\n")
    assert read_observations(path, value=["v"]).coord_names == ("x", "y")
    assert "look swapped" in refusal(path, coords=["start_lat", "start_lon"], value=["v"], lonlat=True)


@pytest.mark.parametrize(
    ("flag", "expected"),
    [("Zinc, total,a", ("Zinc, total", "a")), ("a,b", ("a", "b")), ('"a,b", Zinc,total', ("a,b", "Zinc, total"))],
)
def test_a_name_may_hold_a_comma(flag, expected, save):
    path = save('x,y,"Zinc, total",a,b,"a,b"\n1,2,3,4,5,6\n2,3,4,5,6,7\n')
    assert read_observations(path, value=names(flag)).value_names == expected
    assert len(read_sites(path, columns=names(flag)).columns) == 2


@pytest.mark.parametrize(("cell", "bias"), [("<0.5", "upwards"), ("n.d.", "upwards"), ("> 100", "downwards")])
def test_values_beyond_a_limit_are_not_to_be_dropped(cell, bias, save, refusal):
    message = refusal(save(f"x,y,v\n1,2,3\n2,3,{cell}\n4,5,6\n"))
    assert f"line 3, column 'v': '{cell}'" in message and f"bias the map {bias}" in message and "empty" not in message
