"""Python does what the commands do: with files as targets, polygons, pictures, a named series and the doctor."""

import json

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from launch import run_python

import lifmpi
from lifmpi.cli.main import main

MODEL = {"family": "exponential", "threads": 1}


@pytest.fixture
def soil(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    generator = np.random.default_rng(0)
    table = pd.DataFrame(180_000 + 1000 * generator.random((120, 2)), columns=["x", "y"])
    table = table.assign(dist=generator.random(120), line=np.arange(120) // 20)
    table["zinc"] = lifmpi.simulate(table[["x", "y"]], parameters={"range": 200, "nugget": 0.05}) + table.dist
    table.to_csv("soil.csv", index=False)
    yield table
    plt.close("all")


def printed(capsys, words):
    capsys.readouterr()
    assert main([*words.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_file_serves_as_targets_like_and_groups(soil, capsys):
    fit = lifmpi.estimate("soil.csv", "zinc", covariates=["dist"], **MODEL)
    fit.save("fit.h5")
    (targets := soil[:30].assign(x=soil.x + 70)).to_csv("targets.csv", index=False)
    assert fit.predict("targets.csv").to_frame().equals(fit.predict(targets).to_frame())
    assert (
        fit.predict(targets).score("zinc").items()
        <= printed(capsys, "predict fit.h5 --at targets.csv --score zinc").items()
    )
    assert fit.validate("targets.csv").to_dict() == printed(capsys, "validate fit.h5 --like targets.csv")
    assert fit.validate(groups="line").rmse == fit.validate(groups=soil.line).rmse != fit.validate().rmse
    with pytest.raises(lifmpi.InputError, match="brings its own covariates"):
        fit.predict("targets.csv", targets.dist)
    targets.assign(dist=targets.dist[2:]).to_csv("targets.csv", index=False)
    assert fit.predict("targets.csv").warnings[0].startswith("2 of 30 targets lack")


def test_groups_beside_a_frame_keep_to_its_rows(soil):
    fit = lifmpi.estimate(soil, "zinc", **MODEL)
    with pytest.raises(lifmpi.InputError, match="same index in a different order"):
        fit.validate(groups=soil.line[::-1])
    with pytest.raises(lifmpi.InputError, match="no column 'line'.* give the labels themselves"):
        fit.validate(groups="line")


@pytest.mark.parametrize("over", [None, "cells"])
def test_a_raster_gives_a_map_on_its_own_grid(soil, capsys, over):
    cells, placing = np.linspace(0, 1, 20).reshape(4, 5), rasterio.Affine(200, 0, 180_000, 0, -250, 181_000)
    cells[1, 2] = np.nan
    with rasterio.open("dist.tif", "w", "GTiff", 5, 4, 1, "EPSG:28992", placing, "float64") as file:
        file.write(cells, 1)
    fit = lifmpi.estimate(soil, "zinc", covariates=["dist"], crs=28992, **MODEL)
    fit.save("fit.h5")
    (guess := fit.predict("dist.tif", over=over)).save("ours.tif")
    printed(capsys, "predict fit.h5 --at dist.tif --out theirs.tif" + (" --over cells" if over else ""))
    with rasterio.open("ours.tif") as ours, rasterio.open("theirs.tif") as theirs:
        assert np.array_equal(ours.read(), theirs.read(), equal_nan=True) and ours.transform == placing
        assert np.array_equal(guess.mean, theirs.read(1), equal_nan=True) and np.isnan(guess.mean).sum() == 1
    layer = guess.to_xarray()["mean"]
    assert layer.sel(x=180_100, y=180_875) == guess.mean[0, 0] and layer.x.units == "m"


def test_polygons_keep_their_attributes(soil):
    shapes = [shapely.box(180_100, 180_100, 180_500, 180_400), shapely.box(180_600, 180_500, 180_900, 180_900)]
    gpd.GeoDataFrame({"name": ["low", "high"], "sd": [7, 8]}, geometry=shapes, crs=28992).to_file("areas.gpkg")
    guess = lifmpi.estimate(soil, "zinc", crs=28992, **MODEL).predict(over="areas.gpkg")
    guess.save("out.gpkg"), guess.save("out.csv")
    shaped, table = gpd.read_file("out.gpkg"), pd.read_csv("out.csv")
    assert list(shaped.area) == [120_000] * 2 and list(table) == ["x", "y", "mean", "sd", "name", "sd_given"]
    for frame in (shaped, table, guess.to_frame()):
        assert list(frame.name) == ["low", "high"] and list(frame.sd_given) == [7, 8]
        assert list(frame.sd) == pytest.approx(guess.sd)
    drawn = guess.plot().axes[0].collections[0]
    assert list(drawn.get_array()) == list(guess.mean)
    assert [path.get_extents().extents.tolist() for path in drawn.get_paths()] == [list(one.bounds) for one in shapes]


def test_the_levels_of_an_index_are_columns(soil):
    indexed, fit = soil.set_index(["y", "x"]), lifmpi.estimate(soil, "zinc", **MODEL)
    assert lifmpi.estimate(indexed, "zinc", **MODEL).estimates == fit.estimates
    assert lifmpi.estimate(indexed.zinc, **MODEL).estimates == fit.estimates
    frame = fit.predict(indexed).to_frame()
    assert frame.index.equals(indexed.index) and np.array_equal(frame["mean"], fit.predict(soil).mean)


def test_maps_and_validations_draw_each_variable(soil):
    soil = soil.assign(lead=(2 * soil.zinc + soil.dist).where(soil.line < 4))
    fit = lifmpi.estimate(soil, variables=["zinc", "lead"], crs=28992, **MODEL)
    grid, found = fit.grid(100), fit.validate(folds="random")
    for name, at, count in ((None, 0, 120), ("lead", 1, 80)):
        mean, sd = grid.plot(name).axes[:2]
        assert np.array_equal(mean.images[0].get_array(), grid.mean[..., at]) and len(sd.lines[0].get_xdata()) == count
        own = found.variables[name] if name else found
        assert own.plot().axes[0].lines[0].get_ydata() == pytest.approx([one["rmse"] for one in own.by_distance])
    points = gpd.GeoSeries.from_xy(soil.x, soil.y, crs=28992)[:5].to_crs(4326)
    dots = fit.predict(points).plot().axes[0].collections[0].get_offsets()
    assert np.sort(dots[:, 0]).tolist() == pytest.approx(sorted(soil.x[:5]), abs=0.1)


def test_a_series_by_name_keeps_its_dates(soil, capsys):
    flow = np.random.default_rng(0).normal(size=60) + 6 * (np.arange(60) >= 31)
    (table := pd.DataFrame({"day": pd.date_range("2024-01-01", periods=60), "flow": flow})).to_csv(
        "flow.csv", index=False
    )
    expected, series = printed(capsys, "detect flow.csv"), table.set_index("day").flow
    for data in ("flow.csv", table, series[::-1], series.to_xarray()):
        found = lifmpi.detect(data, "day")
        assert found.position == expected["position"] and "from 2024-02-01 on" in repr(found) and not found.warnings
    above = found.plot().axes[0]
    assert above.get_ylabel() == "flow" and above.lines[0].get_ydata() == pytest.approx(flow)
    for unplaced in (series, xr.DataArray(series)):
        found = lifmpi.detect(unplaced)
        assert found.position == 31 and "give it as coords" in found.warnings[0]


def test_the_doctor_leaves_mpi_to_its_caller(capsys):
    code = "import json, lifmpi; print(json.dumps(lifmpi.doctor())); from mpi4py import MPI; MPI.COMM_WORLD.Barrier()"
    done, expected = run_python("-c", code), printed(capsys, "doctor")
    found = json.loads(done.stdout)
    assert done.returncode == 0 and found.keys() == expected.keys() and found["library"] == expected["library"]
