"""Targets pass the checks that data do, and maps land where the targets are."""

import json
import sys

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import lifmpi
from lifmpi.cli.main import main
from lifmpi.prediction.targets.extrapolation import far_values
from lifmpi.prediction.targets.rows import Rows

CORNER, SIDE = np.array([500_000, 5_540_000]), 10_000  # in UTM zone 33
SITES = CORNER + SIDE * np.random.default_rng(0).random((80, 2))
VALUES = np.sin(SITES[:, 0] / 2000) + np.cos(SITES[:, 1] / 3000)
ELEV = np.random.default_rng(1).uniform(100, 200, 80)
AT = CORNER + SIDE * np.random.default_rng(2).random((12, 2))
MODEL = {"family": "exponential", "fix": {"variance": 1, "range": 5000, "nugget": 0.01}}
FLAGS = "--family exponential --fix variance=1,range=5000,nugget=0.01"
UTM = rasterio.Affine(1000, 0, CORNER[0], 0, -2000, CORNER[1] + SIDE)
DEGREES = rasterio.Affine(0.02, 0, 15.01, 0, -0.02, 50.1)


def moved(places, source=32633, target=4326):
    return np.column_stack(pyproj.Transformer.from_crs(source, target, always_xy=True).transform(*places.T))


def series(places, crs=32633):
    return geopandas.GeoSeries.from_xy(*places.T, crs=crs)


@pytest.fixture(scope="module")
def fit():
    return lifmpi.estimate(series(SITES), VALUES, **MODEL)


@pytest.fixture(scope="module")
def bare():
    """The same fit, which knows no system."""
    return lifmpi.estimate(pd.DataFrame(SITES, columns=["Easting", "Northing"]), VALUES, **MODEL)


@pytest.fixture(scope="module")
def sphere():
    return lifmpi.estimate(moved(SITES), VALUES, lonlat=True, family="exponential", fix={**MODEL["fix"], "range": 5})


@pytest.fixture(scope="module")
def regression():
    return lifmpi.estimate(series(SITES), VALUES + ELEV / 50, covariates={"elev": ELEV, "wet": ELEV**2 % 1}, **MODEL)


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    """Run a command, and return its JSON, or its message if it is refused."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)

    def run(line, fit=None):
        if fit:
            fit.save("fit.h5")
        status, (output, messages) = main([*line.split(), "--json", "--quiet"]), capsys.readouterr()
        if status:
            return messages
        assert all(warning in messages for warning in json.loads(output)["warnings"])
        return json.loads(output)

    return run


def raster(bands, transform=UTM, crs=32633, names=()):
    """Write at.tif, and return its cell centres."""
    count, height, width = np.shape(bands)
    shape = {"count": count, "height": height, "width": width, "dtype": "float64"}
    with rasterio.open("at.tif", "w", crs=f"EPSG:{crs}", transform=transform, nodata=-1, **shape) as file:
        file.write(np.array(bands, dtype=float))
        for band, name in enumerate(names, 1):
            file.set_band_description(band, name)
        return np.column_stack(file.xy(*np.indices((height, width)).reshape(2, -1)))


def sampled(path, places):
    if path.endswith(".nc"):
        with xarray.open_dataset(path) as dataset:
            y, x = dataset["mean"].dims
            return [dataset["mean"].sel({x: a, y: b}, method="nearest", tolerance=1e-6).item() for a, b in places]
    with rasterio.open(path) as file:
        return [bands[0] for bands in file.sample(places)]


def test_a_geoseries_is_converted_either_way(fit, sphere):
    for model, own, other in ((fit, AT, series(moved(AT), 4326)), (sphere, moved(AT), series(AT))):
        guess = model.predict(other)
        assert_allclose(guess.mean, model.predict(own).mean, atol=1e-8)
        assert guess.warnings == ()
    for form in (series(AT).to_frame("geometry"), series(AT).values):
        assert_array_equal(fit.predict(form).mean, fit.predict(AT).mean)


def test_a_geoseries_in_degrees_is_fitted_on_the_sphere(sphere):
    same = lifmpi.estimate(series(moved(SITES), 4326), VALUES, family="exponential", fix={**MODEL["fix"], "range": 5})
    assert same.lonlat and same.log_likelihood == sphere.log_likelihood
    with pytest.raises(lifmpi.InputError, match="same index in a different order"):
        lifmpi.estimate(series(SITES), pd.Series(VALUES).sort_values(), **MODEL)


@pytest.mark.parametrize("name", ["map.tif", "map.nc"])
@pytest.mark.parametrize(("transform", "crs"), [(UTM, 32633), (DEGREES, 4326)])
def test_a_map_takes_the_grid_system_and_mask_of_a_raster(name, transform, crs, fit, run):
    band = np.ones((4, 5))
    band[0, 1] = -1
    centres = raster([band], transform, crs)
    record = run(f"predict fit.h5 --at at.tif --out {name}", fit)
    assert (record["n"], record["empty"], record["warnings"]) == (19, 1, [])
    expected = np.where(band.ravel() < 0, np.nan, fit.predict(moved(centres, crs, 32633)).mean)
    assert_allclose(sampled(name, centres), expected, atol=1e-8)
    with rasterio.open(name if name == "map.tif" else f"netcdf:{name}:mean") as file:
        assert file.crs.to_epsg() == crs and file.transform.almost_equals(transform)
    assert run("predict fit.h5 --at at.tif --out table.csv")["n"] == 20
    assert_allclose(pd.read_csv("table.csv").iloc[:, :2], centres)


def test_a_skewed_raster_keeps_its_transform(bare, run):
    skewed = rasterio.Affine(1000, 100, CORNER[0], 200, 1500, CORNER[1])
    centres = raster(np.ones((1, 4, 5)), skewed)
    run("predict fit.h5 --at at.tif --out map.tif", bare)
    assert_allclose(sampled("map.tif", centres), bare.predict(centres).mean)
    assert "do not lie on a grid" in run("predict fit.h5 --at at.tif --out map.nc")


@pytest.mark.parametrize(("order", "names"), [([0, 1], ()), ([1, 0], ("wet", "elev")), ([1, 0], ("wet",))])
def test_bands_supply_the_covariates(order, names, regression, run):
    bands = np.array([ELEV[:20], ELEV[:20] % 1])
    centres = raster(bands[order].reshape(2, 4, 5), names=names)
    assert run("predict fit.h5 --at at.tif --out map.tif", regression)["warnings"] == []
    assert_allclose(sampled("map.tif", centres), regression.predict(centres, bands.T).mean)


def test_a_covariate_that_is_a_coordinate_needs_no_band(run):
    model = lifmpi.estimate(series(SITES), VALUES, covariates={"x": SITES[:, 0]}, **MODEL)
    centres = raster(np.ones((1, 4, 5)), DEGREES, 4326)
    assert run("predict fit.h5 --at at.tif --out map.tif", model)["warnings"] == []
    own = moved(centres, 4326, 32633)
    assert_allclose(sampled("map.tif", centres), model.predict(own, own[:, 0]).mean, atol=1e-8)
    run("predict fit.h5 --grid 2x2 --out map.csv")
    table = pd.read_csv("map.csv")
    assert_allclose(table["mean"], model.predict(table, table.x).mean)


def test_too_few_bands_are_refused(regression, run):
    raster(np.ones((1, 4, 5)))
    assert "'elev', 'wet' must come from its bands" in run("predict fit.h5 --at at.tif --out map.tif", regression)


def test_a_netcdf_grid_or_a_table_with_holes_makes_a_map(fit, run):
    x, y = CORNER[0] + 1000.0 * np.arange(4), CORNER[1] - 500.0 * np.arange(3)
    land = xarray.DataArray(np.ones((4, 3)), {"x": x, "y": y}, name="land").where(lambda land: land.x != x[1])
    land.to_netcdf("at.nc")
    table = land.to_dataframe().reset_index()
    table.dropna().to_csv("at.csv")
    for source in ("at.nc", "at.csv"):
        assert run(f"predict fit.h5 --at {source} --out map.tif", fit)["warnings"] == []
        assert_allclose(sampled("map.tif", table[["x", "y"]].to_numpy()), fit.predict(table).mean * table.land)


def test_a_grid_across_the_date_line_is_one_piece(run):
    model = lifmpi.estimate(moved(SITES) + [164.95, 0], VALUES, lonlat=True, **MODEL)
    pd.DataFrame({"x": [179.9, -180, -179.9] * 2, "y": [50] * 3 + [50.1] * 3}).to_csv("at.csv")
    run("predict fit.h5 --at at.csv --out map.tif", model)
    assert_allclose(sampled("map.tif", [(180.1, 50)]), model.predict([-179.9, 50]).mean)


@pytest.mark.parametrize("targets", ["--grid 3x4", "--at at.tif"])
@pytest.mark.parametrize("name", ["map.tif", "map.nc"])
def test_a_fit_with_the_northing_first_is_mapped_north_up(targets, name, run):
    centres = raster([VALUES[:20].reshape(4, 5)])
    run(f"fit at.tif --coords y,x {FLAGS} --out fit.h5")
    run(f"predict fit.h5 {targets} --out {name}")
    corners, model = centres[[0, 4, 15]], lifmpi.load("fit.h5")
    assert_allclose(sampled(name, corners), model.predict(corners[:, ::-1]).mean)
    assert_allclose(model.predict(series(moved(corners), 4326)).mean, sampled(name, corners), atol=1e-8)


def test_points_and_columns_of_degrees_are_converted(fit, run):
    pd.DataFrame(moved(AT)[:, ::-1], columns=["Latitude", "Longitude"]).to_csv("at.csv")
    geopandas.GeoDataFrame({"x": AT[:, 1], "y": AT[:, 0]}, geometry=series(AT).to_crs(3035)).to_file("at.gpkg")
    for source in ("at.csv", "at.csv --coords Latitude,Longitude", "at.gpkg"):
        assert run(f"predict fit.h5 --at {source} --out map.csv", fit)["warnings"] == []
        assert_allclose(pd.read_csv("map.csv")["mean"], fit.predict(AT).mean, atol=1e-5)


def test_what_cannot_be_converted_is_warned_of(fit, bare, run, monkeypatch):
    raster(np.ones((1, 4, 5)), DEGREES, 4326)
    (warning,) = run("predict fit.h5 --at at.tif --out map.tif", bare)["warnings"]
    assert "far from all data at all 20 targets" in warning
    local = lifmpi.estimate(SITES - CORNER, VALUES, **MODEL)
    assert "are in degrees" in run("predict fit.h5 --at at.tif --out map.tif", local)["warnings"][0]
    monkeypatch.setitem(sys.modules, "pyproj", None)
    assert "'crs' extra" in run("predict fit.h5 --at at.tif --out map.tif", fit)["warnings"][0]


def test_swapped_coordinates(bare, sphere, run):
    pd.DataFrame(np.hstack([moved(AT), AT]), columns=["Longitude", "Latitude", "Easting", "Northing"]).to_csv("at.csv")
    assert "look swapped" in run("predict fit.h5 --at at.csv --coords Latitude,Longitude --out map.csv", sphere)
    assert (
        "look swapped" in run("predict fit.h5 --at at.csv --coords Northing,Easting --out m.csv", bare)["warnings"][0]
    )
    assert "two coordinates swapped" in sphere.predict(moved(AT)[:, ::-1]).warnings[0]


def test_only_targets_far_beyond_the_data_are_named(bare, sphere, run):
    around = CORNER + SIDE * np.random.default_rng(3).uniform(-1.5, 2.5, (200, 2))
    assert bare.predict(around).warnings == sphere.predict(moved(around)).warnings == ()
    around[[3, 7]] = 0
    pd.DataFrame(around, columns=["Easting", "Northing"]).to_csv("at.csv")
    assert "2 of 200 targets (lines 5, 9)" in run("predict fit.h5 --at at.csv --out map.csv", bare)["warnings"][0]


def test_covariates_far_outside_the_fitted_range(regression):
    covariates = {"elev": np.linspace(0, 300, 12), "wet": np.zeros(12)}
    assert regression.predict(AT, covariates).warnings == ()
    covariates["elev"][4] = -9999
    (warning,) = regression.predict(AT, covariates).warnings
    assert "'elev'" in warning and "(row 5): it is -9999" in warning


def test_a_long_tail_is_not_far_but_another_unit_is():
    known, later = (np.random.default_rng(0).lognormal(size=size) for size in (80, 20_000))
    assert later.max() > 3 * known.max() and far_values("it", known, later, Rows()) == []
    assert "far outside" in far_values("it", known, 1000 * later, Rows())[0]
    assert "(row 3)" in far_values("it", known, np.insert(later, 2, -50), Rows())[0]


def test_scores_on_fitted_rows(bare, run):
    def warnings(places, values):
        pd.DataFrame({"Easting": places[:, 0], "Northing": places[:, 1], "v": values}).to_csv("at.csv")
        return run("predict fit.h5 --at at.csv --score v", bare)["warnings"]

    (warning,) = warnings(np.vstack([AT, SITES[:2]]), np.append(VALUES[:12], VALUES[:2]))
    assert "flatter" in warning and "2 of 14 targets (lines 14, 15)" in warning
    assert warnings(AT, VALUES[:12]) == warnings(SITES[:12], np.append(VALUES[0], VALUES[1:12] + 0.1)) == []
    assert "the --score column is far outside" in warnings(AT, np.append(VALUES[:11], -9999))[0]


def test_times_are_converted_to_the_unit_of_the_fit(run):
    def write(name, places, times, units):
        columns = {"x": places[:, 0], "y": places[:, 1], "v": VALUES[: len(places)]}
        variables = {key: ("obs", column) for key, column in columns.items()}
        xarray.Dataset({**variables, "time": ("obs", times, {"units": units, "calendar": "noleap"})}).to_netcdf(name)

    days = 100.0 * np.arange(80)
    write("data.nc", SITES, days, "days since 2021-03-01")
    run(f"fit data.nc --coords x,y,time {FLAGS} --out fit.h5")
    write("at.nc", AT, 24 * (days[:12] + 365), "hours since 2020-03-01")
    assert run("predict fit.h5 --at at.nc --out map.csv")["warnings"] == []
    assert_allclose(pd.read_csv("map.csv")["mean"], lifmpi.load("fit.h5").predict(np.c_[AT, days[:12]]).mean)
    write("at.nc", AT, days[:12], "months since 2020-03-01")
    assert "cannot be converted" in run("predict fit.h5 --at at.nc --out map.csv")["warnings"][0]


def test_plain_numbers_against_dates():
    dates = pd.Series(pd.date_range("2024-01-01", periods=80))
    dated, numbered = (lifmpi.estimate(times, VALUES, **MODEL) for times in (dates, pd.Series(range(80), name="day")))
    assert dated.predict(dates + pd.Timedelta(days=30)).warnings == dated.predict([19_750]).warnings == ()
    assert "in days since 1970-01-01. Check its unit" in dated.predict([1_704_067_200]).warnings[0]
    assert "the fit's is in plain numbers" in numbered.predict(dates).warnings[0]


def test_meshes(fit, regression):
    x, y = AT[:4, 0], AT[:3, 1]
    mesh = np.meshgrid(x, y)
    rows = np.column_stack([part.ravel() for part in mesh])
    expected = fit.predict(rows).mean.reshape(3, 4)
    forms = mesh, np.meshgrid(x, y, sparse=True), np.array(mesh), np.dstack(mesh), {"y": mesh[1], "x": mesh[0]}
    for form in forms:
        assert_array_equal(fit.predict(form).mean, expected)
    assert fit.predict(mesh, samples=2).samples.shape == (3, 4, 2)
    elev, wet = ELEV[:12].reshape(3, 4), np.eye(3, 4)
    expected = regression.predict(rows, np.c_[elev.ravel(), wet.ravel()]).mean.reshape(3, 4)
    for form in ([elev, wet], np.dstack([elev, wet]), {"wet": wet, "elev": elev}):
        assert_array_equal(regression.predict(mesh, form).mean, expected)
    with pytest.raises(lifmpi.InputError, match="one argument"):
        fit.predict(*mesh)
