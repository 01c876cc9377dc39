"""Score `lifmpi map`, given only the columns and the targets, on values that it has not seen.

python scripts/studies/maps.py published    the splits that come with the data
python scripts/studies/maps.py real         every real set, less random rows, blocks or an edge, beside four baselines
python scripts/studies/maps.py simulated    whether the validated error is the real one, and what the choice costs
python scripts/studies/maps.py calibration  what calibration costs a model of the right family, and false warnings
"""

import argparse
import json
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import lifmpi
from lifmpi.data.geometry import Geometry
from lifmpi.io.reading import read_observations

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
HELD_OUT, BLOCKS_A_SIDE, CLUSTERS = 0.2, 7, 30


@dataclass(frozen=True)
class Set:
    file: str
    value: str
    coords: tuple = ()  # a raster has its own
    covariates: tuple = ()
    lonlat: bool = False

    def table(self):
        if self.coords:
            return pd.read_csv(DATA / self.file), self
        read = read_observations(DATA / self.file, value=[self.value] * bool(self.value))
        table = pd.DataFrame(np.column_stack([read.coords, read.values]), columns=["x", "y", "value"])
        return table, Set(self.file, "value", ("x", "y"), (), read.lonlat)


HEATON = Set("heaton_satellite.csv.gz", "TrueTemp", ("Lon", "Lat"))
BCEF = Set("bcef.csv.gz", "FCH", ("x", "y"), ("PTC",))
HOUSE = Set("house.csv.gz", "log_price", ("x", "y"))
REAL = [
    HEATON,
    BCEF,
    HOUSE,
    Set("jason3.csv.gz", "windspeed", ("lon", "lat"), lonlat=True),
    Set("baja_bathymetry.csv.gz", "bathymetry_m", ("longitude", "latitude"), lonlat=True),
    Set("meuse.csv", "zinc", ("x", "y")),
    Set("walker.csv", "V", ("X", "Y")),
    Set("sic97.csv", "rainfall", ("X", "Y")),
    Set("jura.csv", "Cd", ("Xloc", "Yloc")),
    Set("jura.csv", "Ni", ("Xloc", "Yloc")),
    Set("nile.csv", "flow", ("year",)),
    Set("de_pm10_2005.csv.gz", "PM10", ("x", "y", "date")),
    Set("ozone2.csv.gz", "ozone", ("lon", "lat", "date"), lonlat=True),
    Set("cookfarm_profiles.csv", "BLD", ("Easting", "Northing", "depth")),
    Set("cookfarm_profiles.csv", "PHIHOX", ("Easting", "Northing", "depth")),
    Set("st_clair_waves.csv", "wvh", ("lon", "lat"), lonlat=True),
    Set("rasters/luxembourg_elev.tif", ""),
    Set("rasters/olinda_dem_utm25s.tif", ""),
    Set("rasters/oisst_packed_nc3.nc", "sst"),
    Set("rasters/toa_brightness_nc4.nc", "data"),
]
FIELDS = {
    "rough": ("exponential", {"range": 0.1, "nugget": 0.05}),
    "smooth": ("matern", {"range": 0.03, "smoothness": 1.5, "nugget": 0.01}),
    "noisy": ("spherical", {"range": 0.2, "nugget": 0.5}),
    "nested": ("exponential+exponential", {"variance.1": 0.5, "range.1": 0.01, "variance.2": 0.5, "range.2": 0.15}),
}


def mapped(one, train, test, flags=()):
    """Return the JSON of the command, and its map."""
    with tempfile.TemporaryDirectory() as folder:
        for name, table in (("train.csv", train), ("test.csv", test)):
            table[[*one.coords, *one.covariates, one.value]].to_csv(Path(folder, name), index=False)
        command = [sys.executable, "-m", "lifmpi", "map", "train.csv", "--at", "test.csv", "--json", "--threads", "1"]
        command += ["--coords", ",".join(one.coords), "--value", one.value, "--score", one.value, *flags]
        command += [f"--covariates={name}" for name in one.covariates] + ["--lonlat"] * one.lonlat + ["--out=map.csv"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if not done.stdout:
            raise RuntimeError(f"{one.file}: {done.stderr}")
        return json.loads(done.stdout) | {"map": pd.read_csv(Path(folder, "map.csv"))}


def coverage_by_ninth(one, test, result):
    """Return the least and the greatest among the ninths with 200 targets. A transform's intervals are not normal."""
    found, truth = result["map"], test[one.value].to_numpy()
    covered = (found["mean"] - truth).abs() <= 1.96 * found["sd_observed"]
    parts = covered.groupby([pd.cut(test[name].to_numpy(), 3) for name in one.coords], observed=True)
    shares = parts.mean()[parts.size() >= 200]
    return f"{shares.min():.3f} to {shares.max():.3f}" if len(shares) and result["fit"]["transform"] == "none" else ""


def model_of(result):
    chosen = next(one for one in result["fit"]["selection"] if one["chosen"])
    words = [chosen[name] for name in ("family", "anisotropy", "mean", "regression", "transform")]
    words += ["regions"] if "regions" in chosen else []
    return ", ".join(word for word in words if word not in ("none", "constant", "gls"))


def published(arguments):
    def heaton(file):
        table = pd.read_csv(DATA / file).dropna(subset="TrueTemp")
        return HEATON, table[table.MaskTemp.notna()], table[table.MaskTemp.isna()]

    def marked(one, column="test", mark=1):
        table = one.table()[0].dropna(subset=[one.value, *one.covariates])
        return one, table[table[column] != mark], table[table[column] == mark]

    def baja():
        one = Set("baja_bathymetry.csv.gz", "bathymetry_m", ("longitude", "latitude"))
        table = one.table()[0].drop_duplicates(list(one.coords))
        squares = np.unique(np.floor(10 * table[list(one.coords)]), axis=0, return_inverse=True)[1].ravel()
        is_test = (np.random.default_rng(0).random(squares.max() + 1) < HELD_OUT)[squares]
        return one, table[~is_test], table[is_test]

    soil = [name for name in pd.read_csv(DATA / "berne.csv.gz", nrows=1) if name[:3] in ("cl_", "tr_", "ge_", "sl_")]
    bcef, house = BCEF.table()[0], HOUSE.table()[0]
    sample, homes = bcef.sample(100_000, random_state=0), house[house.split == "train"]
    truth = ["--family", "exponential", "--fix", f"variance=16.40771,range={1 / 0.75},nugget=0.05"]
    cases = {
        "Heaton satellite": heaton("heaton_satellite.csv.gz"),
        "Heaton simulated": heaton("heaton_simulated.csv.gz"),
        "Heaton simulated, true model": (*heaton("heaton_simulated.csv.gz"), truth),
        "BCEF, flight lines": (BCEF, bcef[bcef.holdout == 0], bcef[bcef.holdout == 1]),
        "BCEF 100k, random": (BCEF, sample, bcef.drop(sample.index)),
        **{f"house, {name}": (HOUSE, homes, house[house.split == name]) for name in ("interpolation", "extrapolation")},
        "BCEF 100k, no covariate": (Set(BCEF.file, "FCH", BCEF.coords), sample, bcef.drop(sample.index)),
        "Jacksboro terrain": marked(Set("jacksboro.csv.gz", "elevation", ("x", "y"))),
        "KAUST 2022, 1a_2": marked(Set("kaust2022/1a_2.csv.gz", "z", ("x", "y"))),
        "Baja soundings, a fifth of the 0.1° squares": baja(),
        "Berne pH": marked(Set("berne.csv.gz", "ph.0.10", ("x", "y"), (*soil, "timeset")), "dataset", "validation"),
        **{f"SIC 2004, {name}": marked(Set("sic2004.csv", name, ("x", "y"))) for name in ("dayx", "joker")},
    }

    def row(name):
        one, train, test, *flags = cases[name]
        result = mapped(one, train, test, [*(flags[0] if flags else ()), "--seed", str(arguments.seed)])
        figures = [f"{result[score]:.4g}" for score in ("rmse", "mae", "crps", "coverage")]
        figures.append(coverage_by_ninth(one, test, result))
        return [name, "" if flags else model_of(result), f"{result['validation']['rmse']:.4g}", *figures]

    show(["Data", "Chosen", "Validated RMSE", "RMSE", "MAE", "CRPS", "Coverage", "By ninth"], row, cases, arguments)


def baseline_errors(one, train, test):
    """Return the RMSE of each baseline, by code of this script's own."""
    coords = [numbers(table, one.coords) for table in (train, test)]
    sites, targets = (Geometry(places.shape[1], one.lonlat).points(places) for places in coords)
    if len(one.coords) == 3:  # the third has another unit, so give it the same spread
        scale = sites[:, :-1].std(axis=0).max() / sites[:, -1].std()
        sites[:, -1], targets[:, -1] = sites[:, -1] * scale, targets[:, -1] * scale
    values = train[one.value].to_numpy()
    designs = [np.column_stack([np.ones(len(table)), numbers(table, one.covariates)]) for table in (train, test)]
    distances, index = KDTree(sites).query(targets, 12)
    weights = np.maximum(distances, 1e-12) ** -2
    guesses = {
        "average": values.mean(),
        "regression": designs[1] @ np.linalg.lstsq(designs[0], values, rcond=None)[0],
        "nearest": values[index[:, 0]],
        "idw": (weights * values[index]).sum(axis=1) / weights.sum(axis=1),
    }
    return {name: rmse(guess, test[one.value].to_numpy()) for name, guess in guesses.items()}


def numbers(table, names):
    columns = [pd.to_datetime(table[name]).astype("int64") if name == "date" else table[name] for name in names]
    return np.column_stack([np.empty((len(table), 0)), *columns]).astype(float)


def rmse(guess, truth):
    return float(np.sqrt(np.mean((guess - truth) ** 2)))


def is_held_out(places, how, generator):
    """Blocks are cells of a grid over the first two coordinates, of which a fifth of those with sites are taken."""
    labels = np.arange(len(places))
    if how == "edge":
        along = (places[:, :2] / places[:, :2].std(axis=0)) @ generator.standard_normal(places[:, :2].shape[1])
        return along > np.quantile(along, 1 - HELD_OUT)
    if how == "blocks":
        count = BLOCKS_A_SIDE ** (2 if places.shape[1] == 1 else 1) // (1 + (places.shape[1] == 1))
        cells = ((places - places.min(axis=0)) / np.ptp(places, axis=0) * count).astype(int).clip(max=count - 1)
        labels = np.unique(cells[:, :2], axis=0, return_inverse=True)[1].ravel()
    return generator.permutation(labels.max() + 1)[labels] < HELD_OUT * (labels.max() + 1)


def real(arguments):
    cases = {f"{Path(one.file).name.split('.')[0]} {one.value}".strip(): one for one in REAL}

    def row(case):
        name, how = case
        table, one = cases[name].table()
        table = table.dropna(subset=[*one.coords, *one.covariates, one.value])
        is_test = is_held_out(numbers(table, one.coords), how, np.random.default_rng(arguments.seed))
        result, theirs = (run(one, table[~is_test], table[is_test]) for run in (mapped, baseline_errors))
        best = min(theirs, key=theirs.get)
        ratio, said = result["rmse"] / theirs[best], " ".join(result["warnings"])
        warning = "loses" if "map loses" in said else "no better" if "no better" in said else ""
        figures = [f"{result['validation']['rmse']:.4g}", f"{result['rmse']:.4g}", f"{result['coverage']:.2f}"]
        verdict = warning or "NONE" * (ratio > 1.02)
        return [name, how, model_of(result), *figures, f"{ratio:.2f} ({best})", verdict]

    heads = ["Data", "Held out", "Chosen", "Validated", "RMSE", "Coverage", "Over best baseline", "Warning"]
    show(heads, row, [(name, how) for name in cases for how in ("random", "blocks", "edge")], arguments)


def simulated_split(name, layout, count, seed):
    """Return the sites with their values, the targets, and the values there."""
    family, parameters = FIELDS[name]
    generator = np.random.default_rng([seed, 2])
    sites = generator.random((count, 2))
    if layout == "clustered":
        sites = sites[generator.integers(CLUSTERS, size=count)] + generator.normal(0, 0.025, sites.shape)
    targets = np.random.default_rng([seed, 1]).random((2000, 2))
    values = lifmpi.simulate(np.vstack([sites, targets]), family=family, parameters=parameters, seed=seed, threads=1)
    return (sites, values[:count]), targets, values[count:]


def calibration(arguments):
    def scores(name, layout, seed):
        given, targets, truth = simulated_split(name, layout, arguments.sites, seed)
        found = lifmpi.map(*given, at=targets, family=FIELDS[name][0], threads=1)
        found.fit.calibration = None
        own, plain = found.score(truth), found.fit.predict(targets, threads=1).score(truth)
        coverages = plain["coverage"], own["coverage"], found.validation.coverage
        return own["crps"] / plain["crps"], *coverages, any("cover only" in text for text in found.warnings)

    def row(case):
        seeds = range(1000 * arguments.seed, 1000 * arguments.seed + arguments.fields)
        costs, *coverages, warned = np.array([scores(*case, seed) for seed in seeds]).T
        cost = f"{costs.mean():.4f} (at most {costs.max():.3f})"
        return [*case, cost, *(f"{one.mean():.3f}" for one in coverages), f"{warned.sum():.0f}"]

    heads = ["Field", "Sites", "CRPS with / without", "Coverage without", "With", "Validated", "Warned of coverage"]
    show(heads, row, [(name, layout) for name in FIELDS for layout in ("uniform", "clustered")], arguments)


def simulated(arguments):
    def errors(name, layout, seed):
        family, (given, targets, truth) = FIELDS[name][0], simulated_split(name, layout, arguments.sites, seed)
        chosen = lifmpi.estimate(*given, family="auto", like=targets, threads=1)
        fits = chosen, lifmpi.estimate(*given, family=family, threads=1)
        scores = [one.predict(targets, threads=1).score(truth) for one in fits]
        return [
            chosen.validate(targets, threads=1).rmse,
            *(score[name] for name in ("rmse", "crps") for score in scores),
        ]

    def row(case):
        seeds = range(1000 * arguments.seed, 1000 * arguments.seed + arguments.fields)
        validated, chosen, true, *crps = np.array([errors(*case, seed) for seed in seeds]).T
        ratios = validated / chosen
        honesty = f"{ratios.mean():.3f} ± {ratios.std(ddof=1) / np.sqrt(len(ratios)):.3f}"
        costs = [f"{np.mean(one):.3f} (at most {np.max(one):.3f})" for one in (chosen / true, crps[0] / crps[1])]
        return [*case, honesty, f"{np.mean(np.abs(ratios - 1) <= 0.1):.0%}", *costs]

    heads = ["Field", "Sites", "Validated / real RMSE", "Fields within 10%", "Chosen / true family's RMSE", "And CRPS"]
    show(heads, row, [(name, layout) for name in FIELDS for layout in ("uniform", "clustered")], arguments)


def show(heads, row, cases, arguments):
    print("| " + " | ".join(heads) + " |\n" + "|---" * len(heads) + "|")
    with ThreadPoolExecutor(arguments.jobs) as pool:
        for cells in pool.map(row, [case for case in cases if any(word in str(case) for word in arguments.only)]):
            print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (published, real, simulated, calibration)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--only", nargs="+", default=[""], help="the rows whose names hold one of these words")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--fields", type=int, default=20, help="simulated, calibration: for each row")
    parser.add_argument("--sites", type=int, default=5000, help="simulated, calibration: for each field")
    given = parser.parse_args()
    studies[given.study](given)
