"""Stations, cubes and profiles on the command line."""

from pathlib import Path

import dense
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lifmpi
from lifmpi.parallel.team import Team
from lifmpi.reporting.report_data import report_data
from lifmpi.reporting.variograms.space_time import curves

QUICK = ("--threads", 1, "--quiet")
MODEL = ("--coords", "x,y", "--time", "day", "--family", "exponential", "--space-time", "separable")
TRUTH = {"variance": 1.0, "range": 0.5, "time_range": 3.0, "time_smoothness": 0.5, "nugget": 0.05}
DAYS = pd.date_range("2024-02-20", periods=20)


@pytest.fixture(scope="module")
def folder(tmp_path_factory, cli):
    folder, generator = tmp_path_factory.mktemp("stations"), np.random.default_rng(0)
    coords = np.c_[generator.random((20, 2)).repeat(20, axis=0), np.tile(np.arange(20), 20)]
    table = pd.DataFrame({"station": np.arange(400) // 20, "x": coords[:, 0], "y": coords[:, 1]})
    table = table.assign(day=np.tile(DAYS, 20), z=dense.draw("exponential", TRUTH, coords))
    table[generator.random(400) > 0.1].to_csv(folder / "long.csv", index=False)
    assert cli("fit", folder / "long.csv", *MODEL, "--value", "z", "--out", folder / "fit.h5", *QUICK)[0] == 0
    return folder


@pytest.fixture(autouse=True)
def in_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)


def long_form():
    return pd.read_csv("long.csv", parse_dates=["day"])


@pytest.mark.parametrize("heads", ["%Y-%m-%d", "X%Y.%m.%d", "z_%Y%m%d"])
def test_wide_form_is_long_form(cli, heads):
    wide = long_form().pivot(index=["station", "x", "y"], columns="day", values="z")
    wide.set_axis(wide.columns.strftime(heads), axis=1).reset_index().to_csv("wide.csv", index=False)
    assert cli("fit", "wide.csv", *MODEL, *QUICK)[1]["estimates"] == lifmpi.load("fit.h5").estimates


def test_time_zones_and_python_give_the_same_fit(cli):
    table, saved = long_form(), lifmpi.load("fit.h5")
    zoned = table.day.dt.tz_localize("UTC").dt.tz_convert("Asia/Kolkata")
    table.assign(day=np.where(table.station % 2, zoned.astype(str), table.day.astype(str))).to_csv("z.csv", index=False)
    record = cli("fit", "z.csv", *MODEL, "--value", "z", *QUICK)[1]
    fit = lifmpi.estimate(table[["x", "y"]], table.z, time=zoned, family="exponential", space_time="separable")
    assert record["estimates"] == saved.estimates == fit.estimates
    assert (record["space_time"], record["time_unit"]) == ("separable", "days") and "time_range in days" in repr(fit)


def test_a_cube_of_forecasts_is_read_by_xarray(cli):
    times = "--times", "2024-03-10T12:00:2024-03-11T12:00:12h"
    assert cli("predict", "fit.h5", "--grid", "4x3", *times, "--out", "cube.nc", "--plot", "cube.png", *QUICK)[0] == 0
    with xr.open_dataset("cube.nc") as cube:
        assert list(cube.day.values) == list(pd.date_range("2024-03-10 12:00", periods=3, freq="12h"))
        cells = cube.to_dataframe().reset_index()
    guess = lifmpi.load("fit.h5").predict(cells[["x", "y"]], time=cells.day)
    assert cells[["mean", "sd"]].to_numpy() == pytest.approx(np.c_[guess.mean, guess.sd])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--grid", "4x3"), "needs --times"),
        (("--grid", "4x3", "--times", "2024-03-02,2024-03-01"), "rise from one to the next"),
        (("--grid", "4x3", "--times", "2024-03-01:2024-03-05:0"), "positive STEP"),
        (("--grid", "4x3", "--times", "soon"), "numbers or dates"),
    ],
)
def test_bad_times_are_named(cli, capsys, flags, words):
    assert cli("predict", "fit.h5", *flags, "--out", "never.csv", *QUICK)[0] == 2 and words in capsys.readouterr().err


def test_validation_holds_out_what_the_targets_lack():
    table, fit = long_form(), lifmpi.load("fit.h5")
    places = table[["x", "y"]].drop_duplicates()
    coords, values = np.c_[table[["x", "y"]], (table.day - pd.Timestamp(0)).dt.days], table.z.to_numpy()

    def gap_to_dense(found, is_hidden):
        held, gaps = pd.DataFrame(found.held_out).iloc[:: found.n // 12], []
        for row in held.itertuples():
            point = np.array([[row.x, row.y, row.day]])
            kept = ~is_hidden(point[0])
            towards = dense.covariance("exponential", fit.estimates, coords[kept], point)
            weights = np.linalg.solve(dense.covariance("exponential", fit.estimates, coords[kept]), towards)
            variance = fit.estimates["variance"] + fit.estimates["nugget"] - (weights * towards).sum()
            gaps.append(row.sd_observed / np.sqrt(variance))
        return min(gaps), np.median(gaps)

    between = fit.validate()
    least, usual = gap_to_dense(between, lambda point: (coords[:, :2] == point[:2]).all(axis=1))
    assert "whole stations" in repr(between) and least > 0.999 and usual < 1.15
    ahead = fit.validate(like=places.assign(day=pd.Timestamp("2024-03-12")))
    least, usual = gap_to_dense(ahead, lambda point: coords[:, 2] > point[2] - 2)
    assert "as forecasts" in repr(ahead) and least > 0.999 and usual < 1.1
    assert ahead.rmse < 1.1 * values.std()


def test_the_report_has_the_variogram_in_space_and_time(cli):
    assert cli("report", "fit.h5", "--out", "page.html", *QUICK)[0] == 0
    page, fit, table = Path("page.html").read_text("utf-8"), lifmpi.load("fit.h5"), long_form()
    assert "Variogram in space and time" in page and "ψ = 1 + (|Δ<var>day</var>|" in page
    (found,) = report_data(Team(threads=1), fit._fitted, 0).variables
    _, lag, empirical, fitted = curves(found.in_time.swapaxes(0, 1))[0][0]
    pairs = table.merge(table.assign(day=table.day + pd.Timedelta(days=1)), on=["station", "day"])
    own = fit.estimates
    lost = 1 - 1 / (1 + own["time_range"] ** (-2 * own["time_smoothness"]))
    assert lag == 1 and empirical == pytest.approx(((pairs.z_x - pairs.z_y) ** 2).mean() / 2)
    assert fitted == pytest.approx(own["nugget"] + own["variance"] * lost)


def test_clouds_in_a_cube_are_filled(cli):
    time, y, x = np.meshgrid(np.arange(5.0), np.arange(10) / 30, np.arange(12) / 30, indexing="ij")
    truth = dense.draw("exponential", TRUTH | {"time_range": 30, "nugget": 0.001}, np.c_[x.flat, y.flat, time.flat])
    truth, is_cloud = truth.reshape(x.shape), (np.abs(x - time / 12) < 0.07) & (y > 0.1)
    axes = {"time": DAYS[:5], "y": y[0, :, 0], "x": x[0, 0]}
    xr.Dataset({"sst": (tuple(axes), np.where(is_cloud, np.nan, truth))}, axes).to_netcdf("clouds.nc")
    record = cli("map", "clouds.nc", "--fill", "--out", "clear.nc", *QUICK)[1]
    assert {one["space_time"] for one in record["fit"]["selection"]} == {"gneiting", "separable", "metric"}
    with xr.open_dataset("clear.nc") as clear:
        assert list(clear.time.values) == list(DAYS[:5]) and (clear["mean"].values == truth)[~is_cloud].all()
        errors, sd = (clear["mean"].values - truth)[is_cloud], clear["sd_observed"].values[is_cloud]
    assert errors.std() < 0.35 * truth.std() and 0.6 < np.std(errors / sd) < 1.5


def test_map_finds_layers_in_profiles(cli):
    generator = np.random.default_rng(0)
    coords = np.c_[500 * generator.random((50, 2)).repeat(6, axis=0), 1.5 * generator.random(300)]
    values = {"variance": 1.0, "range_1": 300.0, "range_2": 0.4, "nugget": 0.02}
    table = pd.DataFrame(coords, columns=["x", "y", "depth"]).assign(z=dense.draw("exponential", values, coords))
    table.to_csv("profiles.csv", index=False)
    flags = "--coords", "x,y,depth", "--value", "z", "--grid", "6x6x3", "--out", "soil.csv", "--report", "soil.html"
    record = cli("map", "profiles.csv", *flags, *QUICK)[1]
    fit, found = record["fit"], record["validation"]
    assert fit["anisotropy"] == "layered" and {one["anisotropy"] for one in fit["selection"]} > {"layered", "rotated"}
    assert found["rmse"] < min(one["rmse"] for one in found["baselines"].values())
    assert "whole profiles" in Path("soil.html").read_text("utf-8")


def test_simulate_writes_stations_that_fit_reads(cli):
    model = "--family", "exponential", "--set", "time_range=2,range=0.3"
    assert cli("simulate", "--n", 30, "--times", "1:8:1", *model, "--out", "made.csv", *QUICK)[0] == 0
    table = pd.read_csv("made.csv")
    assert (
        len(table) == 240 and (table.groupby(["x", "y"]).t.apply(list) == pd.Series([[*range(1, 9)]] * 30).values).all()
    )
