"""Latent fits against dense expectation propagation, Markov chains and known truths; and what they refuse."""

import dense_latent
import numpy as np
import pandas as pd
import pytest
from launch import run_json
from scipy import stats
from scipy.special import expit

import lifmpi
from lifmpi.optimise.journal import Journal
from lifmpi.system.errors import Stopped

FIELD = {"variance": 1.0, "range": 0.2, "nugget": 0.0}
SITES = np.random.default_rng(0).random((150, 2))
TARGETS = np.vstack([SITES[:10], np.random.default_rng(1).random((20, 2))])


def drawn(response, sites=SITES, seed=0, **more):
    return lifmpi.simulate(
        sites, family="exponential", response=response, parameters=FIELD | more, seed=seed, threads=1
    )


def fitted(sites, values, **options):
    return lifmpi.estimate(sites, values, **{"family": "exponential", "threads": 1, **options})


def covariance(sites, others, values=FIELD):
    return values["variance"] * np.exp(-np.linalg.norm(sites[:, None] - others, axis=2) / values["range"])


def case(name, sites=SITES):
    """Return values, the keywords that fit them, and SciPy's log density given η and any dispersion."""
    if name == "censored":  # with known noise, which smooths the step for the dense grid
        values = drawn("gaussian", sites, nugget=0.25)
        cells = np.array([value if value > 0 else "<0" for value in values], object)
        return (
            cells,
            {"censored": "likelihood", "noise_sd": 0.5},
            lambda eta: np.where(values > 0, stats.norm.logpdf(values, eta, 0.5), stats.norm.logcdf(0, eta, 0.5)),
        )
    sizes = {"binomial": {"trials": 3}, "poisson": {"exposure": 2}}.get(name, {})
    values = drawn(name, sites, **sizes)
    return (
        values,
        {"response": name, **sizes},
        {
            "binomial": lambda eta: stats.binom.logpmf(values, 3, expit(eta)),
            "poisson": lambda eta: stats.poisson.logpmf(values, 2 * np.exp(eta)),
            "gamma": lambda eta, dispersion: stats.gamma.logpdf(values, 1 / dispersion, scale=dispersion * np.exp(eta)),
        }[name],
    )


@pytest.mark.parametrize("name", ["binomial", "poisson", "censored"])
def test_a_fit_with_all_neighbours_is_the_dense_approximation(name):
    sites = SITES[:100]
    (values, options, log_density), design = case(name, sites), np.c_[np.ones(100), sites[:, 0]]
    fit = fitted(sites, values, covariates={"east": sites[:, 0]}, fix=FIELD, neighbours=99, **options)
    height, coefficients, pseudo, noise = dense_latent.propagate(covariance(sites, sites), design, log_density)
    assert fit.log_likelihood == pytest.approx(height, abs=1e-3)
    assert [one["estimate"] for one in fit.coefficients.values()] == pytest.approx(coefficients, abs=2e-3)
    weights = np.linalg.solve(covariance(sites, sites) + np.diag(noise), pseudo - design @ coefficients)
    mean = coefficients[0] + coefficients[1] * TARGETS[:, 0] + covariance(TARGETS, sites) @ weights
    found = fit.predict(TARGETS, {"east": TARGETS[:, 0]})
    assert (found.mean if name == "censored" else found.latent_mean) == pytest.approx(mean, abs=3e-3)


def test_estimates_and_errors_are_those_of_the_dense_maximum():
    sites = SITES[:100]
    values, options, log_density = case("gamma", sites)
    fit = fitted(sites, values, fix={"range": 0.2}, neighbours=99, **options)

    def height(step):
        variance, dispersion = np.exp(step) * [fit.estimates["variance"], fit.estimates["dispersion"]]
        prior = covariance(sites, sites, {"variance": variance, "range": 0.2})
        return dense_latent.propagate(prior, np.ones((100, 1)), lambda eta: log_density(eta, dispersion))[0]

    steps = 0.05 * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]])
    terms = np.c_[np.ones(7), steps, -(steps**2) / 2, -steps.prod(axis=1)]
    _, *slopes, first, second, mixed = np.linalg.lstsq(terms, [*map(height, steps)])[0]
    inverse = np.linalg.inv([[first, mixed], [mixed, second]])
    assert slopes @ inverse @ slopes / 2 < 0.02
    errors = [fit.standard_errors[name] / fit.estimates[name] for name in ("variance", "dispersion")]
    assert errors == pytest.approx(np.sqrt(np.diag(inverse)), rel=0.25)  # one is observed, and the other expected


@pytest.mark.parametrize("response", ["poisson", "binomial"])
def test_predictions_are_close_to_the_exact_posterior(response):
    values, prior = drawn(response), covariance(SITES, SITES)
    cumulant, rate = (np.exp, np.exp) if response == "poisson" else (lambda eta: np.logaddexp(0, eta), expit)
    density = (lambda eta: values * eta - cumulant(eta)), (lambda eta: values - rate(eta))
    draws = dense_latent.posterior_draws(
        prior, *density, values + 0.5 if response == "poisson" else np.full(150, 0.2), 100, np.random.default_rng(0)
    )
    found = fitted(SITES, values, response=response, mean="zero", fix=FIELD).predict(SITES)
    assert np.abs((found.latent_mean - draws.mean(axis=0)) / draws.std(axis=0)).max() < 0.1
    assert found.latent_sd == pytest.approx(draws.std(axis=0), rel=0.08)


@pytest.mark.parametrize(
    ("response", "own"),
    [("negative-binomial", {"dispersion": 1.5}), ("tweedie", {"dispersion": 2, "tweedie_power": 1.3})],
)
def test_a_known_truth_is_found_at_sites_that_repeat(response, own):
    sites = np.tile(np.random.default_rng(2).random((400, 2)), (2, 1))
    values = drawn(response, sites, intercept=1, exposure=2, **own)
    fit = fitted(sites, values, response=response, exposure=2, neighbours=30)
    assert fit.converged and fit.fixed == ["nugget"] and not fit.warnings
    for name, truth in {"variance": 1, "range": 0.2, **own}.items():
        assert abs(np.log(truth / fit.estimates[name])) < 4 * fit.standard_errors[name] / fit.estimates[name], name


def test_a_nugget_is_there_if_it_is_named():
    values = drawn("poisson", nugget=0.5, intercept=3)
    fit = fitted(SITES, values, response="poisson", start={"nugget": 0.1}, fix={"variance": 1, "range": 0.2})
    assert fit.estimates["nugget"] == pytest.approx(0.5, abs=0.35)


def test_level_and_variance_among_dense_sites_are_those_of_the_field():
    """So few neighbours screen off as little as the usual ones do among far denser sites."""
    sites = np.random.default_rng(4).random((3000, 2))
    eta = drawn("gaussian", sites)
    weights = np.linalg.solve(covariance(sites, sites), np.ones(3000))
    seen = fitted(sites, eta, method="vecchia", fix={"nugget": 0})
    found = fitted(sites, np.random.default_rng(5).poisson(np.exp(eta)), response="poisson", neighbours=8)
    level = found.coefficients["intercept"]["estimate"]
    assert level == pytest.approx(weights @ eta / weights.sum(), abs=weights.sum() ** -0.5)
    variance, error = seen.estimates["variance"], seen.standard_errors["variance"]
    assert found.estimates["variance"] == pytest.approx(variance, abs=1.5 * error)


def test_many_covariates_are_shrunk():
    covariates = np.random.default_rng(6).normal(size=(150, 15))
    values = np.random.default_rng(7).poisson(np.exp(drawn("gaussian") + covariates[:, 0]))
    fit = fitted(SITES, values, response="poisson", covariates=covariates, regression="ridge", neighbours=20)
    slopes = np.array([one["estimate"] for one in fit.coefficients.values()][1:])
    assert fit.converged and slopes == pytest.approx(np.eye(15)[0], abs=0.4)


def test_copied_rows_count_once():
    values, rows = drawn("negative-binomial", intercept=3), np.r_[:150, :30]
    once, twice = (
        fitted(SITES[at], values[at], response="negative-binomial", neighbours=40) for at in (rows[:150], rows)
    )
    assert "30 rows repeat another" in "".join(twice.warnings)
    assert twice.estimates["dispersion"] == pytest.approx(once.estimates["dispersion"], rel=0.05)
    assert twice.log_likelihood == pytest.approx(once.log_likelihood, abs=0.5)


@pytest.mark.parametrize(("response", "level"), [("poisson", "a"), ("binomial", "b"), ("tweedie", "c")])
def test_a_class_of_zeros_has_a_finite_level(response, level):
    soil = np.resize(["a", "b", "c"], 150)
    values = np.where(soil == level, 0, drawn(response))
    fit = fitted(SITES, values, response=response, covariates={"soil": soil}, neighbours=20)
    assert fit.converged and f"every value of the class soil={level} is 0" in "".join(fit.warnings)
    assert 0 < fit.predict(SITES[soil == level], {"soil": soil[soil == level]}).mean.sum() < 4


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (-1, {"response": "poisson"}, "is -1 in row 3, but a poisson value cannot be negative"),
        (0.5, {"response": "negative-binomial"}, "is 0.5 in row 3, but .* whole number"),
        (2, {"response": "binomial"}, "without --trials it must be 0 or 1"),
        (4, {"response": "binomial", "trials": 3}, "is 4 in row 3, more than its trials"),
        (1, {"response": "binomial", "trials": 2.5}, "trials are whole numbers"),
        (1, {"response": "poisson", "exposure": np.arange(150)}, "exposure is 0 in row 1, but"),
        (1, {"response": "gamma"}, "use --response tweedie"),
        (1, {"response": "poison"}, "poisson"),
        (1, {"response": "poisson", "exposure": 1, "trials": 1}, "only one of --trials and --exposure"),
        (1, {"response": "tweedie", "fix": {"tweedie_power": 2}}, "tweedie_power must be in"),
        (1, {"response": "poisson", "fix": {"dispersion": 2}}, "dispersion"),
    ],
)
def test_refusals(value, options, message):
    values = np.arange(150.0) % 2
    values[2] = value
    with pytest.raises(lifmpi.InputError, match=message):
        fitted(SITES, values, **options)


def test_values_that_are_all_alike_are_refused():
    trials = np.arange(150) % 3 + 1
    for values, options in (
        (np.zeros(150), {"response": "poisson"}),
        (trials, {"response": "binomial", "trials": trials}),
        ([f"<{limit}" for limit in trials], {"censored": "likelihood"}),
    ):
        with pytest.raises(lifmpi.InputError, match="nothing can be estimated"):
            fitted(SITES, values, **options)


def test_a_stopped_fit_resumes_to_the_same_bits(tmp_path, monkeypatch):
    values, options = drawn("gamma"), {"response": "gamma", "neighbours": 10}
    whole, recall, journals, latent = fitted(SITES, values, **options), Journal.recall, [], []

    def stopping(journal, *arguments):
        journals.append(journal)
        latent.extend(label for label in arguments[:1] if label == "latent")
        if journal is journals[0] and arguments[0] == "latent" and len(latent) == 4:
            raise Stopped
        return recall(journal, *arguments)

    monkeypatch.setattr(Journal, "recall", stopping)
    with pytest.raises(Stopped):
        fitted(SITES, values, checkpoint=tmp_path / "fit.h5", **options)
    fitted(SITES, values, checkpoint=tmp_path / "fit.h5", **options)
    saved = lifmpi.load(tmp_path / "fit.h5")
    assert journals[-1].recalled == journals[0].computed
    assert (saved.response, saved.estimates, saved.intervals) == ("gamma", whole.estimates, whole.intervals)
    assert np.array_equal(saved.predict(TARGETS).mean, whole.predict(TARGETS).mean)


@pytest.mark.parametrize("name", ["binomial", "censored"])
def test_files_on_three_ranks_give_the_bits_of_shuffled_arrays(name, tmp_path):
    sites = np.random.default_rng(3).random((600, 2)).round(2)
    values, options, _ = case(name, sites)
    size = "trials" if name == "binomial" else "noise_sd"
    table = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "value": values, size: options[size]})
    table.loc[5, size] = np.nan
    table.to_csv(tmp_path / "data.csv", index=False)
    options |= {"value": "value", size: size, "neighbours": 10, "family": "exponential", "threads": 1}
    flags = [word for key, one in options.items() for word in ("--" + key.replace("_", "-"), one)]
    spread = run_json("fit", tmp_path / "data.csv", *flags, ranks=3)
    alone = lifmpi.estimate(table.sample(frac=1, random_state=0), **options).to_dict()
    for key in ("n", "estimates", "standard_errors", "coefficients", "log_likelihood"):
        assert spread[key] == alone[key]


def test_few_neighbours_and_probes_find_the_dense_maximum():
    sites = np.random.default_rng(8).random((500, 2))
    values, options, log_density = case("poisson", sites)
    fit = fitted(sites, values, fix={"range": 0.2}, **options)
    variance, intercept = fit.estimates["variance"], fit.coefficients["intercept"]
    priors = (covariance(sites, sites, {"variance": variance * one, "range": 0.2}) for one in np.exp([-0.1, 0, 0.1]))
    (below, *_), (top, (level,), *_), (above, *_) = (
        dense_latent.propagate(prior, np.ones((500, 1)), log_density) for prior in priors
    )
    error = 0.1 / np.sqrt(2 * top - below - above)
    assert abs((above - below) / 0.2 * error) < 0.4  # the distance to the maximum, in standard errors
    assert fit.standard_errors["variance"] / variance == pytest.approx(error, rel=0.1)
    assert intercept["estimate"] == pytest.approx(level, abs=0.1 * intercept["standard_error"])
    assert fit.log_likelihood == pytest.approx(top, abs=0.3)


def test_amounts_that_span_many_orders_of_magnitude_are_fitted():
    sites = np.random.default_rng(9).random((1000, 2))
    fit = fitted(sites, drawn("gamma", sites, dispersion=5), response="gamma", fix={"range": 0.2})
    assert fit.converged and fit.estimates["dispersion"] == pytest.approx(5, rel=0.15)
    assert 0.3 < fit.estimates["variance"] < 3


def test_zeros_and_ones_that_lie_cleanly_apart_end_at_the_largest_variance():
    sites = np.random.default_rng(10).random((1300, 2))
    is_one = np.sin(9 * sites[:, 0]) + np.cos(7 * sites[:, 1]) > 0
    fit = fitted(sites[:1000], 1.0 * is_one[:1000], response="binomial")
    assert fit.converged and fit.estimates["variance"] == 100 and "on its bound" in "".join(fit.warnings)
    assert fit.predict(sites[1000:]).score(1.0 * is_one[1000:])["brier"] < 0.05
