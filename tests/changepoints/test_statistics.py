"""The statistics against their dense formulas, with covariances from SciPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_triangular, toeplitz
from scipy.signal import lfilter
from scipy.special import gamma, kv
from scipy.stats import chi2

import lifmpi
from lifmpi.changepoints import exponentials, semiseparable

CORRELATIONS = {
    "matern": lambda r, nu: 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r),
    "exponential": lambda r, nu: np.exp(-r),
    "gaussian": lambda r, nu: np.exp(-(r**2)),
    "powered-exponential": lambda r, nu: np.exp(-(r**nu)),
    "rational-quadratic": lambda r, nu: (1 + r**2) ** -(0.5 + nu),
}
MODELS = [
    ("exponential", {"range": 0.1, "nugget": 0.0}),
    ("exponential", {"range": 30.0, "nugget": 2.0}),
    ("matern", {"range": 0.5, "smoothness": 0.05, "nugget": 0.0}),
    ("matern", {"range": 0.5, "smoothness": 1.0, "nugget": 0.0}),
    ("matern", {"range": 0.02, "smoothness": 1.5, "nugget": 0.0}),
    ("matern", {"range": 0.05, "smoothness": 8.0, "nugget": 0.05}),
    ("matern", {"range": 1e-7, "smoothness": 2.5, "nugget": 0.1}),
    ("gaussian", {"range": 0.1, "nugget": 0.05}),
    ("powered-exponential", {"range": 0.1, "smoothness": 1.7, "nugget": 1e-3}),
    ("rational-quadratic", {"range": 0.03, "smoothness": 0.2, "nugget": 0.01}),
]


def covariance(times, family, values):
    r = np.abs(times[:, None] - times) / values["range"]
    correlation = np.where(r > 0, CORRELATIONS[family](np.where(r > 0, r, 1), values.get("smoothness")), 1)
    return values["variance"] * correlation + values["nugget"] * np.eye(len(times))


def draw(matrix, seed=0):
    return np.linalg.cholesky(matrix) @ np.random.default_rng(seed).normal(size=len(matrix))


def spaced(count, spacing):
    times = np.sort(np.random.default_rng(1).random(count))
    return {"even": np.arange(count) / count, "uneven": times, "repeated": times.round(2)}[spacing]


def dense(matrix, series, candidates, mean="constant"):
    """Return the statistics and shifts by whitened least squares, and -2 log-likelihood without a change."""
    factor = np.linalg.cholesky(matrix)
    signs = np.where(np.arange(len(series))[:, None] < candidates, -1.0, 1.0)
    white = solve_triangular(factor, np.column_stack([np.ones(len(series)), series, signs]), lower=True)
    if mean == "constant":
        white -= np.outer(white[:, 0], white[:, 0] @ white) / (white[:, 0] @ white[:, 0])
    products, squares = white[:, 1] @ white[:, 2:], (white[:, 2:] ** 2).sum(axis=0)
    return products**2 / squares, 2 * products / squares, 2 * np.log(np.diag(factor)).sum() + white[:, 1] @ white[:, 1]


@pytest.mark.parametrize("mean", ["constant", "zero"])
@pytest.mark.parametrize("spacing", ["even", "uneven"])
@pytest.mark.parametrize(("family", "values"), MODELS)
def test_likelihood_ratio_equals_the_dense_formula_at_every_candidate(family, values, spacing, mean):
    times, values = spaced(150, spacing), {"variance": 2.5, **values}
    matrix = covariance(times, family, values)
    series = draw(matrix) + 0.3
    found = lifmpi.detect(series, times, family=family, fix=values, mean=mean)
    statistics, shifts, _ = dense(matrix, series, np.arange(15, 135), mean)
    np.testing.assert_array_equal(found.candidates, np.arange(15, 135))
    # The dense solve itself loses up to eight digits where close points have no nugget.
    np.testing.assert_allclose(found.statistics, statistics, rtol=1e-6, atol=1e-6)
    assert found.index == 15 + statistics.argmax()
    assert found.shift == pytest.approx(shifts[statistics.argmax()], rel=1e-6)
    assert found.estimates == values


def test_no_change_lies_between_repeats():
    times, values = spaced(150, "repeated"), {"variance": 1.0, "range": 0.1, "smoothness": 0.3, "nugget": 0.2}
    matrix = covariance(times, "matern", values)
    found = lifmpi.detect(series := draw(matrix), times, fix=values)
    assert (times[found.candidates] > times[found.candidates - 1]).all()
    np.testing.assert_allclose(found.statistics, dense(matrix, series, found.candidates)[0], rtol=1e-6, atol=1e-6)
    assert "repeat a site" in found.warnings[0]


@pytest.mark.parametrize(("family", "values"), MODELS[1::3])
def test_cusum_equals_the_dense_formula_at_every_candidate(family, values):
    times, values = spaced(120, "uneven"), {"variance": 2.5, **values}
    matrix = covariance(times, family, values)
    found = lifmpi.detect(series := draw(matrix), times, family=family, fix=values, test="cusum")
    t = found.candidates
    contrasts = np.where(np.arange(120)[:, None] < t, -1 / t, 1 / (120 - t)) * np.sqrt(t * (120 - t) / 120)
    expected = (series @ contrasts) ** 2 / np.diag(contrasts.T @ matrix @ contrasts).max()
    np.testing.assert_allclose(found.statistics, expected, rtol=1e-6, atol=1e-9)
    assert found.shift == pytest.approx(series[found.index :].mean() - series[: found.index].mean())


def test_estimated_statistic_is_the_ratio_of_two_dense_likelihoods():
    times = spaced(150, "uneven")
    series = draw(covariance(times, "exponential", {"variance": 1, "range": 0.03, "nugget": 0.2})) + 5 * (times > 0.6)
    found = lifmpi.detect(series, times)
    without = dense(covariance(times, "matern", found.null_estimates), series, found.candidates)[2]
    statistics, _, deviance = dense(covariance(times, "matern", found.estimates), series, found.candidates)
    assert found.estimates != found.null_estimates
    assert found.statistic == pytest.approx(without - (deviance - statistics.max()), rel=1e-6)


def test_burn_in_plugs_in_the_variance_of_its_stretch_alone():
    times = spaced(300, "even")
    series = draw(covariance(times, "matern", {"variance": 1, "range": 0.5, "smoothness": 1, "nugget": 0}))
    found = lifmpi.detect(series, times, fix={"smoothness": 1}, burn_in=0.2)
    unit = {"variance": 1.0, "range": times[-1], "smoothness": 1.0, "nugget": 0.0}
    start = covariance(times[:60], "matern", unit)
    variance = (dense(start, series[:60], [30])[2] - np.linalg.slogdet(start)[1]) / 60
    # The estimate's own standard error is 18%, and the optimiser stops within a third of that.
    assert found.estimates == pytest.approx({**unit, "variance": variance}, rel=0.06)
    assert (found.burn_in, found.candidates[0]) == (60, 60)
    expected = dense(covariance(times, "matern", found.estimates), series, found.candidates)[0]
    np.testing.assert_allclose(found.statistics, expected, rtol=1e-6, atol=1e-6)


def test_the_settings_of_a_long_series_keep_four_digits(monkeypatch):
    monkeypatch.setattr(exponentials, "_LONG", 100)
    monkeypatch.setattr(semiseparable, "_KEPT_GAINS", 7001)  # several stretches, and a short last one
    values = {"variance": 0.05, "range": 300.0, "smoothness": 0.8, "nugget": 1.0}
    lags = np.arange(1, 1200) / 300
    matrix = toeplitz(np.append(1.05, 0.05 * CORRELATIONS["matern"](lags, 0.8)))
    found = lifmpi.detect(series := draw(matrix), fix=values)
    np.testing.assert_allclose(found.statistics, dense(matrix, series, found.candidates)[0], rtol=1e-4, atol=1e-4)


def test_a_long_autoregression_matches_its_tridiagonal_precision():
    count, keep = 300_000, np.exp(-1 / 50)
    series = lfilter([np.sqrt(1 - keep**2)], [1, -keep], np.random.default_rng(0).normal(size=count))
    found = lifmpi.detect(series, family="exponential", fix={"variance": 1, "range": 50, "nugget": 0}, mean="zero")

    def whitened(y):
        return np.append(y[0], (y[1:] - keep * y[:-1]) / np.sqrt(1 - keep**2))

    for at in (0, 123_456, -1):
        signs = whitened(np.where(np.arange(count) < found.candidates[at], -1.0, 1.0))
        assert found.statistics[at] == pytest.approx((signs @ whitened(series)) ** 2 / (signs @ signs), abs=1e-6)


def test_a_singular_covariance_gets_a_nugget_and_says_so():
    times = spaced(200, "even")
    series = np.sin(6 * times) + 0.1 * (times >= 0.4)
    found = lifmpi.detect(series, times, family="gaussian", fix={"variance": 1, "range": 0.3, "nugget": 0})
    assert (found.change, found.index) == (True, 80)
    assert 0 < found.estimates["nugget"] < 1e-3 and "nugget is raised" in found.warnings[0]
    expected = dense(covariance(times, "gaussian", found.estimates), series, found.candidates)[0]
    # At the limit of precision, the errors of these z-scores go with the largest of them.
    np.testing.assert_allclose(found.statistics**0.5, expected**0.5, rtol=0, atol=3e-3 * expected.max() ** 0.5)


@pytest.mark.parametrize("rate", [1e-9, 0.05, 0.5])
def test_threshold_is_the_thesis_s_and_bounds_the_false_alarms(rate):
    series = np.random.default_rng(0).normal(size=500)
    found = lifmpi.detect(series, family="exponential", fix={"variance": 1, "range": 1, "nugget": 0}, false_alarm=rate)
    x = np.log(2 * 500 * (1 - 2 * 0.1) / (2 * rate))
    assert found.threshold == pytest.approx(1 + 2 * (x + np.sqrt(x)))
    assert len(found.candidates) * chi2.sf(found.threshold, 1) < rate


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(
    count=st.integers(10, 60),
    smoothness=st.floats(0.05, 8),
    log_range=st.floats(-4, 2),
    log_nugget=st.floats(-2, 2),
    seed=st.integers(0, 100),
)
def test_any_noisy_matern_series_matches_the_dense_formula(count, smoothness, log_range, log_nugget, seed):
    times = np.cumsum(np.random.default_rng(seed).lognormal(sigma=2, size=count)) / count
    values = {"variance": 1.0, "range": 10**log_range, "smoothness": smoothness, "nugget": 10**log_nugget}
    matrix = covariance(times, "matern", values)
    found = lifmpi.detect(series := draw(matrix, seed), times, fix=values)
    np.testing.assert_allclose(found.statistics, dense(matrix, series, found.candidates)[0], rtol=1e-6, atol=1e-6)
