"""Rasters written by xarray and rasterio."""

import h5netcdf
import numpy as np
import pyproj
import pytest
import rasterio
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from lifmpi.io.reading import read_observations
from lifmpi.io.writers.outputs import write_grid
from lifmpi.system.errors import InputError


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
    assert notes[-1].endswith(f"is read in {meaning['units']}")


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


@pytest.mark.parametrize("start", ["NCOLS 2\nNROWS 2\n", "nrows\t2\r\nncols\t2\r\n"])
def test_ascii_grid_with_unequal_cells(start, save, table_of):
    path = save(f"{start}XLLCENTER 100\nYLLCENTER 500\nDX 2\nDY 3\n1 2\n3 4\n", "a.asc")
    assert table_of(path).tolist() == [[100, 503, 1], [102, 503, 2], [100, 500, 3], [102, 500, 4]]


FIELD = np.arange(6.0).reshape(2, 3)
LAMBERT = {
    "grid_mapping_name": "lambert_azimuthal_equal_area",
    "longitude_of_projection_origin": 10.0,
    "latitude_of_projection_origin": 52.0,
    "earth_radius": 6371000.0,
}
POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}


def in_degrees(wkt, x, y):
    return pyproj.Transformer.from_crs(wkt, 4326, always_xy=True).transform(x, y)


def test_slices_are_not_pooled(netcdf, refusal):
    axes = {"time": [0, 1], "level": [1, 2, 3, 4], "y": [0, 5], "x": [0, 5, 10]}
    cube = np.arange(48.0).reshape(2, 4, 2, 3)
    assert "along 'time' (2 steps) and 'level' (4 steps)" in refusal(netcdf({"v": (tuple(axes), cube)}, axes))
    path = netcdf({"v": (("time", "y", "x"), cube[:, 0])}, axes)
    assert "--coords x,y,time" in refusal(path, coords=["x", "y"])
    assert read_observations(path, coords=["x", "y", "time"]).coords.shape == (12, 3)


@pytest.mark.parametrize(
    ("stored", "attributes", "kept"),
    [
        (np.int16([1, -32767, 3]), {}, [1, 3]),
        (np.int32([1, -2147483647, 3]), {"scale_factor": 2.0}, [2, 6]),
        (np.int16([1, -32767, 3]), {"_FillValue": np.int16(3)}, [1, -32767]),
        (np.int8([1, -127, 3]), {}, [1, -127, 3]),
        (np.int16([2, 40, 400]), {"scale_factor": 0.5, "valid_range": [0.0, 30.0]}, [1, 20]),
        (np.int16([2, 40, 400]), {"scale_factor": 0.5, "valid_range": np.int16([10, 400])}, [20, 200]),
        (np.float32([2, 40, 400]), {"scale_factor": 0.5, "valid_range": [0.0, 30.0]}, [1, 20]),
        (np.float32([2, 40, 400]), {"scale_factor": 0.5, "valid_range": np.float32([10, 400])}, [20, 200]),
        (np.int16([0, 800, 900]), {"scale_factor": 0.25, "valid_range": [750.0, 6000.0]}, [200, 225]),
    ],
)
def test_default_fills_and_the_type_of_a_valid_range(stored, attributes, kept, tmp_path):
    with h5netcdf.File(tmp_path / "a.nc", "w") as file:
        file.dimensions = {"x": 3}
        file.create_variable("x", ("x",), data=[0.0, 1, 2])
        variable = file.create_variable("v", ("x",), data=stored, fillvalue=attributes.get("_FillValue"))
        variable.attrs.update({key: value for key, value in attributes.items() if key != "_FillValue"})
    assert read_observations(tmp_path / "a.nc").values.ravel().tolist() == kept


@pytest.mark.parametrize(("mapping", "unit", "offset"), [("crs", "m", 4e6), ("crs: e n", "km", 4e3)])
def test_a_grid_mapping_without_wkt_goes_in_and_out(mapping, unit, offset, netcdf, tmp_path):
    axes = {
        name: (name, centres, {"units": unit, "standard_name": f"projection_{axis}_coordinate"})
        for name, axis, centres in (("e", "x", offset * np.array([1, 1.01, 1.02])), ("n", "y", [0, offset / 100]))
    }
    variables = {
        "v": (("n", "e"), FIELD, {"grid_mapping": mapping}),
        "crs": ((), 0, {**LAMBERT, "false_easting": offset}),
    }
    path = netcdf(variables, axes)
    read, swapped = read_observations(path), read_observations(path, coords=["n", "e"])
    assert (read.swapped, swapped.swapped, swapped.crs) == (False, True, read.crs)
    north = (10, 52 + np.degrees(40 / 6371))
    assert_allclose(in_degrees(read.crs, *read.coords[3]), north, atol=1e-5)
    write_grid(
        tmp_path / "b.nc", axes["e"][1], axes["n"][1], {"v": FIELD}, coord_names="en", lonlat=False, crs=read.crs
    )
    with xarray.open_dataset(tmp_path / "b.nc") as out:
        assert (out.crs.grid_mapping_name, out.crs.false_easting) == (LAMBERT["grid_mapping_name"], offset)
        assert out.e.units == unit
    assert_allclose(in_degrees(read_observations(tmp_path / "b.nc").crs, *read.coords[3]), north, atol=1e-5)


@pytest.mark.parametrize("labelled", [True, False], ids=["as CF says", "labelled as true degrees"])
def test_a_rotated_pole_stays_rotated(labelled, netcdf, tmp_path):
    axes = {
        name: (name, centres, {"units": "degrees", "standard_name": meaning if labelled else meaning[5:]})
        for name, centres, meaning in (("rlon", [0.0, 1, 2], "grid_longitude"), ("rlat", [0.0, 1], "grid_latitude"))
    }
    true = {name: (("rlat", "rlon"), FIELD + start) for name, start in (("lon", 18), ("lat", 50))}
    path = netcdf({"v": (("rlat", "rlon"), FIELD, {"grid_mapping": "pole"}), "pole": ((), 0, POLE)}, axes | true)
    read = read_observations(path)
    assert read.lonlat and read_observations(path, coords=["lon", "lat"]).crs == ""
    grid = ([0, 1, 2], [0, 1], {"v": FIELD})
    write_grid(tmp_path / "b.nc", *grid, coord_names=read.coord_names, lonlat=True, crs=read.crs)
    with xarray.open_dataset(tmp_path / "b.nc") as out:
        assert {key: out.crs.attrs[key] for key in POLE} == POLE
        assert out.rlon.standard_name == "grid_longitude"
    assert_allclose(in_degrees(read_observations(tmp_path / "b.nc").crs, 0, 0), (18, 50.75))
    with pytest.raises(InputError, match="rotated pole"):
        write_grid(tmp_path / "b.tif", *grid, coord_names=read.coord_names, lonlat=True, crs=read.crs)


@pytest.mark.parametrize("indices", [{"i": [1, 2, 3], "j": [1, 2]}, {}])
def test_a_curvilinear_grid_is_placed_by_its_degrees(indices, netcdf, table_of):
    degrees = {
        "XLONG": (("j", "i"), 10 + FIELD / 2, {"units": "degree_east"}),
        "XLAT": (("j", "i"), 50 + FIELD, {"units": "degree_north"}),
    }
    path = netcdf({"v": (("j", "i"), FIELD), **degrees}, indices)
    assert table_of(path).tolist() == [[10 + cell / 2, 50 + cell, cell] for cell in range(6)]
    assert read_observations(path).lonlat


@pytest.mark.parametrize("code", [3035, 2263, 4807], ids=["with accents", "in feet", "in grads"])
def test_a_system_goes_through_netcdf_unchanged(code, tmp_path):
    wkt = pyproj.CRS(code).to_wkt()
    write_grid(tmp_path / "a.nc", [0, 1, 2], [0, 1], {"v": FIELD}, coord_names="xy", lonlat=False, crs=wkt)
    with xarray.open_dataset(tmp_path / "a.nc") as dataset:
        assert pyproj.CRS.from_cf(dataset.crs.attrs) == pyproj.CRS(code)
    with h5netcdf.File(tmp_path / "a.nc", "a") as file:
        file["crs"].attrs["crs_wkt"] = np.bytes_(wkt.encode())
    read = read_observations(tmp_path / "a.nc")
    assert (read.crs, read.lonlat) == (wkt, False)


def test_gdal_does_not_take_a_local_x_for_a_longitude(tmp_path):
    write_grid(tmp_path / "a.nc", [300, 302, 304], [0, 2], {"v": FIELD}, coord_names="xy", lonlat=False, crs="")
    with rasterio.open(f"netcdf:{tmp_path / 'a.nc'}:v") as raster:
        assert (tuple(raster.bounds), raster.read(1).tolist()) == ((299, -1, 305, 3), FIELD[::-1].tolist())
