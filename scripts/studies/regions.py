"""Study the nonstationary fit: recovery of known maps, held-out scores on BCEF and, with --time, its cost.

The fields are exact nonstationary ones, and not the fit's own approximation: a stationary field is multiplied by a
smooth standard deviation, and its plane is warped conformally, which changes the range and keeps it isotropic.
"""

import argparse
import time
from pathlib import Path

import numpy as np

import lifmpi
from lifmpi.prediction.scores import scores

LOG_3 = np.log(3)
# Whether the variance changes, and whether the range does.
FIELDS = {
    "variance ninefold": (True, False),
    "range threefold": (False, True),
    "both": (True, True),
    "stationary": (False, False),
}


def field(options, variance_changes, range_changes, seed):
    """Return the sites, the values, and each site's true log variance and log range."""
    generator = np.random.default_rng(seed)
    sites = generator.random((options.n, 2))
    x, y = (sites - 0.5).T
    warped = np.exp(LOG_3 * (x + 1j * y)) / LOG_3 if range_changes else x + 1j * y
    log_range = np.log(options.range) - LOG_3 * x * range_changes
    log_variance = LOG_3 * np.sin(np.pi * x) * np.cos(2 * np.pi * y) * variance_changes
    parameters = {"range": options.range, "smoothness": options.smoothness}
    unit = lifmpi.simulate(np.column_stack([warped.real, warped.imag]), parameters=parameters, seed=seed, threads=1)
    values = unit * np.exp(log_variance / 2) + 0.1 * generator.standard_normal(options.n)
    return sites, values, np.column_stack([log_variance, log_range])


def fitted_logs(fit, sites):
    """Return the log variance and log range that prediction uses at the sites."""
    local = fit.predict(sites, parameters=True).parameters
    return np.log([local["variance"], local["range"]]).T


def table(head, rows):
    print("\n".join("| " + " | ".join(row) + " |" for row in [head, ["---"] * len(head), *rows]) + "\n")


def recovery(options):
    rows = []
    for name, changes in FIELDS.items():
        figures = []
        for seed in range(options.replicates):
            sites, values, truth = field(options, *changes, seed)
            logs = fitted_logs(lifmpi.estimate(sites, values, regions=options.regions, threads=options.threads), sites)
            figures.append([*np.sqrt(np.mean((logs - truth) ** 2, axis=0)), *logs.std(axis=0)])
        overall, worst = np.sqrt(np.mean(np.square(figures), axis=0)), np.max(figures, axis=0)
        rows.append([name, *(f"{one:.3f} ({most:.3f})" for one, most in zip(overall, worst, strict=True))])
    print(f"{options.n:,} sites, {options.regions} regions, RMS (and worst) of {options.replicates} fields\n")
    table(["Field", "Error of log variance", "Error of log range", "SD of log variance", "SD of log range"], rows)


def bcef(path):
    """Return the arguments of the fit to 100,000 rows, and the other rows."""
    import pandas as pd

    rows = pd.read_csv(path)
    train = rows.sample(100_000, random_state=0)
    data = {"coords": train[["x", "y"]], "values": train["FCH"], "covariates": train[["PTC"]]}
    return {**data, "family": "exponential"}, rows.drop(train.index)


def held_out(options):
    (arguments, test), rows = bcef(options.bcef), []
    for regions in (None, options.regions, 4 * options.regions):
        fit = lifmpi.estimate(**arguments, regions=regions, threads=options.threads)
        guess = fit.predict(test[["x", "y"]], test[["PTC"]], threads=options.threads)
        found = scores(test["FCH"].to_numpy(), guess.mean, guess.sd_observed)
        figures = [f"{found[name]:.3f}" for name in ("crps", "rmse", "coverage")]
        rows.append([f"{regions} regions" if regions else "stationary", *figures, f"{fit.log_likelihood:,.0f}"])
    table(["BCEF 100k", "CRPS", "RMSE", "95% coverage", "Log-likelihood"], rows)


def cost(options):
    def seconds(arguments, regions):
        started = time.perf_counter()
        lifmpi.estimate(**arguments, regions=regions, threads=options.threads)
        return time.perf_counter() - started

    cases, rows = {}, []
    for name in ("both", "stationary"):
        sites, values, _ = field(options, *FIELDS[name], 0)
        cases[f"simulated, {name}"] = {"coords": sites, "values": values}
    if options.bcef.exists():
        cases["BCEF 100k"] = bcef(options.bcef)[0]
    counts = (None, options.regions, 4 * options.regions)
    for name, arguments in cases.items():
        # The least of several runs leaves out compiling and importing.
        plain, *others = (min(seconds(arguments, count) for _ in range(options.replicates)) for count in counts)
        rows.append([name, f"{plain:.2f} s", *(f"{one:.2f} s ({one / plain:.1f}×)" for one in others)])
    table(["Data", "Stationary", *(f"{count} regions" for count in counts[1:])], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=100_000)
    parser.add_argument("--regions", type=int, default=64)
    parser.add_argument("--range", type=float, default=0.02, help="typical range on the unit square")
    parser.add_argument("--smoothness", type=float, default=1.0)
    parser.add_argument("--replicates", type=int, default=3, help="fields of each kind, or with --time runs")
    parser.add_argument("--threads", type=int)
    parser.add_argument("--bcef", type=Path, default=Path(__file__).resolve().parents[3] / "shared/data/bcef.csv.gz")
    parser.add_argument("--time", action="store_true", help="print only the time beside the stationary fit's")
    options = parser.parse_args()
    if options.time:
        cost(options)
        return
    recovery(options)
    if options.bcef.exists():
        held_out(options)
    else:
        print(f"{options.bcef} is absent, so there are no held-out scores")


if __name__ == "__main__":
    main()
