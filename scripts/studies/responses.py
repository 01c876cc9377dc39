"""Responses that are not Gaussian, on simulated fields: the bias of the estimates, and the coverage of intervals.

    [mpirun -n 8] python scripts/studies/responses.py [small] [large] [censored] [exact] [--replicates 200]

The field is exponential, with variance 1 and range 0.05 in the unit square, and is drawn exactly. Small surveys have
1,000 sites, and large ones 20,000. Rates are predicted at 500 further sites, and the total is their sum.
"""

from replicates import print_table, run_parts  # isort: skip

import sys
from pathlib import Path

import numpy as np

import lifmpi
from lifmpi.model.distributions import distribution_of

SIDE, TARGETS = 400, 500
FIELD = {"variance": 1.0, "range": 0.05}
RESPONSES = {  # the response, and the trials or its own parameters
    "zeros and ones": ("binomial", {}),
    "binomial of 10": ("binomial", {"trials": 10}),
    "poisson": ("poisson", {}),
    "negative-binomial": ("negative-binomial", {"dispersion": 2.0}),
    "gamma": ("gamma", {"dispersion": 0.5}),
    "tweedie": ("tweedie", {"dispersion": 2.0, "tweedie_power": 1.5}),
}
MODEL = {"family": "exponential", "threads": 1}


def field(seed, count, **more):
    """Return random cells of a grid, on which a field of any size can be drawn exactly, and the field there."""
    cells = np.random.default_rng(seed).choice(SIDE**2, count, replace=False)
    coords = np.column_stack(np.divmod(cells, SIDE)) / SIDE
    return coords, lifmpi.simulate(coords, parameters=FIELD | more, seed=seed, **MODEL)


def holds(interval, truth):
    return bool(interval and interval[0] <= truth <= interval[1])


def one_survey(seed, sites, names):
    """Return a row of figures for each response, all on one field."""
    (coords, eta), rows = field(seed, sites + TARGETS), []
    for at, (response, own) in enumerate(RESPONSES[name] for name in names):
        distribution, trials = distribution_of(response, own), own.get("trials")
        values = distribution.draw(np.random.default_rng([seed, at]), np.full(sites, trials or 1), eta[:sites])
        fit = lifmpi.estimate(coords[:sites], values, response=response, trials=trials, **MODEL)
        rates, (total,) = distribution.inverse(eta[sites:]), fit.total(coords[sites:], threads=1)
        low, high = fit.predict(coords[sites:], quantiles=[0.025, 0.975], threads=1).quantiles.T
        truth = FIELD | {"dispersion": own.get("dispersion", np.nan)}
        rows.append(
            [
                *(fit.estimates.get(name, np.nan) / value - 1 for name, value in truth.items()),
                *(holds(fit.intervals.get(name), value) if value > 0 else np.nan for name, value in truth.items()),
                holds(fit.coefficients["intercept"]["interval"], 0),
                np.mean((low <= rates) & (rates <= high)),
                holds((total["lower"], total["upper"]), rates.sum()),
                fit.converged,
            ]
        )
    return rows


def surveys(spread, count, sites, names):
    figures = np.array(spread(one_survey, range(count), sites, names), float)
    means, errors = figures.mean(axis=0), figures.std(axis=0) / np.sqrt(count)
    rows = [
        [name, f"{own[0]:+.1%} ± {error[0]:.1%}", *("" if np.isnan(one) else f"{one:.1%}" for one in own[1:])]
        for name, own, error in zip(names, means, errors, strict=True)
    ]
    biases = [f"Bias: {name}" for name in (*FIELD, "dispersion")]
    covered = [f"Covers: {name}" for name in (*FIELD, "dispersion", "intercept", "rate", "total")]
    print_table(f"{count} fields at {sites:,} sites", ["Response", *biases, *covered, "Converged"], rows)


def small(spread, count):
    surveys(spread, count, 1000, [*RESPONSES])


def large(spread, count):
    surveys(spread, count, 20_000, [name for name in RESPONSES if name != "binomial of 10"])


def one_censored(seed):
    """Values are lognormal, and the limit is their median. Return the estimates by each rule, and without a limit."""
    coords, logs = field(seed, 1000, nugget=0.2)
    cells, rows = np.array([np.exp(one) if one > 0 else "<1" for one in logs], object), []
    for values, rule in ((np.exp(logs), None), (cells, "likelihood"), (cells, "half")):
        fit = lifmpi.estimate(coords, values, transform="log", censored=rule, **MODEL)
        rows.append([fit.coefficients["intercept"]["estimate"], *(fit.estimates[name] for name in (*FIELD, "nugget"))])
    return rows


def censored(spread, count):
    found = np.array(spread(one_censored, range(count)))
    names = "nothing censored", "`--censored likelihood`", "`--censored half`"
    rows = [
        [name, *(f"{mean:.3f} ± {sd / np.sqrt(count):.3f}" for mean, sd in zip(means, sds, strict=True))]
        for name, means, sds in zip(names, found.mean(axis=0), found.std(axis=0), strict=True)
    ]
    header = ["Mean estimate", "intercept", *FIELD, "nugget"]
    print_table(f"{count} fields, half censored", header, [["truth", 0, *FIELD.values(), 0.2], *rows])


def exact(spread, count):
    """Compare with 64 Hamiltonian chains of 1,000 steps, at 300 sites and given the parameters."""
    sys.path.append(str(Path(__file__).parents[2] / "tests"))
    from dense_latent import posterior_draws

    coords, generator, rows = np.random.default_rng(0).random((300, 2)), np.random.default_rng(1), []
    for response, variance in (("poisson", 1), ("poisson", 4), ("binomial", 1), ("binomial", 9)):
        truth, distribution = {"variance": variance, "range": 0.15}, distribution_of(response)
        values = lifmpi.simulate(coords, response=response, parameters=truth, **MODEL)
        prior = variance * np.exp(-np.linalg.norm(coords[:, None] - coords, axis=2) / truth["range"])
        density = [lambda eta, at=at, own=distribution, y=values: own.terms(y, 1, eta)[at] for at in (0, 1)]
        draws = posterior_draws(
            prior, *density, values + 0.2 if response == "poisson" else 0 * values + 0.15, 1000, generator
        )
        found = lifmpi.estimate(coords, values, response=response, mean="zero", fix=truth, **MODEL).predict(coords)
        pairs = (found.latent_mean, draws), (found.mean, distribution.inverse(draws))
        gaps = [np.abs((mean - exact.mean(axis=0)) / exact.std(axis=0)).max() for mean, exact in pairs]
        gaps.append(np.abs(found.latent_sd / draws.std(axis=0) - 1).max())
        rows.append([response, variance, *(f"{gap:.3f}" for gap in gaps)])
    header = ["Response", "Variance", "`latent_mean`", "`mean`", "`latent_sd`"]
    print_table("The largest error, in posterior standard deviations", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, small, large, censored, exact)
