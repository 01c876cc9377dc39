"""Space and time: coverage on simulated fields, the KAUST sets, and real stations, tracks and profiles.

mpirun -n 2 python scripts/studies/space_time.py [coverage] [kaust] [real] [profiles] [--replicates 100]
"""

from replicates import print_table, run_parts  # isort: skip

from pathlib import Path

import numpy as np
import pandas as pd

import lifmpi

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
COMMON = {"variance": 1.0, "range": 0.15, "time_range": 3.0, "nugget": 0.1}
TRUTHS = {
    "gneiting": COMMON | {"time_smoothness": 0.6, "interaction": 0.5},
    "separable": COMMON | {"time_smoothness": 0.6},
    "metric": COMMON,
}


def one_field(seed, model):
    """There are 80 stations at 32 times. Five stations are hidden, and so are the last two times."""
    places, days = np.random.default_rng(7).random((80, 2)).repeat(32, axis=0), np.tile(np.arange(32.0), 80)
    shape = {"family": "exponential", "space_time": model, "threads": 1}
    values = lifmpi.simulate(places, time=days, parameters=TRUTHS[model], simulator="cholesky", seed=seed, **shape)
    hidden = np.arange(len(days)) < 5 * 32, days >= 30
    is_kept = ~(hidden[0] | hidden[1])
    fit = lifmpi.estimate(places[is_kept], values[is_kept], time=days[is_kept], **shape)
    ends = {name: fit.intervals[name] for name in TRUTHS[model]}
    covered = [
        ends[name][0] <= truth <= ends[name][1] if ends[name] else np.nan for name, truth in TRUTHS[model].items()
    ]
    low, high = fit.coefficients["intercept"]["interval"]
    covered.append(low <= 0 <= high)
    for rows in hidden:
        guess = fit.predict(places[rows], time=days[rows], threads=1)
        covered.append(np.mean(np.abs(guess.mean - values[rows]) < 1.96 * guess.sd_observed))
    return covered


def coverage(spread, replicates):
    heads, rows = [*TRUTHS["gneiting"], "intercept", "new stations", "forecasts"], []
    for model, truth in TRUTHS.items():
        found = np.array(spread(one_field, range(replicates), model), dtype=float)
        cells = dict(zip([*truth, *heads[-3:]], 100 * np.nanmean(found, axis=0), strict=True))
        rows.append([model, *(f"{cells[name]:.1f}" if name in cells else "" for name in heads), np.isnan(found).sum()])
    print_table("Coverage (%) of 95% intervals", ["Model", *heads, "No interval"], rows)


def one_set(name):
    table = pd.read_csv(DATA / "kaust2022" / f"{name}.csv.gz")
    given, hidden = table[table.test == 0], table[table.test == 1]
    fit = lifmpi.estimate(given[["x", "y"]], given.z, time=given.t, threads=1)
    guess = fit.predict(hidden[["x", "y"]], time=hidden.t, threads=1)
    return [name, *(f"{value:.4g}" for value in list(fit.estimates.values())[:6]), *scores(guess, hidden.z)]


def scores(guess, truth):
    errors = guess.mean - truth.to_numpy()
    return f"{np.sqrt(np.mean(errors**2)):.4g}", f"{np.mean(np.abs(errors) < 1.96 * guess.sd_observed):.3f}"


def kaust(spread, _):
    heads = ["variance", "range", "smoothness", "time_range", "time_smoothness", "interaction"]
    print_table("KAUST", ["Set", *heads, "RMSE", "Coverage"], spread(one_set, ["2a_4", "2a_6", "2a_7", "2a_9"]))


def held_out(name):
    """Return a table of x, y, t and z, and five folds: of stations, or of the satellite's half orbits."""
    table = pd.read_csv(DATA / f"{name}.csv.gz")
    if name == "jason3":
        table = table.rename(columns={"lon": "x", "lat": "y", "time": "t", "windspeed": "z"})
        groups = np.cumsum(np.diff(np.sign(np.diff(table.y, prepend=0)), prepend=0) != 0)
    else:
        table = table.assign(t=pd.to_datetime(table.date).dt.day_of_year, z=table.PM10)
        groups = table.station.factorize()[0]
    return table, np.random.default_rng(0).permutation(groups.max() + 1)[groups] % 5


def one_model(case):
    """The likelihood is that of all the data with 60 neighbours, and each fold is fitted again."""
    (name, family, model), (table, folds) = case, held_out(case[0])
    options = {"family": family, "lonlat": name == "jason3", "threads": 1}
    options |= {"anisotropy": "axes"} if model == "axes" else {"space_time": model}

    def sites(part):
        return {"coords": part[["x", "y", "t"]]} if model == "axes" else {"coords": part[["x", "y"]], "time": part.t}

    whole = lifmpi.estimate(values=table.z, **sites(table), **options)
    fix = {key: whole.estimates[key] for key in whole._fitted.model.names}
    height = lifmpi.estimate(values=table.z, **sites(table), **options, fix=fix, method="vecchia", neighbours=60)
    errors = []
    for fold in range(5):
        given, hidden = table[folds != fold], table[folds == fold]
        guess = lifmpi.estimate(values=given.z, **sites(given), **options).predict(**sites(hidden), threads=1)
        errors.append(np.c_[guess.mean - hidden.z, guess.sd_observed])
    errors, sd = np.concatenate(errors).T
    figures = f"{np.sqrt(np.mean(errors**2)):.3f}", f"{np.mean(np.abs(errors) < 1.96 * sd):.3f}"
    return [name, f"`{family}`", f"`{model}`", f"{height.log_likelihood:.0f}", *figures]


def real(spread, _):
    models = [("matern", model) for model in ("axes", *TRUTHS)]
    cases = [(name, *model) for name in ("de_pm10_2005", "jason3") for model in models]
    cases += [("jason3", "matern+exponential", model) for model in ("gneiting", "metric")]
    heads = ["Data", "Family", "Model", "Log-likelihood", "RMSE", "Coverage"]
    print_table("Held-out stations and passes", heads, spread(one_model, cases))


def profiles(*_):
    """A fifth of the profiles is hidden from the choice and the fit, and the baselines get the fit's ranges."""
    soil, rows = pd.read_csv(DATA / "cookfarm_profiles.csv"), []
    axes, groups = ["Easting", "Northing", "depth"], soil.SOURCEID.factorize()[0]
    is_hidden = np.random.default_rng(0).permutation(groups.max() + 1)[groups] % 5 == 0
    for value in ("PHIHOX", "BLD"):
        given, hidden = (soil[part].dropna(subset=[*axes, value]) for part in (~is_hidden, is_hidden))
        fit = lifmpi.estimate(given[axes], given[value], family="auto", like=hidden[axes])
        lags = hidden[axes].to_numpy()[:, None] - given[axes].to_numpy()
        distances = np.linalg.norm(lags @ fit._fitted.covariance.metric().T, axis=2)
        nearest = np.argsort(distances, axis=1)[:, :12]
        near, weights = given[value].to_numpy()[nearest], np.take_along_axis(distances, nearest, 1) ** -2
        slopes = np.linalg.lstsq(given[axes].assign(one=1) - [*given[axes].mean(), 0], given[value])[0]
        plane = (hidden[axes].assign(one=1) - [*given[axes].mean(), 0]) @ slopes
        maps = fit.predict(hidden[axes]).mean, given[value].mean(), plane, near[:, 0], np.average(near, 1, weights)
        rows.append([value, fit.anisotropy, *(f"{np.sqrt(np.mean((one - hidden[value]) ** 2)):.4f}" for one in maps)])
    heads = ["Value", "Chosen", "RMSE", "Average", "Regression", "Nearest", "Inverse distance"]
    print_table("Held-out profiles", heads, rows)


if __name__ == "__main__":
    run_parts(__doc__, coverage, kaust, real, profiles)
