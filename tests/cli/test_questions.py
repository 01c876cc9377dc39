"""Transforms, classes, rasters, masks and polygons from files, with the outputs read back by GDAL and xarray."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray
from formats.test_pinned_results import survey
from launch import run_json

import lifmpi

QUICK, CRS = ("--threads", 1, "--quiet"), "EPSG:28992"
TO_DEGREES = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform
EXTENT = "180000,330000,181000,331000"
FIT = ("fit", "soil.csv", "--value", "lead", "--family", "exponential", "--crs", CRS, *QUICK)


def height(x, y):
    """That of the cell of dem.tif, which is in degrees."""
    lon, lat = TO_DEGREES(x, y)
    return np.floor((lon - 5.7) / 5e-4) + 0.5 * np.floor((51 - lat) / 5e-4)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, (coords, values) = tmp_path_factory.mktemp("questions"), survey(150)
    x, y = (1000 * coords + [180_000, 330_000]).T
    table = pd.DataFrame({"x": x, "y": y, "lead": np.exp(values / 2 + height(x, y) / 50), "elev": height(x, y)})
    table.assign(use=np.array(["wood", "field", "town"])[np.arange(150) % 3]).to_csv(folder / "soil.csv", index=False)
    placing = {"crs": "EPSG:4326", "transform": rasterio.Affine(5e-4, 0, 5.7, 0, -5e-4, 51)}
    with rasterio.open(folder / "dem.tif", "w", "GTiff", 200, 150, 1, dtype="float32", **placing) as file:
        file.write(np.arange(200) + 0.5 * np.arange(150)[:, None], 1)
    shapes = [shapely.box(180_000, 330_000, 180_400, 330_600), shapely.Point(180_700, 330_700).buffer(200)]
    districts = geopandas.GeoDataFrame({"name": ["=Süd, old", "Nord"], "mean": [1, 2]}, geometry=shapes, crs=CRS)
    districts.to_crs(3035).to_file(folder / "districts.gpkg")
    return folder


@pytest.fixture(autouse=True)
def fitted(folder, monkeypatch, cli):
    monkeypatch.chdir(folder)
    if not (folder / "fit.h5").exists():
        assert cli(*FIT, "--covariates", "elev=dem.tif", "--transform", "log", "--out", "fit.h5")[0] == 0


def test_a_raster_in_another_system_gives_the_covariate(cli):
    from_column = cli(*FIT, "--covariates", "elev", "--transform", "log", "--out", "column.h5")[1]
    assert from_column["coefficients"] == lifmpi.load("fit.h5").coefficients
    guess = lifmpi.load("column.h5").grid(100, covariates={"elev": "dem.tif"})
    mesh = np.meshgrid(*guess.axes)
    assert (guess.mean == lifmpi.load("column.h5").predict(mesh, [height(*mesh)]).mean).all()


def test_known_points_lie_in_their_cells_for_gdal_and_xarray(cli):
    flags = ("--cell-size", 2.5, "--extent", EXTENT, "--mask", "districts.gpkg", "--quantiles", 0.05, "--exceeds", 40)
    for name in ("map.tif", "map.nc"):
        record = cli("predict", "fit.h5", *flags, "--max-distance", 20, "--out", name, *QUICK)[1]
        assert record["warnings"] == [] and record["targets"] == 160_000
    sites = pd.read_csv("soil.csv").query("x < 180390 and y < 330590")[["x", "y"]].to_numpy()
    points = np.floor(sites / 2.5) * 2.5 + 1.25
    guess = lifmpi.load("fit.h5").predict(points, quantiles=0.05, exceeds=40)
    expected = np.column_stack([guess.mean, guess.quantiles, guess.exceeds])
    with rasterio.open("map.tif") as file:
        assert file.descriptions == ("mean", "sd", "sd_observed", "median", "mean_observed", "q0.05", "p_exceeds_40")
        assert file.crs.to_epsg() == 28992 and np.isnan(file.nodata) and file.block_shapes[0] == (256, 256)
        assert file.compression.name == "deflate" and np.isnan(next(file.sample([(180_900, 330_100)]))).all()
        assert np.array([*file.sample(sites, [1, 6, 7])]) == pytest.approx(expected)
    with rasterio.open("netcdf:map.nc:mean") as file:
        assert file.crs.to_epsg() == 28992 and np.ravel([*file.sample(sites)]) == pytest.approx(guess.mean)
    with xarray.open_dataset("map.nc") as data:
        found = data.sel(x=xarray.DataArray(sites[:, 0]), y=xarray.DataArray(sites[:, 1]), method="nearest")
        assert found["q0.05"].values == pytest.approx(guess.quantiles) and data.x.units == "m"
        assert data["mean"].long_name == "expectation of lead" and data["p_exceeds_40"].units == "1"


def test_a_raster_masks_a_grid_and_targets_declare_their_system(cli):
    placing = {"crs": CRS, "transform": rasterio.Affine(500, 0, 180_000, 0, -500, 331_000)}
    with rasterio.open("mask.tif", "w", "GTiff", 2, 2, 1, dtype="uint8", **placing) as file:
        file.write(np.array([[1, 0], [0, 0]]), 1)
    cli("predict", "fit.h5", "--grid", "4x4", "--extent", EXTENT, "--mask", "mask.tif", "--out", "masked.csv", *QUICK)
    kept = pd.read_csv("masked.csv").dropna()
    assert set(kept.x) == {180_125, 180_375} and set(kept.y) == {330_625, 330_875}
    x, y = pyproj.Transformer.from_crs(CRS, 3035, always_xy=True).transform(kept.x, kept.y)
    pd.DataFrame({"x": x, "y": y}).to_csv("other.csv", index=False)
    cli("predict", "fit.h5", "--at", "other.csv", "--at-crs", "EPSG:3035", "--out", "back.csv", *QUICK)
    assert pd.read_csv("back.csv")["mean"].to_numpy() == pytest.approx(kept["mean"].to_numpy(), rel=1e-4)


def test_polygons_keep_their_attributes_on_any_ranks(cli):
    guess, given = lifmpi.load("fit.h5").predict(over="districts.gpkg"), geopandas.read_file("districts.gpkg")
    run_json("predict", "fit.h5", "--over", "districts.gpkg", "--out", "averages.gpkg", *QUICK, ranks=3)
    found = geopandas.read_file("averages.gpkg")
    assert found.crs == given.crs and found.geom_equals(given).all() and list(found.mean_given) == [1, 2]
    assert (found["mean"] == guess.mean).all() and (found.sd == guess.sd).all()
    cli("predict", "fit.h5", "--over", "districts.gpkg", "--out", "averages.csv", "--plot", "averages.png", *QUICK)
    table = pd.read_csv("averages.csv")
    assert list(table) == ["name", "mean_given", "mean", "sd"] and list(table.name) == ["'=Süd, old", "Nord"]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_words_are_classes_and_limits_are_censored(cli, suffix, capsys):
    table = pd.read_csv("soil.csv")
    lab = table.assign(lead=np.where(table.lead < 30, "<30", table.lead.map(repr)))
    getattr(lab, f"to_{suffix}")(f"lab.{suffix}", index=False)
    command = ("fit", f"lab.{suffix}", *FIT[2:], "--covariates", "use", "--out", "lab.h5")
    assert cli(*command)[0] == 2 and "--censored half" in capsys.readouterr().err
    record, values = cli(*command, "--censored", "half")[1], table.lead.where(table.lead >= 30, 15)
    fit = lifmpi.estimate(table[["x", "y"]], values, covariates=table[["use"]], family="exponential")
    assert record["coefficients"] == fit.coefficients and list(fit.coefficients)[1:] == ["use=town", "use=wood"]
    table.replace({"use": {"wood": "lake"}}).to_csv("new.csv", index=False)
    assert cli("predict", "lab.h5", "--at", "new.csv", "--out", "no.csv", *QUICK)[0] == 2
    assert "'use' is 'lake' at the first of 50 of 150 targets (lines 2, 5" in capsys.readouterr().err


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_one_slice_of_a_cube(cli, engine, capsys):
    cube = survey(144, replicates=6, grid=True)[1].T.reshape(3, 2, 12, 12)
    axes = {
        "time": pd.date_range("2020-06-01", periods=3, freq="MS"),
        "depth": [0.5, 10],
        "y": np.arange(12.0),
        "x": np.arange(12.0),
    }
    xarray.Dataset({"heat": (list(axes), cube, {"units": "K"})}, axes).to_netcdf("cube.nc", engine=engine)
    command = ("fit", "cube.nc", "--coords", "x,y", "--family", "exponential", "--out", "slice.h5", *QUICK)
    assert cli(*command)[0] == 2 and "--select time=VALUE" in capsys.readouterr().err
    assert cli(*command, "--select", "time=2020,depth=10")[0] == 2 and "matches 3 steps" in capsys.readouterr().err
    assert cli(*command, "--select", "time=2020-07,depth=10")[0] == 0
    observations = lifmpi.load("slice.h5")._fitted.observations
    assert (observations.values[:, 0] == cube[1, 1].ravel()).all() and observations.unit == "K"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit soil.csv --value lead --covariates elev=dem.tif", "name it with --crs"),
        ("fit soil.csv --value lead --covariates elev=none.tif", "none.tif: no such file"),
        ("fit soil.csv --value lead --select time=1", "none called 'time'"),
        ("fit dem.tif --crs EPSG:28992", "leave out --crs"),
        ("predict fit.h5 --over districts.gpkg --out a.tif", ".gpkg"),
        ("predict fit.h5 --over districts.gpkg --out districts.gpkg", "it is the input"),
        ("predict fit.h5 --grid 9x9 --out dem.tif", "it is the input"),
        ("predict fit.h5 --over soil.csv --out a.csv", "one layer of polygons"),
        ("predict fit.h5 --at soil.csv --extent 0,0,1,1 --out a.csv", "in one way"),
        ("predict fit.h5 --extent 1,0,0,1 --out a.csv", "lower ends first"),
        ("predict fit.h5 --grid 9x9 --covariates slope=dem.tif --out a.csv", "no column 'slope'"),
    ],
)
def test_refusals(cli, line, words, capsys):
    assert cli(*line.split(), *QUICK) == (2, None) and words in capsys.readouterr().err
