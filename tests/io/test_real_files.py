"""Published data sets, against the figures given with them and against independent readers."""

import numpy as np
import pandas
import pytest
import rasterio
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from shared_data import shared_file

from lifmpi.io.reading import read_observations
from lifmpi.io.sites import read_sites


@pytest.mark.parametrize(
    ("name", "coords", "value", "kept", "dropped"),
    [
        ("meuse.csv", ("x", "y"), "zinc", 155, 0),
        ("meuse.csv", ("x", "y"), "om", 153, 2),
        ("walker.csv", ("X", "Y"), "U", 275, 195),
        ("sic97.csv", ("X", "Y"), "rainfall", 467, 0),
        ("nile.csv", ("year",), "flow", 100, 0),
        ("jason3.csv.gz", ("lon", "lat"), "windspeed", 18_973, 0),
        ("bcef.csv.gz", ("x", "y"), "FCH", 188_717, 0),
        ("heaton_satellite.csv.gz", ("Lon", "Lat"), "MaskTemp", 105_569, 44_431),
        ("heaton_satellite.csv.gz", ("Lon", "Lat"), "TrueTemp", 148_309, 1_691),
        ("heaton_simulated.csv.gz", ("Lon", "Lat"), "MaskTemp", 105_569, 44_431),
        *((f"kaust2021/{number:02}.csv.gz", ("x", "y"), "Measure", 100_000, 0) for number in (3, 4, 5, 9, 14, 15)),
    ],
)
def test_tables(name, coords, value, kept, dropped):
    path = shared_file(name)
    read = read_observations(path, value=[value])
    assert (read.coord_names, len(read.coords), read.dropped) == (coords, kept, dropped)
    assert len(read.warnings) == (coords[0].lower() == "lon")
    expected = pandas.read_csv(path, dtype=object)[[*coords, value]].dropna().astype(float)  # by Python's own float
    assert_array_equal(np.hstack([read.coords, read.values]), expected)
    assert_array_equal(read.rows, expected.index + 2)


def test_prediction_grid():
    sites = read_sites(shared_file("meuse_grid.csv"), columns=["dist"])
    assert (sites.coords.shape, sites.coords[0].tolist()) == ((3103, 2), [181180, 333740])
    assert (sites.columns["dist"].min().round(), sites.columns["dist"].max().round()) == (0, 1)


@pytest.mark.parametrize(
    ("name", "cells", "valid", "extremes", "lonlat"),
    [
        ("luxembourg_elev.tif", 90 * 95, 4608, [141, 547], True),
        ("olinda_dem_utm25s.tif", 111 * 111, 111 * 111, [-1, 88], False),
    ],
)
def test_geotiff(name, cells, valid, extremes, lonlat):
    path = shared_file(f"rasters/{name}")
    read = read_observations(path)
    assert (len(read.coords), read.dropped, read.lonlat, read.warnings) == (valid, cells - valid, lonlat, ())
    assert [read.values.min(), read.values.max()] == extremes
    with rasterio.open(path) as raster:
        rows, columns = np.nonzero(raster.read_masks(1))
        assert_allclose(read.coords.T, raster.xy(rows, columns), rtol=1e-14)
        assert_array_equal(read.values[:, 0], raster.read(1)[rows, columns])
        assert raster.crs == rasterio.CRS.from_wkt(read.crs)


@pytest.mark.parametrize(
    ("name", "given", "value", "coords", "valid", "extremes"),
    [
        ("oisst_packed_nc3.nc", {"value": ["sst"]}, "sst", ("lon", "lat"), 11_752, [-1.80, 32.97]),
        ("toa_brightness_nc4.nc", {}, "data", ("x", "y"), 37_808, [212.55, 329.12]),
        ("toa_brightness_nc4.nc", {"lonlat": True}, "data", ("lon", "lat"), 37_808, [212.55, 329.12]),
    ],
)
def test_netcdf(name, given, value, coords, valid, extremes):
    path = shared_file(f"rasters/{name}")
    read = read_observations(path, **given)
    assert (read.coord_names, len(read.coords), read.lonlat, read.warnings) == (coords, valid, "lon" in coords, ())
    assert [read.values.min().round(2), read.values.max().round(2)] == extremes
    with xarray.open_dataset(path, decode_times=False) as dataset:
        expected = dataset[value].to_dataframe().reset_index()[[*coords, value]].dropna()
    assert_allclose(np.hstack([read.coords, read.values]), expected, rtol=1e-6)  # xarray unpacks in single precision


def test_netcdf_with_several_variables_asks_for_one(refusal):
    assert "it may be 'sst', 'anom', 'err', 'ice'" in refusal(shared_file("rasters/oisst_packed_nc3.nc"))
