"""A grid means the same in every role and form."""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rasterio.shutil
import shapely
import xarray as xr
from launch import json_here, run_here

import lifmpi

FIX = {"family": "exponential", "fix": {"variance": 1, "range": 300, "nugget": 0.1}}
FLAGS = ["--family", "exponential", "--fix", "variance=1,range=300,nugget=0.1"]
LON, LAT = np.arange(0.0, 360, 4), np.array([30.0, 31, 33, 36, 40, 45, 51, 58, 66])
RANDOM = np.random.default_rng(0)
SITES = np.column_stack([RANDOM.uniform(-20, 20, 80), RANDOM.uniform(30, 66, 80)])
VALUES, CELLS = RANDOM.normal(size=80), RANDOM.normal(size=(len(LAT), len(LON)))
ROWS, COLUMNS = np.abs(SITES[:, 1:] - LAT).argmin(axis=1), np.rint(SITES[:, 0] / 4).astype(int)


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def world():
    return xr.DataArray(CELLS, {"lat": LAT, "lon": LON}, name="cover")


def packed():
    grid = world().assign_attrs(valid_range=np.array([-30000, 30000], "i2"))
    grid.encoding = {"dtype": "i2", "scale_factor": 0.001, "_FillValue": -32768}
    return grid


def curvilinear():
    lon, lat = np.meshgrid(LON, LAT)
    return xr.DataArray(CELLS, {"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}, ("j", "i"), name="cover")


FORMS = {
    "from 0 to 360, uneven": world,
    "longitude first": lambda: world().T,
    "north to south, with a jump": lambda: world()[::-1].roll(lon=20, roll_coords=True),
    "one time, and another variable": lambda: world().expand_dims(time=[3.0]).to_dataset().assign(other=world() + 1),
    "packed": packed,
}


def sampled(raster, sites=SITES, **options):
    return lifmpi.estimate(
        sites, VALUES, covariates={"cover": raster}, **FIX, **options
    )._fitted.observations.covariates


@pytest.mark.parametrize("form", FORMS)
def test_a_covariate_is_the_cell_that_a_site_lies_in(form):
    FORMS[form]().to_netcdf("grid.nc")
    to_utm = pyproj.Transformer.from_crs(4326, 32631, always_xy=True)
    with xr.open_dataset("grid.nc") as opened, xr.open_dataset("grid.nc", decode_cf=False) as raw:
        for raster in ("grid.nc", opened, raw):
            assert sampled(raster, lonlat=True)[:, 0] == pytest.approx(CELLS[ROWS, COLUMNS], abs=1e-3)
    in_utm = sampled("grid.nc", np.column_stack(to_utm.transform(*SITES.T)), crs="EPSG:32631")
    assert in_utm[:, 0] == pytest.approx(CELLS[ROWS, COLUMNS], abs=1e-3)


def test_plain_axes_hdf5_layers_and_curvilinear_cells_serve_too():
    shifted = SITES + [100, 0]
    world().rename(lon="x", lat="y").to_netcdf("plain.nc")
    with h5py.File("layers.h5", "w") as file:
        file["x"], file["y"], file["cover"] = LON, LAT, CELLS
    for raster in ("plain.nc", "layers.h5"):
        assert (sampled(raster, shifted)[:, 0] == CELLS[ROWS, COLUMNS + 25]).all()
    near_centres = np.column_stack([LON[COLUMNS], LAT[ROWS]]) + RANDOM.uniform(-0.2, 0.2, SITES.shape)
    assert (sampled(curvilinear(), near_centres, lonlat=True)[:, 0] == CELLS[ROWS, COLUMNS]).all()


@pytest.mark.parametrize("outside", [np.nan, 0.0])
def test_a_mask_keeps_the_same_targets(outside):
    mask, fit = xr.where(world() > 0, 1.0, outside).T, lifmpi.estimate(SITES, VALUES, lonlat=True, **FIX)
    mask.to_netcdf("mask.nc")
    for form in (mask, "mask.nc"):
        assert (np.isfinite(fit.predict(SITES, mask=form).mean) == (CELLS[ROWS, COLUMNS] > 0)).all()


@pytest.mark.parametrize(("unit", "metres"), [("km", 1000), ("m", 1)])
def test_a_projection_from_cf_attributes_places_the_map(unit, metres):
    mapping = {key: one for key, one in pyproj.CRS(32631).to_cf().items() if key != "crs_wkt"}
    mapping["false_easting"] /= metres
    axes = {"y": 5e6 + 1e3 * np.arange(9), "x": 4e5 + 1e3 * np.arange(10)}
    coords = {name: (name, axis / metres, {"units": unit}) for name, axis in axes.items()}
    cube = xr.Dataset({"z": (("y", "x"), CELLS[:, :10], {"grid_mapping": "utm"}), "utm": ((), 0, mapping)}, coords)
    cube.to_netcdf("cube.nc")
    for data, targets in (("cube.nc", cube), (cube, "cube.nc"), (cube, cube)):
        lifmpi.estimate(data, value="z", **FIX).predict(targets).save("map.tif")
        with rasterio.open("map.tif") as raster:
            corner = pyproj.Transformer.from_crs(raster.crs.to_wkt(), 32631, always_xy=True).transform(*raster.xy(8, 0))
        assert corner == pytest.approx((4e5, 5e6), abs=0.01)


def write_raster(path, bands, driver="GTiff", size=1.0, **options):
    count, height, width = np.shape(bands)
    placing = rasterio.Affine(size, 0, 0, 0, -size, height * size)
    with rasterio.open(
        path, "w", driver, width, height, count, transform=placing, dtype="float32", **options
    ) as raster:
        raster.write(np.asarray(bands, "float32"))


def test_mask_nodata_and_alpha_all_count():
    values, alpha = CELLS[:, :10].copy(), np.full((9, 10), 255.0)
    values[0], alpha[1] = -5, 0
    write_raster("all.tif", [values, alpha], nodata=-5, alpha="YES")
    with rasterio.open("all.tif", "r+") as raster:
        raster.write_mask(np.indices((9, 10))[0] != 2)
    assert lifmpi.estimate("all.tif", **FIX)._fitted.observations.values[:, 0] == pytest.approx(values[3:].ravel())


@pytest.mark.parametrize(("driver", "name"), [("GSAG", "surfer.grd"), ("ENVI", "scene.dat"), ("HFA", "scene.img")])
def test_any_raster_of_gdals_is_read(driver, name):
    write_raster("source.tif", [CELLS[:, :10]])
    rasterio.shutil.copy("source.tif", name, driver=driver)
    ours, theirs = (lifmpi.estimate(path, **FIX)._fitted.observations for path in (name, "source.tif"))
    assert ours.coords == pytest.approx(theirs.coords) and ours.values == pytest.approx(theirs.values)


@pytest.mark.parametrize("crs", ["EPSG:4326+3855", "+proj=eqearth +datum=WGS84", "+proj=healpix +R=6371000"])
def test_an_unusual_system_is_kept(crs):
    write_raster("source.tif", [CELLS[:, :10]], crs=crs)
    for out in ("map.tif", "map.nc"):
        json_here("map", "source.tif", *FLAGS, "--grid", "4x4", "--out", out)
    with rasterio.open("map.tif") as raster, xr.open_dataset("map.nc") as cube:
        moved = pyproj.Transformer.from_crs(raster.crs.to_wkt(), crs, always_xy=True).transform(3, 4)
        assert moved == pytest.approx((3, 4))
        assert ("lon" in cube and cube["lon"].attrs["standard_name"] == "longitude") == crs.startswith("EPSG")


@pytest.mark.parametrize(("fine", "transform"), [(8, "none"), (7.3, "none"), (8, "log")])
def test_cells_average_a_finer_covariate_as_polygons_do(fine, transform):
    count = int(np.ceil(3 * fine))
    write_raster("cover.tif", [cover := np.random.default_rng(1).normal(size=(count, count))], size=1 / fine)
    sites = np.random.default_rng(2).uniform(0, 3, (80, 2))
    normal = 0.5 * cover[count - 1 - (sites[:, 1] * fine).astype(int), (sites[:, 0] * fine).astype(int)] + 0.05 * VALUES
    values = np.exp(normal) if transform == "log" else normal
    fit = lifmpi.estimate(sites, values, covariates={"cover": "cover.tif"}, transform=transform, family="exponential")
    cells = fit.grid(1, (0, 0, 3, 3), over="cells").mean.ravel()
    steps = (np.arange(360) + 0.5) / 120
    points = (
        fit.predict(np.meshgrid(steps, steps), neighbours=20).mean.reshape(3, 120, 3, 120).mean(axis=(1, 3)).ravel()
    )
    squares = fit.predict(over=[shapely.box(x, y, x + 1, y + 1) for y in range(3) for x in range(3)]).mean
    assert np.abs(cells - points).max() < 0.03 and np.abs(cells - squares).max() < 0.05


def cube(calendar="standard", units="days since 2020-01-01"):
    time = xr.Variable("time", 2e3 + np.arange(4.0), {"units": units} | ({"calendar": calendar} if calendar else {}))
    values = RANDOM.normal(size=(4, 4, 5))
    values[1, 2] = np.nan
    layers = {"z": (("time", "lat", "lon"), values, {"units": "µg/m³"}), "height": (("lat", "lon"), CELLS[:4, :5])}
    return xr.Dataset(layers, {"time": time, "lat": np.arange(4.0), "lon": np.arange(5.0)})


@pytest.mark.parametrize(
    ("calendar", "units"),
    [("", "hours since 1-1-1"), ("standard", "hours since 2020-01-01"), ("noleap", "days since 2020-01-01")],
)
def test_a_cube_is_filled_in_its_own_calendar_and_unit(calendar, units):
    cube(calendar, units).to_netcdf("cube.nc")
    json_here("map", "cube.nc", "--value", "z", "--fill", *FLAGS, "--out", "map.nc", "--save-fit", "fit.h5")
    decoding = {"decode_times": xr.coders.CFDatetimeCoder(use_cftime=True)}
    with xr.open_dataset("cube.nc", **decoding) as given, xr.open_dataset("map.nc", **decoding) as filled:
        assert [*filled["time"].values] == [*given["time"].values] and filled["mean"].attrs["units"] == "µg/m³"
        assert lifmpi.load("fit.h5").predict(given).mean[1, 2] == pytest.approx(filled["mean"].values[1, 2])
        assert lifmpi.estimate(given, value="z", time="time", **FIX).n == 75


def test_a_cube_of_targets_may_have_a_covariate_without_a_time():
    cube().to_netcdf("cube.nc")
    json_here("fit", "cube.nc", "--value", "z", "--time", "time", "--covariates", "height", *FLAGS, "--out", "fit.h5")
    json_here("predict", "fit.h5", "--at", "cube.nc", "--out", "map.nc")
    with xr.open_dataset("cube.nc") as given, xr.open_dataset("map.nc") as mapped:
        assert mapped["mean"].values == pytest.approx(lifmpi.load("fit.h5").predict(given).mean)


def test_virtual_data_sets_are_read_unless_a_source_is_gone():
    with h5py.File("source.h5", "w") as source, h5py.File("virtual.h5", "w") as file:
        layout = h5py.VirtualLayout((9, 10), float)
        layout[:] = h5py.VirtualSource(source.create_dataset("z", data=CELLS[:, :10]))
        file.create_virtual_dataset("z", layout)
        for axis, (name, size) in enumerate({"y": 9, "x": 10}.items()):
            file.create_dataset(name, data=np.arange(float(size))).make_scale(name)
            file["z"].dims[axis].attach_scale(file[name])
    assert (lifmpi.estimate("virtual.h5", **FIX)._fitted.observations.values[:, 0] == CELLS[:, :10].ravel()).all()
    Path("source.h5").unlink()
    assert "its source source.h5 is missing" in run_here("fit", "virtual.h5").stderr


@pytest.mark.parametrize(
    ("ring", "expected"),
    [
        ([(177, 0), (-178, 0), (-178, 9), (177, 9)], [True, True, False, False]),
        ([(358, 0), (3, 0), (3, 9), (358, 9)], [False, False, True, False]),
        ([(-180, -90), (180, -90), (180, 9), (-180, 9)], [True, True, True, False]),
        ([(0, 60), (120, 60), (-120, 60)], [False, False, False, True]),
    ],
)
def test_a_ring_goes_the_short_way_round(ring, expected):
    Path("mask.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [[*ring, ring[0]]]}))
    fit, targets = lifmpi.estimate(SITES, VALUES, lonlat=True, **FIX), [[179, 5], [-179, 5], [-1, 5], [10, 80]]
    for mask in ("mask.geojson", shapely.Polygon(ring)):
        assert np.isfinite(fit.predict(targets, mask=mask).mean).tolist() == expected


def test_an_unseen_level_of_a_raster_can_stay_empty():
    write_raster("land.tif", [[[1, 2], [1, 9]]])
    sites = np.random.default_rng(3).uniform([0, 1], [2, 2], (80, 2))
    pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "z": VALUES}).to_csv("data.csv", index=False)
    json_here(
        "fit",
        *["data.csv", "--coords", "x,y", "--covariates", "land=land.tif", "--classes", "land", "--out", "fit.h5"],
        *FLAGS,
    )
    command = ["predict", "fit.h5", "--cell-size", "1", "--extent", "0,0,2,2", "--out", "map.csv"]
    assert "--unseen empty" in run_here(*command).stderr
    json_here(*command, "--unseen", "empty")
    assert pd.read_csv("map.csv")["mean"].isna().tolist() == [False, True, False, False]
