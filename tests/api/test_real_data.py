"""References are GPBoost 1.8.0's fits, dense maximum likelihood, and the true parameters of simulated sets."""

import dense
import numpy as np
import pandas as pd
import pytest
from launch import run_json
from shared_data import shared_file

import lifmpi
from lifmpi.prediction.scores import scores

BCEF = {"variance": 46.01, "range": 0.1519, "nugget": 3.505, "microergodic": 46.01 / 0.1519}


def assert_near_the_vecchia_optimum(fit, best, data):
    def judged(one):
        values = {name: one.estimates[name] for name in ("variance", "range", "nugget")}
        return lifmpi.estimate(**data, fix=values, method="vecchia", neighbours=30).log_likelihood

    assert judged(best) - judged(fit) < 0.001 * fit.n


def test_bcef():
    table = pd.read_csv(shared_file("bcef.csv.gz"))
    train = table.sample(100_000, random_state=0)
    data = {"coords": train[["x", "y"]], "values": train.FCH, "covariates": train[["PTC"]], "family": "exponential"}
    fit, best = lifmpi.estimate(**data), lifmpi.estimate(**data, method="vecchia")
    for name, tolerance in {"microergodic": 0.08, "nugget": 0.08, "range": 0.2}.items():
        assert fit.estimates[name] == pytest.approx(BCEF[name], rel=tolerance)
    assert {name: best.estimates[name] for name in BCEF} == pytest.approx(BCEF, rel=0.03)
    assert_near_the_vecchia_optimum(fit, best, data)
    test = table.drop(train.index)
    guess = fit.predict(test, test)
    figures = scores(test.FCH.to_numpy(), guess.mean, guess.sd_observed)
    assert figures["rmse"] <= 2.91 and 0.93 <= figures["coverage"] <= 0.96


def test_low_values_along_the_edges_do_not_send_the_mean_away():
    table = pd.read_csv(shared_file("bcef.csv.gz"))
    fit = lifmpi.estimate(table[["x", "y"]], table.FCH)
    assert fit.converged and fit.estimates["range"] < 1
    assert fit.coefficients["intercept"]["estimate"] == pytest.approx(table.FCH.mean(), abs=0.3)
    assert any("held at that average" in warning for warning in fit.warnings)


def test_heaton_satellite():
    table = pd.read_csv(shared_file("heaton_satellite.csv.gz"))
    data = {"coords": table[["Lon", "Lat"]], "values": table.MaskTemp, "family": "exponential"}
    fit, free = lifmpi.estimate(**data), lifmpi.estimate(**{**data, "family": "matern"})
    assert fit.converged and free.converged and free.log_likelihood > fit.log_likelihood
    assert_near_the_vecchia_optimum(fit, lifmpi.estimate(**data, method="vecchia"), data)
    test = table[table.MaskTemp.isna()]
    guess = fit.predict(test)
    figures = scores(test.TrueTemp.to_numpy(), guess.mean, guess.sd_observed)
    assert figures["mae"] <= 1.12 and figures["rmse"] <= 1.56 and 0.92 <= figures["coverage"] <= 0.97


@pytest.mark.parametrize(
    ("name", "smoothness", "nugget"),
    [("03", 0.6, 0), ("04", 2.3, 0), ("05", 1.5, 0), ("09", 2.3, 0.27), ("14", 0.6, 0.27), ("15", 1.5, 0.27)],
)
def test_kaust(name, smoothness, nugget):
    train = pd.read_csv(shared_file(f"kaust2021/{name}.csv.gz")).query("test == 0")
    fit = lifmpi.estimate(train[["x", "y"]], train.Measure)
    assert fit.converged and fit.estimates["smoothness"] == pytest.approx(smoothness, rel=0.1)
    assert fit.estimates["nugget"] == pytest.approx(nugget, abs=0.01)


@pytest.mark.parametrize(("columns", "anisotropy"), [(["lon", "lat"], "none"), (["lon", "lat", "time"], "axes")])
def test_turning_the_globe_changes_no_estimate_by_a_standard_error(columns, anisotropy):
    table = pd.read_csv(shared_file("jason3.csv.gz"))
    fit, turned = (
        lifmpi.estimate(one[columns], one.windspeed, lonlat=True, anisotropy=anisotropy)
        for one in (table, table.assign(lon=table.lon + 180))
    )
    assert fit.converged and turned.converged
    for name, error in fit.standard_errors.items():
        assert abs(turned.estimates[name] - fit.estimates[name]) <= error, name


@pytest.mark.parametrize(("name", "value"), [("meuse", "zinc"), ("walker", "V"), ("sic97", "rainfall")])
def test_small_tables_agree_with_dense_maximum_likelihood(name, value):
    table = pd.read_csv(shared_file(f"{name}.csv")).rename(columns={"X": "x", "Y": "y"})
    coords, y = table[["x", "y"]].to_numpy(float), table[value].to_numpy(float)
    fit = lifmpi.estimate(coords, y)
    start = {name: fit.estimates[name] for name in ("variance", "range", "smoothness", "nugget")}
    for parameter, best in dense.maximum_likelihood("matern", coords, y, start).items():
        assert abs(fit.estimates[parameter] - best) < fit.standard_errors[parameter], parameter


@pytest.mark.parametrize(
    ("name", "flags", "count", "low", "high"),
    [
        ("luxembourg_elev.tif", [], 4608, 141, 547),
        ("olinda_dem_utm25s.tif", [], 111**2, -1, 88),
        ("oisst_packed_nc3.nc", ["--value", "sst"], 11_752, -1.8, 32.97),
        ("toa_brightness_nc4.nc", [], 37_808, 212.55, 329.12),
    ],
)
def test_rasters_fit_with_default_settings(name, flags, count, low, high):
    fit = run_json("fit", shared_file(f"rasters/{name}"), *flags)
    assert fit["n"] == count and low < fit["coefficients"]["intercept"]["estimate"] < high
    assert np.sqrt(fit["estimates"]["nugget"]) < 0.05 * (high - low) < np.sqrt(fit["estimates"]["variance"])
