"""pandas, GeoPandas and xarray, there and back."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from launch import run_python

import lifmpi

MODEL = {"family": "exponential", "threads": 1}


@pytest.fixture(scope="module")
def soil():
    generator = np.random.default_rng(0)
    sites = 180_000 + 1000 * generator.random((150, 2))
    table = pd.DataFrame(sites, columns=["x", "y"], index=pd.Index([f"S{at}" for at in range(150)], name="sample"))
    table = table.assign(dist=generator.random(150), kind=generator.choice(["clay", "sand"], 150), error=0.1)
    return table.assign(zinc=np.exp(lifmpi.simulate(sites, parameters={"range": 200, "nugget": 0.05}) / 2 + table.dist))


@pytest.fixture(scope="module")
def cube():
    axes = {"time": pd.date_range("2024-03-01", periods=4), "y": 5000.0 - 100 * np.arange(7), "x": 100.0 * np.arange(8)}
    days, y, x = (one.ravel() for one in np.meshgrid(np.arange(4.0), axes["y"], axes["x"], indexing="ij"))
    values = lifmpi.simulate(np.c_[x, y], time=days, parameters={"range": 300, "time_range": 2, "nugget": 0.1})
    array = xr.DataArray(values.reshape(4, 7, 8), axes, name="sst", attrs={"units": "K"})
    array[1, 2:4, 3:6] = np.nan
    return array.assign_coords(spatial_ref=((), 0, {"crs_wkt": rasterio.CRS.from_epsg(28992).to_wkt()}))


def test_a_frame_and_a_file_give_what_their_arrays_give(soil, tmp_path):
    soil.to_csv(tmp_path / "soil.csv", index=False)
    arrays = {"covariates": soil[["dist", "kind"]], "noise_sd": soil.error}
    expected = lifmpi.estimate(coords=soil[["x", "y"]], values=soil.zinc, **arrays, **MODEL)
    for data in (soil, tmp_path / "soil.csv"):
        fit = lifmpi.estimate(data, value="zinc", covariates=["dist", "kind"], noise_sd="error", **MODEL)
        assert (fit.estimates, fit.coefficients) == (expected.estimates, expected.coefficients)
    targets = soil.iloc[::-10].assign(x=lambda table: table.x + 30)
    frame = fit.predict(targets, quantiles=[0.1, 0.9]).to_frame()
    assert list(frame) == ["x", "y", "mean", "sd", "sd_observed", "q0.1", "q0.9"]
    assert frame.index.equals(targets.index) and frame.x.equals(targets.x)
    assert np.array_equal(frame["mean"], expected.predict(targets[["x", "y"]], targets[["dist", "kind"]]).mean)
    assert fit.predict(targets).to_xarray()["mean"].sel(sample="S149") == frame["mean"].S149


def test_geometries_keep_their_own_system(soil):
    points = gpd.GeoDataFrame(soil[["zinc"]], geometry=gpd.points_from_xy(soil.x, soil.y), crs=28992)
    fit, targets = lifmpi.estimate(points, transform="log", **MODEL), points.iloc[:9].to_crs(4326)
    frame = fit.predict(targets).to_frame()
    assert frame.crs == 4326 and frame.geometry.geom_equals(targets.geometry).all()
    assert frame["mean"].to_numpy() == pytest.approx(fit.predict(soil[["x", "y"]][:9].to_numpy()).mean, rel=1e-4)
    areas = gpd.GeoDataFrame(geometry=[shapely.box(180_100, 180_100, 180_500, 180_400)], index=["north"], crs=28992)
    frame = fit.predict(over=areas).to_frame()
    assert list(frame) == ["mean", "sd", "geometry"] and frame.area.north == 120_000 and frame.crs == 28992


def test_a_grid_becomes_a_data_set_and_a_raster(soil, tmp_path):
    guess = lifmpi.estimate(soil, value="zinc", crs="EPSG:28992", **MODEL).grid((200, 250))
    result = guess.to_xarray()
    assert result["mean"].dims == ("y", "x") and np.array_equal(result.x, guess.axes[0])
    guess.save(tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as raster:
        assert raster.crs.to_epsg() == 28992 == rasterio.CRS.from_wkt(result.spatial_ref.crs_wkt).to_epsg()
        assert next(raster.sample([(180_300, 180_625)]))[0] == result["mean"].sel(x=180_300, y=180_625)
    row = guess.to_frame().query("x == 180300 and y == 180625")
    assert row["mean"].item() == result["mean"].sel(x=180_300, y=180_625)


def test_a_cube_is_filled_in_its_own_shape(cube):
    fit, table = lifmpi.estimate(cube, time="time", **MODEL), cube.to_dataframe().reset_index()
    assert fit.estimates == lifmpi.estimate(table[["x", "y"]], table.sst, time=table.time, **MODEL).estimates
    result = fit.predict(cube.transpose("x", "time", "y")).to_xarray()
    assert result["mean"].dims == ("x", "time", "y") and result.sd.units == "K" and fit.time_unit == "days"
    assert "Amersfoort" in result.spatial_ref.crs_wkt and not cube.fillna(result["mean"]).isnull().any()
    one = fit.predict([[400, 4800]], time="2024-03-02")
    assert result["mean"].sel(x=400, y=4800, time="2024-03-02") == one.mean[0]
    assert one.to_frame().time[0] == pd.Timestamp("2024-03-02")
    later = fit.predict(cube.isel(time=0, drop=True), times="2024-03-02:2024-03-06:1").to_xarray()
    assert later["mean"].dims == ("y", "x", "time") and later["mean"].sel(x=400, y=4800)[0] == one.mean[0]
    assert fit.grid(400, times=["2024-03-05"]).to_xarray().time[0] == np.datetime64("2024-03-05")
    stations = fit.predict(table[["x", "y"]][:3], times=["2024-03-02", "2024-03-03"]).to_frame()
    assert stations.index.tolist() == [0, 0, 1, 1, 2, 2] and stations.time.dt.day.tolist() == [2, 3] * 3


def test_a_data_set_gives_covariates_variables_and_degrees(cube):
    layers = xr.Dataset({"a": cube[0].drop_vars("time"), "b": cube[2].drop_vars("time").assign_attrs(units="m")})
    fit = lifmpi.estimate(layers, value="a", covariates="b", **MODEL)
    assert list(fit.coefficients) == ["intercept", "b"] and fit.predict(layers).mean.shape == (7, 8)
    both = lifmpi.estimate(layers, variables=["a", "b"], **MODEL).predict(layers).to_xarray()
    assert (both.mean_a.units, both.sd_b.units) == ("K", "m")
    globe = layers.a.drop_vars("spatial_ref").rename(x="lon", y="lat")
    globe = globe.assign_coords({name: (name, globe[name].data / 100, {"units": "degrees"}) for name in globe.dims})
    assert lifmpi.estimate(globe, **MODEL).lonlat


def test_targets_may_have_dates_as_text_and_may_guide_a_validation(cube):
    table = cube.to_dataframe().reset_index()
    fit, text = lifmpi.estimate(cube, time="time", **MODEL), table.astype({"time": str})
    assert np.array_equal(fit.predict(text).mean, fit.predict(table).mean)
    assert fit.validate(cube).rmse == fit.validate(text).rmse


def test_scores_are_those_of_the_formulas(soil):
    fit, hidden = lifmpi.estimate(soil[:100], value="zinc", transform="log", **MODEL), soil[100:]
    guess = fit.predict(hidden)
    found = guess.score(hidden.zinc)
    assert found["n"] == 50 and found["rmse"] == pytest.approx(np.sqrt(np.mean((guess.mean - hidden.zinc) ** 2)))
    assert found["mae_median"] == pytest.approx(np.mean(np.abs(guess.median - hidden.zinc)))
    with pytest.raises(lifmpi.InputError, match="index"):
        guess.score(hidden.zinc[::-1])


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({}, "it may be 'dist', 'error', 'zinc'"),
        ({"value": "zink"}, "did you mean 'zinc'"),
        ({"value": "x"}, "given twice"),
        ({"value": "zinc", "variables": ["zinc", "dist"]}, "not both"),
        ({"value": "zinc", "coords": np.zeros((150, 2))}, "coords must be a name"),
        ({"value": "zinc", "missing": [-9]}, "are for files"),
        ({"values": np.zeros(150), "coords": ["x", "y"]}, "give either"),
    ],
)
def test_what_is_unclear_is_refused(soil, keywords, message):
    with pytest.raises(lifmpi.InputError, match=message):
        lifmpi.estimate(soil, **keywords)


def test_slices_are_not_pooled(cube):
    with pytest.raises(lifmpi.InputError, match="varies along 'time'"):
        lifmpi.estimate(cube)


def test_no_library_is_imported_unless_it_is_used():
    code = """
import sys
from lifmpi import *
estimate([0, 1, 2, 3, 5, 8], [1, 3, 2, 4, 3, 0], family="exponential").predict([0.5])
print({"pandas", "xarray", "geopandas", "sklearn", "matplotlib", "IPython"} & set(sys.modules))"""
    assert run_python("-c", code).stdout == "set()\n"


def test_scores_go_by_labels(cube, soil):
    fit = lifmpi.estimate(cube, time="time", **MODEL)
    expected = fit.predict(cube).score(cube.values)
    grid = fit.grid(100, (-50, 4350, 750, 5050), times=cube.time.values)
    for guess, values in (
        (fit.predict(cube), cube.sortby("y").transpose("x", "time", "y")),
        (fit.predict(cube[0], times=cube.time.values), cube),
        (grid, cube.rename(x="east")),
        (fit.predict(cube.to_dataset()), "sst"),
        (fit.predict(cube.to_dataframe()), cube.values),
    ):
        assert guess.score(values) == pytest.approx(expected)
    assert grid.score(cube[2:])["n"] == 2 * 56
    for values, words in ((cube.values.T, "with the shape"), (cube.assign_coords(x=cube.x + 30), "lie at other 'x'")):
        with pytest.raises(lifmpi.InputError, match=words):
            grid.score(values)
    guess = lifmpi.estimate(soil, value=["zinc", "dist"], **MODEL).predict(soil)
    assert guess.score(soil[["dist", "zinc"]]) == guess.score(soil[["zinc", "dist"]].to_numpy())


def test_the_path_of_a_cube_gives_its_shape(cube, tmp_path):
    fit = lifmpi.estimate(cube, time="time", **MODEL)
    cube.fillna(0).to_netcdf(tmp_path / "cube.nc", engine="h5netcdf")
    guess = fit.predict(tmp_path / "cube.nc")
    assert guess.mean == pytest.approx(fit.predict(cube).mean)
    assert guess.to_xarray().indexes["time"].equals(cube.indexes["time"])
    assert guess.score(cube) == pytest.approx(fit.predict(cube).score(cube))


def test_a_declared_code_for_no_data_is_missing(cube):
    image = (100 * cube[1]).round()
    coded = image.fillna(-32768).astype("int16").assign_attrs(_FillValue=-32768)
    fit = lifmpi.estimate(coded, **MODEL)
    assert fit.n == 50 and fit.estimates == lifmpi.estimate(image, **MODEL).estimates
    assert fit.predict(coded).score(coded)["n"] == 50


def test_a_lost_reference_system_is_named(cube, caplog):
    lifmpi.estimate(cube[0].drop_vars("spatial_ref").assign_attrs(grid_mapping="spatial_ref"), **MODEL)
    assert "'spatial_ref' is missing" in caplog.text


def test_covariates_in_another_order_are_refused(soil):
    fit, shuffled = lifmpi.estimate(soil, "zinc", covariates=["dist"], **MODEL), soil.dist.sort_values()
    for call in (
        lambda: lifmpi.estimate(soil, "zinc", covariates={"dist": shuffled}),
        lambda: fit.predict(soil, shuffled),
        lambda: fit.predict(soil, {"dist": shuffled}),
    ):
        with pytest.raises(lifmpi.InputError, match="same index in a different order"):
            call()


def test_the_columns_that_agg_leaves(soil):
    table, fit = (
        soil.groupby(["x", "y"]).agg({"zinc": ["mean", "max"]}).reset_index(),
        lifmpi.estimate(soil, "zinc", **MODEL),
    )
    assert lifmpi.estimate(table, "zinc_mean", **MODEL).estimates == fit.estimates
    assert fit.predict(table).score(table["zinc", "max"]) == pytest.approx(fit.predict(soil).score("zinc"))


@pytest.mark.parametrize("system", [{}, {"at_crs": 4326}])
def test_targets_in_degrees_are_found_by_their_names(soil, system):
    fit = lifmpi.estimate(soil, "zinc", covariates=["dist"], crs=28992, **MODEL)
    points = gpd.GeoSeries.from_xy(soil.x, soil.y, crs=28992).to_crs(4326)
    targets = pd.DataFrame({"lat": points.y, "lon": points.x, "dist": soil.dist})
    assert fit.predict(targets, **system).mean == pytest.approx(fit.predict(soil).mean, rel=1e-3)
    assert fit.predict(targets[["lat", "lon"]], soil.dist, **system).mean == pytest.approx(
        fit.predict(soil).mean, rel=1e-3
    )
