"""Nested models on simulated fields: errors, coverage, and how often a structure that is not there is kept.

    [mpirun -n 8] python scripts/studies/nested.py [scales] [spurious] [--replicates 100]

The fields are drawn exactly, by circulant embedding, at a random tenth of the cells of a 1,000 x 1,000 grid.
"""

from replicates import print_table, run_parts  # isort: skip


import numpy as np

import lifmpi

SIDE, SITES = 1000, 100_000
FAMILY = "exponential+exponential"
TRUTH = {"variance.1": 1.0, "range.1": 0.005, "variance.2": 1.0, "range.2": 0.1, "nugget": 0.05}
SINGLE = {"variance": 1.0, "range": 0.05, "nugget": 0.1}
METHODS = ("lif", "vecchia")


def two_scales(seed):
    cells = np.random.default_rng(seed).choice(SIDE**2, SITES, replace=False)
    coords = np.column_stack(np.divmod(cells, SIDE)) / SIDE
    values = lifmpi.simulate(coords, family=FAMILY, parameters=TRUTH, simulator="circulant", seed=seed, threads=1)
    return [lifmpi.estimate(coords, values, family=FAMILY, method=name, threads=1).to_dict() for name in METHODS]


def scales(spread, count):
    rows = []
    for method, fits in zip(METHODS, zip(*spread(two_scales, range(count)), strict=True), strict=True):
        for name, truth in {**TRUTH, "variance": 2.0}.items():
            errors = np.array([fit["estimates"][name] / truth - 1 for fit in fits])
            ends = [fit["intervals"][name] or (np.nan, np.nan) for fit in fits]
            covered = np.mean([low <= truth <= high for low, high in ends])
            figures = np.mean(errors), np.sqrt(np.mean(errors**2)), np.abs(errors).max(), covered
            rows.append([f"`{method}`", f"`{name}`", *(f"{figure:.1%}" for figure in figures)])
        print(f"{method}: {sum(bool(fit['warnings']) for fit in fits)} of {count} fits gave a warning\n")
    print_table("Two scales", ["Method", "Parameter", "Bias", "RMS error", "Largest error", "Coverage"], rows)


def one_scale(seed, family, sites):
    coords = np.random.default_rng(seed).random((sites, 2))
    values = lifmpi.simulate(coords, family="exponential", parameters=SINGLE, seed=seed, threads=1)
    fit = lifmpi.estimate(coords, values, family=family, threads=1)
    return bool(fit.estimates["variance.1"] and fit.estimates["variance.2"])


def spurious(spread, count):
    rows = [
        [f"`{family}`", *(sum(spread(one_scale, range(count), family, sites)) for sites in (1000, 20_000))]
        for family in (FAMILY, "matern+exponential", "spherical+exponential")
    ]
    print_table(f"Exponential fields, of {count}, that keep two structures", ["Fitted", "1,000 sites", "20,000"], rows)


if __name__ == "__main__":
    run_parts(__doc__, scales, spurious)
