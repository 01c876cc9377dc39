"""Reproduce Table 1 of Liu, Chu, Zhu and Wang, "Large spatial data modeling and analysis: a Krylov subspace approach".

    mpirun -n 2 python scripts/studies/krylov.py --replicates 100

An exponential field with two covariates lies on 5,390 sites, four per unit area, of which a tenth are held out. The
paper's σ² is variance + nugget, and its c the nugget's share of that. The replicates share their sites.
"""

import argparse

from replicates import print_table, run_study  # isort: skip

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

import lifmpi

SITES, FITTED = 5390, 4851
TRUTH = {"variance": 7.2, "range": 2.0, "nugget": 1.8}
COEFFICIENTS = np.array([2.0, 1.0])
FIGURES = ("β₁ = 2", "β₂ = 1", "σ² = 9", "c = 0.2", "r = 2", "MSPE")
# The paper's medians and mean prediction error, by a sparse Cholesky factor and by its Krylov method with GLS.
PAPER = {
    6: {"Cholesky": (1.99, 1.01, 8.22, 0.25, 2.73, 3.32), "Krylov": (1.99, 1.01, 8.53, 0.25, 3.11, 3.32)},
    10: {"Cholesky": (1.99, 1.01, 8.61, 0.22, 2.21, 3.31), "Krylov": (1.99, 1.01, 9.01, 0.22, 2.46, 3.31)},
    12: {"Cholesky": (1.99, 1.01, 8.70, 0.22, 2.13, 3.31), "Krylov": (1.99, 1.01, 9.08, 0.21, 2.34, 3.31)},
}
PAPER_UNTAPERED = (1.99, 1.01, 8.91, 0.20, 1.95, 3.31)


def draw(replicates, seed):
    """Return the sites, and each replicate's covariates and values."""
    generator = np.random.default_rng(seed)
    coords = generator.uniform(0, np.sqrt(SITES) / 2, (SITES, 2))
    fields = lifmpi.simulate(
        coords, family="exponential", parameters=TRUTH, replicates=replicates, simulator="cholesky", seed=seed
    )
    data = []
    for field in fields.T:
        covariates = generator.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], SITES)
        covariates = (covariates - covariates.mean(axis=0)) / covariates.std(axis=0)
        data.append((covariates, covariates @ COEFFICIENTS + field))
    return coords, data


def fit_and_score(replicate, coords, settings):
    covariates, values = replicate
    fit = lifmpi.estimate(
        coords[:FITTED],
        values[:FITTED],
        covariates=covariates[:FITTED],
        family="exponential",
        mean="zero",
        method=settings,
        threads=1,
    )
    guess = fit.predict(coords[FITTED:], covariates=covariates[FITTED:], threads=1)
    sill = fit.estimates["variance"] + fit.estimates["nugget"]
    slopes = [entry["estimate"] for entry in fit.coefficients.values()]
    error = np.mean((guess.mean - values[FITTED:]) ** 2)
    return fit.to_dict(), [*slopes, sill, fit.estimates["nugget"] / sill, fit.estimates["range"], error]


def dense_log_likelihood(fit, coords, covariates, values):
    estimates, distance = fit["estimates"], cdist(coords[:FITTED], coords[:FITTED])
    t = np.minimum(distance / fit["settings"]["taper"], 1)
    covariance = estimates["variance"] * np.exp(-distance / estimates["range"]) * (1 - t) ** 4 * (1 + 4 * t)
    covariance[np.diag_indices(FITTED)] += estimates["nugget"]
    factor = cho_factor(covariance, overwrite_a=True)
    residual = (values - covariates @ [entry["estimate"] for entry in fit["coefficients"].values()])[:FITTED]
    return -np.log(np.diag(factor[0])).sum() - (residual @ cho_solve(factor, residual) + FITTED * np.log(2 * np.pi)) / 2


def cells(results):
    """Return the median with the 2.5th and 97.5th percentiles, and for the prediction error its mean."""
    middle, low, high = np.percentile(results[:, :-1], [50, 2.5, 97.5], axis=0)
    error = f"{results[:, -1].mean():.2f} ± {results[:, -1].std() / np.sqrt(len(results)):.2f}"
    return [*map("{:.2f} ({:.2f}, {:.2f})".format, middle, low, high), error]


def study(spread, arguments):
    coords, data = draw(arguments.replicates, arguments.seed)
    # Without a taper, as a measure of how this sample of fields differs from the paper's.
    fits, results = zip(*spread(fit_and_score, data, coords, lifmpi.Vecchia(neighbours=40)), strict=True)
    rows = [["none", "paper, exact", *map("{:.2f}".format, PAPER_UNTAPERED)]]
    rows.append(["none", "lifmpi, vecchia", *cells(np.array(results))])
    checks, unconverged = [], sum(not fit["converged"] for fit in fits)
    for taper in arguments.tapers:
        for source, figures in PAPER[taper].items():
            rows.append([taper, f"paper, {source}", *map("{:.2f}".format, figures)])
        for regression in ("gls", "ols"):
            settings = lifmpi.Krylov(taper=taper, regression=regression)
            fits, results = zip(*spread(fit_and_score, data, coords, settings), strict=True)
            unconverged += sum(not fit["converged"] for fit in fits)
            rows.append([taper, f"lifmpi, {regression}", *cells(np.array(results))])
        ours = f"{fits[0]['log_likelihood']:.2f} ± {fits[0]['settings']['probe_error']:.2f}"
        checks.append([taper, f"{dense_log_likelihood(fits[0], coords, *data[0]):.2f}", ours])
    print_table(f"{len(data)} replicates; {unconverged} fits did not converge", ["Taper", "Source", *FIGURES], rows)
    print_table("The first replicate's log-likelihood at its ols estimate", ["Taper", "Dense", "lifmpi"], checks)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--tapers", type=int, nargs="*", choices=PAPER, default=list(PAPER))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    run_study(lambda spread: study(spread, arguments))
