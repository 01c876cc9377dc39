"""`family="auto"` on fields whose model is known."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from shared_data import shared_file

import lifmpi
from lifmpi.validation.ranking import Score, does_no_harm, leader, settles_tie
from lifmpi.validation.region_update import RegionUpdate

SITES, TARGETS = np.random.default_rng(0).random((2, 500, 2))
CHOICES = ("family", "anisotropy", "mean", "regression", "transform")


def chosen(fit):
    (row,) = (one for one in fit.selection if one["chosen"])
    return {name: row[name] for name in CHOICES}


@pytest.mark.parametrize(
    ("family", "anisotropy", "parameters"),
    [
        ("exponential", "none", {"range": 0.1, "nugget": 0.1}),
        ("matern", "none", {"range": 0.05, "smoothness": 2.5}),
        ("exponential", "rotated", {"range_1": 0.4, "range_2": 0.04, "angle": 40}),
    ],
)
def test_it_takes_what_the_field_needs_and_no_more(family, anisotropy, parameters):
    values = lifmpi.simulate(SITES, family=family, anisotropy=anisotropy, parameters=parameters)
    fit = lifmpi.estimate(SITES, values, family="auto", like=TARGETS, threads=1)
    assert fit.family in ((family, "spherical") if family == "exponential" else (family,))
    assert (fit.anisotropy, fit.mean, chosen(fit)["regression"]) == (anisotropy, "constant", "gls")
    assert lifmpi.estimate(SITES, values, **chosen(fit), threads=1).estimates == fit.estimates
    assert set(fit.to_dict()["selection"][0]) == {*CHOICES, "log_likelihood", "crps", "chosen"}


def test_it_takes_logarithms_of_a_lognormal_field_and_roots_of_rain():
    field = lifmpi.simulate(SITES, family="exponential", parameters={"range": 0.2, "nugget": 0.02})
    held = {"family": "auto", "anisotropy": "none", "mean": "constant", "regression": "gls", "like": TARGETS}
    assert lifmpi.estimate(SITES, np.exp(field), **held).transform == "log"
    rain = lifmpi.estimate(SITES, np.maximum(field, 0) ** 2, **held)
    assert rain.transform == "sqrt" and rain.predict(TARGETS).mean.min() >= 0


def test_what_is_given_is_held():
    held = {"anisotropy": "axes", "mean": "zero", "regression": "ols"}
    fit = lifmpi.estimate(SITES[:80], lifmpi.simulate(SITES[:80]), family="auto", fix={"smoothness": 1.5}, **held)
    assert fit.family == "matern" and all(held.items() <= one.items() for one in fit.selection)


def test_candidates_that_share_their_work_score_as_if_each_were_alone():
    """With so many threads, folds are cut into pieces."""
    values = np.exp(lifmpi.simulate(SITES[:150]) + 4 * SITES[:150, 0])
    held = {"family": "auto", "anisotropy": "none", "regression": "gls", "like": TARGETS[:40]}
    together = lifmpi.estimate(SITES[:150], values, **held, threads=70).selection
    row = next(one for one in together if one["mean"] == "linear")
    alone = lifmpi.estimate(SITES[:150], values, **held, mean="linear", transform=row["transform"], threads=1)
    assert together == lifmpi.estimate(SITES[:150], values, **held, threads=1).selection and together.index(row) > 1
    # That one started from the fit with a constant mean, and so stopped elsewhere within the tolerance.
    assert alone.selection[0]["log_likelihood"] == pytest.approx(row["log_likelihood"], abs=0.5)
    assert alone.selection[0]["crps"] == pytest.approx(row["crps"], rel=0.02)


def test_refusals():
    with pytest.raises(lifmpi.InputError, match="give a --family: 7 distinct sites"):
        lifmpi.estimate(SITES[:7], SITES[:7, 0], family="auto")
    with pytest.raises(lifmpi.InputError, match="like needs"):
        lifmpi.estimate(SITES, SITES[:, 0], like=TARGETS)


def score(crps, parameters, log_likelihood=0.0, noise=0.0, has_default_regression=True):
    return Score(
        np.array([crps + noise * (-1) ** np.arange(24), np.ones(24)]),
        log_likelihood,
        parameters,
        has_default_regression,
    )


@pytest.mark.parametrize(
    ("other", "wins"),
    [
        (score(0.95, 5), True),
        (score(0.995, 5), False),  # a trifle
        (score(0.95, 5, noise=0.2), False),
        (score(0.95, 5, noise=0.2, log_likelihood=100), True),
        (score(1.05, 5, log_likelihood=1e4), False),
        (score(0.8, 3, noise=0.6, has_default_regression=False), True),
        (score(0.8, 5, noise=0.6), False),
    ],
)
def test_the_simpler_model_stays_unless_it_is_beaten(other, wins):
    assert leader({False: score(1.0, 3), True: other}, 1000) == wins


@pytest.mark.parametrize(
    ("other", "wins"),
    [(score(1.001, 3, 20), True), (score(1.001, 3, 1), False), (score(1.02, 3, 20), False), (score(1, 4, 20), False)],
)
def test_the_likelihood_settles_only_a_tie(other, wins):
    assert settles_tie(other, score(1.0, 3), 1000) == wins


def test_the_likelihood_has_no_say_once_it_has_misled():
    scores = {"plain": score(1.0, 3), "richer": score(0.95, 5, noise=0.2, log_likelihood=100)}
    assert leader(scores, 1000) == "richer"
    assert leader(scores | {"smooth": score(1.2, 4, log_likelihood=100)}, 1000) == "plain"


@pytest.mark.parametrize(("crps", "noise", "is_kept"), [(1.01, 0, True), (1.03, 0, False), (0.97, 0.3, False)])
def test_regions_are_kept_only_if_a_loss_is_ruled_out(crps, noise, is_kept):
    assert does_no_harm(score(crps, 3, noise=noise).sums, score(1.0, 3)) == is_kept


def test_a_fold_is_kriged_without_the_regions_that_it_hides():
    values = lifmpi.simulate(SITES, family="exponential") * np.where(SITES[:, 0] < 0.65, 1, 30)
    fit = lifmpi.estimate(SITES, values, family="exponential", regions=4, vary="variance", penalty=0.01)._fitted
    update, east = RegionUpdate(fit), np.array([[0.8, 0.5]])
    whole, west = (update.without(hidden).sills_at(east) for hidden in (SITES[:, 0] > 0.9, SITES[:, 0] > 0.5))
    assert whole == fit.local_covariance.sills_at(east) and whole > 20 * west


@given(st.lists(st.tuples(st.floats(0.5, 2), st.integers(3, 9), st.floats(-99, 99), st.floats(0, 1)), min_size=1))
def test_the_choice_is_never_larger_than_the_model_with_the_best_score(rows):
    scores = dict(enumerate(score(*row) for row in rows))
    best = [one.size for one in scores.values() if one.crps < min(one.crps for one in scores.values()) + 1e-12]
    assert scores[leader(scores, 1000)].size <= max(best)


def test_a_map_that_loses_to_regression_says_so():
    """The values are a line and noise, and the model takes the noise for a field."""
    x, y, cover, noise = np.random.default_rng(0).random((4, 400))
    spoilt = {"variance": 1, "range": 0.2, "nugget": 0}
    for fix, loses in ((spoilt, True), (spoilt | {"variance": 0.001, "nugget": 0.08}, False)):
        found = lifmpi.estimate(
            np.c_[x, y], 10 * cover + noise, covariates=cover, family="exponential", fix=fix
        ).validate()
        assert (found.rmse > 1.02 * found.baselines["regression"]["rmse"]) == loses
        assert any("loses to ordinary regression" in text for text in found.warnings) == loses


def test_flight_lines_far_from_the_data():
    table = pd.read_csv(shared_file("bcef.csv.gz"))
    train, test = table[table.holdout == 0], table[table.holdout == 1][::20]
    fit = lifmpi.estimate(train[["x", "y"]], train.FCH, covariates=train[["PTC"]])
    assert "loses to ordinary regression" in fit.validate(test).warnings[0]
