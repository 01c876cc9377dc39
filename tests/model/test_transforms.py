"""The way back from each transform, against SciPy and against sums over a fine grid."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import lifmpi
from lifmpi.data.checks.values import check_observations
from lifmpi.inference.transform_choice import TransformRequest, choose_transform
from lifmpi.model.transforms import Transform
from lifmpi.parallel.team import Team
from lifmpi.prediction.scores import crps_and_coverage

RAIN = np.maximum(np.random.default_rng(0).normal(0.3, 1, 500), 0) ** 2


def normal_scores(values):
    observations = check_observations(np.arange(len(values)), values)
    return choose_transform(Team(threads=1), observations, TransformRequest("normal-score"), None, "constant", "gls", 0)


CASES = {
    "log": (Transform("log", 2.0), lambda z: np.exp(z) - 2),
    "sqrt": (Transform("sqrt"), lambda z: np.maximum(z, 0) ** 2),
    "boxcox 0": (Transform("boxcox", power=0.0), np.exp),
    "boxcox 0.05": (Transform("boxcox", power=0.05), lambda z: np.nan_to_num(special.inv_boxcox(z, 0.05))),
    "boxcox 1.4": (Transform("boxcox", power=1.4), lambda z: np.nan_to_num(special.inv_boxcox(z, 1.4))),
    "logit": (Transform("logit", limits=(2.0, 5.0)), lambda z: 2 + 3 * special.expit(z)),
    "scores": (SCORES := normal_scores(RAIN), lambda z: np.interp(z, SCORES.scores, SCORES.knots)),
}
STEPS = np.linspace(-12, 12, 48_001)
WEIGHTS = stats.norm.pdf(STEPS) / stats.norm.pdf(STEPS).sum()


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=12)
@given(mean=st.floats(-2, 3), sd=st.floats(1e-4, 1.8))
def test_moments_and_the_ranked_score(name, mean, sd):
    transform, back = CASES[name]
    values, given = back(mean + sd * STEPS), (np.array([mean]), np.array([sd]))
    middle, variance = transform.moments(*given)
    assert middle[0] == pytest.approx(WEIGHTS @ values, rel=1e-4, abs=1e-8)
    assert variance[0] == pytest.approx(WEIGHTS @ (values - WEIGHTS @ values) ** 2, rel=2e-4, abs=1e-12)
    truth, below = back(np.array([0.4])), np.cumsum(WEIGHTS) - WEIGHTS / 2
    expected = WEIGHTS @ np.abs(values - truth) - WEIGHTS @ (values * (2 * below - 1))
    assert crps_and_coverage(transform, truth, *given)[0][0] == pytest.approx(expected, rel=5e-3, abs=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_slopes_thresholds_and_the_way_there(name):
    transform, back = CASES[name]
    scaled = np.array([0.21, 0.83, 1.77])
    values = back(scaled)
    assert transform.forward(values) == pytest.approx(scaled) and transform.above(values) == pytest.approx(scaled)
    assert transform.slope(values) == pytest.approx(2e-6 / (back(scaled + 1e-6) - back(scaled - 1e-6)), rel=1e-6)
    assert transform.above(np.array([-3.0]))[0] == -np.inf


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("correlation", [-0.4, 0.6, 0.99])
def test_the_covariance_of_two_values(name, correlation):
    (transform, back), steps, weights = CASES[name], STEPS[::60], WEIGHTS[::60] / WEIGHTS[::60].sum()
    first = back(0.2 + 0.9 * steps)[:, None]
    second = back(0.5 + 0.6 * (correlation * steps[:, None] + np.sqrt(1 - correlation**2) * steps))
    expected = weights @ (first * second) @ weights - (weights @ first[:, 0]) * (weights @ second @ weights)
    matrix = np.array([[0.81, 0.54 * correlation], [0.54 * correlation, 0.36]])
    assert transform.covariances(np.array([0.2, 0.5]), matrix)[1][0, 1] == pytest.approx(expected, rel=3e-3)


def test_normal_scores_follow_the_ranks_and_ties_keep_their_probability():
    is_wet, scores = RAIN > 0, SCORES.forward(RAIN)
    ranked = stats.norm.ppf((stats.rankdata(RAIN, "ordinal") - 0.5) / 500)
    assert scores[is_wet] == pytest.approx(ranked[is_wet], abs=0.13)
    assert scores[~is_wet] == pytest.approx(ranked[~is_wet].mean(), abs=0.1)
    assert stats.norm.sf(SCORES.above(np.zeros(1))) == pytest.approx(is_wet.mean(), abs=0.05)
    assert SCORES.moments(np.zeros(1), np.ones(1))[0] == pytest.approx(RAIN.mean(), rel=0.02)


def test_the_log_likelihood_counts_the_slope_at_every_repeated_reading():
    generator = np.random.default_rng(0)
    coords, normal = generator.random((30, 2)).repeat(3, axis=0), generator.normal(2, 0.5, 90)
    fix = {"family": "exponential", "fix": {"variance": 0.2, "range": 0.2, "nugget": 0.1}}
    plain, logged = (
        lifmpi.estimate(coords, normal, **fix),
        lifmpi.estimate(coords, np.exp(normal), transform="log", **fix),
    )
    assert logged.log_likelihood == pytest.approx(plain.log_likelihood - normal.sum())
