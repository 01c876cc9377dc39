"""Results as they were released: those of commit f3ff016 in `results-1.json`, and the latest in `results-2.json`.

`results-3.json` holds the few that have been improved since.

The latest may move only by rounding. A change that improves one on purpose must say why, and check it as the earlier
ones are checked here.

The data come from NumPy alone, so no change to lifmpi reaches them. Run as a script, this prints the renewed results.
"""

import json
import re
import tempfile
from pathlib import Path

import numpy as np
import pytest
from launch import run_here
from scipy import stats

import lifmpi


def survey(count, dim=2, replicates=None, grid=False, stretch=1.0):
    """Return sites and a noisy sum of cosines, whose covariance is about exponential with a range of 0.1."""
    generator = np.random.default_rng(count)
    side = round(count ** (1 / dim))
    coords = np.indices((side,) * dim).reshape(dim, -1).T / side if grid else generator.random((count, dim))
    fields = []
    for _ in range(replicates or 1):
        waves = generator.normal(size=(dim, 1500)) / np.abs(generator.normal(size=1500)) / 0.1
        waves[0] /= stretch
        field = np.cos(coords @ waves + generator.uniform(0, 2 * np.pi, 1500)).sum(axis=1) * np.sqrt(2 / 1500)
        fields.append(3 + field + 0.3 * generator.normal(size=len(coords)))
    return coords, np.column_stack(fields) if replicates else fields[0]


def with_extras(count):
    coords, values = survey(count)
    cover, noise_sd = np.sin(7 * coords[:, 1]), 0.1 + 0.2 * coords[:, 0]
    return coords, values + 2 * cover, {"covariates": cover, "noise_sd": noise_sd, "mean": "linear"}


def on_sphere(count, dim):
    coords, values = survey(count, dim)
    return coords * [40, 30, 5][:dim] + [160, 20, 0][:dim], values, {"lonlat": True}


EXPONENTIAL = {"family": "exponential"}
FITS = {
    "lif, few sites": (lambda: survey(150), {}),
    "lif, many sites": (lambda: survey(12_000), {}),
    "lif, rotated": (lambda: survey(6000, stretch=3), {"anisotropy": "rotated", **EXPONENTIAL}),
    "lif, axes in space": (lambda: survey(900, 3, stretch=2), {"anisotropy": "axes", "family": "powered-exponential"}),
    "lif, covariates and known noise": (lambda: with_extras(700), EXPONENTIAL),
    "lif, replicates": (lambda: survey(400, replicates=3), {"family": "rational-quadratic"}),
    "lif, sphere": (lambda: on_sphere(600, 2), EXPONENTIAL),
    "lif, sphere and time": (lambda: on_sphere(600, 3), {"anisotropy": "axes", **EXPONENTIAL}),
    "lif, a model that fits badly": (lambda: survey(7000), {"family": "gaussian"}),
    "lif, constrained": (lambda: survey(500, 1), {"fix": {"smoothness": 0.5}, "bounds": {"range": (0.01, 0.05)}}),
    "lif, polynomial": (lambda: survey(1500), {"filter": "polynomial", "fix": {"range": 0.1}, **EXPONENTIAL}),
    "lif, laplacian": (lambda: survey(1600, grid=True), {"filter": "laplacian", "fix": {"range": 0.1}, **EXPONENTIAL}),
    "lif, unfiltered": (lambda: survey(600), {"filter": "none", "bins": 3, "binning": "uniform", **EXPONENTIAL}),
    "lif, regions": (lambda: survey(3000), {"regions": 6, **EXPONENTIAL}),
    "vecchia": (lambda: survey(6000), {"method": "vecchia"}),
    "vecchia, covariates": (lambda: with_extras(500), {"method": "vecchia", "neighbours": 10, **EXPONENTIAL}),
    "krylov": (lambda: survey(900), {"method": "krylov", **EXPONENTIAL}),
    "krylov, ols": (lambda: with_extras(800), {"method": "krylov", "taper": 0.3, "regression": "ols"}),
    "score, grid": (lambda: survey(900, grid=True, stretch=2), {"method": "score", "anisotropy": "axes"}),
    "score, line": (lambda: survey(400, 1), {"method": "score", **EXPONENTIAL}),
    "sps": (lambda: survey(300, replicates=12), {"method": "sps", "blocks": 3, **EXPONENTIAL}),
    "sps, regions": (lambda: survey(240, replicates=12), {"method": "sps", "regions": 2, **EXPONENTIAL}),
}
# These are now better estimates of the same quantities: each lies nearer to the top of the likelihood, or to that of
# one with more neighbours. The paper's filters and the other methods are not among them.
IMPROVED = {
    name
    for name, (_, options) in FITS.items()
    if name.startswith(("lif", "vecchia")) and not {"filter", "regions"} & set(options)
}
# Regions now make one valid covariance, and the choice of model tries more and stops each quick fit sooner.
RENEWED = "lif, regions", "map, few sites", "map, more sites"
# Intervals of coefficients are now wider where the data hold few independent patches. They may only have grown,
# and no further than to Student's t with two degrees of freedom.
WIDEST = stats.t.ppf(0.975, 2) * np.sqrt(3 / 2) - stats.norm.ppf(0.975)
# In the pinned cases these warned of a nugget of 0, and for a second time of a parameter on its bound.
WITHDRAWN = "nugget is on its bou", "the data do not iden"
INTERVAL = re.compile(r"/coefficients/.*/interval/([01])")
KEYS = ("estimates", "standard_errors", "intervals", "coefficients", "objective", "log_likelihood", "converged")
FAMILIES = ("matern", "exponential", "gaussian", "powered-exponential", "rational-quadratic")
SIMULATIONS = [("spectral", family) for family in FAMILIES]
SIMULATIONS += [(simulator, "matern") for simulator in ("cholesky", "circulant", "sequential")]


def fitted(name):
    make, options = (FITS | FURTHER_FITS)[name]
    coords, values, *extras = make()
    options = {**dict(*extras), **options}
    fit = lifmpi.estimate(coords, values, threads=1, **options)
    targets, cover = coords[:6] * 0.9 + coords[6:12] * 0.1, np.linspace(-1, 1, 6) if "covariates" in options else None
    when = {"time": options["time"][:6]} if "time" in options else {}
    guess = fit.predict(targets, cover, samples=2 * (fit.method != "krylov"), seed=5, threads=1, **when)
    drawn = None if guess.samples is None else guess.samples.tolist()
    return {
        **{key: fit.to_dict()[key] for key in KEYS},
        "regions": fit.regions,
        "settings": fit.settings,
        "warnings": [text[:20] for text in fit.warnings],
        "prediction": [guess.mean.tolist(), guess.sd.tolist(), guess.sd_observed.tolist(), drawn],
    }


def simulated(simulator, family):
    coords, parameters = np.indices((6, 5)).reshape(2, -1).T, {"range_1": 2, "range_2": 1, "angle": 20, "nugget": 0.1}
    options = {"family": family, "parameters": parameters, "anisotropy": "rotated", "simulator": simulator}
    return lifmpi.simulate(coords, seed=3, threads=1, **options)[::5].tolist()


def detected(**options):
    times, values = survey(500, 1)
    found = lifmpi.detect(values + 4 * (times[:, 0] > 0.6), times, threads=1, **options).to_dict()
    return {key: found[key] for key in ("change", "index", "shift", "statistic", "estimates", "null_estimates")}


CASES = {
    **{name: lambda name=name: fitted(name) for name in FITS},
    **{"simulate, {}, {}".format(*pair): lambda pair=pair: simulated(*pair) for pair in SIMULATIONS},
    "detect": detected,
    "detect, burn-in": lambda: detected(burn_in=0.3, test="cusum", **EXPONENTIAL),
}


def with_variables(count):
    coords, fields = survey(count, replicates=2)
    values = fields @ [[1, 0.8], [0, 0.6]]
    values[count // 2 :, 0] = np.nan
    return coords, values, {"variables": True}


def in_time(stations, days):
    coords, values = survey(stations * days, 3)
    places = np.column_stack([coords[:stations, :2].repeat(days, axis=0), np.tile(np.arange(days) / 50, stations)])
    nearest = ((places[:, None] - coords) ** 2).sum(axis=2).argmin(axis=1)
    return places[:, :2], values[nearest] + 0.1 * values, {"time": places[:, 2]}


def with_repeats(count):
    coords, values = survey(count)
    return coords.repeat(2, axis=0), values.repeat(2) + 0.1 * survey(2 * count)[1]


FURTHER_FITS = {
    "lif, large": (lambda: survey(60_000), EXPONENTIAL),
    "lif, large and unfinished": (lambda: survey(40_000), {"finish": "never"}),
    "lif, nested": (lambda: survey(3000), {"family": "spherical+exponential"}),
    "lif, repeated sites": (lambda: with_repeats(300), EXPONENTIAL),
    "lif, box-cox": (lambda: survey(500), {"transform": "boxcox", "shift": 2, **EXPONENTIAL}),
    "lif, two variables": (lambda: with_variables(400), EXPONENTIAL),
    "vecchia, two variables": (lambda: with_variables(300), {"method": "vecchia", "cross": "matern"}),
    "lif, time": (lambda: in_time(40, 30), {"space_time": "separable", **EXPONENTIAL}),
    "vecchia, ols": (lambda: with_extras(1500), {"method": "vecchia", "regression": "ols", **EXPONENTIAL}),
}


def mapped(count):
    coords, values = survey(count)
    with tempfile.TemporaryDirectory() as folder:
        data, out = Path(folder, "data.csv"), Path(folder, "map.csv")
        # Folds follow a hash of the rows, and the last bits of a cosine differ between processors.
        np.savetxt(data, np.column_stack([coords, np.exp(values / 2)]), "%.6f", ",", header="x,y,z", comments="")
        flags = "--grid", "3x2", "--exceeds", 5, "--no-calibrate"
        record = json.loads(run_here("map", data, *flags, "--out", out, "--json").stdout)
        return {
            **{key: record["fit"][key] for key in (*KEYS, "family", "anisotropy", "transform", "selection")},
            "scores": {key: record["validation"][key] for key in ("n", "rmse", "mae", "crps")},
            "map": np.loadtxt(out, delimiter=",", skiprows=1).tolist(),
        }


LATEST = {
    **CASES,
    **{name: lambda name=name: fitted(name) for name in FURTHER_FITS},
    "map, few sites": lambda: mapped(300),
    "map, more sites": lambda: mapped(2500),
}


def leaves(record, path=""):
    if isinstance(record, dict | list):
        parts = record.items() if isinstance(record, dict) else enumerate(record)
        return {name: leaf for key, part in parts for name, leaf in leaves(part, f"{path}/{key}").items()}
    return {path: record}


def released(name, number=1):
    record = json.loads(Path(__file__).with_name(f"results-{number}.json").read_text())[name]
    if "warnings" in record:
        record["warnings"] = [words for words in record["warnings"] if words not in WITHDRAWN]
    return record


def assert_only_rounding(then, now):
    # Rounding grows through the optimiser's steps, and through the solves of krylov and score. Keys may be added.
    near = {key: pytest.approx(old, rel=1e-5, abs=1e-9) if type(old) is float else old for key, old in then.items()}
    assert {key: now[key] for key in then} == near
    assert [key for key in now if key.startswith("/warnings") and key not in then] == []


@pytest.mark.parametrize("name", LATEST)
def test_the_latest_results_move_only_by_rounding(name):
    assert_only_rounding(leaves(released(name, 2 + (name in RENEWED))), leaves(LATEST[name]()))


@pytest.mark.parametrize("name", RENEWED)
def test_renewed_results_keep_their_keys_and_stay_close(name):
    then, now = released(name, 2), released(name, 3)
    assert {key for key in leaves(then) if "selection" not in key} <= leaves(now).keys()
    assert now["log_likelihood"] == pytest.approx(then["log_likelihood"], abs=0.5)
    for key, error in then["standard_errors"].items():
        assert now["estimates"][key] == pytest.approx(then["estimates"][key], abs=0.1 * error)
    if "map" in then:
        assert np.array(now["map"]) == pytest.approx(np.array(then["map"]), rel=1e-3)
        assert then["selection"][0].keys() == now["selection"][0].keys()
    else:
        (mean, sd, *_), (new_mean, new_sd, *_) = then["prediction"], now["prediction"]
        assert np.abs(np.subtract(new_mean, mean) / sd).max() < 0.05 and new_sd == pytest.approx(sd, rel=0.03)


@pytest.mark.parametrize("name", sorted(IMPROVED))
def test_improved_results_keep_their_keys_and_their_meaning(name):
    then, now = released(name), CASES[name]()
    assert leaves(then).keys() <= leaves(now).keys() and now["converged"]
    if now["settings"].get("likelihood_neighbours") == 48:  # a model that fits badly, whose top moves with them
        assert all(
            abs(now["estimates"][key] - then["estimates"][key]) < 2 * error
            for key, error in then["standard_errors"].items()
        )
    else:
        assert now["log_likelihood"] > then["log_likelihood"] - 0.005 and now["warnings"] == then["warnings"]
        # A point that lies L below the top is within √(2L) standard errors of it.
        reach = np.sqrt(2 * abs(now["log_likelihood"] - then["log_likelihood"])) + 0.1
        for key, error in then["standard_errors"].items():
            assert now["estimates"][key] == pytest.approx(then["estimates"][key], abs=reach * (error or np.inf))
            assert not error or reach > 0.5 or now["standard_errors"][key] == pytest.approx(error, rel=0.1)
    (mean, sd, *_), (new_mean, new_sd, *_) = then["prediction"], now["prediction"]
    assert np.abs(np.subtract(new_mean, mean).T / sd).max() < 0.05 and new_sd == pytest.approx(sd, rel=0.03)


@pytest.mark.parametrize("name", [name for name in CASES if name not in (*IMPROVED, *RENEWED)])
def test_results_stay_as_released(name, monkeypatch):
    monkeypatch.setattr("lifmpi.prediction.rules.GLOBAL_KRIGING_SITES", 0)  # the pins are of local kriging
    then, now = leaves(released(name)), leaves(CASES[name]())
    for match in filter(None, map(INTERVAL.fullmatch, list(then))):
        old, error = then.pop(match[0]), then[match[0].replace(f"interval/{match[1]}", "standard_error")]
        assert -1e-4 < (now[match[0]] - old) / error * (1 if match[1] == "1" else -1) < WIDEST
    assert_only_rounding(then, now)


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(LATEST[name]())}" for name in RENEWED) + "\n}")
