"""`lifmpi.map` gives the numbers of the command, for files and for data in memory."""

import builtins

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from formats.test_pinned_results import survey
from launch import json_here

import lifmpi

MODEL = {"family": "exponential", "threads": 1}
FLAGS = "--family exponential --threads 1 --quiet"


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    coords, values = survey(200)
    table = pd.DataFrame({"x": 100 * coords[:, 0], "y": 50 * coords[:, 1], "cover": np.cos(np.arange(200))})
    table["z"] = values + table.cover
    table[:160].to_csv("data.csv", index=False)
    table[160:].to_csv("targets.csv", index=False)
    return table


def read(path):
    return pd.read_csv(path)


def command(line):
    return json_here("map", *line.split(), "--out", "map.csv"), read("map.csv")


@pytest.mark.parametrize("in_memory", [False, True])
def test_it_chooses_validates_and_maps_as_the_command_does(table, in_memory):
    record, written = command("data.csv --value z --covariates cover --at targets.csv --samples 2 --quantiles 0.1")
    data, at = (table[:160], table[160:]) if in_memory else ("data.csv", "targets.csv")
    result = lifmpi.map(data, value="z", covariates=["cover"], at=at, samples=2, quantiles=0.1)
    assert isinstance(result, lifmpi.Prediction) and isinstance(result.fit, lifmpi.Fit)
    fit = result.fit.to_dict()
    assert len(fit["selection"]) > 1 and all(fit[key] == record["fit"][key] for key in ("selection", "estimates"))
    assert result.validation.to_dict() == record["validation"] and [*result.warnings] == record["warnings"]
    frame = result.to_frame()
    assert frame.reset_index(drop=True).equals(written) and frame.index[0] == (160 if in_memory else 0)
    assert np.array_equal(result.fit.predict(at).mean, result.mean) and result.validation.plot().axes


@pytest.mark.parametrize(
    ("flags", "keywords", "shape"),
    [
        ("--grid 7x5", {"grid": (7, 5)}, (5, 7)),
        ("--grid 7x5 --samples 1 --seed 3", {"grid": "7x5", "samples": 1, "seed": 3}, (5, 7)),
        (
            "--cell-size 10 --extent 0,0,130,20 --max-distance 9",
            {"cell_size": 10, "extent": (0, 0, 130, 20), "max_distance": 9},
            (2, 13),
        ),
        ("--cell-size 25 --over cells", {"cell_size": 25, "over": "cells"}, (2, 4)),
    ],
)
def test_grids_are_those_of_the_command(table, flags, keywords, shape):
    record, written = command(f"data.csv --value z {flags} {FLAGS}")
    result = lifmpi.map(table[["x", "y"]][:160].to_numpy(), table.z[:160].to_numpy(), **keywords, **MODEL)
    assert result.mean.shape == shape and np.isnan(result.mean).sum() == record["empty"]
    np.testing.assert_array_equal(result.to_frame(), written)
    assert result.validation.rmse == record["validation"]["rmse"]


def test_polygons_keep_their_index(table):
    areas = gpd.GeoSeries([shapely.box(0, 0, 40, 30), shapely.box(50, 10, 90, 40)], ["west", "east"])
    result = lifmpi.map(table, "z", over=areas, **MODEL)
    assert result.to_frame().equals(result.fit.predict(over=areas).to_frame())
    assert list(result.to_frame().index) == ["west", "east"]


def test_fill_keeps_a_raster_in_a_file_or_in_memory():
    image = survey(600, grid=True)[1][:480].reshape(20, 24)
    cloud = np.hypot(*(np.indices(image.shape) - [[[10]], [[14]]])) < 4
    placing = rasterio.Affine(20, 0, 0, 0, -20, 400)
    with rasterio.open("scene.tif", "w", "GTiff", 24, 20, 1, None, placing, "float64") as file:
        file.write(np.where(cloud, np.nan, image), 1)
    json_here("map", "scene.tif", "--fill", "--out", "filled.tif", *FLAGS.split())
    axes = {"y": 390.0 - 20 * np.arange(20), "x": 10.0 + 20 * np.arange(24)}
    scene = xr.DataArray(np.where(cloud, np.nan, image), axes)
    with rasterio.open("filled.tif") as file:
        mean, sd, _ = file.read()
    for data in ("scene.tif", scene):
        result = lifmpi.map(data, fill=True, **MODEL)
        assert np.array_equal(result.mean, mean) and np.array_equal(result.sd, sd)
        assert np.array_equal(result.mean[~cloud], image[~cloud]) and np.array_equal(result.sd > 0, cloud)
        assert np.array_equal(result.to_xarray()["mean"].sel(axes), mean)
        scores = result.score(image)
        assert scores["n"] == cloud.sum() and scores["mae"] == pytest.approx(np.abs(mean - image)[cloud].mean())


def test_fill_takes_the_covariates_and_classes_of_the_empty_rows(table):
    table = table.assign(z=table.z.mask(table.index % 7 == 0), soil=np.resize(["sand", "clay", "peat"], 200))
    table.to_csv("gaps.csv", index=False)
    _, written = command(f"gaps.csv --value z --covariates soil,cover --fill {FLAGS}")
    frame = lifmpi.map(
        table.set_axis(table.index + 5), "z", covariates=["soil", "cover"], fill=True, **MODEL
    ).to_frame()
    assert frame[::7].reset_index(drop=True).equals(written) and frame.index[0] == 5


@pytest.mark.parametrize("is_wide", [False, True])
def test_fill_in_time_predicts_the_missing_readings(is_wide):
    sites, days = np.random.default_rng(0).random((15, 2)), pd.date_range("2024-01-01", periods=6, tz="Asia/Tokyo")
    coords, time = sites.repeat(6, axis=0), days[np.tile(np.arange(6), 15)]
    values = lifmpi.simulate(coords, time=time, parameters={"range": 0.4, "nugget": 0.1})
    values[(gaps := [3, 40, 41])] = np.nan
    data = (sites, values.reshape(15, 6)) if is_wide else (coords, values)
    result = lifmpi.map(*data, time=days if is_wide else time, fill=True, **MODEL)
    assert result.mean.shape == data[1].shape and list(result.to_frame().iloc[:, 2]) == list(time)
    assert result.mean.ravel()[gaps] == pytest.approx(result.fit.predict(coords[gaps], time=time[gaps]).mean)


def test_a_checkpoint_leaves_the_fit_and_the_inputs_are_guarded(tmp_path):
    result = lifmpi.map("data.csv", "z", at="targets.csv", checkpoint="fit.h5", **MODEL)
    assert lifmpi.load("fit.h5").estimates == result.fit.estimates and not [*tmp_path.glob("*.checkpoint*")]
    for name in ("data.csv", "targets.csv"):
        with pytest.raises(lifmpi.InputError, match="it is the input"):
            result.save(name)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"at": "targets.csv", "grid": (3, 3)}, "in one way, not as --at and --grid"),
        ({"fill": True}, "no empty cells"),
        ({"grid": (3, 3, 3)}, "like 200x200"),
        ({"samples": -1}, "samples must be"),
        ({"covarates": ["cover"]}, "did you mean 'covariates'"),
        ({"distributed": True}, "unknown keyword 'distributed'"),
        ({"covariates": ["cover"]}, "a grid has none"),
    ],
)
def test_refusals(table, keywords, message):
    with pytest.raises(lifmpi.InputError, match=message):
        lifmpi.map(table, "z", **keywords, **MODEL)


def test_importing_everything_leaves_the_builtin_alone():
    names = {}
    exec("from lifmpi import *", names)
    assert eval("map", names) is builtins.map and names["estimate"] is lifmpi.estimate


def test_filling_keeps_the_index_of_the_values():
    coords = np.random.default_rng(0).random((80, 2))
    values = pd.Series(np.sin(5 * coords[:, 0]) + coords[:, 1], index=range(100, 180)).mask(coords[:, 1] > 0.9)
    filled = lifmpi.map(coords, values, fill=True, family="exponential").to_frame()["mean"]
    assert (
        filled.index.equals(values.index) and filled.notna().all() and filled[values.notna()].eq(values.dropna()).all()
    )
