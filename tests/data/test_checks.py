"""The input check that Python and the command line share."""

import re

import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from lifmpi.data.checks.collinearity import check_collinearity
from lifmpi.data.checks.shapes import site_matrices
from lifmpi.data.checks.values import check_observations, check_site_values
from lifmpi.system.errors import InputError

COORDS = np.array([[0.0, 1], [2, 0], [1, 3], [4, 4], [3, 2]])
VALUES = np.array([1.0, 3, 2, 5, 4])


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize(
    "convert",
    [np.ndarray.tolist, np.int32, np.float32, np.asfortranarray, pandas.DataFrame, lambda a: a.astype(">f8")],
)
def test_containers_become_contiguous_doubles(convert):
    checked = check_observations(convert(COORDS), convert(VALUES))
    for array, expected in ((checked.coords, COORDS), (checked.values, VALUES[:, None])):
        assert_array_equal(array, expected, strict=True)
        assert array.flags.c_contiguous
    assert (checked.coord_names, checked.value_names, checked.covariates.shape) == (("x", "y"), ("value",), (5, 0))


@pytest.mark.parametrize(("shift", "scale"), [(5e6, 1), (0, 1e-9), (0, 1e9)])
def test_units_are_left_alone(shift, scale):
    checked = check_observations(COORDS + shift, VALUES * scale)
    assert_array_equal(np.hstack([checked.coords, checked.values]), np.column_stack([COORDS + shift, VALUES * scale]))
    assert checked.warnings == ()


@pytest.mark.parametrize(
    "values",
    [
        changed(VALUES, 1, np.nan),
        [1, None, 2, 5, 4],
        np.ma.masked_equal(VALUES, 3),
        pandas.array([1, None, 2, 5, 4], dtype="Int64"),
    ],
)
def test_missing_values_drop_their_rows_everywhere(values):
    checked = check_observations(COORDS, values, covariates=changed(VALUES, 3, np.nan), noise_sd=VALUES / 2)
    assert (checked.dropped, checked.rows.tolist()) == (2, [1, 3, 5])
    assert_array_equal(checked.coords, COORDS[::2])
    assert_array_equal([checked.values[:, 0], checked.covariates[:, 0], 2 * checked.noise_sd], [VALUES[::2]] * 3)


def test_frames_give_their_names_and_dates_become_days():
    frame = pandas.DataFrame({"when": pandas.date_range("1970-01-02 02:00", periods=5, tz="Etc/GMT-2"), "v": VALUES})
    checked = check_observations(frame[["when"]], frame["v"])
    assert (checked.coord_names, checked.value_names) == (("when",), ("v",))
    assert checked.coords.ravel().tolist() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({"values": np.full(5, 7)}, "nothing can be estimated: 'value' is constant, 7 at every site"),
        ({"coords": np.ones((5, 2))}, "nothing can be estimated: all 5 sites are at one place"),
        ({"coords": changed(COORDS, np.s_[:, 1], 90), "lonlat": True}, "all 5 sites are at one place"),
        ({"coords": [[-10, 5], [350, 5]], "values": [1, 2], "lonlat": True}, "all 2 sites are at one place"),
        ({"coords": [[0, 1]], "values": [1]}, "too few sites"),
        ({"coords": [], "values": []}, "there are no sites"),
        ({"values": VALUES * np.nan}, "'value' is missing in every row"),
        ({"values": [np.nan, 1, np.inf, 2, 3]}, "'value' is infinite in row 3"),
        ({"values": changed(VALUES, 4, 1e300)}, "past the limit of 1e+60, in row 5"),
        ({"values": [1, 2, "dry", 4, 5]}, "values must hold numbers, but it holds 'dry'"),
        ({"values": VALUES * 1j}, "values must hold real numbers"),
        ({"values": VALUES[:4]}, "values must have a row for each of the 5 sites, not (4, 1)"),
        ({"coords": COORDS.T}, "1 to 3 columns, not (2, 5): transpose it"),
        ({"coords": [[1, 2], [3]]}, "its rows differ in length"),
        ({"noise_sd": changed(VALUES, 1, -1)}, "noise_sd must not be negative, but it is -1 in row 2"),
        ({"noise_sd": [1, 2]}, "noise_sd must be a number or have shape (5,)"),
        ({"covariates": np.ones((5, 501))}, "501 covariates are past the limit of 500"),
        ({"values": np.ones((5, 10_001))}, "10,001 replicates are past the limit of 10,000"),
        ({"coords": COORDS * 30, "lonlat": True}, "120 in row 4, beyond ±90: the coordinates look projected or swap"),
        ({"coord_names": ["lat", "lon"], "lonlat": True}, "look swapped"),
        ({"coords": VALUES, "lonlat": True}, "lonlat needs two coordinates"),
        ({"coords": pandas.DataFrame(COORDS), "values": pandas.Series(VALUES).sort_values()}, "in a different order"),
    ],
)
def test_refusals(arguments, expected):
    with pytest.raises(InputError, match=re.escape(expected)):
        check_observations(**{"coords": COORDS, "values": VALUES, **arguments})


def test_any_longitude_and_the_poles_are_accepted():
    coords = [[-179, 0], [181, 10], [359, -90], [400, 90], [0, 0]]
    checked = check_observations(coords, VALUES, lonlat=True, coord_names=["lon", "lat"])
    assert (checked.coords.tolist(), checked.lonlat, checked.warnings) == (coords, True, ())


def test_degrees_treated_as_flat_get_a_warning():
    (warning,) = check_observations(COORDS, VALUES, coord_names=["Longitude", "LAT"]).warnings
    assert "give --lonlat" in warning


@pytest.mark.parametrize("sentinel", [-9999, -999.9, -99, 9999, -32768, 1e20, -3.4028234663852886e38])
def test_sentinel_far_outside_gets_a_warning(sentinel):
    (warning,) = check_observations(COORDS, changed(VALUES, 2, sentinel)).warnings
    assert "in 1 of 5 rows" in warning
    assert float(re.search(r"--missing[ =](\S+)", warning)[1]) == sentinel


@pytest.mark.parametrize("values", [[1, 400, 700, 900, 999], [1, 2, 3, 4, 12345]])
def test_ordinary_extremes_get_no_warning(values):
    assert check_observations(COORDS, values).warnings == ()


@settings(derandomize=True, max_examples=100, deadline=None)
@given(arrays(float, (6, 3), elements=st.sampled_from([0, 1, 2.5, -9999, 1e-300, np.nan]) | st.floats(-1e9, 1e9)))
def test_exactly_the_complete_rows_are_kept(table):
    complete = table[~np.isnan(table).any(axis=1)]
    if len(np.unique(complete[:, :2], axis=0)) < 2 or len(np.unique(complete[:, 2])) < 2:
        with pytest.raises(InputError, match="nothing can be estimated"):
            check_observations(table[:, :2], table[:, 2])
    else:
        checked = check_observations(table[:, :2], table[:, 2])
        assert_array_equal(np.hstack([checked.coords, checked.values]), complete)
        assert checked.dropped == 6 - len(complete)


def test_sites_keep_gaps_and_pick_covariates_by_name():
    coords = changed(COORDS, (1, 0), np.nan)
    given_covariates = {"b": VALUES, "unused": ["text"] * 5, "A": -VALUES}
    sites, covariates, _ = site_matrices(coords, dim=2, covariates=given_covariates, covariate_names=["a", "b"])
    assert_array_equal(sites, coords)
    assert_array_equal(covariates.T, [-VALUES, VALUES])


def test_one_site_may_be_a_pair():
    assert site_matrices((1, 2), dim=2)[0].tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({"dim": 3}, "3 columns, not (5, 2)"),
        ({"covariate_names": ["elev"]}, "the fit has the covariates 'elev'"),
        ({"covariate_names": ["elev"], "covariates": {"dist": VALUES}}, "there is no column 'elev'"),
        ({"covariates": VALUES}, "(it has none)"),
        ({"coords": changed(COORDS, (2, 1), np.inf)}, "'y' is infinite in row 3"),
        ({"coords": COORDS * 30, "lonlat": True}, "projected or swapped"),
    ],
)
def test_refused_sites(arguments, expected):
    with pytest.raises(InputError, match=re.escape(expected)):
        check_site_values(*site_matrices(**{"coords": COORDS, **arguments}), arguments.get("lonlat", False))


def test_collinear_regressors_are_named_in_any_units():
    a, b, c, noise = np.random.default_rng(0).normal(size=(4, 50))
    nearly, exactly = (np.column_stack([1e9 * a, b, 1e-9 * c, a - 2 * c + size * noise]) for size in (1e-3, 0))
    check_collinearity(nearly.T @ nearly, "abcd")
    with pytest.raises(InputError, match="the regressors 'a', 'c', 'd' are collinear"):
        check_collinearity(exactly.T @ exactly, "abcd")


def test_constant_regressor_is_named():
    with pytest.raises(InputError, match="the regressor 'b' is constant"):
        check_collinearity(np.diag([1.0, 0]), "ab")
