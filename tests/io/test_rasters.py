"""Rasters written by xarray and rasterio."""

import numpy as np
import pytest
import rasterio
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from lifmpi.io.reading import read_observations


@pytest.fixture(params=["scipy", "h5netcdf"])
def netcdf(request, tmp_path):
    """Save a data set as NetCDF 3 or 4."""

    def netcdf(variables, coords=None, **options):
        xarray.Dataset(variables, coords).to_netcdf(tmp_path / "a.nc", engine=request.param, **options)
        return tmp_path / "a.nc"

    return netcdf


@pytest.mark.parametrize("order", [("time", "lat", "lon"), ("lon", "time", "lat")])
def test_packed_netcdf_with_a_singleton_dimension(order, netcdf):
    lon, lat = np.array([10.0, 11, 12]), np.array([50.0, 40])
    field = xarray.Variable(("time", "lat", "lon"), (lon + lat[:, None] / 100)[None])
    field[0, 0, 1] = np.nan
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 10.0, "_FillValue": -999}
    path = netcdf({"sst": field.transpose(*order)}, {"time": [0], "lat": lat, "lon": lon}, encoding={"sst": packing})
    read = read_observations(path)
    assert (read.lonlat, read.coord_names, read.dropped) == (True, ("lon", "lat"), 1)
    assert sorted(read.coords.tolist()) == [[10, 40], [10, 50], [11, 40], [12, 40], [12, 50]]
    assert_allclose(read.values[:, 0], read.coords @ [1, 0.01], rtol=1e-14)


def test_netcdf_covariate_with_its_dimensions_in_another_order(netcdf):
    field = np.arange(9.0).reshape(3, 3)
    path = netcdf({"v": (("y", "x"), field), "c": (("x", "y"), field.T)}, {"x": [0, 1, 2], "y": [0, 3, 6]})
    read = read_observations(path, covariates=["c"])
    assert_array_equal(read.values[:, 0], read.coords.sum(axis=1))
    assert_array_equal(read.covariates, read.values)


def test_netcdf_stations(netcdf, table_of):
    coords = {"lat": ("station", [50.0, 51]), "lon": ("station", [7.0, 8]), "name": ("station", ["ab", "cd"])}
    assert table_of(netcdf({"rain": ("station", [1.0, 2])}, coords)).tolist() == [[7, 50, 1], [8, 51, 2]]


def test_netcdf_valid_range_and_unsigned_bytes(netcdf, table_of):
    attributes = {"_Unsigned": "true", "valid_range": np.uint8([1, 250]).view("i1")}
    path = netcdf({"v": ("x", np.uint8([0, 100, 200, 255]).view("i1"), attributes)}, {"x": [0, 1, 2, 3]})
    assert table_of(path).tolist() == [[1, 100], [2, 200]]


@pytest.mark.parametrize(
    "units",
    [
        "days since 2000-1-1",
        "hours since 1900-01-01 00:00:0.0",
        "seconds since 1981-01-01T12:30:00Z",
        "minutes since 1992-10-08 15:15:42.5 -06:00",
    ],
)
def test_netcdf_times_agree_with_xarray(units, netcdf, table_of):
    path = netcdf({"v": ("time", [1.0, 2])}, {"time": ("time", [1.5, 36000], {"units": units})})
    with xarray.open_dataset(path) as dataset:
        days = (dataset["time"].values - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    assert_allclose(table_of(path)[:, 0], days, rtol=1e-14)


@pytest.mark.parametrize(
    "meaning", [{"units": "days since 2000-01-01", "calendar": "360_day"}, {"units": "months since 2000-01-01"}]
)
def test_netcdf_times_of_other_calendars_keep_their_unit(meaning, netcdf):
    notes = []
    path = netcdf({"v": ("time", [1.0, 2])}, {"time": ("time", [0, 30], meaning)})
    assert read_observations(path, note=notes.append).coords.tolist() == [[0], [30]]
    assert notes[-1].endswith(f"stays in {meaning['units']}")


def test_truncated_netcdf(netcdf, refusal):
    path = netcdf({"v": ("x", np.arange(100.0))}, {"x": np.arange(100.0)})
    path.write_bytes(path.read_bytes()[:-80])
    assert "may be truncated or damaged" in refusal(path)


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:32633", rasterio.Affine(30, 0, 500_000, 0, -30, 5_000_000)),
        ("EPSG:32633", rasterio.Affine(30, 5, 500_000, 4, 30, 5_000_000)),
        ("EPSG:4326", rasterio.Affine(0.5, 0, 179, 0, -0.5, 90)),
    ],
    ids=["north up", "rotated and south up", "degrees"],
)
def test_geotiff_cell_centres_nodata_and_scale(crs, transform, tmp_path):
    shape = {"width": 3, "height": 2, "count": 1, "dtype": "int16"}
    with rasterio.open(tmp_path / "a.tif", "w", crs=crs, transform=transform, nodata=-1, **shape) as raster:
        raster.write(np.int16([[0, 1, 2], [3, -1, 5]]), 1)
        raster.scales, raster.offsets = (0.5,), (10,)
        centres = [raster.xy(*divmod(cell, 3)) for cell in (0, 1, 2, 3, 5)]
    read = read_observations(tmp_path / "a.tif")
    assert_allclose(read.coords, centres, rtol=1e-15)
    assert read.values.ravel().tolist() == [10, 10.5, 11, 11.5, 12.5]
    assert (read.dropped, read.lonlat, rasterio.CRS.from_wkt(read.crs)) == (1, crs == "EPSG:4326", crs)


def test_ascii_grid(save, table_of):
    text = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 100\ncellsize 10\nNODATA_value -9999\n0.1 -9999\n3 4\n"
    assert table_of(save(text, "a.asc")).tolist() == [[5, 115, 0.1], [5, 105, 3], [15, 105, 4]]
