"""How often warnings fire on clean fields, and how often the intervals of the mean's coefficients cover.

[mpirun -n 8] python scripts/studies/awkward.py [alarms] [coverage] [--replicates 100]
"""

from replicates import print_table, run_parts  # isort: skip

from collections import Counter

import numpy as np

import lifmpi

CODES = ("anisotropy", "far-sites", "floor", "further-scale", "held-mean", "outlier", "regressions-differ", "repeats")
CODES += ("replicates-differ", "wraps", "worse-than-noise")
# Sites, coordinates, clusters, replicates and the Matérn's parameters.
CLEAN = {
    "100 sites": (100, 2, 0, None, {"range": 0.1, "smoothness": 0.5, "nugget": 0.1}),
    "smooth, without noise": (400, 2, 0, None, {"range": 0.08, "smoothness": 1.5}),
    "range 0.3": (400, 2, 0, None, {"range": 0.3, "smoothness": 0.5, "nugget": 0.05}),
    "noisy": (400, 2, 0, None, {"range": 0.1, "smoothness": 1.0, "nugget": 1.0}),
    "15 clusters": (400, 2, 15, None, {"range": 0.1, "smoothness": 0.5, "nugget": 0.1}),
    "a line": (400, 1, 0, None, {"range": 0.05, "smoothness": 0.5, "nugget": 0.01}),
    "space": (300, 3, 0, None, {"range": 0.2, "smoothness": 0.5, "nugget": 0.1}),
    "6 replicates": (150, 2, 0, 6, {"range": 0.2, "smoothness": 0.5, "nugget": 0.1}),
    "6,000 sites": (6000, 2, 0, None, {"range": 0.05, "smoothness": 1.0, "nugget": 0.05}),
}
# Sites, the true family and parameters, and options of an exponential fit.
MEANS = {
    "range 0.1": (400, "exponential", {"range": 0.1, "nugget": 0.1}, {}),
    "range 0.3": (400, "exponential", {"range": 0.3, "nugget": 0.1}, {}),
    "range 1": (400, "exponential", {"range": 1.0, "nugget": 0.1}, {}),
    "range 0.3, `ols`": (400, "exponential", {"range": 0.3, "nugget": 0.1}, {"regression": "ols"}),
    "a long scale that the fit lacks": (
        6000,
        "exponential+gaussian",
        {"range.1": 0.01, "variance.2": 0.1, "range.2": 0.3, "nugget": 0.1},
        {},
    ),
    "`--regions 16`, variance changes ninefold": (6000, "exponential", {"range": 0.1}, {"regions": 16}),
    "30 stations × 100 readings": (30, "exponential", {"range": 0.2, "nugget": 0.25}, {}),
}


def clean_fit(seed, name):
    count, dim, clusters, replicates, parameters = CLEAN[name]
    generator = np.random.default_rng([seed, count])
    coords = generator.random((count, dim))
    if clusters:
        coords = coords[generator.integers(clusters, size=count)] + 0.02 * generator.normal(size=coords.shape)
    values = lifmpi.simulate(coords, parameters=parameters, replicates=replicates, seed=seed, threads=1)
    return set(lifmpi.estimate(coords, values, threads=1)._fitted.warning_codes.values()) & set(CODES)


def alarms(spread, count):
    rows, total = [], Counter()
    for name in CLEAN:
        found = Counter(code for codes in spread(clean_fit, range(count), name) for code in codes)
        rows.append([name, ", ".join(f"{code} {number}" for code, number in sorted(found.items())) or "none"])
        total += found
    print_table(f"Warnings in {count} clean fields of each kind", ["Field", "Warnings"], rows)
    print(", ".join(f"{code} {number / count / len(CLEAN):.1%}" for code, number in sorted(total.items())), "\n")


def covers(seed, name):
    count, family, parameters, options = MEANS[name]
    generator = np.random.default_rng([seed, count])
    coords = np.repeat(generator.random((count, 2)), 100 if count < 100 else 1, axis=0)
    values = lifmpi.simulate(coords, family=family, parameters=parameters, seed=seed, threads=1)
    values *= 3 ** coords[:, 0] if "regions" in options else 1
    cover = np.sin(6 * coords[:, 1]) + 0.3 * generator.normal(size=len(coords))
    fit = lifmpi.estimate(coords, values, covariates=cover, family="exponential", threads=1, **options)
    covered = [low < 0 < high for low, high in (entry["interval"] for entry in fit.coefficients.values())]
    return *covered, "further-scale" in fit._fitted.warning_codes.values()


def coverage(spread, count):
    rows = [
        [name, *(f"{share:.0%}" for share in np.mean(spread(covers, range(count), name), axis=0))] for name in MEANS
    ]
    heads = ["Field", "Intercept", "Covariate", "Warned of a further scale"]
    print_table(f"Coverage of 95% intervals in {count} fields", heads, rows)


if __name__ == "__main__":
    run_parts(__doc__, alarms, coverage)
