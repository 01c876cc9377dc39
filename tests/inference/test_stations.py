"""Many readings at few sites, against the dense formulas on all readings."""

import dense
import numpy as np
import pytest
from problems import problem_of

import lifmpi
from lifmpi.inference.likelihood import Likelihood
from lifmpi.sites.store import compact_groups

TRUTH = {"variance": 1.0, "range": 0.2, "nugget": 0.25}
GENERATOR = np.random.default_rng(0)
SITES, TARGETS = GENERATOR.random((60, 2)), GENERATOR.random((30, 2))
DESIGNS = {"stations": np.repeat(np.arange(20), 25), "mixed": np.r_[np.repeat(np.arange(6), 60), 6:60, 10:20]}


def survey(design, noise="none", replicates=None):
    rows, generator = DESIGNS[design], np.random.default_rng(1)
    cover = np.sin(3 * SITES[rows, 0]) + generator.normal(size=len(rows))
    noise_sd = {
        "none": None,
        "by station": 0.1 + SITES[rows, 1] / 2,
        "by reading": generator.choice([0.0, 0.3, 0.8], len(rows)) + (rows % 2) * generator.random(len(rows)) / 5,
    }[noise]
    known = np.diag(np.zeros(len(rows)) if noise_sd is None else noise_sd**2)
    factor = np.linalg.cholesky(dense.covariance("exponential", TRUTH, SITES[rows]) + known)
    y = (factor @ generator.normal(size=(len(rows), replicates or 1))).T + 5 + 2 * cover
    data = {"coords": SITES[rows], "values": y.T, "covariates": cover, "noise_sd": noise_sd}
    return data, lambda values: dense.covariance("exponential", values, SITES[rows]) + known


def exact(data, matrix):
    return dense.gls(matrix, data["values"], np.c_[np.ones(len(matrix)), data["covariates"]])


@pytest.mark.parametrize("replicates", [None, 3])
@pytest.mark.parametrize("noise", ["none", "by station", "by reading"])
@pytest.mark.parametrize("design", DESIGNS)
def test_likelihood_coefficients_and_map_are_the_dense_ones(design, noise, replicates):
    data, covariance = survey(design, noise, replicates)
    fit = lifmpi.estimate(**data, family="exponential", fix=TRUTH)
    height, beta, spread = exact(data, matrix := covariance(TRUTH))
    assert fit.n == len(matrix) and fit.log_likelihood == pytest.approx(height, abs=1e-5)
    assert [one["estimate"] for one in fit.coefficients.values()] == pytest.approx(beta, rel=1e-6)
    assert [one["standard_error"] for one in fit.coefficients.values()] == pytest.approx(np.sqrt(np.diag(spread)))
    cross = dense.covariance("exponential", TRUTH, data["coords"], TARGETS)
    weights = np.linalg.solve(matrix, cross)
    rest = np.c_[np.ones(30), np.zeros(30)] - weights.T @ np.c_[np.ones(len(matrix)), data["covariates"]]
    guess = fit.predict(TARGETS, np.zeros(30), neighbours=60)
    np.testing.assert_allclose(
        guess.mean.reshape(30, -1), (rest @ beta)[:, None] + weights.T @ data["values"], atol=1e-6
    )
    variance = 1 - (cross * weights).sum(axis=0) + (rest @ spread * rest).sum(axis=1)
    np.testing.assert_allclose(guess.sd**2, variance, atol=1e-6)


@pytest.mark.parametrize("noise", ["none", "by station", "by reading"])
def test_gradient_and_information_are_the_dense_ones(noise):
    data, covariance = survey("mixed", noise)
    problem = problem_of(family="exponential", mean="constant", by_station=True, **data)
    values = {**TRUTH, "nugget": problem.data.repeats.readings.own_nugget()}
    found, inverse = (
        Likelihood(problem, compact_groups(60), 59).at(values, gradient=True),
        np.linalg.inv(covariance(values)),
    )
    slopes, changes = [], []
    for step in 1e-5 * np.eye(3):
        above, below = (covariance(problem.space.moved(values, side * step)) for side in (1, -1))
        slopes.append((exact(data, above)[0] - exact(data, below)[0]) / 2e-5)
        changes.append(inverse @ (above - below) / 2e-5)
    fisher = np.einsum("iab,jba->ij", changes, changes) / 2
    # Weights that differ within a station are held, which leaves out a sliver of the nugget's score.
    slack = 0.15 if noise == "by reading" else 1e-5
    assert problem.count == 60 and (np.abs(found.gradient - slopes) < slack * np.sqrt(np.diag(fisher))).all()
    np.testing.assert_allclose(found.fisher, fisher, rtol=slack / 10 + 1e-5)


@pytest.mark.parametrize("jitter", [0, 1e-7, 3e-4])
@pytest.mark.parametrize("method", ["lif", "vecchia"])
def test_the_estimate_is_that_of_dense_maximum_likelihood(method, jitter):
    coords = SITES[DESIGNS["stations"]] + jitter * np.random.default_rng(2).normal(size=(500, 2))
    y = dense.draw("exponential", TRUTH, coords, replicates=3)
    fit = lifmpi.estimate(coords, y, family="exponential", method=method)
    for name, value in dense.maximum_likelihood("exponential", coords, y, TRUTH).items():
        assert abs(fit.estimates[name] - value) < 0.3 * fit.standard_errors[name]
    assert "20 stations" in fit.warnings[0] if jitter else "480 rows repeat" in fit.warnings[0]


def test_many_stations_take_the_lif_optimum_with_the_nugget_of_their_contrasts():
    coords = np.repeat(np.random.default_rng(3).random((6000, 2)), 4, axis=0)
    y = lifmpi.simulate(coords, family="exponential", parameters={**TRUTH, "range": 0.05})
    fit, best = (
        lifmpi.estimate(coords, y, family="exponential", **one) for one in ({"finish": "never"}, {"method": "vecchia"})
    )
    assert not fit.settings["safeguarded"] and fit.log_likelihood > best.log_likelihood - 1
    assert fit.standard_errors["nugget"] == pytest.approx(0.25 * np.sqrt(2 / 18_000), rel=0.15)


def test_the_order_of_the_rows_changes_no_bit():
    data, _ = survey("mixed", "by reading")
    order = np.random.default_rng(4).permutation(len(data["values"]))
    fits = [lifmpi.estimate(**one) for one in (data, {name: array[order] for name, array in data.items()})]
    first, second = (fit.predict(TARGETS, np.zeros(30), samples=2).samples for fit in fits)
    assert fits[0].estimates == fits[1].estimates and (first == second).all()


def test_clusters_with_a_field_inside_them_are_no_stations():
    coords = np.repeat(SITES[:10], 60, axis=0) + 1e-3 * np.random.default_rng(5).random((600, 2))
    y = dense.draw("exponential", {**TRUTH, "range": 4e-4, "nugget": 0.05}, coords)
    fit = lifmpi.estimate(coords, y, family="exponential")
    exact = dense.maximum_likelihood("exponential", coords, y, {**TRUTH, "range": 4e-4, "nugget": 0.05})
    assert not fit.warnings and {name: fit.estimates[name] for name in exact} == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("apart", [0, 0.003])
def test_twins_with_nearly_the_same_value_count_once(apart):
    generator = np.random.default_rng(6)
    coords = 4e5 * generator.random((200, 2))
    y = dense.draw("exponential", {"variance": 1, "range": 7e4, "nugget": 0.5}, coords)
    twins = np.r_[coords, coords[:20] + apart * generator.normal(size=(20, 2))]
    fit = lifmpi.estimate(twins, np.r_[y, y[:20] + 0.003 * generator.normal(size=20)], family="exponential")
    assert fit.estimates == pytest.approx(lifmpi.estimate(coords, y, family="exponential").estimates, rel=0.01)
    assert fit.n == 200 and "they are merged" in fit.warnings[0]


def test_precise_repeats_that_the_other_sites_agree_with_are_kept():
    coords = SITES[np.r_[0:60, 0:30]]
    y = dense.draw("exponential", {**TRUTH, "nugget": 1e-4}, coords)
    fit = lifmpi.estimate(coords, y, family="exponential")
    # The field cancels between the two readings of a site, so those alone all but fix the nugget.
    assert fit.n == 90 and fit.estimates["nugget"] == pytest.approx(np.mean((y[:30] - y[60:]) ** 2) / 2, rel=0.01)


def test_repeats_do_not_pass_for_spatial_correlation():
    y = np.zeros(25)
    y[[0, 20, 1, 21]] = 3, 2.5, 1, 1.6
    fit = lifmpi.estimate(SITES[np.r_[0:20, 0:5]], y, family="exponential")
    assert fit._fitted.warnings_of("no-correlation")


def test_the_regressors_are_averaged_over_stations_and_not_over_readings():
    rows = np.r_[np.zeros(200, int), 0:60]
    problem = problem_of(SITES[rows], np.sin(np.arange(260.0)), "exponential", mean="linear", by_station=True)
    design = problem.mean.trend.design(SITES, np.empty((60, 0)))
    assert problem.mean.regressor_products == pytest.approx(design.T @ design / 60)
