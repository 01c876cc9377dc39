"""Several variables on the command line, from simulation to report."""

import json

import numpy as np
import pandas as pd
import pytest
import rasterio
import several
from shared_data import shared_file

import lifmpi
from lifmpi.io.storage.checkpoint import Checkpoint
from lifmpi.parallel.team import Team
from lifmpi.reporting.report_data import report_data

QUICK = ("--threads", 1, "--quiet")
MODEL = ("--variables", "cost,cheap", "--family", "exponential")
TRUTH = "range=0.15,correlation:cheap:cost=0.9,variance:cheap=400,nugget:cost=0.02,nugget:cheap=4"


@pytest.fixture(scope="module")
def folder(tmp_path_factory, cli):
    """The costly variable is known at half of the sites."""
    folder = tmp_path_factory.mktemp("variables")
    assert cli("simulate", "--n", 160, *MODEL, "--set", TRUTH, "--out", folder / "all.csv", *QUICK)[0] == 0
    table = pd.read_csv(folder / "all.csv")
    table[80:].to_csv(folder / "test.csv", index=False)
    table.assign(cost=table.cost[:80], truth=table.cost, line=np.arange(160) % 3).to_csv(
        folder / "data.csv", index=False
    )
    assert cli("fit", folder / "data.csv", *MODEL, "--out", folder / "fit.h5", *QUICK)[0] == 0
    return folder


@pytest.fixture(autouse=True)
def in_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)


def test_the_command_fits_as_python_does_and_scores_one_variable(cli):
    table, hidden = (pd.read_csv(name) for name in ("data.csv", "test.csv"))
    fit = lifmpi.estimate(table[["x", "y"]], table, variables=["cost", "cheap"], family="exponential")
    assert lifmpi.load("fit.h5").estimates == fit.estimates and "cost (80), cheap (160) at 160 sites" in repr(fit)
    assert (fit.variables, fit.cross, fit.n, fit.replicates) == (["cost", "cheap"], "coregional", 160, 1)
    record = cli("predict", "fit.h5", "--at", "test.csv", "--score", "cost=cost", "--samples", 1, "--out", "p.csv")[1]
    written, guess = pd.read_csv("p.csv"), fit.predict(hidden[["x", "y"]])
    stems = "mean", "sd", "sd_observed", "sample_1"
    assert list(written) == ["x", "y", *(f"{stem}_{name}" for name in ("cost", "cheap") for stem in stems)]
    assert written[["sd_cost", "sd_cheap"]].to_numpy() == pytest.approx(guess.sd)
    assert record["mae"] == pytest.approx(np.abs(guess.mean[:, 0] - hidden.cost).mean())
    assert ["values of 'cheap'" in warning for warning in record["warnings"]] == [True]
    assert "flatter" in cli("predict", "fit.h5", "--at", "test.csv", "--score", "cheap")[1]["warnings"][-1]


def test_validation_shows_the_gain_only_where_the_targets_will_have_it(cli):
    record = cli("validate", "fit.h5", "--out", "held.csv", "--plot", "held.png", *QUICK)[1]
    real = cli("predict", "fit.h5", "--at", "test.csv", "--score", "cost")[1]["rmse"]
    assert record["rmse"] == record["variables"]["cost"]["rmse"] == pytest.approx(real, rel=0.3)
    assert record["rmse"] < 0.7 * record["alone"]["rmse"] and set(pd.read_csv("held.csv").variable) == {1, 2}
    pd.read_csv("test.csv").eval("x = x + 3").to_csv("away.csv", index=False)
    away = cli("validate", "fit.h5", "--like", "away.csv", *QUICK)[1]
    assert away["rmse"] > 0.9 * away["alone"]["rmse"]
    again = cli("validate", "fit.h5", "--groups", "line", "--refit", *QUICK)[1]
    assert again["n"] == 80 and again["rmse"] < 0.7 * again["alone"]["rmse"]


def test_leaving_one_out_is_dense_cokriging_without_that_value():
    (family, _, _, values), (coords, data) = several.MODELS["two"], several.sample(several.MODELS["two"], 22, "shared")
    data[14:, 0] = np.nan
    fit = lifmpi.estimate(coords, data, variables=["a", "b"], fix=values)
    found = fit.validate(coords[14:], folds="one-out").variables["a"].held_out["mean"]
    for row, mean in enumerate(found):
        rest = data.copy()
        rest[row, 0] = np.nan
        assert mean == pytest.approx(
            several.cokriging(family, values, coords, rest, coords[row : row + 1])[0][0, 0], abs=1e-6
        )


def test_map_fills_each_variables_gaps_and_reports(cli, folder):
    narrow = "--anisotropy", "none", "--mean", "constant", "--regression", "gls", "--variables", "cost,cheap", *QUICK
    outputs = "--out", "filled.csv", "--report", "page.html", "--plot", "map.png"
    status, record = cli("map", "data.csv", *narrow, "--fill", "--score", "cost=truth", *outputs)
    assert status == 0 and record["n"] == 80 and record["rmse"] < 0.7 * record["validation"]["alone"]["rmse"]
    assert {one["cross"] for one in record["fit"]["selection"]} == {"coregional", "matern"}
    filled = pd.read_csv("filled.csv")
    assert filled.mean_cheap.to_numpy() == pytest.approx(pd.read_csv("test.csv").cheap) and (filled.sd_cheap == 0).all()
    page = (folder / "page.html").read_text()
    assert all(
        words in page for words in ("Direct and cross variograms", "Validation of cheap", "correlation:cost:cheap")
    )


def test_a_grid_has_a_band_for_each_result(cli):
    flags = "--grid", "6x5", "--exceeds", 0, "--out", "grid.tif", *QUICK
    assert cli("map", "data.csv", *MODEL, "--transform", "log,none", "--shift", "9,0", *flags)[0] == 0
    with rasterio.open("grid.tif") as raster:
        bands = dict(zip(raster.descriptions, raster.read(), strict=True))
    assert {"median_cost", "p_exceeds_0_cheap"} < set(bands) and "median_cheap" not in bands
    assert np.corrcoef(bands["mean_cost"].ravel(), bands["mean_cheap"].ravel())[0, 1] > 0.7


@pytest.mark.parametrize("sites", ["shared", "separate"])
def test_the_cross_variogram_is_that_of_all_pairs(sites):
    values, (coords, data) = several.MODELS["two"][3], several.sample(several.MODELS["two"], 90, sites)
    fit = lifmpi.estimate(coords, data, variables=["a", "b"], fix=values, mean="zero")._fitted
    cross, (first, second) = report_data(Team(threads=1), fit, 0).cross[0, 1], np.triu_indices(90, 1)
    if sites == "shared":
        products = (data[first] - data[second]).prod(axis=1) / 2
    else:
        products = np.fmax(data[first, 0] * data[second, 1], data[first, 1] * data[second, 0])
    distances, (found,) = np.linalg.norm(coords[first] - coords[second], axis=1), cross.variograms
    ordered = products[np.argsort(distances)]
    bins = np.split(ordered[np.isfinite(ordered)], np.cumsum(found.pairs).astype(int))[:-1]
    assert cross.is_covariance == (sites == "separate") and len(bins) > 5
    assert found.semivariances == pytest.approx([one.mean() for one in bins])
    along = np.array([[0.0, 0.0], [0.1, 0.0]])
    matrix = several.covariance("matern", values, along.repeat(2, axis=0), np.array([0, 1, 0, 1]))
    assert fit.covariance.cross_variogram(0, 1, np.array([1.0, 0]), np.array([0.1])) == pytest.approx(
        matrix[0, 1] - matrix[0, 3]
    )


@pytest.mark.usefixtures("saves_every_evaluation")
def test_a_fit_resumes_to_the_same_bits(cli, folder, monkeypatch, assert_resumed):
    command, states, write = ("fit", "data.csv", *MODEL, "--out", "again.h5", *QUICK), [], Checkpoint.write
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "write", lambda *both: (write(*both), states.append(both[0].path.read_text())))
        unbroken = cli(*command)[1]
    (folder / "again.h5.checkpoint").write_text(states[-3])
    assert cli(*command, "--family", "matern", "--cross", "matern", "--resume")[0] == 2
    assert_resumed(cli(*command, "--resume")[1], unbroken, len(json.loads(states[-3])["entries"]))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit data.csv --variables cost,cheap --value cost", "not both"),
        ("fit data.csv --variables cost,chaep", "cheap"),
        ("fit data.csv --variables cost", "2 to 8 names, not 1"),
        ("fit data.csv --value cost --cross matern", "--cross needs --variables"),
        ("fit data.csv --value cost --transform log,sqrt", "unless there are --variables"),
        ("fit data.csv --variables cost,truth", "copies of each other"),
        ("predict fit.h5 --at test.csv --score truth", "VARIABLE=COLUMN"),
        ("predict fit.h5 --at test.csv --score cost,cheap", "one variable at a time"),
        ("simulate --n 9 --variables x,b --out no.csv", "name of a coordinate"),
    ],
)
def test_refusals(line, words, cli, capsys):
    assert cli(*line.split())[0] == 2 and words in capsys.readouterr().err


def test_nickel_and_zinc_help_to_map_cadmium_in_the_jura():
    soil = pd.read_csv(shared_file("jura.csv"))
    given, hidden = soil.assign(Cd=soil.Cd.where(soil.validation == 0)), soil[soil.validation == 1]
    fit = lifmpi.estimate(given[["Xloc", "Yloc"]], given, variables=["Cd", "Ni", "Zn"])
    assert np.abs(fit.predict(hidden[["Xloc", "Yloc"]]).mean[:, 0] - hidden.Cd).mean() <= 0.49
