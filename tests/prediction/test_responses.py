"""Probabilities and rates, their scores, validation and report, against integrals and simulation."""

import numpy as np
import pandas as pd
import pytest
from launch import json_here
from scipy import special, stats

import lifmpi
from lifmpi.model.distributions import Binomial, Gamma, NegativeBinomial, Tweedie
from lifmpi.model.transforms import Transform
from lifmpi.prediction.response_scores import Forecasts
from lifmpi.prediction.scores import crps_and_coverage

GENERATOR, MODEL = np.random.default_rng(5), {"variance": 1.5, "range": 0.2}
SITES, SIZES = GENERATOR.random((700, 2)), GENERATOR.integers(1, 9, 700)
ETA = lifmpi.simulate(SITES, family="exponential", parameters=MODEL)
TABLE = pd.DataFrame({"x": SITES[:, 0], "y": SITES[:, 1], "effort": SIZES}).assign(
    count=GENERATOR.poisson(SIZES * np.exp(ETA)), present=GENERATOR.binomial(1, special.expit(ETA))
)
KNOWN = {"family": "exponential", "fix": MODEL}
STEPS = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)


@pytest.fixture(scope="module")
def counts():
    return lifmpi.estimate(TABLE[:400], value="count", response="poisson", exposure="effort", **KNOWN)


@pytest.fixture(scope="module")
def presences():
    return lifmpi.estimate(TABLE[:400], value="present", response="binomial", **KNOWN)


def test_results_are_of_the_probability(presences):
    guess = presences.predict(TABLE[400:420], quantiles=0.9, exceeds=0.6, samples=2000)
    chances = special.expit(guess.latent_mean[:, None] + guess.latent_sd[:, None] * STEPS)
    expected = chances.mean(1), chances.std(1), np.quantile(chances, 0.9, axis=1), (chances > 0.6).mean(1)
    np.testing.assert_allclose([guess.mean, guess.sd, guess.quantiles, guess.exceeds], expected, atol=2e-4)
    assert guess.sd_observed**2 == pytest.approx(guess.mean * (1 - guess.mean))
    assert guess.samples.mean(axis=1) == pytest.approx(guess.mean, abs=0.03)
    assert {"latent_mean", "latent_sd"} < {*guess.to_frame()}
    assert presences.total(TABLE[400:420], 2)[0]["mean"] == pytest.approx(2 * guess.mean.sum())


def test_scores_of_zeros_and_ones(presences):
    guess, truth = presences.predict(TABLE[400:]), TABLE["present"][400:].to_numpy()
    scores, ones, zeros = guess.score("present"), guess.mean[truth == 1], guess.mean[truth == 0]
    assert scores["brier"] == pytest.approx(np.mean((guess.mean - truth) ** 2))
    assert scores["log_score"] == pytest.approx(-np.log(np.append(ones, 1 - zeros)).mean(), rel=1e-4)
    assert scores["auc"] == pytest.approx(np.mean(ones[:, None] > zeros), abs=1e-3)
    with pytest.raises(lifmpi.InputError, match="cannot be binomial"):
        guess.score("count")


def test_scores_of_counts_take_their_exposure(counts, tmp_path):
    held, numbers = TABLE[400:], np.arange(600)
    guess, truth = counts.predict(held), held["count"].to_numpy()
    steps, weights = np.polynomial.hermite_e.hermegauss(150)
    means = SIZES[400:, None] * np.exp(guess.latent_mean[:, None] + guess.latent_sd[:, None] * steps)
    chances = np.array([stats.poisson.pmf(numbers[:, None], own[50:100]) @ weights[50:100] for own in means])
    chances /= weights.sum()
    scores = guess.score("count")
    assert scores["log_score"] == pytest.approx(-np.log(chances[np.arange(300), truth]).mean(), rel=2e-3)
    crps = ((chances.cumsum(axis=1) - (numbers >= truth[:, None])) ** 2).sum(axis=1).mean()
    assert scores["crps"] == pytest.approx(crps, rel=0.04) and 0.9 < scores["coverage"] < 0.99
    counts.save(tmp_path / "fit.h5")
    held.to_csv(tmp_path / "held.csv", index=False)
    printed = json_here("predict", tmp_path / "fit.h5", "--at", tmp_path / "held.csv", "--score", "count")
    assert printed["log_score"] == pytest.approx(scores["log_score"])
    with pytest.raises(lifmpi.InputError, match="exposure"):
        counts.predict(SITES[400:]).score(truth)


@pytest.mark.parametrize("distribution", [Binomial(), NegativeBinomial(3.0), Gamma(0.3), Tweedie(2.0, 1.4)])
def test_quantiles_of_drawn_values_are_even(distribution):
    generator, count = np.random.default_rng(1), 1500
    mean, sd = generator.normal(size=count), generator.uniform(0.1, 1.5, count)
    sizes = generator.integers(1, 30, count).astype(float) if distribution.size_name else np.ones(count)
    forecasts = Forecasts(
        distribution, distribution.draw(generator, sizes, generator.normal(mean, sd)), sizes, mean, sd
    )
    assert stats.kstest(generator.uniform(*forecasts.quantile_spans()), "uniform").pvalue > 1e-4
    assert forecasts.crps_and_coverage()[1].mean() == pytest.approx(0.95, abs=0.022)
    expected, spread = forecasts.moments()
    assert np.mean((forecasts.values - expected) / spread) == pytest.approx(0, abs=0.1)


def test_a_censored_value_is_scored_on_the_known_side():
    crps, covered = crps_and_coverage(Transform(), np.array([0.5, -3.0]), np.zeros(2), np.ones(2), np.array([-1, -1]))
    beyond = np.linspace(0.5, 8, 10_000)
    assert crps[0] == pytest.approx(np.trapezoid(stats.norm.sf(beyond) ** 2, beyond), rel=1e-3)
    assert covered == pytest.approx([1 - 0.025 / stats.norm.cdf(0.5), 0])


def test_validation_agrees_with_a_fit_that_never_saw_the_values(counts):
    is_east = SITES[:400, 0] > 0.7
    found = counts.validate(groups=is_east)
    held = pd.DataFrame(found.held_out)[is_east]
    west = lifmpi.estimate(TABLE[:400][~is_east], value="count", response="poisson", exposure="effort", **KNOWN)
    assert held["mean"].to_numpy() == pytest.approx(SIZES[:400][is_east] * west.predict(SITES[:400][is_east]).mean, 0.1)
    found = counts.validate(folds="random")
    assert found.log_score < min(one["log_score"] for one in found.baselines.values()) and found.brier is None


@pytest.mark.parametrize(("column", "advice"), [("present", "binomial"), ("count", "poisson")])
def test_map_names_the_response_that_the_values_look_like(column, advice):
    result = lifmpi.map(TABLE[:100], value=column, family="exponential", grid=(3, 3))
    assert result.fit.response == "gaussian" and advice in result.warnings[-1]


def test_map_and_report_of_presences(tmp_path):
    TABLE[:100].to_csv(data := tmp_path / "data.csv", index=False)
    flags = "--value", "present", "--response", "binomial", "--anisotropy", "none", "--mean", "constant"
    printed = json_here("map", data, *flags, "--grid", "5x5", "--total", "--save-fit", tmp_path / "fit.h5")
    assert printed["calibration"] is None and printed["validation"]["baselines"]["average"]["brier"] < 0.3
    assert all(0.3 < one["log_score"] < 0.8 for one in printed["fit"]["selection"])
    residuals = json_here("report", tmp_path / "fit.h5", "--out", tmp_path / "fit.html")["residuals"]
    assert abs(residuals["mean"]) < 0.35 and abs(residuals["rms"] - 1) < 0.25
    page = (tmp_path / "fit.html").read_text()
    assert "randomised quantile residuals" in page and "logit(μ(s))" in page and "Variogram" not in page


def test_a_filled_map_of_rates_adds_up_to_the_counts():
    table = TABLE[:80].assign(count=TABLE["count"][:80].mask(TABLE.index[:80] >= 70))
    options = {"response": "poisson", "exposure": "effort", "total": True, "weights": "effort", **KNOWN}
    result = lifmpi.map(table, value="count", fill=True, **options)
    assert result.mean[:70] == pytest.approx(TABLE["count"][:70] / SIZES[:70])
    assert result.totals[0]["mean"] == pytest.approx(table["count"].sum() + SIZES[70:80] @ result.mean[70:])
